"""What an actor holds: nodes, and their share of the emulated air.

The AS's host and the MAs' hosts take steps in turn, and pass each other the frames that are in
flight. A timer runs out only once all frames have landed, and never while the links that it
watches are busy: a radio can tell silence from a frame that is still coming in.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from m2msched.actors.channel import Faults
from m2msched.actors.log import LogEntry, entry_of
from m2msched.actors.radio import Flight, Radios
from m2msched.protocol.meter import Meter
from m2msched.protocol.node import ProtocolNode, Sent
from m2msched.protocol.tree import Tree


@dataclass(frozen=True)
class Emulation:
    """What all hosts of a run are told."""

    tree: Tree
    server_rate: float
    """That of the AS's link, and of each relay's."""
    faults: Faults
    logs: bool = False


class Parcel(NamedTuple):
    """What one host hands the others after a step."""

    flights: list[Flight]
    time: float
    """From the AS's host, its next deadline. From the others, when their links fall idle."""


@dataclass
class StepReport:
    """What a step came to. This is all that the coordinator reads of it."""

    meter: Meter = field(default_factory=Meter)
    refused: Counter[str] = field(default_factory=Counter)
    heard: Counter[str] = field(default_factory=Counter)
    """The frames and bytes that the AS received."""
    clock: float = 0.0
    entries: list[LogEntry] = field(default_factory=list)
    turn_ends: list[tuple[int, float]] = field(default_factory=list)
    rounds: dict[int, int] = field(default_factory=dict)
    has_frames: bool = False
    finished: bool = False
    progress: tuple[int, int, int] = (0, 0, 0)
    """The AS's round, grants and spare subcarriers."""


class NodeActor:
    def __init__(self, emulation: Emulation) -> None:
        self._emulation, self._account = emulation, StepReport()

    def _transmit(self, radios: Radios, sent: Sent) -> Flight:
        self._account.meter.count(sent)
        if self._emulation.logs:
            self._account.entries.append(entry_of(sent, self._emulation.tree.aggregators))
        return radios.transmit(sent)

    def _close(self, nodes: Sequence[ProtocolNode], radios: Sequence[Radios]) -> StepReport:
        account, self._account = self._account, StepReport()
        for node, radio in zip(nodes, radios, strict=True):
            account.refused += node.refused
            account.turn_ends += radio.turn_ends.items()
            node.refused, radio.turn_ends = Counter(), {}
        account.clock = max((time for _, time in account.turn_ends), default=0.0)
        return account
