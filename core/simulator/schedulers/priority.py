"""Priority: the lowest rank first, and equal ranks by arrival. All ranks equal is FCFS."""

import math
from collections.abc import Sequence

from m2msched.core.simulator.schedulers.interface import Node, Queue

# More than a node ever takes, and few enough to leave 512 ranks exact in a float.
_TICKETS_A_RANK = 2.0**44


class Priority:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        best, least = 0, math.inf
        for kind in range(len(queues)):
            queue = queues[kind]
            place = queue.rank * _TICKETS_A_RANK + queue.ticket if queue.packets else math.inf
            best = kind if place < least else best
            least = place if place < least else least
        return best
