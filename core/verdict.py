"""The one rule by which formulas, simulations, replays and tracked blocks are judged.

A site is an MA, or the AS where it stands alone. Each class is judged at each site by one figure:
its late share if it has `on_time`, and otherwise its mean latency. A figure comes with the least
and the most that it could truly be. The class is met where all of that range is within its limit,
missed where none of it is, and unsure between the two. `site_verdicts` decides this.

Where devices are periodic, those figures are averages over their phases. A network that is built
keeps one draw of them. So a class is met only if it also misses in few enough such deployments.

`Concern` then decides what fares worst, be it a site, a class, a storm or a block.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Classes

IDLE, MET, UNSURE, MISSED = range(4)
"""The verdicts' codes, in order of concern: a class's verdict is the greatest of its sites'."""

VerdictCodes: TypeAlias = NDArray[np.int8]

MISSING_DEPLOYMENTS = 1 / 20
"""A *deployment* is one draw of the periodic devices' phases, which they then keep for good. At
most this share of deployments may have a site that misses."""

_ROUNDING = 1 + 1e-9
"""One packet in ten is not past a limit of 1 − 0.9, though in floating point it is."""

_LEAST_ALLOWED = 1e-12
"""It stands for a late share of zero, which no figure can be divided by."""


class Bounded(NamedTuple):
    """Estimates, with the least and the most that each could be. What is unknown is NaN."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def exact(cls, value: Floats) -> "Bounded":
        """Figures that have no error."""
        return cls(value, value, value)

    @classmethod
    def unproven(cls, value: Floats) -> "Bounded":
        """Estimates on which no verdict may rest."""
        unknown = np.broadcast_to(np.nan, value.shape)
        return cls(value, unknown, unknown)


class SiteLatency(NamedTuple):
    """Latency from end to end. Each array has a row for each site and a column for each class."""

    traffic: Floats
    """Packets, or packets a second. Where it is zero, nothing is judged."""
    mean: Bounded
    """The mean latency, in seconds."""
    late: Bounded
    """The share of the packets that are past their deadline, or dropped."""
    at_server: Floats
    """The part of the mean that is spent at the server. One row may stand for all sites."""
    deployments: Bounded | None = None
    """The share of deployments in which this site and class misses, or any that fares better.

    So the greatest is the whole network's. It is zero where phases do not matter, or where the
    limits above already allow for them. None is zero everywhere.
    """
    moment: Floats | None = None
    """Where the figures are for a storm's worst moment, its start in seconds after the mark.

    It is NaN for all other sites and classes, and None is NaN everywhere.
    """


def merge_cells(cells: Flags, these: SiteLatency, others: SiteLatency) -> SiteLatency:
    """Return `these` figures in the given cells, and the `others` in the rest."""

    def pick(one: Floats | float, other: Floats | float) -> Floats:
        return np.where(cells, one, other)

    deployments = None
    if these.deployments is not None or others.deployments is not None:
        none = Bounded.exact(np.zeros(1))
        deployments = Bounded(*map(pick, these.deployments or none, others.deployments or none))
    moment = None
    if these.moment is not None or others.moment is not None:
        moment = pick(*(np.nan if each.moment is None else each.moment for each in (these, others)))
    return SiteLatency(
        traffic=pick(these.traffic, others.traffic),
        mean=Bounded(*map(pick, these.mean, others.mean)),
        late=Bounded(*map(pick, these.late, others.late)),
        at_server=pick(these.at_server, others.at_server),
        deployments=deployments,
        moment=moment,
    )


def deadlines(classes: Classes) -> Floats:
    """Each class's deadline in seconds: b + 4/a, at which its utility is all but gone."""
    return classes.b + 4 / classes.a


def allowed_late(classes: Classes) -> Floats:
    """The share of each class's packets that may be late; NaN for one that is judged on average."""
    if classes.on_time is None:
        return np.full(len(classes), np.nan)
    return 1 - classes.on_time


def limits(classes: Classes) -> Floats:
    """The most that each class's `judged` figure may be."""
    allowed = allowed_late(classes)
    return np.where(np.isnan(allowed), deadlines(classes), allowed)


