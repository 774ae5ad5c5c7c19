"""`trace`: a finished run's sequence diagram, as plain text and as Mermaid source."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from rich.cells import cell_len, set_cell_size

from m2msched.core.errors import InputError
from m2msched.protocol.codec import BadFrame
from m2msched.results.frame_log import FRAME_LOG, read_frames
from m2msched.results.sequence import (
    LANES,
    TURNS,
    Arrow,
    ArrowRow,
    Diagram,
    Heading,
    Remark,
    diagram_of,
)
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.storage.files import PathLike, file_in, write_text
from m2msched.storage.outputs import writing
from m2msched.text.formatting import duration, printable
from m2msched.text.options import whole_number

_TEXT_FILE = "trace.txt"
_MERMAID_FILE = "trace.mmd"
_WIDEST_NAME = 14
_KEPT_TAIL = 4
"""A name that is too wide keeps so many of its last characters."""
_MARGIN = 17
"""The cells to the left of the lanes, which hold the turn and the time."""


@dataclass(frozen=True)
class Trace(Diagram, Stored):
    """The result of `trace`: the diagram as data, and drawn in two ways."""

    command: ClassVar[str] = "trace"

    options: dict[str, Any] = field(repr=False)
    text: str = field(repr=False)
    mermaid: str = field(repr=False)


def trace(
    run: PathLike,
    *,
    round: int | None = None,
    lanes: int = LANES,
    turns: int = TURNS,
    out: PathLike | None = None,
) -> Trace:
    """Draw the frames of a finished run as a sequence diagram.

    Args:
        run: The folder that `run` wrote, or its frame log.
        round: Draw only this round of stage 2. The first is 1.
        lanes: How many lanes the MAs may take. Those beyond it share the last one.
        turns: A stage of more turns than this loses its middle.
        out: A folder in which to write `trace.txt` and `trace.mmd`, and also `result.json` unless
            it is a run's own.

    Returns:
        The diagram as data, as plain text and as Mermaid source.

    Raises:
        InputError: The log is missing or damaged, or an option is out of range.
    """
    lanes = whole_number("lanes", lanes, 1)
    turns = whole_number("turns", turns, 2)
    aggregators, log = read_frames(run)
    if round is not None:
        last_round = max((turn.round for turn in log), default=1)
        round = whole_number("round", round, 1, last_round)
        log = [turn for turn in log if turn.round == round]
    try:
        diagram = diagram_of(aggregators, log, lanes, turns)
    except BadFrame as bad:
        raise InputError(
            f"{os.fspath(run)}: a frame in its log cannot be read ({bad.reason}). Run it again."
        ) from bad
    result = Trace(
        lanes=diagram.lanes,
        turns=diagram.turns,
        options={"run": os.fspath(run), "round": round, "lanes": lanes, "turns": turns},
        text=as_text(diagram),
        mermaid=as_mermaid(diagram),
    )

    # In a run's own folder, result.json is the run's.
    beside_a_run = out is not None and Path(out, FRAME_LOG).exists()
    drawings = [_TEXT_FILE, _MERMAID_FILE]
    names = drawings if beside_a_run else [RESULT_FILE, *drawings]
    source = file_in(run, FRAME_LOG)
    with writing("trace", out, names, inputs=[source], describes=source.parent) as output:
        if output.folder is not None:
            write_text(output.folder / _TEXT_FILE, result.text)
            write_text(output.folder / _MERMAID_FILE, result.mermaid)
            if not beside_a_run:
                write_record(output.folder, result.to_dict())
    return result


def as_text(diagram: Diagram) -> str:
    """Draw one line an arrow. `o` marks the sender, and a broadcast has a head at each receiver."""
    names = [_one_line(name) for name in diagram.lanes]
    widest = min(max(map(cell_len, names)), _WIDEST_NAME)
    width = (widest + 1) | 1  # Odd, so that a lane has a middle.
    heads = "".join(_centred(name, width) for name in names)
    lines = [f"{'turn':>5} {'time':>10} {heads}"]
    last_turn = None
    for row in diagram.rows():
        match row:
            case Heading(text):
                lines.append(text)
            case Remark(text):
                strokes = _strokes(len(names), width, arrow=None)
                lines.append(f"{'':{_MARGIN}}{strokes}{text}")
            case ArrowRow(turn, arrow):
                when = "" if turn is last_turn else f"{turn.number:>5} {duration(turn.time):>10}"
                strokes = _strokes(len(names), width, arrow)
                lines.append(f"{when:{_MARGIN}}{strokes}{_one_line(arrow.label)}")
                last_turn = turn
    return "".join(f"{line.rstrip()}\n" for line in lines)


def _one_line(text: str) -> str:
    """Make a user's name or label safe to print within a line."""
    return " ".join(printable(text).split())


def _centred(name: str, width: int) -> str:
    """Centre a name in so many cells. A long one loses its middle, since ends tell MAs apart."""
    if cell_len(name) > _WIDEST_NAME:
        tail = name[-_KEPT_TAIL:]
        head = set_cell_size(name, _WIDEST_NAME - 1 - cell_len(tail))
        name = f"{head}…{tail}"
    indent = " " * ((width - cell_len(name)) // 2)
    return set_cell_size(indent + name, width)


def _strokes(lanes: int, width: int, arrow: Arrow | None) -> str:
    """Draw one line of the lanes, each `width` cells wide, with the arrow across them."""
    line = list("│".center(width) * lanes)
    if arrow is not None:
        crossed = {" ": "─", "│": "┼"}
        start = arrow.source * width + width // 2
        for lane in arrow.receivers(lanes):
            end = lane * width + width // 2
            for cell in range(min(start, end) + 1, max(start, end)):
                line[cell] = crossed.get(line[cell], line[cell])
            line[end] = ">" if end > start else "<"
        line[start] = "o"
    return "".join(line)


def as_mermaid(diagram: Diagram) -> str:
    """Write the diagram as Mermaid source.

    Mermaid has no broadcast. So one is a dotted arrow to the AS if the AS hears it, and otherwise
    to the first lane.
    """
    server = len(diagram.lanes) - 1
    lines = [f"participant n{lane} as {_escaped(name)}" for lane, name in enumerate(diagram.lanes)]
    for row in diagram.rows():
        match row:
            case Heading(text) | Remark(text):
                lines.append(f"Note over n0,n{server}: {text}")
            case ArrowRow(turn, arrow):
                label = f"{turn.number}. {_escaped(arrow.label.replace(': ', ', '))}"
                if arrow.target is None:
                    server_hears = arrow.source != server and server in arrow.receivers(server + 1)
                    far = server if server_hears else 0
                    lines.append(f"n{arrow.source}-->>n{far}: {label}, to all")
                else:
                    lines.append(f"n{arrow.source}->>n{arrow.target}: {label}")
    return "sequenceDiagram\n" + "".join(f"    {line}\n" for line in lines)


def _escaped(text: str) -> str:
    """Write odd characters as Mermaid's `#59;`, so that no name can end a line or open a tag."""
    return re.sub(r"[^A-Za-z0-9 .,()×-]", lambda found: f"#{ord(found[0])};", text)
