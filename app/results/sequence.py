"""A run's sequence diagram as data: lanes and arrows, from its logged frames.

The text, the Mermaid source and the figures all draw `Diagram.rows`, so they always agree.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeAlias

from m2msched.actors.log import UPKEEP, Bundle
from m2msched.core.scenario import SERVER
from m2msched.protocol import messages as m
from m2msched.protocol.codec import BadFrame, Header, peek
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
from m2msched.protocol.relay import RELAYED, RELAYS_OWN
from m2msched.results.frame_log import LoggedNodes, LoggedTurn
from m2msched.text.formatting import byte_count, counted, some_names

LANES = 6
"""How many lanes the MAs get by default."""
TURNS = 20
"""How many turns of each stage are drawn by default."""

SET_UP = "Set-up"
STAGE_1 = "Stage 1: subcarriers"
STAGE_2 = "Stage 2: schedules"

_STAGES = {
    **dict.fromkeys(("hello", "setup"), SET_UP),
    **dict.fromkeys(("assignment", "bid", "grant", "call"), STAGE_1),
    **dict.fromkeys(("roster", "survey", "done"), STAGE_2),
}
"""The stage that a kind of frame shows a turn to be in. Other kinds leave the stage as it was."""

_Route: TypeAlias = tuple[int, int | None, str]
"""An arrow's source lane, target lane and kind."""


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
        if self.target is not None:
            return [self.target]
        return range(lanes - 1) if self.kind == RELAYED else range(lanes)

    @property
    def label(self) -> str:
        """The arrow in words, as in `12 × alpha: 204 values, 1.944 kB`."""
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
        """The heading that this turn stands under."""
        if self.round:
            return f"Stage 2, round {self.round}"
        ends = any(arrow.kind == m.Done.kind for arrow in self.arrows)
        return "Stage 2 ends" if ends else self.stage


class Heading(NamedTuple):
    """A row that opens a stage or a round."""

    text: str


class Remark(NamedTuple):
    """A row that stands for what is not drawn."""

    text: str


class ArrowRow(NamedTuple):
    """A row that draws one arrow of a turn."""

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
                heading = turn.title
                yield Heading(heading)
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
        sharing = len(names) - lanes + 1
        names[lanes - 1 :] = [f"{sharing:,} more" if lanes > 1 else f"{sharing:,} MAs"]

    drawn = []
    for stage, group in groupby(_staged(log), key=lambda pair: pair[0]):
        stretch = [logged for _, logged in group]
        skipped = max(len(stretch) - turns, 0)
        cut = turns // 2
        for place, logged in enumerate(stretch[:cut] + stretch[cut + skipped :]):
            just_skipped = skipped if place == cut else 0
            drawn.append(_turn(logged, stage, just_skipped, nodes, len(names)))
    relays = [counted(nodes.relays, "relay")] if nodes.relays else []
    return Diagram([*names, *relays, SERVER], drawn)


def _staged(log: Sequence[LoggedTurn]) -> Iterator[tuple[str, LoggedTurn]]:
    """Each turn that has frames, with the stage that it is in."""
    stage = SET_UP
    for logged in log:
        if logged.frames:
            kind = peek(logged.frames[0], logged.kinds).kind
            stage = STAGE_2 if logged.round else _STAGES.get(kind, stage)
            yield stage, logged


def _turn(
    logged: LoggedTurn, stage: str, skipped: int, nodes: LoggedNodes, lanes: int
) -> DiagramTurn:
    """Add up a turn's frames into one arrow for each route. The MAs have `lanes` lanes."""
    arrows: dict[_Route, Arrow] = {}
    upkeep_frames = Counter[str]()
    upkeep_bytes = 0
    for bundle, header in _bundles(logged, nodes):
        if bundle.kind in UPKEEP:
            upkeep_frames[bundle.kind] += bundle.frames
            upkeep_bytes += bundle.bytes
            continue
        source = _lane(bundle.source, nodes, lanes)
        target: int | None
        if bundle.target > EVERYONE:
            target = _lane(bundle.target, nodes, lanes)
        elif nodes.relays and bundle.source == SERVER_ADDRESS:
            target = lanes  # Only its relays hear the AS's broadcast.
        else:
            target = None
        route = (source, target, bundle.kind)
        if route not in arrows:
            about = _about(header, nodes)
            arrows[route] = Arrow(source, target, bundle.kind, about, frames=0, values=0, bytes=0)
        arrow = arrows[route]
        arrows[route] = Arrow(
            source,
            target,
            bundle.kind,
            arrow.about,
            frames=arrow.frames + bundle.frames,
            values=arrow.values + bundle.values,
            bytes=arrow.bytes + bundle.bytes,
        )
    return DiagramTurn(
        number=logged.turn,
        stage=stage,
        round=logged.round,
        time=logged.time,
        arrows=list(arrows.values()),
        repeats=upkeep_frames["repeat"],
        acks=upkeep_frames["ack"],
        upkeep_bytes=upkeep_bytes,
        skipped=skipped,
    )


def _bundles(logged: LoggedTurn, nodes: LoggedNodes) -> Iterator[tuple[Bundle, Header | None]]:
    """Each kept frame as a bundle of one, with its header; then the bundles, which have none."""
    for frame in logged.frames:
        header = peek(frame, logged.kinds)
        is_passed_on = header.sender >= len(nodes) and header.kind not in RELAYS_OWN
        kind = RELAYED if is_passed_on else header.kind
        yield Bundle(kind, header.sender, header.recipient, 1, header.values, len(frame)), header
    for bundle in logged.bundles:
        yield bundle, None


def _lane(address: int, nodes: LoggedNodes, lanes: int) -> int:
    """The lane of a node. The MAs' `lanes` come first, then one for all relays, then the AS's."""
    if not SERVER_ADDRESS <= address < len(nodes) + nodes.relays:
        raise BadFrame("address")
    if address == SERVER_ADDRESS:
        return lanes + 1 if nodes.relays else lanes
    return min(address, lanes - 1) if address < len(nodes) else lanes


def _about(header: Header | None, names: Sequence[str]) -> str | None:
    """The MAs that a grant, a poll or a notice of loss names in its first field."""
    if header is None or header.tag not in (m.Grant.tag, m.Lost.tag, m.Poll.tag):
        return None
    named = header.fields[0] if header.fields else None
    named = named if isinstance(named, list) else [named]
    if not all(type(address) is int and 0 <= address < len(names) for address in named):
        raise BadFrame("values")
    return some_names([names[address] for address in named]) if named else None
