"""Weighted fair queueing: packets go in the order in which a fluid server would finish them.

The fluid server shares its rate among its backlogged classes by weight, so its virtual time V
grows at rate / Σ weight. A queue's credit is the V at which its fluid runs dry.
"""

import math

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.state import Struct, Structs


@lean_kernel
def _run_fluid(node: Struct, queues: Structs, now: float) -> None:
    """Bring V up to `now`. Its slope changes whenever a class runs dry on the way."""
    unspent = (now - node.updated) * node.rate
    node.updated = now
    while unspent > 0:
        backlogged, first_dry = 0.0, math.inf
        for kind in range(len(queues)):
            if queues[kind].credit > node.virtual_time:
                backlogged += queues[kind].weight
                first_dry = min(first_dry, queues[kind].credit)
        if not backlogged:
            break
        needed = (first_dry - node.virtual_time) * backlogged
        node.virtual_time = min(first_dry, node.virtual_time + unspent / backlogged)
        unspent -= needed


@lean_kernel
def stamp(node: Struct, queues: Structs, packet: Struct) -> float:
    """The virtual finish time, max(V, the class's last one) + size / weight."""
    _run_fluid(node, queues, packet.joined)
    queue = queues[packet.kind]
    queue.credit = max(queue.credit, node.virtual_time) + packet.length / queue.weight
    return float(queue.credit)
