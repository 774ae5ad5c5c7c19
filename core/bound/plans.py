"""A plan's verdict with no packets: by the formulas where they can tell, and else by the bound."""

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.network import proven
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Schedules
from m2msched.core.simulator.policies import scheduled
from m2msched.core.verdict import MET, UNSURE, Bounded, SiteLatency, site_verdicts


def settled_by_bound(
    figures: SiteLatency, scenario: Scenario, link_rates: Floats, schedules: Schedules
) -> SiteLatency:
    """Give the bound's upper limit to each unsure site and class that it shows to be met.

    It must show that in normal traffic and in every storm.

    Args:
        figures: The formulas' figures, which may lack limits.
        scenario: The network and its traffic.
        link_rates: The bytes a second of each MA's link.
        schedules: Every node's mix of orders.
    """
    classes = scenario.classes
    policy = scheduled(schedules)
    met = site_verdicts(classes, figures) == UNSURE
    mean_high = np.zeros(met.shape)
    late_high = np.zeros(met.shape)
    for storm in (None, *scenario.storms):
        if not met.any():
            return figures
        bound = proven(scenario, link_rates, policy, storm, wanted=met)
        met &= site_verdicts(classes, bound) == MET
        np.maximum(mean_high, bound.mean.high, out=mean_high)
        np.maximum(late_high, bound.late.high, out=late_high)

    def limited(figure: Bounded, high: Floats, known: Flags) -> Bounded:
        # An estimate that takes the traffic for Poisson may lie above what is proven.
        cells = met & known
        return Bounded(
            value=np.where(cells, np.minimum(figure.value, high), figure.value),
            low=np.where(cells, np.minimum(figure.low, high), figure.low),
            high=np.where(cells, high, figure.high),
        )

    return figures._replace(
        mean=limited(figures.mean, mean_high, known=np.isfinite(mean_high)),
        late=limited(figures.late, late_high, known=late_high < 1),
    )
