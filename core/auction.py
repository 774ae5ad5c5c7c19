"""Priced allocation: subcarriers go where they save most, at the end-to-end prices of latency."""

from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.latency import Queues
from m2msched.core.mixing import best_mix
from m2msched.core.schedule import Order
from m2msched.core.utility import Utility

_MOST_BIDS = 1 << 20
"""Of one MA at a time, so that they fit in a frame."""
_MOST_PASSES = 12
_LEAST_GAIN = 1e-7


def savings(per_subcarrier: Queues, order: Order, price: Floats, held: Ints, count: int) -> Floats:
    """What each of `count` more subcarriers would take off p·l, for MAs that have `held`."""
    rows = np.repeat(np.arange(len(held)), count + 1)
    subcarriers = (held[:, None] + np.arange(count + 1)).ravel()
    latency = per_subcarrier.select(rows).scaled(subcarriers).latency(order)
    cost = (latency * price).sum(axis=1).reshape(len(held), count + 1)
    return np.asarray(np.maximum(cost[:, :-1] - cost[:, 1:], 0.0))


class Auction:
    """Finds the `spare` largest savings, asking the MAs for as few as it can.

    At fixed prices an MA's cost is convex in its subcarriers, so its savings fall. An MA with a
    bid below the threshold is therefore done, and the others are asked for as many bids again.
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

    def take(self, bids: Floats) -> None:
        """Clear the bids, one row for each of `bidders`, and set the next call."""
        allowed = self.start + np.arange(self.count) < self._room[self.bidders, None]
        self._bids = np.concatenate([self._bids, bids[allowed]])
        self._owners = np.concatenate([self._owners, np.repeat(self.bidders, allowed.sum(axis=1))])
        if len(self._bids) > self._spare:
            winners = np.argpartition(-self._bids, self._spare)[: self._spare]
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
    auction = Auction(high - low, total - int(low.sum()))
    while len(rows := auction.bidders):
        held = low[rows] + auction.start
        auction.take(savings(per_subcarrier.select(rows), order, price, held, auction.count))
    return low + auction.won


@dataclass(frozen=True, eq=False)
class Passes:
    """The allocations tried so far, each with the latencies that stage 2 reached on it."""

    utility: Utility
    allocations: tuple[Ints, ...] = ()
    latencies: tuple[Floats, ...] = ()

    def after(self, allocation: Ints, latency: Floats) -> "Passes":
        return Passes(self.utility, (*self.allocations, allocation), (*self.latencies, latency))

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
