"""`trace`: a finished run's sequence diagram."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.errors import InputError
from m2msched.protocol.codec import BadFrame
from m2msched.results.frame_log import FRAME_LOG, read_frames
from m2msched.results.sequence import LANES, TURNS, Diagram, diagram_of
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.storage.files import PathLike, file_in, write_text
from m2msched.storage.outputs import writing
from m2msched.studies.diagrams import as_mermaid, as_text
from m2msched.text.options import whole_number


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
    """Draw the frames that `run` logged in its folder, or those of one `round` of stage 2.

    MAs beyond `lanes` share the last lane. A stage of more than `turns` turns loses its middle.
    """
    lanes, turns = whole_number("lanes", lanes, 1), whole_number("turns", turns, 2)
    aggregators, log = read_frames(run)
    if round is not None:
        round = whole_number("round", round, 1, max((turn.round for turn in log), default=1))
        log = [turn for turn in log if turn.round == round]
    try:
        diagram = diagram_of(aggregators, log, lanes, turns)
    except BadFrame as bad:
        raise InputError(
            f"{os.fspath(run)}: a frame in its log cannot be read ({bad.reason}). Run it again."
        ) from bad
    options = {"run": os.fspath(run), "round": round, "lanes": lanes, "turns": turns}
    result = Trace(diagram.lanes, diagram.turns, options, as_text(diagram), as_mermaid(diagram))
    # In a run's own folder, result.json is the run's.
    beside_a_run = out is not None and Path(out, FRAME_LOG).exists()
    names, source = [RESULT_FILE, "trace.txt", "trace.mmd"][beside_a_run:], file_in(run, FRAME_LOG)
    with writing("trace", out, names, inputs=[source], describes=source.parent) as output:
        if output.folder is not None:
            write_text(output.folder / "trace.txt", result.text)
            write_text(output.folder / "trace.mmd", result.mermaid)
            if not beside_a_run:
                write_record(output.folder, result.to_dict())
    return result
