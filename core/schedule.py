"""Schedules: the share of time for which a node uses each priority order, the paper's γ.

A node draws an order by these shares at the start of each busy period, and keeps it to the end.
Busy periods do not depend on the order, so its mean latencies are those of the orders, weighted by
their shares. Only the orders that have a share are listed.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints

Order: TypeAlias = tuple[int, ...]
"""Class indices, highest priority first."""


class Share(NamedTuple):
    """One priority order, and the share of busy periods that use it.

    Attributes:
        order: The indices of all classes, from the highest priority down.
        share: A number from 0 to 1. The shares of a node's schedule sum to 1.
        preemptive: Whether an urgent packet interrupts the one in service. Only the AS allows it.
    """

    order: Order
    share: float
    preemptive: bool = False


Mix: TypeAlias = tuple[Share, ...]
"""One node's schedule. The shares sum to 1."""


def merged(shares: Iterable[Share]) -> Mix:
    """Add up the shares of equal orders, drop empty ones, scale to 1, and put the largest first."""
    totals: dict[tuple[Order, bool], float] = {}
    for order, share, preemptive in shares:
        if share > 0:
            totals[order, preemptive] = totals.get((order, preemptive), 0.0) + float(share)
    whole = sum(totals.values())
    mix = [Share(order, share / whole, preemptive) for (order, preemptive), share in totals.items()]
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
        """The schedules in which so many MAs all use one mix."""
        mixes = (mix,) if aggregators else ()
        return cls(server, mixes, mix_of=np.zeros(aggregators, np.int64))

    @classmethod
    def of(cls, server: Mix, mixes: Iterable[Mix]) -> "Schedules":
        """The schedules in which each MA uses its own mix."""
        distinct: dict[Mix, int] = {}
        mix_of = [distinct.setdefault(mix, len(distinct)) for mix in mixes]
        return cls(server, tuple(distinct), np.array(mix_of, np.int64))


@dataclass(frozen=True, eq=False)
class Plan:
    """A whole answer: the subcarriers, which are None with fixed links, and the schedules."""

    subcarriers: Ints | Floats | None
    schedules: Schedules
