"""What the event loop keeps about packets, nodes and queues.

Each is a NumPy record, so that a kernel reads `packet.born` and the state outlives a call.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints

Struct: TypeAlias = Any
"""One record of a type below."""
Structs: TypeAlias = NDArray[Any]

NONE = -1
"""In place of a packet's slot or a class's index."""

_INDEX = np.uint32  # Unsigned, which spares Numba a test for counting from the end.


class Arrivals(NamedTuple):
    """Packets that enter the network, in order of time."""

    time: Floats
    kind: Ints
    """The index of each packet's class."""
    entry: Ints
    """The index of its MA; the number of MAs where it arrives at the server itself."""
    size: Floats


class Marks(NamedTuple):
    """What the statistics need to know of each arrival. The network only carries it."""

    batch: Ints
    """The batch that counts it, or NONE."""
    phase: Floats
    """The seconds since its period, or the last storm, began."""


def _struct(**fields: type) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


PACKET = _struct(
    number=np.int64,  # Its place among all arrivals.
    kind=_INDEX,  # Its class.
    entry=_INDEX,  # The node at which it entered.
    length=float,  # In bytes.
    lot=float,  # Uniform on [0, 1). It draws the order if the packet opens a busy period.
    born=float,
    joined=float,  # When it reached its present node.
    work=float,  # The seconds of service that it still needs at its present node.
    tag=float,  # What the scheduler stamped on it.
    behind=_INDEX,  # The slot of the next packet in its queue.
    batch=np.int32,
    phase=float,
)

DEPARTURE = _struct(
    number=np.int64,
    kind=_INDEX,
    entry=_INDEX,
    length=float,
    batch=np.int32,
    phase=float,
    born=float,
    joined=float,  # When it reached the server, or the node that dropped it.
    left=float,  # Infinite if it was dropped.
)

QUEUE = _struct(
    first=_INDEX,  # The slot of the oldest packet, which stays here while it is served.
    last=_INDEX,
    packets=np.int64,
    tag=float,  # That of the oldest packet; infinite while the queue is empty.
    weight=float,  # The class's weight, quantum or rank, as the scheduler reads it.
    credit=float,  # The scheduler's own. Zero at the start of a busy period.
)

NODE = _struct(
    scheduler=np.int64,
    rate=float,
    packets=np.int64,
    held=float,  # The bytes of those packets.
    buffer=float,  # The bytes that may wait, beside the packet in service.
    peak=float,  # The most that have waited.
    serving=np.int64,  # A class.
    finish=float,  # When the packet in service will leave.
    mix=np.int64,  # The row of its first setting.
    preemptive=np.bool_,
    undecided=np.bool_,  # Whether it has yet to choose at this instant.
    # The rest are the scheduler's own, and zero at the start of a busy period.
    turn=np.int64,
    virtual_time=float,
    updated=float,
)

SETTING = _struct(
    below=float,  # A lot takes the first setting of its mix that it is below.
    preemptive=np.bool_,
)
