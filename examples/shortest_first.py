"""Shortest first: serve the class whose oldest packet is the shortest, and never preempt.

m2msched compare single-server --policy optimal --policy examples/shortest_first.py:policy
"""

import math
from collections.abc import Sequence

from m2msched import Node, Queue


def policy(node: Node, queues: Sequence[Queue]) -> int:
    """Called whenever a node is free and holds a packet. A tie goes to the first class."""
    best, shortest = 0, math.inf
    for kind, queue in enumerate(queues):
        if queue.packets and queue.size < shortest:
            best, shortest = kind, queue.size
    return best
