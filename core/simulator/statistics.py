"""What a run of the simulator has shown: means and late shares, with intervals.

Packets that follow each other meet the same queue, so their latencies are correlated, and the usual
interval for independent samples would be far too narrow. So a run is cut into batches that are long
enough to be nearly independent, and the intervals come from how much those differ.

- A mean gets Student's interval over the batches.
- A late share gets Wilson's interval, which holds even where no packet was late. Late packets come
  in clumps, so the batches are used to tell how many independent trials the packets are worth.
- A short run tends to miss the rare long wait, and then shows both a low figure and a narrow
  spread. So the upper bounds are raised by the run's *shortfall*: how many times longer it should
  have been, as `time_scales` works out.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.simulator.state import Structs
from m2msched.core.verdict import Bounded, SiteLatency

RARE = 200
"""The mean of fewer packets is too skewed for a plain interval."""
HOPELESS = 50
"""A run that falls short by more than this factor gives no upper bound."""

# A mean of fewer packets gets no bounds at all.
_FEWEST_PACKETS = 10
# Fewer clumps of late packets say little of how large a clump is.
_FEW_CLUMPS = 10
# Latencies that differ by less than this share differ only by the clock's rounding.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Estimates:
    """Figures from end to end, by class or by site and class. What is unknown is NaN."""

    packets: Ints
    """How many packets were served or dropped."""
    dropped: Ints
    mean: Floats
    """The mean latency of the served packets, in seconds."""
    mean_low: Floats
    mean_high: Floats
    late: Floats
    """The share of the packets that were past their deadline, or dropped."""
    late_low: Floats
    late_high: Floats
    variance: Floats
    """The variance of the served packets' latency."""
    at_server: Floats
    """The part of the mean that is spent at the server."""

    def exact(self) -> "Estimates":
        """Return the same figures as facts about the very packets that were counted."""
        # Where every packet was dropped, none arrived within any time.
        bound = np.where(np.isnan(self.mean) & (self.dropped > 0), np.inf, self.mean)
        return replace(
            self, mean_low=bound, mean_high=bound, late_low=self.late, late_high=self.late
        )

    def where(self, chosen: Flags, other: "Estimates") -> "Estimates":
        """Return these figures, with `other`'s in the `chosen` places."""
        merged = {
            field.name: np.where(chosen, getattr(other, field.name), getattr(self, field.name))
            for field in fields(self)
        }
        return Estimates(**merged)


@dataclass(frozen=True, eq=False)
class Series:
    """Backlog and latency through a period or a storm, on average over all its repetitions.

    Each array has a row for each of the times.
    """

    time: Floats
    """Seconds since the mark, or since the storm began."""
    links: Floats
    """The bytes that all MAs hold at that time, with those in service."""
    worst_link: Floats
    """The bytes that `worst_site` holds."""
    server: Floats
    """The bytes that the server holds."""
    worst_site: int
    """The MA that takes longest to work off its bursts."""
    latency: Floats
    """By class, the mean for the packets born from that time until the next."""
    late: Floats
    """By class, the share of those packets that were late or dropped."""


