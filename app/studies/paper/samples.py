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
from m2msched.policies.named_policy import resolve_policy
from m2msched.results.result import Result
from m2msched.simulation.experiment import Experiment, SavedPlan
from m2msched.simulation.workload import Workload
from m2msched.text.progress import quiet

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
    chosen = [resolve_policy(policy, scenario.classes.names) for policy in policies.values()]
    experiment = Experiment.prepare(scenario, chosen, SavedPlan.read(plan), quiet)
    seeds = range(seed * REPLICATIONS + 1, (seed + 1) * REPLICATIONS + 1)
    # The paper judges no site, so its rare class needs no probes.
    workloads = [Workload(packets // REPLICATIONS, own, probe=False) for own in seeds]
    samples = {}
    for name, policy in zip(policies, chosen, strict=True):
        contender = experiment.contender(policy)
        runs = [workload.run(experiment, contender, quiet).outcome for workload in workloads]
        samples[name] = Samples(
            np.array([run.log_utility for run in runs]),
            np.array([[row.variance for row in run.classes.values()] for run in runs], float),
        )
    return samples
