"""Round robin. A visit adds a class's weight to its credit, and each packet has a cost.

A cost of 1 makes this weighted round robin, and a cost in bytes makes it deficit round robin.
"""

import math
from collections.abc import Sequence

import numpy as np

from m2msched.core.simulator.schedulers.interface import Node, Queue


def _cost(queue: Queue, in_bytes: bool) -> float:
    return queue.size if in_bytes else 1.0


def _skip_idle_rounds(queues: Sequence[Queue], in_bytes: bool) -> None:
    """Pay out at once the rounds in which no class could afford its packet."""
    rounds = math.inf
    for queue in queues:
        if queue.packets:
            lacking = _cost(queue, in_bytes) - queue.credit
            rounds = min(rounds, np.ceil(lacking / queue.weight) - 1)
    for queue in queues:
        if queue.packets:
            queue.credit += rounds * queue.weight


class RoundRobin:
    def __init__(self, in_bytes: bool) -> None:
        self.in_bytes = in_bytes
        self.visiting = 0

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Each busy period starts at the first class, with no credit."""
        kind, fruitless = self.visiting, 0
        if not node.choices:
            for queue in queues:
                queue.credit = 0.0
            kind, fruitless, queues[0].credit = 0, 1, queues[0].weight
        while True:
            queue = queues[kind]
            cost = _cost(queue, self.in_bytes)
            if not queue.packets:
                queue.credit = 0.0
            # The margin lets a credit that rounding has left just short pay all the same.
            elif cost <= queue.credit * (1 + 1e-12):
                queue.credit = max(queue.credit - cost, 0.0)
                self.visiting = kind
                return kind
            if fruitless == len(queues):
                _skip_idle_rounds(queues, self.in_bytes)
                fruitless = 0
            fruitless += 1
            kind = kind + 1 if kind + 1 < len(queues) else 0
            queues[kind].credit += queues[kind].weight
