"""What a run of the simulator has shown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.simulator.estimates import RARE, Estimates, half_width
from m2msched.core.simulator.series import Series
from m2msched.core.verdict import Bounded, SiteLatency


@dataclass(frozen=True, eq=False)
class Statistics:
    """Rows of sites and nodes are the MAs, and last the server."""

    classes: Estimates
    sites: Estimates
    """By the node at which packets enter, and class."""
    traffic: Floats
    """The packets that each site and class is expected to send in the run; a trace's own."""
    probed: Flags
    """The sites and classes whose figures are those of probes."""
    shortfall: Floats
    """For each site and class, how many times longer the run should be; 1 or less is enough."""
    p99: Floats
    deviations: Floats
    """Batches × R: how far each batch's mean is from the run's. Zero for a trace."""
    peak_backlog: Floats
    """The most bytes that waited at each node, beside the packet in service."""
    uncounted: int = 0
    """The packets of warm-ups, and those between storms."""
    repetitions: int | None = None
    """The periods or storms that were counted."""
    series: Series | None = None
    exact: bool = False

    @property
    def rare(self) -> Flags:
        """Which classes have too few packets for an interval."""
        return (self.classes.packets - self.classes.dropped < RARE) & (not self.exact)

    @cached_property
    def ci95(self) -> Floats:
        """The half-width of the 95% interval of each class's mean."""
        return np.where(self.rare, np.nan, half_width(self.deviations))

    def site_latency(self) -> SiteLatency:
        """For the verdict. The server has a row only if packets enter there."""
        rows, sites = slice(None if self.traffic[-1].any() else -1), self.sites
        # The mean leaves out what never arrived, so with drops it cannot show a deadline met.
        mean_high = np.where(sites.dropped > 0, np.inf, sites.mean_high)
        mean = Bounded(sites.mean[rows], sites.mean_low[rows], mean_high[rows])
        late = Bounded(sites.late[rows], sites.late_low[rows], sites.late_high[rows])
        return SiteLatency(self.traffic[rows], mean, late, sites.at_server[rows])
