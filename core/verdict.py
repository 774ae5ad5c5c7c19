"""The one rule by which formulas, simulations and replays judge a class at a site.

A site is an aggregator, or the server where it stands alone. A class with `on_time` is judged by
its late share, and any other by its mean. It is met where all that the figure could be is within
the limit, missed where none of it is, and unsure between the two.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Classes

IDLE, MET, UNSURE, MISSED = range(4)
"""In order of concern, so that a class's verdict is the greatest of its sites'."""

_ROUNDING = 1 + 1e-9
"""One packet in ten is not past a limit of 1 − 0.9, though in floating point it is."""


class Bounded(NamedTuple):
    """Estimates, with the least and the most that each could be. What is unknown is NaN."""

    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def exact(cls, value: Floats) -> "Bounded":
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
    late: Bounded
    """The share of the packets that are past their deadline, or dropped."""
    at_server: Floats
    """The part of the mean that is spent at the server. One row may stand for all sites."""


def deadlines(classes: Classes) -> Floats:
    """Each class's deadline in seconds: b + 4/a, at which its utility is all but gone."""
    return classes.b + 4 / classes.a


def allowed_late(classes: Classes) -> Floats:
    """The share of each class's packets that may be late; NaN for one that is judged on average."""
    return np.full(len(classes), np.nan) if classes.on_time is None else 1 - classes.on_time


def limits(classes: Classes) -> Floats:
    """What each class's `judged` figure may be."""
    allowed = allowed_late(classes)
    return np.where(np.isnan(allowed), deadlines(classes), allowed)


def judged(classes: Classes, sites: SiteLatency) -> Bounded:
    """The figure that each class is judged by: its late share or its mean."""
    on_average = np.isnan(allowed_late(classes))
    if on_average.all():
        return sites.mean
    pairs = zip(sites.mean, sites.late, strict=True)
    return Bounded(*(np.where(on_average, mean, late) for mean, late in pairs))


def site_verdicts(classes: Classes, sites: SiteLatency) -> NDArray[np.int8]:
    """IDLE, MET, UNSURE or MISSED, for each site and class."""
    figure, limit = judged(classes, sites), limits(classes) * _ROUNDING
    verdicts = np.full(sites.traffic.shape, UNSURE, np.int8)
    verdicts[figure.high <= limit] = MET
    verdicts[figure.low > limit] = MISSED
    verdicts[sites.traffic == 0] = IDLE
    return verdicts
