"""The priced auction for an AS that hears only sums, as it does behind relays.

Single bids cannot be added up on their way, but counts of them can. So the AS does not ask for the
MAs' savings, which are here called *offers*. It names a `Ladder` of thresholds, and asks how many
offers pass each. The counts tell it between which two thresholds the spare subcarriers run out,
and its next ladder divides that range. It ends on a threshold that just so many offers pass.

An MA's offers fall with each subcarrier, so that one threshold tells every MA what it has won.
Equal offers need a rule too: each threshold comes with an address, and an offer that equals the
threshold passes if its MA's address is lower.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues, residual_work

STEPS = 16
"""A ladder divides its range into this many steps."""
HIGHEST = 1e300
"""No offer reaches this threshold."""
_LEAST = 1e-280
"""Over the subcarriers held, this stands in for an offer of zero, so that offers always fall."""


class Ladder(NamedTuple):
    """Thresholds, from the strictest down."""

    thresholds: Floats
    ties: Ints
    """For each threshold, the address below which an offer that equals it passes."""

    @classmethod
    def whole(cls) -> "Ladder":
        """The first ladder: no offer passes its top, and all pass its bottom."""
        return cls(np.array([HIGHEST, 0.0]), np.zeros(2, np.int64))

    def narrowed(self, step: int, highest: float, lowest: float, addresses: int) -> "Ladder":
        """The ladder that divides the range from threshold `step` to the next.

        Args:
            step: The last threshold that too few offers passed.
            highest: No offer in that range is higher.
            lowest: No offer in that range is lower.
            addresses: The number of MAs.
        """
        top, bottom = self.thresholds[step : step + 2]
        top_tie, bottom_tie = self.ties[step : step + 2]
        highest = min(highest, top)
        lowest = max(lowest, bottom)
        inner = np.geomspace(highest, lowest, STEPS - 1)
        inner = np.minimum.accumulate(inner.clip(lowest, highest))  # Rounding must not reorder.
        ties = np.zeros(STEPS - 1, np.int64)
        if highest == lowest:  # All the offers that are left tie, so divide the addresses instead.
            first = top_tie if top == highest else 0
            last = bottom_tie if bottom == lowest else addresses
            ties = np.linspace(first, last, STEPS - 1).round().astype(np.int64)
        return Ladder(np.array([top, *inner, bottom]), np.array([top_tie, *ties, bottom_tie]))


@lean_kernel
def _offer(queues: Queues, node: int, order: Ints, price: Floats, held: int) -> float:
    """p·(l(held) − l(held + 1)), in a form whose terms are all positive, to keep its digits."""
    rate = queues.rates[node]
    residual = residual_work(queues, node, order)
    free = rate * held
    saving = 0.0
    for i in order:
        left = free - queues.arrivals[node, i] * queues.size[i]
        # The wait is residual/(free·left), and one more subcarrier adds `rate` to both factors.
        before = free * left
        after = (free + rate) * (left + rate)
        wait = residual * rate * (free + left + rate) / before / after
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
    """The MAs' answers to a ladder. Each starts from its `fewest` subcarriers.

    Returns:
        For each MA, how many of its first `most` offers pass each threshold. Then the highest and
        the lowest of its offers that pass the last threshold but not the first; these are 0 and
        `HIGHEST` if it has none.
    """
    nodes = len(addresses)
    steps = len(ladder.ties)
    counts = np.zeros((nodes, steps), np.int64)
    highest = np.zeros(nodes)
    lowest = np.zeros(nodes)
    for node in range(nodes):
        held = fewest[node]
        count = 0
        failed = _offer(per_subcarrier, node, order, price, held)  # The best that has not passed.
        for step in range(steps):
            threshold = ladder.thresholds[step]
            wins_ties = addresses[node] < ladder.ties[step]
            if failed > threshold or (wins_ties and failed == threshold):
                # Gallop, then bisect: `count` offers pass, and no more than `limit` do.
                count = min(count + 1, most)
                limit = most
                stride = 1
                while count < limit:
                    trial = min(count + stride, (count + limit + 1) // 2)
                    offer = _offer(per_subcarrier, node, order, price, held + trial - 1)
                    if offer > threshold or (wins_ties and offer == threshold):
                        count = trial
                        stride *= 2
                    else:
                        limit = trial - 1
                        failed = offer
            counts[node, step] = count

        lowest[node] = HIGHEST
        if count > counts[node, 0]:
            highest[node] = _offer(per_subcarrier, node, order, price, held + counts[node, 0])
            lowest[node] = _offer(per_subcarrier, node, order, price, held + count - 1)
    return counts, highest, lowest