def judged(classes: Classes, sites: SiteLatency) -> Bounded:
    """The figure that each class is judged by: its late share or its mean."""
    on_average = np.isnan(allowed_late(classes))
    if on_average.all():
        return sites.mean
    return Bounded(
        value=np.where(on_average, sites.mean.value, sites.late.value),
        low=np.where(on_average, sites.mean.low, sites.late.low),
        high=np.where(on_average, sites.mean.high, sites.late.high),
    )


def site_verdicts(classes: Classes, sites: SiteLatency) -> VerdictCodes:
    """IDLE, MET, UNSURE or MISSED, for each site and class."""
    figure = judged(classes, sites)
    limit = limits(classes) * _ROUNDING
    # A bound that is NaN passes neither test, and so leaves the verdict unsure.
    verdicts = np.full(sites.traffic.shape, UNSURE, np.int8)
    verdicts[figure.high <= limit] = MET
    verdicts[figure.low > limit] = MISSED
    if sites.deployments is not None:
        few_miss = sites.deployments.high <= MISSING_DEPLOYMENTS * _ROUNDING
        verdicts[(verdicts == MET) & ~few_miss] = UNSURE
        verdicts[sites.deployments.low > MISSING_DEPLOYMENTS * _ROUNDING] = MISSED
    verdicts[sites.traffic == 0] = IDLE
    return verdicts


class Concern(NamedTuple):
    """How badly things fare: three arrays of one shape, which are compared in this order.

    The verdict comes first, so a miss is worse than any doubt. Late shares often tie, at 0 or at
    1, or are unknown, and the mean then decides. Of entries that tie in all three, the first is
    the worst.
    """

    verdict: VerdictCodes
    used: Floats
    """The judged figure as a share of its limit, or −1 where it is unknown."""
    slowness: Floats
    """The mean latency as a share of the deadline, or −1 where it is unknown."""

    @classmethod
    def of(cls, classes: Classes, sites: SiteLatency) -> "Concern":
        """The concern for each site and class."""
        return cls.from_figures(
            site_verdicts(classes, sites),
            mean=sites.mean.value,
            late=sites.late.value,
            deadline=deadlines(classes),
            allowed=allowed_late(classes),
        )

    @classmethod
    def from_figures(
        cls, verdict: VerdictCodes, *, mean: Floats, late: Floats, deadline: Floats, allowed: Floats
    ) -> "Concern":
        """The concern for figures that have been judged. The limits are broadcast over them."""
        slowness = np.fmax(mean / deadline, -1.0)
        on_average = np.isnan(allowed)
        if on_average.all():
            return cls(verdict, slowness, slowness)
        lateness = np.fmax(late / np.maximum(allowed, _LEAST_ALLOWED), -1.0)
        return cls(verdict, np.where(on_average, slowness, lateness), slowness)

    @classmethod
    def stack(cls, concerns: Sequence["Concern"]) -> "Concern":
        """Join concerns of one shape along a new first axis."""
        return cls(
            verdict=np.stack([each.verdict for each in concerns]),
            used=np.stack([each.used for each in concerns]),
            slowness=np.stack([each.slowness for each in concerns]),
        )

    def at(self, index: Any) -> "Concern":
        """The entries that a NumPy index selects."""
        return Concern(self.verdict[index], self.used[index], self.slowness[index])

    def worst(self, axis: int = 0) -> Ints:
        """The index of the worst entry along an axis."""
        tied = self.verdict == self.verdict.max(axis=axis, keepdims=True)
        used = np.where(tied, self.used, -np.inf)
        tied &= used == used.max(axis=axis, keepdims=True)
        slowness = np.where(tied, self.slowness, -np.inf)
        return np.asarray(slowness.argmax(axis=axis))

    def worst_of(self, axis: int) -> "Concern":
        """The worst entries along an axis, which is then gone."""
        index = np.expand_dims(self.worst(axis), axis)

        def pick(values: NDArray[Any]) -> NDArray[Any]:
            return np.take_along_axis(values, index, axis).squeeze(axis)

        return Concern(pick(self.verdict), pick(self.used), pick(self.slowness))

    def order(self) -> Ints:
        """The indices of a one-dimensional concern, the worst first."""
        return np.lexsort((-self.slowness, -self.used, -self.verdict))
