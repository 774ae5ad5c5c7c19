"""What the AS's actor and the MAs' actors have in common, and what passes between them.

An actor holds nodes of the protocol, together with their radios. It does nothing of its own accord.
The coordinator has it take a *step*, in which it hears the frames that are on their way to it and
lets its nodes answer. A step has two outputs, which go to different places:

    a `Parcel`      holds the frames that were sent. It goes to other actors, unopened.
    a `StepReport`  holds counts and times. It is all that the coordinator reads.

The AS's actor and the MAs' actors take their steps in turn, so time is emulated and not real: each
frame carries the times at which it starts and ends. A node's timer runs out only once all frames
have landed, and never while the links that it watches are busy, since a radio can tell silence
from a frame that is still coming in.

An actor's state follows from its steps alone. That is why a run gives the same result in one
process as on a cluster, and why the supervisor can rebuild an actor by repeating its steps.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from m2msched.actors.channel import Faults
from m2msched.actors.costs import RunCost, Stage
from m2msched.actors.links import IdealLinks, LinkFigures, WiredLinks
from m2msched.actors.log import LogEntry, entry_of
from m2msched.actors.observer import Boundary, Readings
from m2msched.actors.radio import Flight, Radios
from m2msched.actors.wire import Wire
from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Start
from m2msched.protocol.meter import Meter
from m2msched.protocol.node import ProtocolNode, Sent
from m2msched.protocol.tree import Tree


@dataclass(frozen=True)
class Emulation:
    """The emulated network, as all actors of a run are told it."""

    tree: Tree
    server_rate: float
    """The bytes a second of the AS's link, and of each relay's."""
    faults: Faults
    logs: bool = False
    """Whether reports carry the frames that were sent, for the frame log and the checkpoint."""
    observed: bool = False
    """Whether reports carry the nodes' schedules after each round. See `observer`."""
    start: Start | None = None
    """The schedules with which the MAs are switched on. With None, the exchange chooses."""
    wire: Wire | None = None
    """What carries the frames. With None, the links are ideal."""

    def radios(self, addresses: Ints, rates: Floats, figures: LinkFigures | None) -> Radios:
        """Make the radios of some nodes. With no `figures`, their links have no data or delay."""
        if self.wire is None:
            return Radios(addresses, IdealLinks(rates), self.faults)
        figures = figures or LinkFigures.bare(len(addresses))
        links = WiredLinks(rates, addresses, self.wire, figures, self.faults)
        return Radios(addresses, links, self.faults)


class Parcel(NamedTuple):
    """The frames that one actor hands the others after a step."""

    flights: list[Flight]
    time: float
    """The AS's actor gives its next deadline here. An MAs' actor gives when its links fall idle."""
    boundaries: Sequence[Boundary] = ()
    """The turns before which the MAs' schedules are to be read. No node sees these."""
    quorum_turns: Sequence[int] = ()
    """The turns that end when the AS closes them, however long a straggler's link stays busy."""


class ServerProgress(NamedTuple):
    """How far the AS has come, for a progress bar."""

    round: int = 0
    """The round of stage 2, or 0 before it."""
    grants: int = 0
    """The spare subcarriers that stage 1 has granted so far."""
    spare: int = 0


@dataclass
class StepReport:
    """What an actor's step came to. Only the AS's actor fills in the fields from `rounds` on."""

    meter: Meter = field(default_factory=Meter)
    """The count of the frames that were sent."""
    costs: list[tuple[int, RunCost]] = field(default_factory=list)
    """Pairs of a turn and a part of its cost: some frames, or what a real wire carried."""
    readings: Readings = field(default_factory=Readings)
    refused: Counter[str] = field(default_factory=Counter)
    """The deliveries that nodes did not act on, by reason."""
    entries: list[LogEntry] = field(default_factory=list)
    turn_ends: list[tuple[int, float]] = field(default_factory=list)
    """Pairs of a turn and a time at which its frames had all been sent or heard by some radios."""
    clock: float = 0.0
    """The latest of those times."""
    rounds: dict[int, int] = field(default_factory=dict)
    """The round of stage 2 to which each new turn belongs."""
    stages: dict[int, Stage] = field(default_factory=dict)
    """The stage that begins or goes on at some of the new turns."""
    has_frames: bool = False
    """Whether the AS sent anything, so that the MAs have a step to take."""
    finished: bool = False
    """Whether the AS has come to the end of its stage."""
    progress: ServerProgress = field(default_factory=ServerProgress)


class NodeActor:
    """The base of both kinds of actor. It meters each frame once, where it is sent."""

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation
        self._report = StepReport()

    def _transmit(self, radios: Radios, sent: Sent) -> Flight:
        """Count and log some frames, and put them on the air."""
        tally = self._report.meter.count(sent)
        self._report.costs.append((sent.turn, RunCost(tally.frames, tally.values, tally.bytes)))
        if self._emulation.logs:
            self._report.entries.append(entry_of(sent, self._emulation.tree.aggregators))
        return radios.transmit(sent)

    def _end_step(self, nodes: Sequence[ProtocolNode], radios: Sequence[Radios]) -> StepReport:
        """Complete the step's report with what the nodes and radios noted, and begin a new one."""
        report = self._report
        self._report = StepReport()
        for node, radio in zip(nodes, radios, strict=True):
            report.refused += node.refused
            node.refused = Counter()
            report.turn_ends += radio.turn_ends.items()
            radio.turn_ends = {}
            report.costs += radio.links.costs
            radio.links.costs = []
        report.clock = max((time for _, time in report.turn_ends), default=0.0)
        return report
