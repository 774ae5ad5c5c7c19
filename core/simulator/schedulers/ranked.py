"""Priority: the lowest rank first, and equal ranks by arrival. All ranks equal is FCFS."""

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.state import Struct, Structs

# More than any busy period holds, and few enough to leave 512 ranks exact in a float.
_TICKETS_A_RANK = 2.0**44


@lean_kernel
def stamp(node: Struct, queues: Structs, packet: Struct) -> float:
    """The class's rank, which is its weight, and then the packet's place in the busy period."""
    node.turn += 1
    return float(queues[packet.kind].weight * _TICKETS_A_RANK + node.turn)
