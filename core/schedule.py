"""Schedules: the share of time for which a node uses each priority order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints

Order: TypeAlias = tuple[int, ...]
"""Class indices, highest priority first."""


class Share(NamedTuple):
    """One priority order, and the share of busy periods that use it."""

    order: Order
    share: float
    preemptive: bool = False


Mix: TypeAlias = tuple[Share, ...]
"""One node's schedule. The shares sum to 1."""


def merged(shares: Iterable[Share]) -> Mix:
    """Add up the shares of equal orders, drop empty ones, and put the largest first."""
    totals: dict[tuple[Order, bool], float] = {}
    for order, share, preemptive in shares:
        if share > 0:
            totals[order, preemptive] = totals.get((order, preemptive), 0.0) + float(share)
    whole = sum(totals.values())
    mix = (Share(order, share / whole, preemptive) for (order, preemptive), share in totals.items())
    return tuple(sorted(mix, key=lambda entry: (-entry.share, entry.order)))


@dataclass(frozen=True, eq=False)
class Schedules:
    """Every node's schedule. MAs often agree, so each distinct mix is kept once."""

    server: Mix
    mixes: tuple[Mix, ...]
    mix_of: Ints
    """For each MA, an index into `mixes`."""

    @classmethod
    def shared(cls, server: Mix, mix: Mix, aggregators: int) -> "Schedules":
        """All MAs use one mix."""
        return cls(server, (mix,) if aggregators else (), np.zeros(aggregators, np.int64))

    @classmethod
    def of(cls, server: Mix, mixes: Iterable[Mix]) -> "Schedules":
        """Each MA uses its own mix."""
        distinct: dict[Mix, int] = {}
        mix_of = [distinct.setdefault(mix, len(distinct)) for mix in mixes]
        return cls(server, tuple(distinct), np.array(mix_of, np.int64))


@dataclass(frozen=True, eq=False)
class Plan:
    """A whole answer: the subcarriers, which are None with fixed links, and the schedules."""

    subcarriers: Ints | Floats | None
    schedules: Schedules
