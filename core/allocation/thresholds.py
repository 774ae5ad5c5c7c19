"""An auction by thresholds: it finds the `spare` largest savings from counts that add up over MAs.

At fixed prices an MA's savings fall with each subcarrier. So an allocation is a threshold, with an
address below which an offer that equals it wins too. Each call narrows the threshold's range.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues

STEPS = 16
"""A call splits the range into this many."""
HIGHEST = 1e300
_LEAST = 1e-280
"""Over the subcarriers held, this stands in for a saving of zero, so that savings always fall."""


class Ladder(NamedTuple):
    """Thresholds, from the strictest down."""

    thresholds: Floats
    ties: Ints

    @classmethod
    def whole(cls) -> "Ladder":
        """No offer passes the first, and all pass the second."""
        return cls(np.array([HIGHEST, 0.0]), np.zeros(2, np.int64))

    def narrowed(self, step: int, highest: float, lowest: float, addresses: int) -> "Ladder":
        """Thresholds from `step` to `step` + 1, between which all offers lie in these extremes."""
        (top, bottom), (first, last) = self.thresholds[step : step + 2], self.ties[step : step + 2]
        highest, lowest = min(highest, top), max(lowest, bottom)
        inner = np.geomspace(highest, lowest, STEPS - 1)
        inner = np.minimum.accumulate(inner.clip(lowest, highest))
        ties = np.zeros(STEPS - 1, np.int64)
        if highest == lowest:
            ends = first if top == highest else 0, last if bottom == lowest else addresses
            ties = np.linspace(*ends, STEPS - 1).round().astype(np.int64)
        return Ladder(np.array([top, *inner, bottom]), np.array([first, *ties, last]))


@lean_kernel
def _saving(queues: Queues, node: int, order: Ints, price: Floats, held: int) -> float:
    """p·(l(held) − l(held + 1)), in a form whose terms are all positive, to keep its digits."""
    arrivals, rate, residual = queues.arrivals[node], queues.rates[node], 0.0
    for i in order:
        residual += arrivals[i] * queues.half_square[i]
    free, saving = rate * held, 0.0
    for i in order:
        left = free - arrivals[i] * queues.size[i]
        wait = (
            residual * rate * (free + left + rate) / (free * left) / ((free + rate) * (left + rate))
        )
        service = queues.size[i] / (rate * held * (held + 1.0))
        saving += price[i] * queues.weight[node, i] * (service + wait)
        free = left
    return max(saving, _LEAST / held)


@kernel
def passing(
    per_subcarrier: Queues,
    addresses: Ints,
    fewest: Ints,
    order: Ints,
    price: Floats,
    ladder: Ladder,
    most: int,
) -> tuple[Ints, Floats, Floats]:
    """How many of each MA's first `most` offers pass each threshold.

    Also the highest and the lowest of its offers that pass the last threshold but not the first.
    """
    nodes, steps = len(addresses), len(ladder.ties)
    counts, highest, lowest = np.zeros((nodes, steps), np.int64), np.zeros(nodes), np.zeros(nodes)
    for node in range(nodes):
        count, held = 0, fewest[node]
        failed = _saving(per_subcarrier, node, order, price, held)
        for step in range(steps):
            threshold, wins_ties = ladder.thresholds[step], addresses[node] < ladder.ties[step]
            if failed > threshold or (wins_ties and failed == threshold):
                # Gallop, then bisect: `count` offers pass, and no more than `limit` do.
                count, limit, stride = min(count + 1, most), most, 1
                while count < limit:
                    trial = min(count + stride, (count + limit + 1) // 2)
                    offer = _saving(per_subcarrier, node, order, price, held + trial - 1)
                    if offer > threshold or (wins_ties and offer == threshold):
                        count, stride = trial, 2 * stride
                    else:
                        limit, failed = trial - 1, offer
            counts[node, step] = count
        highest[node], lowest[node] = 0.0, HIGHEST
        if count > counts[node, 0]:
            highest[node] = _saving(per_subcarrier, node, order, price, held + counts[node, 0])
            lowest[node] = _saving(per_subcarrier, node, order, price, held + count - 1)
    return counts, highest, lowest
