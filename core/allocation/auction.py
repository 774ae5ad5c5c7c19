"""Priced allocation: subcarriers go where they save most, at the end-to-end prices of latency.

At fixed prices p an MA costs p·l, its weighted latencies under the cheapest order. That cost is
convex in its subcarriers, so each further one saves less than the last. An MA's *bids* are these
savings, and the cheapest allocation simply grants the largest bids of all. There are three parts:

- `savings` is an MA's side, and works out its bids.
- `Auction` is the AS's side. It finds the largest bids, and asks for as few as it can.
  `cheapest_allocation` plays both sides in one place.
- The prices depend on the allocation in turn, so auctions alternate with stage 2. One of each is a
  *pass*. `AllocationHistory` gives the next pass its prices, and says when to stop.

Throughout, `per_subcarrier` is the MAs' queues at the rate of one subcarrier each.
"""

import math
from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues, class_latency, residual_work
from m2msched.core.schedule import Order
from m2msched.core.solvers.mixing import best_mix
from m2msched.core.utility import Utility

_MOST_BIDS = 1 << 20
"""One MA makes no more bids at a time than this, so that they fit in a frame."""
_SAMPLE = 4096
"""The bids of this many MAs foretell the threshold of a network several times as large."""
_MOST_PASSES = 12
_LEAST_GAIN = 1e-7
"""A pass that adds less than this to log V is the last."""


def savings(per_subcarrier: Queues, order: Order, price: Floats, held: Ints, count: int) -> Floats:
    """What each of `count` more subcarriers would take off p·l, with a row for each MA.

    `held` is the subcarriers that each has so far.
    """
    held = np.require(held, np.int64, ("C", "W"))
    return _savings(per_subcarrier, np.array(order, np.int64), floats(price), held, int(count))


@lean_kernel
def _cost(per_subcarrier: Queues, node: int, order: Ints, price: Floats, held: int) -> float:
    """An MA's part of p·l on `held` subcarriers."""
    rate = per_subcarrier.rates[node] * held
    residual = residual_work(per_subcarrier, node, order)
    free = rate
    cost = 0.0
    for i in order:
        size = per_subcarrier.size[i]
        offered = per_subcarrier.arrivals[node, i] * size
        latency = class_latency(size, offered, rate, free, residual, False)
        cost += price[i] * per_subcarrier.weight[node, i] * latency
        free -= offered
    return cost


@kernel
def _savings(per_subcarrier: Queues, order: Ints, price: Floats, held: Ints, count: int) -> Floats:
    saved = np.empty((len(held), count))
    for node in range(len(held)):
        before = _cost(per_subcarrier, node, order, price, held[node])
        for more in range(count):
            after = _cost(per_subcarrier, node, order, price, held[node] + more + 1)
            saved[node, more] = max(before - after, 0.0)
            before = after
    return saved


class Auction:
    """Finds the `spare` largest bids, in a few calls to the MAs.

    Each call asks the `bidders` for their next `count` bids, and `take` keeps the largest so far.
    An MA's bids fall, so one that has lost a bid is done. The others are asked for as many again as
    they have made. It is over when no bidder is left. Of equal bids, that of the first MA wins.

    Attributes:
        won: The spare subcarriers that each MA is winning so far.
        bidders: The MAs that are to bid next.
        start: How many bids each of them has made.
        count: How many more each is to make.
    """

    def __init__(self, room: Ints, spare: int) -> None:
        """`room` is the most spare subcarriers that each MA may win."""
        self._room = room
        self._spare = spare
        self._bids = np.empty(0)
        self._owners = np.empty(0, np.int64)
        self.won = np.zeros(len(room), np.int64)
        self.bidders = np.flatnonzero(room > 0) if spare else np.empty(0, np.int64)
        self.start = 0
        # Twice an even split settles most MAs in the first call.
        twice_even = 2 * spare // max(len(self.bidders), 1) + 2
        self.count = min(spare, twice_even, _MOST_BIDS)

    def best_bids(self) -> Floats:
        """The bids that are winning, largest first."""
        return np.sort(self._bids)[::-1]

    def take(self, bids: Floats) -> None:
        """Enter the bids, with a row for each of `bidders`, and set the next call."""
        allowed = self.start + np.arange(self.count) < self._room[self.bidders, None]
        self._bids = np.concatenate([self._bids, bids[allowed]])
        self._owners = np.concatenate([self._owners, np.repeat(self.bidders, allowed.sum(axis=1))])
        if len(self._bids) > self._spare:
            self._drop_losers()
        self.won = np.bincount(self._owners, minlength=len(self._room))

        self.start += self.count
        self.count = min(self.start, self._spare - self.start, _MOST_BIDS)
        wants_more = (self.won == self.start) & (self._room > self.start) & (self.count > 0)
        self.bidders = np.flatnonzero(wants_more)

    def _drop_losers(self) -> None:
        """Keep the `spare` largest bids, by selection rather than by a full sort."""
        best_loser = -np.partition(-self._bids, self._spare)[self._spare]
        above = np.flatnonzero(self._bids > best_loser)
        tied = np.flatnonzero(self._bids == best_loser)
        tied = tied[np.argsort(self._owners[tied], kind="stable")]
        winners = np.concatenate([above, tied[: self._spare - len(above)]])
        self._bids = self._bids[winners]
        self._owners = self._owners[winners]


