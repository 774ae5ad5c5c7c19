"""The verdict of a result that has only each class's mean over all sites, as the first had."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.verdict import Bounded, SiteLatency
from m2msched.results.verdicts import Judgement

AVERAGE_SITE = "the average site"
NO_SITES = (
    "This result is from an earlier version, which kept no figures for single sites. An average "
    "can show that a deadline is missed, but not that every site meets it. Run it again for that."
)


def judge_means(
    scenario: Scenario, rows: Sequence[tuple[float | None, float | None, float | None]]
) -> Judgement:
    """Each class's row has its mean, that mean's half-width, and the part spent at the server.

    Some site is at least as slow as the mean, but nothing bounds the slowest from above.
    """
    mean, error, at_server = np.array(rows, float).T[:, np.newaxis]
    unknown, high = np.full(mean.shape, np.nan), mean + error
    traffic = np.where(np.isnan(mean), scenario.totals, 1.0)
    if len(scenario.aggregators) > 1:
        scenario, high = replace(scenario, aggregators=(AVERAGE_SITE,)), unknown
    means, late = Bounded(mean, mean - error, high), Bounded.unproven(unknown)
    return Judgement(scenario, SiteLatency(traffic, means, late, at_server))
