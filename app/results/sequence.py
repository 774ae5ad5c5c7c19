"""A run's sequence diagram as data: lanes and arrows, from its logged frames.

The text, the Mermaid source and the figures all draw `Diagram.rows`, so they always agree.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from m2msched.actors.log import UPKEEP, Bundle
from m2msched.core.scenario import SERVER
from m2msched.protocol import messages as m
from m2msched.protocol.codec import BadFrame, Header, peek
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
from m2msched.protocol.meter import FrameTally
from m2msched.protocol.relay import RELAYED, RELAYS_OWN
from m2msched.results.frame_log import LoggedNodes, LoggedTurn
from m2msched.text.formatting import byte_count, counted, some_names

LANES = 6
TURNS = 20
SET_UP, STAGE_1, STAGE_2 = "Set-up", "Stage 1: subcarriers", "Stage 2: schedules"

_STAGES = {
    **dict.fromkeys(("hello", "setup"), SET_UP),
    **dict.fromkeys(("assignment", "bid", "grant", "call"), STAGE_1),
    **dict.fromkeys(("roster", "survey", "done"), STAGE_2),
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

    def receivers(self, lanes: int) -> Sequence[int]:
        """A broadcast reaches every lane, except that a relay's goes only down."""
        return range(lanes - (self.kind == RELAYED)) if self.target is None else [self.target]

    @property
    def label(self) -> str:
        """`12 × alpha: 204 values, 1.944 kB`."""
        count = f"{self.frames:,} × " if self.frames > 1 else ""
        about = "" if self.about is None else f" ({self.about})"
        size = f"{counted(self.values, 'value')}, {byte_count(self.bytes)}"
        return f"{count}{self.kind}{about}: {size}"


@dataclass(frozen=True)
class DiagramTurn:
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

    @property
    def title(self) -> str:
        if self.round:
            return f"Stage 2, round {self.round}"
        ends = any(arrow.kind == m.Done.kind for arrow in self.arrows)
        return "Stage 2 ends" if ends else self.stage


class Heading(NamedTuple):
    text: str


class Remark(NamedTuple):
    text: str


class ArrowRow(NamedTuple):
    turn: DiagramTurn
    arrow: Arrow


@dataclass(frozen=True)
class Diagram:
    """A lane for each of the first few MAs, then one each for the others, any relays and the AS."""

    lanes: list[str]
    turns: list[DiagramTurn]

    def rows(self) -> Iterator[Heading | Remark | ArrowRow]:
        """What is to be drawn, from top to bottom."""
        heading = None
        for turn in self.turns:
            if turn.skipped:
                yield Remark(f"… {counted(turn.skipped, 'turn')} left out …")
            if turn.title != heading:
                yield Heading(heading := turn.title)
            yield from (ArrowRow(turn, arrow) for arrow in turn.arrows)
            if turn.upkeep_bytes:
                upkeep = f"{counted(turn.repeats, 'repeat')} and {counted(turn.acks, 'ack')}"
                yield Remark(f"{upkeep}, {byte_count(turn.upkeep_bytes)}")


def diagram_of(
    nodes: LoggedNodes, log: Sequence[LoggedTurn], lanes: int = LANES, turns: int = TURNS
) -> Diagram:
    """At most `lanes` lanes of MAs, and the first and last of each stage's turns, `turns` in all.

    Raises BadFrame for a frame that no node of this network can have sent.
    """
    names = list(nodes)
    if len(names) > lanes:
        names[lanes - 1 :] = [f"{len(names) - lanes + 1:,} {'more' if lanes > 1 else 'MAs'}"]
    drawn = []
    for stage, group in groupby(_staged(log), key=lambda pair: pair[0]):
        stretch = [logged for _, logged in group]
        skipped, first = max(len(stretch) - turns, 0), turns // 2
        drawn += [
            _turn(logged, stage, skipped * (place == first), nodes, len(names))
            for place, logged in enumerate(stretch[:first] + stretch[first + skipped :])
        ]
    relays = [counted(nodes.relays, "relay")] if nodes.relays else []
    return Diagram([*names, *relays, SERVER], drawn)


def _staged(log: Sequence[LoggedTurn]) -> Iterator[tuple[str, LoggedTurn]]:
    stage = SET_UP
    for logged in log:
        if logged.frames:
            kind = peek(logged.frames[0], logged.kinds).kind
            stage = STAGE_2 if logged.round else _STAGES.get(kind, stage)
            yield stage, logged


def _turn(
    logged: LoggedTurn, stage: str, skipped: int, nodes: LoggedNodes, lanes: int
) -> DiagramTurn:
    """All relays share the lane after the MAs'."""

    def lane(address: int) -> int:
        if not SERVER_ADDRESS <= address < len(nodes) + nodes.relays:
            raise BadFrame("address")
        if address == SERVER_ADDRESS:
            return lanes + bool(nodes.relays)
        return min(address, lanes - 1) if address < len(nodes) else lanes

    def bundles() -> Iterator[tuple[Bundle, Header | None]]:
        for frame in logged.frames:
            h = peek(frame, logged.kinds)
            kind = RELAYED if h.sender >= len(nodes) and h.kind not in RELAYS_OWN else h.kind
            yield Bundle(kind, h.sender, h.recipient, 1, h.values, len(frame)), h
        yield from ((bundle, None) for bundle in logged.bundles)

    arrows: dict[tuple[int, int | None, str], Arrow] = {}
    tallies: defaultdict[tuple[int, int | None, str], FrameTally] = defaultdict(FrameTally)
    upkeep = {kind: FrameTally() for kind in UPKEEP}
    for (kind, source, target, *counts), header in bundles():
        if kind in upkeep:
            upkeep[kind].add(FrameTally(*counts))
            continue
        audience = lanes if nodes.relays and source == SERVER_ADDRESS else None  # Only its relays.
        route = lane(source), audience if target <= EVERYONE else lane(target), kind
        if route not in arrows:
            arrows[route] = Arrow(*route, _about(header, nodes), 0, 0, 0)
        tallies[route].add(FrameTally(*counts))
    drawn = [
        replace(arrows[route], frames=tally.frames, values=tally.values, bytes=tally.bytes)
        for route, tally in tallies.items()
    ]
    repeats, acks = upkeep["repeat"], upkeep["ack"]
    spent = repeats.frames, acks.frames, repeats.bytes + acks.bytes
    return DiagramTurn(logged.turn, stage, logged.round, logged.time, drawn, *spent, skipped)


def _about(header: Header | None, names: Sequence[str]) -> str | None:
    if header is None or header.tag not in (m.Grant.tag, m.Lost.tag, m.Poll.tag):
        return None
    named = header.fields[0] if header.fields else None
    named = named if isinstance(named, list) else [named]
    if not all(type(address) is int and 0 <= address < len(names) for address in named):
        raise BadFrame("values")
    return some_names([names[address] for address in named]) if named else None
