"""Max-weight: the longest queue in packets."""

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.state import Structs


@lean_kernel
def choose(queues: Structs) -> int:
    """A tie goes to the first class."""
    best = 0
    for kind in range(1, len(queues)):
        if queues[kind].packets > queues[best].packets:
            best = kind
    return best
