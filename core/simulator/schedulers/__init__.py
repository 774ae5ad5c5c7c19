"""The schedulers, one a module, behind one interface.

`stamp(node, queues, packet)` gives an arriving packet its tag.
`choose(node, queues)` names the class whose oldest packet is served next; some queue holds one.
A scheduler with no `choose` of its own serves the least tag.

Numba cannot cache a kernel that is handed a function, so a node names its scheduler by number.
"""

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.schedulers import fair_queueing, longest_queue, ranked, round_robin
from m2msched.core.simulator.state import Struct, Structs

RANKED, PACKET_ROUNDS, BYTE_ROUNDS, FAIR_QUEUEING, LONGEST_QUEUE = range(5)


@lean_kernel
def stamp(node: Struct, queues: Structs, packet: Struct) -> float:
    """The tag of a packet that is about to join its queue."""
    if node.scheduler == RANKED:
        return ranked.stamp(node, queues, packet)
    if node.scheduler == FAIR_QUEUEING:
        return fair_queueing.stamp(node, queues, packet)
    if node.scheduler == BYTE_ROUNDS:
        return float(packet.length)
    return 1.0


@lean_kernel
def _least_tag(queues: Structs) -> int:
    best, least = 0, queues[0].tag
    for kind in range(1, len(queues)):
        tag = queues[kind].tag
        best = kind if tag < least else best  # A tie goes to the first class.
        least = tag if tag < least else least
    return best


@lean_kernel
def choose(node: Struct, queues: Structs) -> int:
    """The class to serve."""
    if node.scheduler == LONGEST_QUEUE:
        return longest_queue.choose(queues)
    if node.scheduler in (PACKET_ROUNDS, BYTE_ROUNDS):
        return round_robin.choose(node, queues)
    return _least_tag(queues)
