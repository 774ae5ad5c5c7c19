"""What a scheduler sees, and what it must do. Times are in seconds and sizes in bytes.

A packet's times are given as durations, which keep their precision however long a run lasts.

Sizes include headers. Where a link has an MTU, its scheduler sees each fragment as a packet, as a
gateway's queue does, and chooses again after each. The fragments of one packet share its times, its
ticket and its tag. The server sees whole packets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol


@dataclass(slots=True)
class Queue:
    """One class's packets at one node. A scheduler may change `credit`, and nothing else."""

    packets: int = 0
    """How many packets it holds, with the one in service."""
    size: float = 0.0
    """The size of the oldest. This and the next four are 0 while the queue is empty."""
    waited: float = 0.0
    """The time since the oldest reached this node."""
    age: float = 0.0
    """The time since the oldest was born, at its device."""
    ticket: int = 0
    """The oldest's place among the node's arrivals. A lower one came earlier."""
    tag: float = 0.0
    """What the scheduler's `stamp` gave the oldest."""
    deadline: float = 0.0
    """The class's deadline, from birth."""
    rank: float = 0.0
    """The class's place in the policy's priority order, from 0."""
    weight: float = 1.0
    """The class's weight, quantum or rate, where the policy has one."""
    credit: float = 0.0
    """The scheduler's own number for this class. It starts at 0."""
    rest: float = 0.0
    """Where the oldest is a fragment, the bytes of its packet that follow it. Otherwise 0."""


@dataclass(slots=True)
class Node:
    """The aggregator or server whose queues these are."""

    now: float = 0.0
    """The time since the run began."""
    busy_for: float = 0.0
    """The time since a packet last found the node empty, which began this busy period."""
    choices: int = 0
    """How often the scheduler has chosen in this busy period."""
    packets: int = 0
    """The packets of all classes together."""
    rate: float = 1.0
    """The bytes a second that the node serves."""


class Scheduler(Protocol):
    """Picks the class to serve. Each node has a copy of its own, whose attributes are its state.

    It may also have `stamp(node, queues, kind, size)`, which is called just before a packet joins
    `queues[kind]` and returns the packet's tag, and `preemptive = True`, which has the server
    choose again at every arrival. A function of `node` and `queues` can stand for a scheduler.
    """

    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """Pick the queue whose oldest packet is served next.

        Args:
            node: The node that is choosing. It holds at least one packet.
            queues: Its queues, one for each class, in the scenario's order.

        Returns:
            The index of a queue that is not empty.
        """
