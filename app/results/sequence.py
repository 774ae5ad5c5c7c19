"""A run's sequence diagram as data: lanes and arrows, from its logged frames.

The text, the Mermaid source and the figures all draw `Diagram.rows`, so they always agree.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from m2msched.actors.conversation import Logged
from m2msched.core.scenario import SERVER
from m2msched.protocol import messages as m
from m2msched.protocol.codec import BadFrame, Header, decode, peek
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
from m2msched.text.formatting import byte_count, counted, some_names

LANES = 6
TURNS = 20
SET_UP, STAGE_1, STAGE_2 = "Set-up", "Stage 1: subcarriers", "Stage 2: schedules"

_STAGES = {
    **dict.fromkeys((m.Hello, m.Setup), SET_UP),
    **dict.fromkeys((m.Assignment, m.Bid, m.Grant, m.Call, m.Offer, m.Award), STAGE_1),
    **dict.fromkeys((m.Roster, m.Alpha, m.Gamma, m.Prices, m.Quote, m.Weights), STAGE_2),
}


@dataclass(frozen=True)
class Arrow:
    """One turn's frames of one kind between two lanes, which are given by index."""

    source: int
    target: int | None
    """None for a broadcast."""
    kind: str
    about: str | None
    """The MAs that a lone grant or a notice of loss names."""
    frames: int
    values: int
    bytes: int

    @property
    def label(self) -> str:
        """`12 × alpha: 204 values, 1.944 kB`."""
        count = f"{self.frames:,} × " if self.frames > 1 else ""
        about = "" if self.about is None else f" ({self.about})"
        size = f"{counted(self.values, 'value')}, {byte_count(self.bytes)}"
        return f"{count}{self.kind}{about}: {size}"


@dataclass(frozen=True)
class Turn:
    """All that one turn put on the air."""

    number: int
    stage: str
    round: int
    """The round of stage 2, or 0 outside one."""
    time: float
    """On the emulated clock, at the turn's end."""
    arrows: list[Arrow]
    repeats: int
    acks: int
    upkeep_bytes: int
    """Those of the repeats and the acknowledgements."""
    skipped: int
    """How many turns just before this one are left out."""


class Heading(NamedTuple):
    text: str


class Remark(NamedTuple):
    text: str


class Sent(NamedTuple):
    turn: Turn
    arrow: Arrow


@dataclass(frozen=True)
class Diagram:
    """A lane for each of the first few MAs, one for all the others, and last the server's."""

    lanes: list[str]
    turns: list[Turn]

    def rows(self) -> Iterator[Heading | Remark | Sent]:
        """What is to be drawn, from top to bottom."""
        heading = None
        for turn in self.turns:
            if turn.skipped:
                yield Remark(f"… {counted(turn.skipped, 'turn')} left out …")
            title = f"Stage 2, round {turn.round}" if turn.round else turn.stage
            if title != heading:
                yield Heading(heading := title)
            yield from (Sent(turn, arrow) for arrow in turn.arrows)
            if turn.upkeep_bytes:
                upkeep = f"{counted(turn.repeats, 'repeat')} and {counted(turn.acks, 'ack')}"
                yield Remark(f"{upkeep}, {byte_count(turn.upkeep_bytes)}")


def diagram_of(
    aggregators: Sequence[str], log: Sequence[Logged], lanes: int = LANES, turns: int = TURNS
) -> Diagram:
    """At most `lanes` lanes of MAs, and the first and last of each stage's turns, `turns` in all.

    Raises BadFrame for a frame that no node of this network can have sent.
    """
    names = list(aggregators)
    if len(names) > lanes:
        names[lanes - 1 :] = [f"{len(names) - lanes + 1:,} {'more' if lanes > 1 else 'MAs'}"]
    drawn = []
    for stage, group in groupby(_staged(log), key=lambda pair: pair[0]):
        stretch = [logged for _, logged in group]
        skipped, first = max(len(stretch) - turns, 0), turns // 2
        drawn += [
            _turn(logged, stage, skipped * (place == first), aggregators, len(names))
            for place, logged in enumerate(stretch[:first] + stretch[first + skipped :])
        ]
    return Diagram([*names, SERVER], drawn)


def _staged(log: Sequence[Logged]) -> Iterator[tuple[str, Logged]]:
    stage = SET_UP
    for logged in log:
        if logged.frames:
            stage = STAGE_2 if logged.round else _STAGES.get(peek(logged.frames[0]).message, stage)
            yield stage, logged


def _turn(logged: Logged, stage: str, skipped: int, names: Sequence[str], lanes: int) -> Turn:
    def lane(address: int) -> int:
        if not SERVER_ADDRESS <= address < len(names):
            raise BadFrame("address")
        return lanes if address == SERVER_ADDRESS else min(address, lanes - 1)

    bundles: dict[tuple[int, int | None, str], list[tuple[Header, bytes]]] = defaultdict(list)
    upkeep: dict[type[m.Message], list[int]] = {m.Repeat: [], m.Ack: []}
    for frame in logged.frames:
        header = peek(frame)
        if header.message in upkeep:
            upkeep[header.message].append(len(frame))
        else:
            target = None if header.recipient == EVERYONE else lane(header.recipient)
            bundles[lane(header.sender), target, header.message.kind].append((header, frame))
    arrows = [
        Arrow(
            *route,
            about=_about(*sent[0], names),
            frames=len(sent),
            values=sum(header.values for header, _ in sent),
            bytes=sum(len(frame) for _, frame in sent),
        )
        for route, sent in bundles.items()
    ]
    repeats, acks = upkeep.values()
    tally = len(repeats), len(acks), sum(repeats) + sum(acks)
    return Turn(logged.turn, stage, logged.round, logged.time, arrows, *tally, skipped)


def _about(header: Header, frame: bytes, names: Sequence[str]) -> str | None:
    if header.message not in (m.Grant, m.Lost):
        return None
    message = decode(frame).message
    assert isinstance(message, m.Grant | m.Lost)
    named = (message.aggregator,) if isinstance(message, m.Grant) else message.aggregators
    if max(named, default=0) >= len(names):
        raise BadFrame("values")
    return some_names([names[address] for address in named])
