"""The built-in schedulers, in plain Python.

Each decides only which class a node serves next. The simulator compiles them with Numba, and a
`Dispatcher` runs the same code as it stands, so the two cannot disagree. To write your own, copy
one: it may use numbers, loops, attributes that are numbers, and functions of its own module.

A scheduler reads its ranks and weights from the queues, where `policies` has put them. So one
`Priority` serves every priority order, and a node can change its order at each busy period.

Several of them find a least value with conditional expressions, in place of an `if`. Those compile
to code with no branch, which matters because the processor cannot guess which queue will win.
"""

import math
from collections.abc import Sequence

import numpy as np

from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler

# More than a node ever takes, and few enough to leave 512 ranks exact in a float.
_TICKETS_A_RANK = 2.0**44
# A credit that rounding has left just short pays all the same.
_CREDIT_MARGIN = 1 + 1e-12


class Priority:
    """Serves the lowest rank first, and equal ranks by arrival. With all ranks equal it is FCFS."""

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Pick by one number, in which the rank counts for more than any ticket."""
        best = 0
        least = math.inf
        for kind in range(len(queues)):
            queue = queues[kind]
            place = queue.rank * _TICKETS_A_RANK + queue.ticket if queue.packets else math.inf
            best = kind if place < least else best
            least = place if place < least else least
        return best


class AccumulatingPriority:
    """Kleinrock's delay-dependent priority: a packet gains priority at its class's rate.

    Within the lowest rank, it serves the greatest weight × time waited at the node.
    """

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie, as among packets that have just come, goes to the greater weight."""
        best = 0
        least = (math.inf, 0.0, 0.0)
        for kind, queue in enumerate(queues):
            place = (queue.rank, -queue.weight * queue.waited, -queue.weight)
            if queue.packets and place < least:
                best = kind
                least = place
        return best


class EarliestDeadline:
    """Earliest deadline first (EDF), end to end: a packet is due at its birth + its deadline."""

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Pick the packet with the least time left. A tie goes to the first class."""
        best = 0
        least = math.inf
        for kind in range(len(queues)):
            queue = queues[kind]
            left = queue.deadline - queue.age if queue.packets else math.inf
            best = kind if left < least else best
            least = left if left < least else least
        return best


class LongestQueue:
    """Max-weight scheduling, in which a queue's weight is its length in packets."""

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Pick the longest queue. A tie goes to the first class."""
        best = 0
        for kind in range(1, len(queues)):
            if queues[kind].packets > queues[best].packets:
                best = kind
        return best


class RoundRobin:
    """Visits the classes in turn. A visit adds a class's weight to its credit, which buys packets.

    Where a packet costs 1, this is weighted round robin (WRR). Where it costs its size, `in_bytes`,
    it is deficit round robin (DRR), and the weight is the quantum.
    """

    def __init__(self, in_bytes: bool) -> None:
        self.in_bytes = in_bytes
        self.visiting = 0

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Stay with the class being visited while it can pay, and then move on."""
        kind = self.visiting
        fruitless_visits = 0
        if not node.choices:
            # Each busy period starts with no credit, and with a visit to the first class.
            for queue in queues:
                queue.credit = 0.0
            kind = 0
            queues[0].credit = queues[0].weight
            fruitless_visits = 1
        while True:
            queue = queues[kind]
            cost = _cost(queue, self.in_bytes)
            if not queue.packets:
                queue.credit = 0.0  # An idle class cannot save up.
            elif cost <= queue.credit * _CREDIT_MARGIN:
                queue.credit = max(queue.credit - cost, 0.0)
                self.visiting = kind
                return kind
            if fruitless_visits == len(queues):
                _skip_idle_rounds(queues, self.in_bytes)
                fruitless_visits = 0
            fruitless_visits += 1
            kind = kind + 1 if kind + 1 < len(queues) else 0
            queues[kind].credit += queues[kind].weight


def _cost(queue: Queue, in_bytes: bool) -> float:
    """The credit that a queue's oldest packet takes."""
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


class FairQueueing:
    """Weighted fair queueing (the paper's WFS): packets go as a fluid server would finish them.

    The fluid server shares its rate among its backlogged classes by weight, so its virtual time V
    grows at rate / Σ weight. A packet's tag is the V at which the fluid server finishes it, and a
    queue's credit is the V at which its fluid runs dry. A fragment finishes before its packet does,
    by the V that the rest of the packet takes.
    """

    virtual_time = 0.0
    updated = 0.0
    """The time into the busy period at which `virtual_time` was right."""

    def stamp(self, node: Node, queues: Sequence[Queue], kind: int, size: float) -> float:
        """Return the virtual finish time: max(V, the class's last one) + size / weight."""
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
        """Pick the earliest virtual finish time. A tie goes to the first class."""
        best = 0
        least = math.inf
        for kind in range(len(queues)):
            queue = queues[kind]
            tag = queue.tag if queue.packets else math.inf
            if queue.rest:
                tag -= queue.rest / queue.weight
            best = kind if tag < least else best
            least = tag if tag < least else least
        return best


def _run_fluid(queues: Sequence[Queue], virtual_time: float, unspent: float) -> float:
    """Return V after `unspent` more bytes. Its slope changes whenever a class runs dry."""
    while unspent > 0:
        backlogged_weight = 0.0
        first_dry = math.inf
        for kind in range(len(queues)):
            if queues[kind].credit > virtual_time:
                backlogged_weight += queues[kind].weight
                first_dry = min(first_dry, queues[kind].credit)
        if not backlogged_weight:
            break
        bytes_until_dry = (first_dry - virtual_time) * backlogged_weight
        virtual_time = min(first_dry, virtual_time + unspent / backlogged_weight)
        unspent -= bytes_until_dry
    return virtual_time


ONE_OF_EACH: tuple[Scheduler, ...] = (
    Priority(),
    AccumulatingPriority(),
    EarliestDeadline(),
    FairQueueing(),
    LongestQueue(),
    RoundRobin(in_bytes=True),
)
"""An instance of every scheduler here, so that all can be compiled together."""
