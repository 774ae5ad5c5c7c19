"""Earliest deadline first (EDF), from end to end: a packet is due at its birth + its deadline."""

import math
from collections.abc import Sequence

from m2msched.core.simulator.schedulers.interface import Node, Queue


class EarliestDeadline:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie goes to the first class."""
        best, least = 0, math.inf
        for kind in range(len(queues)):
            queue = queues[kind]
            left = queue.deadline - queue.age if queue.packets else math.inf
            best = kind if left < least else best
            least = left if left < least else least
        return best
