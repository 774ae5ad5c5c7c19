"""Priced allocation: subcarriers go where they save most, at the end-to-end prices of latency."""

import math
from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues, class_latency
from m2msched.core.schedule import Order
from m2msched.core.solvers.mixing import best_mix
from m2msched.core.utility import Utility

_MOST_BIDS = 1 << 20
"""Of one MA at a time, so that they fit in a frame."""
_SAMPLE = 4096
"""The MAs whose bids foretell the threshold of a network several times as large."""
_MOST_PASSES = 12
_LEAST_GAIN = 1e-7


def savings(per_subcarrier: Queues, order: Order, price: Floats, held: Ints, count: int) -> Floats:
    """What each of `count` more subcarriers would take off p·l, for MAs that have `held`."""
    held = np.require(held, np.int64, ("C", "W"))
    return next_savings(per_subcarrier, np.array(order, np.int64), floats(price), held, int(count))


class Auction:
    """Finds the `spare` largest savings, asking the MAs for as few as it can.

    At fixed prices an MA's cost is convex in its subcarriers, so its savings fall. An MA with a
    bid below the threshold is therefore done, and the others are asked for as many bids again.
    Of equal bids, that of the first MA wins.
    """

    def __init__(self, room: Ints, spare: int) -> None:
        self._room, self._spare = room, spare
        self._bids, self._owners = np.empty(0), np.empty(0, np.int64)
        self.won = np.zeros(len(room), np.int64)
        self.bidders = np.flatnonzero(room > 0) if spare else self._owners
        """Who is to bid next, for `count` subcarriers after its first `start`."""
        self.start, self.count = (
            0,
            min(spare, 2 * spare // max(len(self.bidders), 1) + 2, _MOST_BIDS),
        )

    def best_bids(self) -> Floats:
        """The bids that are winning, largest first."""
        return np.sort(self._bids)[::-1]

    def take(self, bids: Floats) -> None:
        """Clear the bids, one row for each of `bidders`, and set the next call."""
        allowed = self.start + np.arange(self.count) < self._room[self.bidders, None]
        self._bids = np.concatenate([self._bids, bids[allowed]])
        self._owners = np.concatenate([self._owners, np.repeat(self.bidders, allowed.sum(axis=1))])
        if len(self._bids) > self._spare:
            best_loser = -np.partition(-self._bids, self._spare)[self._spare]
            above = np.flatnonzero(self._bids > best_loser)
            tied = np.flatnonzero(self._bids == best_loser)
            tied = tied[np.argsort(self._owners[tied], kind="stable")]
            winners = np.concatenate([above, tied[: self._spare - len(above)]])
            self._bids, self._owners = self._bids[winners], self._owners[winners]
        self.won = np.bincount(self._owners, minlength=len(self._room))
        self.start += self.count
        self.count = min(self.start, self._spare - self.start, _MOST_BIDS)
        wants_more = (self.won == self.start) & (self._room > self.start) & (self.count > 0)
        self.bidders = np.flatnonzero(wants_more)


def cheapest_allocation(
    per_subcarrier: Queues, order: Order, price: Floats, low: Ints, high: Ints, total: int
) -> Ints:
    """The allocation of `total` subcarriers, between `low` and `high`, with the least p·l."""
    if len(low) > 4 * _SAMPLE:
        low, high = _narrowed(per_subcarrier, order, price, low, high, total)
    rows, allocation = np.flatnonzero(low < high), low.copy()
    undecided, spare = per_subcarrier.select(rows), total - int(low.sum())
    allocation[rows] += _cleared(undecided, order, price, low[rows], high[rows], spare).won
    return allocation


def _cleared(
    per_subcarrier: Queues, order: Order, price: Floats, low: Ints, high: Ints, spare: int
) -> Auction:
    auction = Auction(high - low, spare)
    while len(rows := auction.bidders):
        held = low[rows] + auction.start
        auction.take(savings(per_subcarrier.select(rows), order, price, held, auction.count))
    return auction


def _narrowed(
    per_subcarrier: Queues, order: Order, price: Floats, low: Ints, high: Ints, total: int
) -> tuple[Ints, Ints]:
    """Tighter limits that still hold the cheapest allocation, and leave most MAs no choice.

    This is Floyd and Rivest's selection: an auction among a sample gives a bid that is likely above
    the threshold and one likely below. A sample that misleads costs time, never the answer.
    """
    rows = np.random.default_rng(0).integers(len(low), size=_SAMPLE)
    spare = total - int(low.sum())
    expected = spare * _SAMPLE / len(low)
    margin = 0.03 * expected + 4 * math.sqrt(expected) + 4
    sample, most = per_subcarrier.select(rows), math.ceil(expected + margin)
    bids = _cleared(sample, order, price, low[rows], high[rows], most).best_bids()
    if len(bids) < most:
        return low, high
    above = bids[int(expected - margin)] if expected > margin else math.inf
    levels, budget = (above, bids[-1]), 2 * spare + len(low)
    demand = demand_at(per_subcarrier, np.array(order), floats(price), low, high, levels, budget)
    for held in demand:
        # If the bids over some level are too few, all of them win; if too many, no other does.
        if held.sum() <= total:
            low = np.maximum(low, held)
        else:
            high = np.minimum(high, held)
    return low, high


@dataclass(frozen=True, eq=False)
class AllocationHistory:
    """The allocations tried so far, each with the latencies that stage 2 reached on it."""

    utility: Utility
    allocations: tuple[Ints, ...] = ()
    latencies: tuple[Floats, ...] = ()

    def after(self, allocation: Ints, latency: Floats) -> "AllocationHistory":
        return AllocationHistory(
            self.utility, (*self.allocations, allocation), (*self.latencies, latency)
        )

    def price(self) -> Floats:
        """The prices for the next auction; at first, those at which each class is just on time.

        They are those of the best mix of all passes. The last pass's own would make all MAs
        overcorrect at once, as in simultaneous rounds.
        """
        return self.utility.relative_price(self._mixed(len(self.latencies)))

    def has_tried(self, allocation: Ints) -> bool:
        return any(np.array_equal(allocation, tried) for tried in self.allocations)

    def finished(self) -> bool:
        """Whether the last pass added too little to be worth another."""
        count = len(self.latencies)
        if count < 2:
            return False
        before, after = (float(self.utility.lateness(self._mixed(n))) for n in (count - 1, count))
        return count >= _MOST_PASSES or before - after <= _LEAST_GAIN * min(after, 1.0)

    def best(self) -> Ints:
        """The best allocation; of equals the latest, which the MAs already hold."""
        lateness = self.utility.lateness(np.array(self.latencies[::-1]))
        return self.allocations[-1 - int(np.argmin(lateness))]

    def _mixed(self, count: int) -> Floats:
        if not count:
            return self.utility.b
        latencies = np.array(self.latencies[:count])
        return best_mix(self.utility, latencies) @ latencies


@lean_kernel
def _cost(per_subcarrier: Queues, node: int, order: Ints, price: Floats, held: int) -> float:
    """An MA's part of p·l on `held` subcarriers."""
    arrivals, rate = per_subcarrier.arrivals[node], per_subcarrier.rates[node] * held
    free, residual, cost = rate, 0.0, 0.0
    for i in order:
        residual += arrivals[i] * per_subcarrier.half_square[i]
    for i in order:
        size = per_subcarrier.size[i]
        latency = class_latency(size, arrivals[i] * size, rate, free, residual, False)
        cost += price[i] * per_subcarrier.weight[node, i] * latency
        free -= arrivals[i] * size
    return cost


@kernel
def next_savings(
    per_subcarrier: Queues, order: Ints, price: Floats, held: Ints, count: int
) -> Floats:
    """A row for each MA, of what each of its next `count` subcarriers would save."""
    saved = np.empty((len(held), count))
    for node in range(len(held)):
        before = _cost(per_subcarrier, node, order, price, held[node])
        for more in range(count):
            after = _cost(per_subcarrier, node, order, price, held[node] + more + 1)
            saved[node, more], before = max(before - after, 0.0), after
    return saved


@kernel
def demand_at(
    per_subcarrier: Queues,
    order: Ints,
    price: Floats,
    low: Ints,
    high: Ints,
    levels: tuple[float, float],
    budget: int,
) -> Ints:
    """What each MA would hold if all bids over the first level won, and if all at the second did.

    These are two rows, or none if that takes more than `budget` bids.
    """
    demand = np.empty((2, len(low)), np.int64)
    for node in range(len(low)):
        sure = held = low[node]
        before = _cost(per_subcarrier, node, order, price, held)
        while held < high[node]:
            after = _cost(per_subcarrier, node, order, price, held + 1)
            if before - after < levels[1]:
                break
            if before - after > levels[0]:
                sure += 1
            held, before, budget = held + 1, after, budget - 1
            if budget < 0:
                return demand[:0]
        demand[0, node], demand[1, node] = sure, held
    return demand