class Deployments(NamedTuple):
    """What each deployment of a run showed."""

    seen: Flags
    """The sites and classes that a turn can judge."""
    missed: Flags
    """By deployment, site and class, whether the figure was past its limit."""
    surely_missed: Flags
    """Whether it was so by more than chance would explain."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that one run has shown. Rows of sites and nodes are the MAs, and last the server."""

    classes: Estimates
    """The figures of each class, over all sites."""
    sites: Estimates
    """The figures by the node at which packets enter, and class."""
    traffic: Floats
    """The packets that each site and class is expected to send in the run; a trace's own."""
    probed: Flags
    """The sites and classes whose figures are those of probes."""
    shortfall: Floats
    """For each site and class, how many times longer the run should be; 1 or less is enough."""
    p99: Floats
    """The latency that 99% of each class's served packets are within."""
    deviations: Floats
    """By batch and class, how far the batch's mean is from the run's. Zero for a trace."""
    peak_backlog: Floats
    """The most bytes that waited at each node, beside the packet in service."""
    uncounted: int = 0
    """The packets of warm-ups, and those between storms."""
    repetitions: int | None = None
    """How many periods or storms were counted."""
    series: Series | None = None
    exact: bool = False
    """Whether the figures are facts about a trace, and not estimates."""
    sent: int = 0
    """All the packets that were simulated, with probes and the runs at a storm's moments."""
    too_few: Flags | None = None
    """The classes of whose large packets the run met too few, so that it lacks upper limits."""
    deployments: Deployments | None = None
    """What each draw of the periodic devices' phases showed, where the run could tell."""
    missing: Bounded | None = None
    """`SiteLatency.deployments`. This and the next two are filled in by `judging`."""
    moment: Floats | None = None
    """`SiteLatency.moment`, with a row for each node."""
    bounded: Flags | None = None
    """The sites and classes whose upper limit is that of the bound."""

    @property
    def rare(self) -> Flags:
        """Which classes have too few packets for an interval."""
        served = self.classes.packets - self.classes.dropped
        return (served < RARE) & (not self.exact)

    @cached_property
    def ci95(self) -> Floats:
        """The half-width of the 95% interval of each class's mean."""
        return np.where(self.rare, np.nan, half_width(self.deviations))

    def site_latency(self) -> SiteLatency:
        """Give the figures that the verdict needs. The server has a row only if it is a site."""
        sites = self.sites
        rows = slice(None) if self.traffic[-1].any() else slice(-1)
        # The mean leaves out what never arrived, so with drops it cannot show a deadline met.
        mean_high = np.where(sites.dropped > 0, np.inf, sites.mean_high)
        mean = Bounded(sites.mean[rows], sites.mean_low[rows], mean_high[rows])
        late = Bounded(sites.late[rows], sites.late_low[rows], sites.late_high[rows])
        moment = None if self.moment is None else self.moment[rows]
        return SiteLatency(
            self.traffic[rows], mean, late, sites.at_server[rows], self.missing, moment
        )


def estimate(
    sums: Structs,
    first: Floats,
    confidence: float = 0.95,
    shortfall: Floats | float = 0.0,
    needed: Floats | float = RARE,
) -> Estimates:
    """Turn a tally's sums into figures with intervals.

    Args:
        sums: The `by_class` or `by_site` of a `LatencyTally`, whose first axis is the batch.
        first: The latency of each class about which the sums were taken.
        confidence: The chance that an interval holds the true value.
        shortfall: How many times longer the run should have been. It raises the upper bounds.
        needed: How many packets a mean needs. Fewer raise its upper bound.
    """
    served_by_batch = sums["served"]
    packets_by_batch = served_by_batch + sums["dropped"]
    served = served_by_batch.sum(axis=0)
    packets = packets_by_batch.sum(axis=0)
    excess, deviations = batch_ratio(sums["excess"], served_by_batch)
    late, late_deviations = batch_ratio(sums["late"] + sums["dropped"], packets_by_batch)
    at_server, _ = batch_ratio(sums["at_server"], served_by_batch)

    mean = first + excess
    squares = np.maximum(sums["squares"].sum(axis=0) - served * excess**2, 0)
    variance = squares / np.where(served > 1, served - 1, np.nan)
    variance = np.where(variance < (_ROUNDING * mean) ** 2, 0.0, variance)
    width = half_width(deviations * (variance != 0), confidence)
    width = np.where(served < _FEWEST_PACKETS, np.nan, width)

    with np.errstate(divide="ignore", invalid="ignore"):
        mean_high = mean + width * _reach(np.maximum(shortfall, needed / served))

        # How many packets in a row have about the same latency.
        memory = np.where(variance > 0, _squared_error(deviations) * served / variance, 1.0)
        trials = _independent_trials(packets, late, late_deviations, memory)
        # That number is itself estimated from a few batches, for which Student's t allows.
        z = float(ndtri((1 + confidence) / 2))
        trials *= (z / _student(len(sums), confidence)) ** 2
        late_low = np.where(late == 0, 0.0, _wilson_bound(late, trials, z, side=-1))
        cautious_trials = trials / _reach(shortfall) ** 2
        late_high = np.where(late == 1, 1.0, _wilson_bound(late, cautious_trials, z, side=1))

    return Estimates(
        packets=packets.astype(np.int64),
        dropped=sums["dropped"].sum(axis=0).astype(np.int64),
        mean=mean,
        mean_low=np.maximum(mean - width, 0),
        mean_high=mean_high,
        late=late,
        late_low=late_low,
        late_high=late_high,
        variance=variance,
        at_server=at_server,
    )


