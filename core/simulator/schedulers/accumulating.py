"""Accumulating priority: within the lowest rank, the greatest weight × time waited at the node."""

import math
from collections.abc import Sequence

from m2msched.core.simulator.schedulers.interface import Node, Queue


class AccumulatingPriority:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie, as among packets that have just come, goes to the greater weight."""
        best, least = 0, (math.inf, 0.0, 0.0)
        for kind, queue in enumerate(queues):
            place = queue.rank, -queue.weight * queue.waited, -queue.weight
            if queue.packets and place < least:
                best, least = kind, place
        return best
