"""Weighted fair queueing: packets go in the order in which a fluid server would finish them.

The fluid server shares its rate among its backlogged classes by weight, so its virtual time V
grows at rate / Σ weight. A queue's credit is the V at which its fluid runs dry.
"""

import math
from collections.abc import Sequence

from m2msched.core.simulator.schedulers.interface import Node, Queue


def _run_fluid(queues: Sequence[Queue], virtual_time: float, unspent: float) -> float:
    """V after `unspent` more bytes. Its slope changes whenever a class runs dry on the way."""
    while unspent > 0:
        backlogged, first_dry = 0.0, math.inf
        for kind in range(len(queues)):
            if queues[kind].credit > virtual_time:
                backlogged += queues[kind].weight
                first_dry = min(first_dry, queues[kind].credit)
        if not backlogged:
            break
        needed = (first_dry - virtual_time) * backlogged
        virtual_time = min(first_dry, virtual_time + unspent / backlogged)
        unspent -= needed
    return virtual_time


class FairQueueing:
    virtual_time = 0.0
    updated = 0.0

    def stamp(self, node: Node, queues: Sequence[Queue], kind: int, size: float) -> float:
        """The virtual finish time, max(V, the class's last one) + size / weight."""
        if node.packets:
            unspent = (node.busy_for - self.updated) * node.rate
            self.virtual_time = _run_fluid(queues, self.virtual_time, unspent)
        else:
            self.virtual_time = 0.0
            for queue in queues:
                queue.credit = 0.0
        self.updated = node.busy_for
        queue = queues[kind]
        queue.credit = max(queue.credit, self.virtual_time) + size / queue.weight
        return queue.credit

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie goes to the first class."""
        best, least = 0, math.inf
        for kind in range(len(queues)):
            tag = queues[kind].tag if queues[kind].packets else math.inf
            best = kind if tag < least else best
            least = tag if tag < least else least
        return best
