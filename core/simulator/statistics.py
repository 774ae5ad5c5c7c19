"""What a run of the simulator has shown."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.simulator.state import Structs
from m2msched.core.verdict import Bounded, SiteLatency

RARE = 200
"""The mean of fewer packets is too skewed for a plain interval."""
HOPELESS = 50
"""A run that falls short by more than this factor gives no upper bound."""
_FEWEST, _FEW_CLUMPS = 10, 10
_ROUNDING = 1e-8
"""Latencies that differ by less than this share differ only by the clock's rounding."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """Figures from end to end, by class or by site and class. What is unknown is NaN."""

    packets: Ints
    """Those that were served or dropped."""
    dropped: Ints
    mean: Floats
    """Of the served packets' latency, in seconds."""
    mean_low: Floats
    mean_high: Floats
    late: Floats
    """The share of the packets that were past their deadline, or dropped."""
    late_low: Floats
    late_high: Floats
    variance: Floats
    at_server: Floats
    """The part of the mean that is spent at the server."""

    def exact(self) -> "Estimates":
        """The same figures, as facts about the very packets that were counted."""
        mean, late = self.mean, self.late
        # Where every packet was dropped, none arrived within any time.
        bound = np.where(np.isnan(mean) & (self.dropped > 0), np.inf, mean)
        return replace(self, mean_low=bound, mean_high=bound, late_low=late, late_high=late)

    def where(self, chosen: Flags, other: "Estimates") -> "Estimates":
        """These figures, with `other`'s in the `chosen` places."""
        names = (field.name for field in fields(self))
        return Estimates(*(np.where(chosen, getattr(other, n), getattr(self, n)) for n in names))


def _student(batches: int, confidence: float) -> float:
    return float(stdtrit(batches - 1, (1 + confidence) / 2))


def _squared_error(deviations: Floats) -> Floats:
    batches = len(deviations)
    return np.asarray((deviations**2).sum(axis=0) / (batches * (batches - 1) or np.nan))


def half_width(deviations: Floats, confidence: float = 0.95) -> Floats:
    """That of an interval, from each batch's deviation from the estimate."""
    return np.asarray(_student(len(deviations), confidence) * np.sqrt(_squared_error(deviations)))


def ratio(sums: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Σ sums / Σ counts, and how far each batch is from it, weighted by its share of the counts."""
    total = counts.sum(axis=0)
    total = np.where(total > 0, total, np.nan)
    estimate = sums.sum(axis=0) / total
    return estimate, (sums - counts * estimate) * len(sums) / total


def _share_bounds(share: Floats, trials: Floats, z: float) -> tuple[Floats, Floats]:
    """Wilson's interval with a continuity correction, which holds for few events and for none."""

    def bound(side: int) -> Floats:
        near = np.clip(share + side / (2 * trials), 0, 1)
        reach = z * np.sqrt(near * (1 - near) / trials + (z / (2 * trials)) ** 2)
        return np.asarray(
            np.clip((near + z**2 / (2 * trials) + side * reach) / (1 + z**2 / trials), 0, 1)
        )

    return np.where(share == 0, 0.0, bound(-1)), np.where(share == 1, 1.0, bound(1))


def widening(shortfall: Floats) -> Floats:
    """The factor that makes up for skew in an interval ± h, in a run that is just long enough."""
    return np.asarray(1 + 0.2 * np.minimum(shortfall, 1))


def _reach(shortfall: Floats | float) -> Floats:
    """The factor on the distance to an upper bound. NaN where no bound can be trusted."""
    reach = (1 + 0.4 * np.minimum(shortfall, 1)) * np.maximum(shortfall, 1) ** 0.4
    return np.where(np.greater(shortfall, HOPELESS), np.nan, reach)


def estimate(
    sums: Structs,
    first: Floats,
    confidence: float = 0.95,
    shortfall: Floats | float = 0.0,
    needed: Floats | float = RARE,
) -> Estimates:
    """From a tally's sums, whose first axis is the batch.

    `shortfall` says how many times longer the run should have been, and `needed` how many packets a
    mean needs. A short run tends to miss the rare long wait, and then shows both a low figure and a
    narrow spread. So both raise the upper bounds.
    """
    served, dropped = sums["served"], sums["dropped"]
    count, packets = served.sum(axis=0), served + dropped
    total = packets.sum(axis=0)
    excess, deviations = ratio(sums["excess"], served)
    late, late_deviations = ratio(sums["late"] + dropped, packets)
    squares = np.maximum(sums["squares"].sum(axis=0) - count * excess**2, 0)
    variance = squares / np.where(count > 1, count - 1, np.nan)
    mean = first + excess
    variance = np.where(variance < (_ROUNDING * mean) ** 2, 0.0, variance)
    width = half_width(deviations * (variance != 0), confidence)

    with np.errstate(divide="ignore", invalid="ignore"):
        # Late packets come in clumps, so they are worth fewer independent trials. A few clumps say
        # little of their size, which is then taken as at least the span of the latency's memory.
        clump = np.nan_to_num(_squared_error(late_deviations) * total / (late * (1 - late)))
        span = np.where(variance > 0, _squared_error(deviations) * count / variance, 1.0)
        few = np.minimum(late, 1 - late) * total < _FEW_CLUMPS * np.maximum(clump, 1)
        trials = total / np.maximum(np.where(few, np.fmax(clump, span), clump), 1)
        z = float(ndtri((1 + confidence) / 2))
        trials *= (z / _student(len(sums), confidence)) ** 2
        late_low, _ = _share_bounds(late, trials, z)
        _, late_high = _share_bounds(late, trials / _reach(shortfall) ** 2, z)
        width = np.where(count < _FEWEST, np.nan, width)
        mean_high = mean + width * _reach(np.maximum(shortfall, needed / count))
    return Estimates(
        packets=total.astype(np.int64),
        dropped=dropped.sum(axis=0).astype(np.int64),
        mean=mean,
        mean_low=np.maximum(mean - width, 0),
        mean_high=mean_high,
        late=late,
        late_low=late_low,
        late_high=late_high,
        variance=variance,
        at_server=ratio(sums["at_server"], served)[0],
    )


@dataclass(frozen=True, eq=False)
class Series:
    """Each array has a row for each of the times."""

    time: Floats
    """Seconds since the mark, or since the storm began."""
    links: Floats
    """The bytes that all MAs hold at that time, with those in service."""
    worst_link: Floats
    server: Floats
    worst_site: int
    """The MA that takes longest to work off its bursts."""
    latency: Floats
    """By class, the mean for the packets born from that time until the next."""
    late: Floats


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