def batch_ratio(sums: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return Σ sums / Σ counts over the batches, and each batch's deviation from that.

    A deviation is weighted by its batch's share of the counts, so an empty batch has none.
    """
    total = counts.sum(axis=0)
    total = np.where(total > 0, total, np.nan)
    ratio = sums.sum(axis=0) / total
    deviations = (sums - counts * ratio) * len(sums) / total
    return ratio, deviations


def half_width(deviations: Floats, confidence: float = 0.95) -> Floats:
    """Work out the half-width of Student's interval from each batch's deviation."""
    return np.asarray(_student(len(deviations), confidence) * np.sqrt(_squared_error(deviations)))


def widening(shortfall: Floats) -> Floats:
    """The factor that makes up for skew in an interval ± h. It rises to 1.2 in a short run."""
    return np.asarray(1 + 0.2 * np.minimum(shortfall, 1))


def _reach(shortfall: Floats | float) -> Floats:
    """The factor on the distance to an upper bound. It is NaN where no bound can be trusted.

    Skew lies all on the upper side, so in a run just long enough this is twice the `widening`.
    """
    reach = (1 + 0.4 * np.minimum(shortfall, 1)) * np.maximum(shortfall, 1) ** 0.4
    return np.where(np.greater(shortfall, HOPELESS), np.nan, reach)


def _student(batches: int, confidence: float) -> float:
    """How many standard errors a two-sided interval from so many batches reaches each way."""
    return float(stdtrit(batches - 1, (1 + confidence) / 2))


def _squared_error(deviations: Floats) -> Floats:
    """The variance of the mean of the batches. With only one batch it is NaN."""
    batches = len(deviations)
    divisor = batches * (batches - 1) if batches > 1 else np.nan
    return np.asarray((deviations**2).sum(axis=0) / divisor)


def _independent_trials(
    packets: Floats, late: Floats, late_deviations: Floats, memory: Floats
) -> Floats:
    """Tell how many independent trials some packets are worth, given that late ones come in clumps.

    A clump's size is how many times more the batches vary than independent packets would. With
    only a few clumps, it is taken as at least the packets that the latency's `memory` spans.
    """
    clump = np.nan_to_num(_squared_error(late_deviations) * packets / (late * (1 - late)))
    few_clumps = np.minimum(late, 1 - late) * packets < _FEW_CLUMPS * np.maximum(clump, 1)
    clump = np.where(few_clumps, np.fmax(clump, memory), clump)
    return np.asarray(packets / np.maximum(clump, 1))


def _wilson_bound(share: Floats, trials: Floats, z: float, side: int) -> Floats:
    """One end of Wilson's interval with a continuity correction: `side` is −1 or +1."""
    corrected = np.clip(share + side / (2 * trials), 0, 1)
    reach = z * np.sqrt(corrected * (1 - corrected) / trials + (z / (2 * trials)) ** 2)
    bound = (corrected + z**2 / (2 * trials) + side * reach) / (1 + z**2 / trials)
    return np.asarray(np.clip(bound, 0, 1))
