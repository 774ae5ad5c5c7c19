"""Round robin. A visit adds a class's weight to its credit, and a packet costs its tag.

Tags of 1 make this weighted round robin, and tags in bytes make it deficit round robin.
"""

import math

import numpy as np

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.state import Struct, Structs


@lean_kernel
def _skip_idle_rounds(queues: Structs) -> None:
    """Pay out at once the rounds in which no class could afford its packet."""
    rounds = math.inf
    for queue in queues:
        if queue.packets:
            rounds = min(rounds, np.ceil((queue.tag - queue.credit) / queue.weight) - 1)
    for queue in queues:
        if queue.packets:
            queue.credit += rounds * queue.weight


@lean_kernel
def choose(node: Struct, queues: Structs) -> int:
    """`node.turn` counts the classes visited so far in this round, so 0 is before the first."""
    kind, fruitless = int(node.turn) - 1, 0
    while True:
        if kind >= 0:
            queue = queues[kind]
            if not queue.packets:
                queue.credit = 0.0
            # The margin lets a credit that rounding has left just short pay all the same.
            elif queue.tag <= queue.credit * (1 + 1e-12):
                queue.credit = max(queue.credit - queue.tag, 0.0)
                node.turn = kind + 1
                return kind
        if fruitless == len(queues):
            _skip_idle_rounds(queues)
            fruitless = 0
        fruitless += 1
        kind = kind + 1 if kind + 1 < len(queues) else 0
        queues[kind].credit += queues[kind].weight
