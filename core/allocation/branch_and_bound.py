"""The paper's MINLP: subcarriers and schedules together, with a proven bound."""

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
_ROUNDING = 1e-12


class BestAllocation(NamedTuple):
    """The best allocation found, and an upper bound on log V over all allocations."""

    subcarriers: Ints
    bound: float
    stopped_early: bool = False


class Allocations:
    """The ways to share out `total` subcarriers, with each MA's between `low` and `high`."""

    def __init__(
        self, server: ServerQueue, per_subcarrier: Queues, low: Ints, high: Ints, total: int
    ) -> None:
        self._server, self._utility = server, server.utility
        self._per_subcarrier, self._box, self._total = per_subcarrier, (low, high), total
        self._known: list[Vertex[Ints]] = []
        """The priced allocation, once found. In a large network its prices all but prove it."""

    def bound(self) -> float:
        """The best log V if allocations too could share time, which no single one can beat."""
        if not self._known:
            return self._hull(*self._box).bound
        value = self.log_value(self.priced)
        close = value + _ROUNDING * min(abs(value), 1.0)
        return self._hull(*self._box, self._known, lambda bound: bound <= close).bound

    def log_value(self, allocation: Ints) -> float:
        """log V under the best schedules for an allocation."""
        return self._utility.log_value(self._latency(allocation))

    @cached_property
    def priced(self) -> Ints:
        """Auction at the prices, schedule, and repeat while that helps."""
        passes = AllocationHistory(self._utility)
        while not passes.finished():
            allocation = self._cheapest(passes.price(), *self._box).choice
            if passes.has_tried(allocation):
                break
            passes = passes.after(allocation, self._latency(allocation))
        best = passes.best()
        tried = map(Vertex, passes.allocations, passes.latencies)
        self._known = [vertex for vertex in tried if vertex.choice is best]
        return best

    def search(self, effort: int) -> BestAllocation:
        """Branch and bound with no clock: a box costs O(M), so it opens `effort`/M of them."""
        return self.branch_and_bound(lambda boxes: boxes >= effort // len(self._box[0]))

    def branch_and_bound(self, out_of_time: Callable[[int], bool]) -> BestAllocation:
        """Split the range of one MA's subcarriers at a time, the box with the best bound first.

        `out_of_time` is told how many boxes have been searched.
        """
        best = self.priced
        value = self.log_value(best)
        tried, closed, serial = {best.tobytes()}, value, count()

        def beaten(bound: float) -> bool:
            return bound - value <= _TOLERANCE * min(abs(value), 1.0) + 1e-14

        boxes: list[tuple[float, int, Ints, Ints, Optimum[Ints]]] = []

        def open_box(low: Ints, high: Ints, known: Sequence[Vertex[Ints]]) -> None:
            inside = [v for v in known if (low <= v.choice).all() and (v.choice <= high).all()]
            hull = self._hull(low, high, inside, beaten)
            heapq.heappush(boxes, (-hull.bound, next(serial), low, high, hull))

        open_box(*self._box, self._known)
        for searched in count():
            if not boxes or beaten(-boxes[0][0]):
                break
            if out_of_time(searched):
                return BestAllocation(best, max(-boxes[0][0], closed), stopped_early=True)
            *_, low, high, hull = heapq.heappop(boxes)
            allocations = np.array([vertex.choice for vertex in hull.vertices])
            for allocation in allocations:
                if allocation.tobytes() not in tried:
                    tried.add(allocation.tobytes())
                    if (found := self.log_value(allocation)) > value:
                        best, value = allocation, found
            if (allocations == allocations[0]).all():
                closed = max(closed, hull.bound)
                continue
            # Branch on the MA about which the mixed allocations disagree most.
            mean = hull.shares @ allocations
            varies = np.ptp(allocations, axis=0) > 0
            k = int(np.argmax(np.where(varies, hull.shares @ (allocations - mean) ** 2, -1)))
            cut = int(np.clip(mean[k], allocations[:, k].min(), allocations[:, k].max() - 1))
            below, above = high.copy(), low.copy()
            below[k], above[k] = cut, cut + 1
            open_box(low, below, hull.vertices)
            open_box(above, high, hull.vertices)
        return BestAllocation(best, max(value, closed, -boxes[0][0] if boxes else value))

    def _latency(self, allocation: Ints) -> Floats:
        if self._known and allocation is self._known[0].choice:
            return self._known[0].latency
        return optimum(self._server, self._per_subcarrier.scaled(allocation)).latency

    def _cheapest(self, price: Floats, low: Ints, high: Ints) -> Vertex[Ints]:
        order = ranked(self._server.classes, self._server.totals, price)
        allocation = cheapest_allocation(self._per_subcarrier, order, price, low, high, self._total)
        at_aggregators = self._per_subcarrier.scaled(allocation).total(order)
        return Vertex(allocation, at_aggregators + self._server.cheapest(price).latency)

    def _hull(
        self,
        low: Ints,
        high: Ints,
        start: Sequence[Vertex[Ints]] = (),
        enough: Callable[[float], bool] = lambda bound: False,
    ) -> Optimum[Ints]:
        return maximise(self._utility, lambda p: self._cheapest(p, low, high), start, enough)
