"""2^R − 1 numbers that add up over MAs, and give their latencies under all R! orders.

At a node that does not preempt, a class's latency depends only on the set of classes ahead of it.
Write L(S, i) for the weighted latency of class i when the classes of S go first, with i the last
of them. Being weighted, these add up over MAs. There are R·2^(R−1), but they are not independent.
By the conservation law the bytes that wait do not depend on the order within S, so with
B_i = λ_i·s_i over the whole network,

    G(S) = G(S − i) + B_i·L(S, i)    for every i in S.

One number for each subset therefore fixes them all. G(S) itself would do, but the L of a rare class
would then be a small difference of large sums, and at one packet in 10¹⁶ would have no digit left.
So a subset's number is L(S, r), where r is its *rarest* member, the one with the least B. Taking r
and i off S in either order gives the others:

    L(S, i) = L(S − r, i) + (B_r / B_i)·[L(S, r) − L(S − i, r)]

The factor is at most 1, so rounding is never magnified, however rare a class is.

A subset is a bit mask of the classes' indices, and its number stands at the index mask − 1.
"""

from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues, class_latency
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix


class SubsetLatencies:
    """Writes and reads the numbers of one network.

    Args:
        classes: The class table.
        totals: Each class's arrivals in the whole network, which say how rare it is.
    """

    def __init__(self, classes: Classes, totals: Floats) -> None:
        self._offered = totals * classes.link_size
        self._rarest_first: list[int] = np.argsort(self._offered, kind="stable").tolist()
        subsets = np.arange(1, 1 << len(classes))
        self._rarest = np.zeros(len(subsets), np.int64)
        """The rarest member of each subset."""
        for member in reversed(self._rarest_first):
            self._rarest[subsets >> member & 1 == 1] = member

    def of_queues(self, queues: Queues) -> Floats:
        """Return the numbers of some MAs, a row each."""
        return _rarest_latencies(queues, self._rarest)

    def of_constants(self, latency: Floats) -> Floats:
        """Return the numbers of MAs that have these rows of latencies whatever the order."""
        return latency[:, self._rarest]

    def latency(self, numbers: Floats, order: Sequence[int]) -> Floats:
        """Return the weighted latencies under one order, from a row of numbers or a sum of rows."""
        latency = np.zeros(len(order))
        served = 0
        for member in order:
            served |= 1 << member
            if self._offered[member] > 0:
                latency[member] = self._latency_of_last(numbers, served, member)
        return latency

    def mixed(self, numbers: Floats, mix: Mix) -> Floats:
        """Return the weighted latencies under a schedule."""
        by_order = [entry.share * self.latency(numbers, entry.order) for entry in mix]
        return np.asarray(np.sum(by_order, axis=0))

    def _latency_of_last(self, numbers: Floats, subset: int, last: int) -> float:
        """Find L(subset, last), by taking off the rarer members until `last` is the rarest."""
        correction = 0.0
        for rarer in self._rarest_first:
            if rarer == last:
                break
            if subset >> rarer & 1:
                without_last = subset ^ (1 << last)
                change = numbers[subset - 1] - numbers[without_last - 1]
                correction += self._offered[rarer] / self._offered[last] * change
                subset ^= 1 << rarer
        return float(numbers[subset - 1] + correction)


@kernel
def _rarest_latencies(queues: Queues, rarest: Ints) -> Floats:
    """L(S, r) at each node, for each subset S and its `rarest` member r."""
    nodes, classes = queues.arrivals.shape
    latency = np.empty((nodes, len(rarest)))
    free = np.empty(len(rarest) + 1)  # By mask, the rate that a subset leaves for the others.
    for node in range(nodes):
        rate = queues.rates[node]
        free[0] = rate
        residual = 0.0
        for i in range(classes):
            residual += queues.arrivals[node, i] * queues.half_square[i]
        for subset in range(1, len(rarest) + 1):
            last = rarest[subset - 1]
            offered = queues.arrivals[node, last] * queues.size[last]
            left_by_others = free[subset ^ (1 << last)]
            own = class_latency(queues.size[last], offered, rate, left_by_others, residual, False)
            latency[node, subset - 1] = queues.weight[node, last] * (own + queues.delays[node])
            free[subset] = left_by_others - offered
    return latency
