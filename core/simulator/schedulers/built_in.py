"""The built-in schedulers."""

import math
from collections.abc import Sequence

import numpy as np

from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler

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


class AccumulatingPriority:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie, as among packets that have just come, goes to the greater weight."""
        best, least = 0, (math.inf, 0.0, 0.0)
        for kind, queue in enumerate(queues):
            place = queue.rank, -queue.weight * queue.waited, -queue.weight
            if queue.packets and place < least:
                best, least = kind, place
        return best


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


class LongestQueue:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie goes to the first class."""
        best = 0
        for kind in range(1, len(queues)):
            if queues[kind].packets > queues[best].packets:
                best = kind
        return best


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


BUILT_IN: tuple[Scheduler, ...] = (
    Priority(),
    AccumulatingPriority(),
    EarliestDeadline(),
    FairQueueing(),
    LongestQueue(),
    RoundRobin(in_bytes=True),
)
"""One of each kind."""