def cheapest_allocation(
    per_subcarrier: Queues, order: Order, price: Floats, low: Ints, high: Ints, total: int
) -> Ints:
    """The allocation of `total` subcarriers, between `low` and `high`, with the least p·l."""
    if len(low) > 4 * _SAMPLE:
        low, high = _narrowed(per_subcarrier, order, price, low, high, total)
    rows = np.flatnonzero(low < high)
    spare = total - int(low.sum())
    auction = _held_auction(per_subcarrier.select(rows), order, price, low[rows], high[rows], spare)
    allocation = low.copy()
    allocation[rows] += auction.won
    return allocation


def _held_auction(
    per_subcarrier: Queues, order: Order, price: Floats, low: Ints, high: Ints, spare: int
) -> Auction:
    """Play an auction to its end, answering its calls for the MAs."""
    auction = Auction(room=high - low, spare=spare)
    while len(auction.bidders):
        rows = auction.bidders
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
    expected = spare * _SAMPLE / len(low)  # The sample's part of the spare subcarriers.
    margin = 0.03 * expected + 4 * math.sqrt(expected) + 4
    most = math.ceil(expected + margin)
    sample = per_subcarrier.select(rows)
    bids = _held_auction(sample, order, price, low[rows], high[rows], most).best_bids()
    if len(bids) < most:
        return low, high

    above = bids[int(expected - margin)] if expected > margin else math.inf
    levels = (above, bids[-1])
    budget = 2 * spare + len(low)
    demand = _demand_at(per_subcarrier, np.array(order), floats(price), low, high, levels, budget)
    for held in demand:
        # If the bids over some level are too few, all of them win. If too many, no other does.
        if held.sum() <= total:
            low = np.maximum(low, held)
        else:
            high = np.minimum(high, held)
    return low, high


@kernel
def _demand_at(
    per_subcarrier: Queues,
    order: Ints,
    price: Floats,
    low: Ints,
    high: Ints,
    levels: tuple[float, float],
    budget: int,
) -> Ints:
    """What each MA would hold if all bids over the upper level won, and if all at the lower did.

    These are two rows, or none if working them out takes more than `budget` bids.
    """
    upper, lower = levels
    demand = np.empty((2, len(low)), np.int64)
    for node in range(len(low)):
        sure = low[node]
        held = low[node]
        before = _cost(per_subcarrier, node, order, price, held)
        while held < high[node]:
            after = _cost(per_subcarrier, node, order, price, held + 1)
            bid = before - after
            if bid < lower:
                break
            if bid > upper:
                sure += 1
            held += 1
            before = after
            budget -= 1
            if budget < 0:
                return demand[:0]
        demand[0, node] = sure
        demand[1, node] = held
    return demand


@dataclass(frozen=True, eq=False)
class AllocationHistory:
    """The allocations tried so far, each with the latencies that stage 2 reached on it."""

    utility: Utility
    allocations: tuple[Ints, ...] = ()
    latencies: tuple[Floats, ...] = ()

    def after(self, allocation: Ints, latency: Floats) -> "AllocationHistory":
        """This history with one more pass."""
        return AllocationHistory(
            self.utility, (*self.allocations, allocation), (*self.latencies, latency)
        )

    def price(self) -> Floats:
        """The prices for the next auction. At first they are those at the latencies b.

        Later they are those of the best mix of all passes. The last pass's own would make all MAs
        overcorrect at once, as in simultaneous rounds.
        """
        return self.utility.relative_price(self._mixed(len(self.latencies)))

    def has_tried(self, allocation: Ints) -> bool:
        """Whether an earlier pass had this allocation, so that another would add nothing."""
        return any(np.array_equal(allocation, tried) for tried in self.allocations)

    def finished(self) -> bool:
        """Whether the last pass added too little to be worth another."""
        count = len(self.latencies)
        if count < 2:
            return False
        before = float(self.utility.lateness(self._mixed(count - 1)))
        after = float(self.utility.lateness(self._mixed(count)))
        return count >= _MOST_PASSES or before - after <= _LEAST_GAIN * min(after, 1.0)

    def best(self) -> Ints:
        """The best allocation. Of equals it is the latest, which the MAs already hold."""
        latest_first = self.utility.lateness(np.array(self.latencies[::-1]))
        return self.allocations[-1 - int(np.argmin(latest_first))]

    def _mixed(self, count: int) -> Floats:
        """The latencies of the best mix of the first `count` passes."""
        if not count:
            return self.utility.b
        latencies = np.array(self.latencies[:count])
        return best_mix(self.utility, latencies) @ latencies
