"""What the event loop keeps about packets, nodes and queues.

Each is a NumPy record, so that a kernel reads `packet.born` and the state outlives a call. Records
cannot point at each other, so they refer by index:

    NODE ── one QUEUE for each class ── first → PACKET ── behind → PACKET ── behind → …

All packets in the network lie in one array, the *pool*, and a packet's index there is its *slot*.
It keeps its slot from birth until it leaves the server, so moving it from an MA to the server only
changes two links. What the statistics need of it is then copied to a DEPARTURE.

A packet that its link cuts is still one PACKET. Its queue counts its fragments, and knows how many
of the oldest packet's are left, so a long packet takes no more memory than a short one.

QUEUE and CALL end in the fields of the public `Queue` and `Node`. A scheduler is handed a view of
just those fields, so nothing is copied for it.
"""

from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints
from m2msched.core.simulator.schedulers.interface import Node, Queue

Struct: TypeAlias = Any
"""One record of a type below."""
Structs: TypeAlias = NDArray[Any]
"""An array of such records."""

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


def _struct(**types: type) -> np.dtype[Any]:
    """The type of a record with these fields, laid out as a C struct."""
    return np.dtype(list(types.items()), align=True)


PACKET = _struct(
    number=np.int64,  # Its place among all arrivals.
    kind=_INDEX,  # Its class.
    entry=_INDEX,  # The node at which it entered.
    length=float,  # In bytes, with the headers of all its fragments.
    lot=float,  # Uniform on [0, 1). It draws the order if the packet opens a busy period.
    born=float,
    joined=float,  # When it reached its present node; in flight, when it will reach the server.
    work=float,  # The seconds of service that it, or its next fragment, still needs at its node.
    ticket=np.int64,  # Its place among the arrivals at its present node.
    tag=float,  # What the scheduler stamped on it.
    behind=_INDEX,  # The slot of the next packet in its queue or flight.
    batch=np.int32,
    phase=float,
)
"""A packet that is in the network. Its `batch` and `phase` are its `Marks`."""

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
"""A packet that has left the server or was dropped. The other fields are those of its PACKET."""


def _shown(interface: type[Node | Queue]) -> dict[str, Any]:
    """The names and types of the fields that a scheduler sees."""
    return {field.name: np.int64 if field.type is int else float for field in fields(interface)}


QUEUE = _struct(
    first=_INDEX,  # The slot of the oldest packet, which stays here while it is served.
    last=_INDEX,
    # The next three are the loop's own, which no scheduler can overwrite.
    length=np.int64,  # How many fragments it holds. A packet that goes whole is one.
    fragment=float,  # The bytes of the oldest.
    following=np.int64,  # How many fragments of the same packet follow that one.
    **_shown(Queue),
)
"""One class's packets at one node, in order of arrival."""

NODE = _struct(
    finish=float,  # When the packet in service will leave.
    serving=np.int64,  # The class of that packet, or NONE.
    rate=float,
    mtu=float,  # Infinite if it serves packets whole.
    packets=np.int64,  # The sum of its queues' lengths.
    held=float,  # The bytes in its queues.
    buffer=float,  # The bytes that may wait, beside the packet in service.
    peak=float,  # The most that have waited.
    admitted=np.int64,  # The packets that it has ever taken.
    considered=np.int64,  # What `admitted` was at its last choice.
    opened=float,  # When its busy period began.
    choices=np.int64,  # How many it has made in this busy period.
    state=np.int64,  # The address of its scheduler's attributes.
    mix=np.int32,  # The row of its first setting.
    setting=np.int32,  # The row of the setting in force.
    newest=_INDEX,  # The class of the last packet that it took.
    preemptive=np.bool_,
    undecided=np.bool_,  # Whether it has yet to choose at this instant.
)
"""An MA with its link, or the server with its processor. It serves one packet at a time."""

FLIGHT = _struct(delay=float, packets=np.int64, first=_INDEX, last=_INDEX)
"""The packets that one MA has sent, and that have yet to reach the server. They stay in order."""

BOOKING = _struct(finish=float, node=np.int64)
"""An entry of the calendar: an MA and when it will have sent its packet, or a flight and when its
first packet will land. The flight of MA k has the number M + k."""

CALL = _struct(
    choose=np.int64,  # The addresses of the scheduler's methods.
    stamp=np.int64,
    timed=np.bool_,  # Whether they may read how long packets have waited.
    pure=np.bool_,  # Whether `choose` changes nothing, so that it need not always be asked.
    by_rank=np.bool_,  # Whether the scheduler is `Priority`, whose code is also a part of the loop.
    epoch=float,  # The run's time at the zero of the loop's clock.
    # The rest describe the last call, so that one that fails can be explained.
    state=np.int64,
    kind=np.int64,  # The class of the packet being stamped, or NONE.
    length=float,
    answer=np.int64,  # A choice that was refused.
    **_shown(Node),
)
"""What the loop and a scheduler share. A network has just one, which every call fills in anew."""

SETTING = _struct(
    below=float,  # A lot takes the first setting of its mix that it is below.
    preemptive=np.bool_,
)
"""One entry of a mix, as `policies.Setting`. Its ranks and weights lie in an array beside it."""
