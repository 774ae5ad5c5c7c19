"""The paper's MINLP: subcarriers and schedules together, with a proven bound.

A *box* is a range of subcarriers for each MA. If the allocations in a box could share time, as
orders do, the problem would be convex. `frank_wolfe` solves that, with an `auction` for its oracle,
and no single allocation in the box can do better. So each box has an upper bound on log V.

The search starts from the priced allocation, which is nearly always the best. It takes the box with
the highest bound, tries the allocations that its optimum mixes, and cuts it in two where they
disagree most. It ends when no box's bound is above the best allocation found.
"""

import heapq
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from m2msched.core.allocation.auction import AllocationHistory, cheapest_allocation
from m2msched.core.arrays import Floats, Ints
from m2msched.core.queueing.latency import Queues
from m2msched.core.solvers.exact import optimum
from m2msched.core.solvers.frank_wolfe import Optimum, Vertex, maximise
from m2msched.core.solvers.orders import ServerQueue, ranked

_TOLERANCE = 1e-9
"""The search ends this near its bound, in log V. Where |log V| < 1 it is a share of that."""
_LEAST_TOLERANCE = 1e-14
_ROUNDING = 1e-12


class BestAllocation(NamedTuple):
    """The best allocation found, and an upper bound on log V over all allocations."""

    subcarriers: Ints
    bound: float
    stopped_early: bool = False


class _Box(NamedTuple):
    """The allocations between `low` and `high`, and their best mix."""

    low: Ints
    high: Ints
    relaxed: Optimum[Ints]


class _OpenBoxes:
    """The boxes that are yet to be searched, highest bound first. Of equals, the oldest leads."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, _Box]] = []
        self._serial = count()

    @property
    def bound(self) -> float:
        """The highest bound of any box, or −∞ if there is none."""
        return -self._heap[0][0] if self._heap else -np.inf

    def push(self, box: _Box) -> None:
        heapq.heappush(self._heap, (-box.relaxed.bound, next(self._serial), box))

    def pop(self) -> _Box:
        return heapq.heappop(self._heap)[-1]


class Allocations:
    """The ways to share out `total` subcarriers, with each MA's between `low` and `high`."""

    def __init__(
        self, server: ServerQueue, per_subcarrier: Queues, low: Ints, high: Ints, total: int
    ) -> None:
        self._server = server
        self._utility = server.utility
        self._per_subcarrier = per_subcarrier
        self._low = low
        self._high = high
        self._total = total
        self._known: list[Vertex[Ints]] = []
        """The priced allocation, once found. In a large network its prices all but prove it."""

    def bound(self) -> float:
        """The best log V if allocations too could share time, which no single one can beat."""
        if not self._known:
            return self._box(self._low, self._high).relaxed.bound
        value = self.log_value(self.priced)
        close = value + _ROUNDING * min(abs(value), 1.0)
        box = self._box(self._low, self._high, self._known, enough=lambda bound: bound <= close)
        return box.relaxed.bound

    def log_value(self, allocation: Ints) -> float:
        """log V under the best schedules for an allocation."""
        return self._utility.log_value(self._latency(allocation))

    @cached_property
    def priced(self) -> Ints:
        """The priced allocation: auction at the prices, schedule, and repeat while that helps."""
        history = AllocationHistory(self._utility)
        while not history.finished():
            allocation = self._cheapest(history.price(), self._low, self._high).choice
            if history.has_tried(allocation):
                break
            history = history.after(allocation, self._latency(allocation))
        best = history.best()
        tried = map(Vertex, history.allocations, history.latencies)
        self._known = [vertex for vertex in tried if vertex.choice is best]
        return best

    def search(self, effort: int) -> BestAllocation:
        """Branch and bound with no clock. A box costs O(M), so it searches `effort`/M of them."""
        most_boxes = effort // len(self._low)
        return self.branch_and_bound(out_of_time=lambda searched: searched >= most_boxes)

    def branch_and_bound(self, out_of_time: Callable[[int], bool]) -> BestAllocation:
        """Search for the best allocation until it is proven, or the time is up.

        `out_of_time` is asked before each box, and is told how many have been searched.
        """
        best = self.priced
        value = self.log_value(best)
        tried = {best.tobytes()}
        closed_bound = value  # The highest bound of the boxes that needed no cut.

        def beaten(bound: float) -> bool:
            return bound - value <= _TOLERANCE * min(abs(value), 1.0) + _LEAST_TOLERANCE

        boxes = _OpenBoxes()
        boxes.push(self._box(self._low, self._high, self._known, enough=beaten))
        searched = 0
        while not beaten(boxes.bound):
            if out_of_time(searched):
                return BestAllocation(best, max(boxes.bound, closed_bound), stopped_early=True)
            searched += 1
            box = boxes.pop()

            allocations = np.array([vertex.choice for vertex in box.relaxed.vertices])
            for allocation in allocations:
                if allocation.tobytes() in tried:
                    continue
                tried.add(allocation.tobytes())
                found = self.log_value(allocation)
                if found > value:
                    best = allocation
                    value = found

            if (allocations == allocations[0]).all():
                closed_bound = max(closed_bound, box.relaxed.bound)
                continue
            for low, high in _halves(box, allocations):
                boxes.push(self._box(low, high, box.relaxed.vertices, enough=beaten))
        return BestAllocation(best, max(value, closed_bound, boxes.bound))

    def _latency(self, allocation: Ints) -> Floats:
        """The end-to-end latencies under the best schedules for an allocation."""
        if self._known and allocation is self._known[0].choice:
            return self._known[0].latency
        return optimum(self._server, self._per_subcarrier.scaled(allocation)).latency

    def _cheapest(self, price: Floats, low: Ints, high: Ints) -> Vertex[Ints]:
        """The oracle: a box's cheapest allocation, with each node on its cheapest order."""
        order = ranked(self._server.classes, self._server.totals, price)
        allocation = cheapest_allocation(self._per_subcarrier, order, price, low, high, self._total)
        at_aggregators = self._per_subcarrier.scaled(allocation).total(order)
        return Vertex(allocation, at_aggregators + self._server.cheapest(price).latency)

    def _box(
        self,
        low: Ints,
        high: Ints,
        known: Sequence[Vertex[Ints]] = (),
        enough: Callable[[float], bool] = lambda bound: False,
    ) -> _Box:
        """Bound a box, starting from those `known` vertices that lie in it."""
        inside = [v for v in known if (low <= v.choice).all() and (v.choice <= high).all()]
        relaxed = maximise(
            self._utility,
            lambda price: self._cheapest(price, low, high),
            start=inside,
            enough=enough,
        )
        return _Box(low, high, relaxed)


def _halves(box: _Box, allocations: Ints) -> list[tuple[Ints, Ints]]:
    """Cut a box at the mean of the MA about which its mixed `allocations` disagree most."""
    shares = box.relaxed.shares
    mean = shares @ allocations
    variance = shares @ (allocations - mean) ** 2
    varies = np.ptp(allocations, axis=0) > 0
    k = int(np.argmax(np.where(varies, variance, -1)))
    # Each half must lose one of the allocations, or it would have the same optimum again.
    cut = int(np.clip(mean[k], allocations[:, k].min(), allocations[:, k].max() - 1))
    up_to_cut = box.high.copy()
    up_to_cut[k] = cut
    past_cut = box.low.copy()
    past_cut[k] = cut + 1
    return [(box.low, up_to_cut), (past_cut, box.high)]
