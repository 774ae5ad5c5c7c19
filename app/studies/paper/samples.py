"""Simulated figures as independent replications, which give anything made of them an interval.

Within a replication all policies see the same packets, so their differences are far more precise
than either figure.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Scenario
from m2msched.results.result import Result
from m2msched.simulation.comparing import compare

REPLICATIONS = 10


class Samples(NamedTuple):
    """One scheduler's figures, a row for each replication."""

    log_utility: Floats
    variance: Floats
    """Of each class's latency."""


def half_width(samples: Floats, among: int = 1) -> float:
    """That of the mean's 95% interval, widened to hold for `among` means at once (Bonferroni)."""
    student = stdtrit(len(samples) - 1, 1 - 0.025 / among)
    return float(student * samples.std(ddof=1) / np.sqrt(len(samples)))


def replicate(
    scenario: Scenario, policies: Mapping[str, str], plan: Result, packets: int, seed: int
) -> dict[str, Samples]:
    """Simulate `packets` in all under each of {name: policy}. No run draws from `seed` itself."""
    first, names = seed * REPLICATIONS + 1, list(policies.values())
    runs = [
        compare(scenario, policies=names, packets=packets // REPLICATIONS, seed=own, schedule=plan)
        for own in range(first, first + REPLICATIONS)
    ]
    return {
        name: Samples(
            np.array([run.policies[policy].log_utility for run in runs]),
            np.array(
                [[c.variance for c in run.policies[policy].classes.values()] for run in runs], float
            ),
        )
        for name, policy in policies.items()
    }
