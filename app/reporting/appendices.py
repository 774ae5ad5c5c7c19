"""The sections that end a report. They rest on the result's folder, and so are in no view.

One is the sequence diagram of a run, from the frames that it logged. The other is the command that
makes the result again.
"""

import inspect
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.protocol.codec import BadFrame
from m2msched.results.frame_log import FRAME_LOG, read_frames
from m2msched.results.sequence import Diagram, diagram_of
from m2msched.results.stored import RESULT_FILE
from m2msched.solving.settings import Settings
from m2msched.text.formatting import listed
from m2msched.text.user_code import names_code
from m2msched.views.parts import Parts, ShellCommand, ViewSection

_LANES = 4
_TURNS_A_STAGE = 4
_MOST_TURNS = 24

_SINGULAR_FLAGS = {
    "methods": "method",
    "allocations": "allocation",
    "policies": "policy",
    "columns": "column",
}
"""Options that are lists in Python, and flags to repeat on the command line."""
_SEPARATORS = {"values": "; ", "weights": ","}
"""Options that are lists in Python, and one text on the command line."""
_FILE_OPTIONS = ("trace", "conditions", "lookup", "schedule")
_LEFT_OUT = ("departures", "address")
"""They change no answer, and name a file that would be replaced or a host that may be gone."""


def sequence_section(folder: Path | None, aggregators: Sequence[str]) -> ViewSection:
    """Draw the frames that a run logged in its `folder`, if it has one and they are still there."""
    title = "Who said what"
    path = None if folder is None else folder / FRAME_LOG
    if path is None or not path.exists():
        missing = f"The diagram is drawn from {FRAME_LOG}, which was not at hand."
        return ViewSection(title, [missing])

    remedy = "Run it again, or remove this file for a report with no sequence diagram."
    names, log = read_frames(path)
    if names != list(aggregators):
        raise InputError(f"{path}: these frames are of another network. {remedy}")
    try:
        diagram = diagram_of(names, log, _LANES, _TURNS_A_STAGE)
    except BadFrame as bad:
        raise InputError(f"{path}: a frame cannot be read ({bad.reason}). {remedy}") from bad
    if not diagram.turns:
        return ViewSection(title)

    opening = (
        "The first and last turns of each stage, from the messages that were really sent. Time "
        "runs down. A dot marks the sender, and an arrowhead each receiver."
    )
    if names.relays:
        opening += " A dot alone stands for messages among the relays."
    return ViewSection(title, [opening, _abridged(diagram)])


def _abridged(diagram: Diagram) -> Diagram:
    """Cut out the middle, as a search for subcarriers can go through the stages many times."""
    turns = diagram.turns
    if len(turns) <= _MOST_TURNS:
        return diagram
    half = _MOST_TURNS // 2
    cut = sum(1 + turn.skipped for turn in turns[half:-half])
    resumed, *rest = turns[-half:]
    resumed = replace(resumed, skipped=resumed.skipped + cut)
    return Diagram(diagram.lanes, [*turns[:half], resumed, *rest])


def rerun_section(
    function: Callable[..., object],
    options: Mapping[str, Any],
    path: Path | None,
    version: str,
    has_scenario: bool,
) -> ViewSection:
    """Give the command that makes a result again, and say what else it needs.

    Args:
        function: The public function that made the result. The command has its name.
        options: The result's options. Those that have their defaults are left out.
        path: The result's file, or None for a result that was never stored.
        version: The version of m2msched that made the result.
        has_scenario: Whether the result holds its network. A study may generate its own.
    """
    if path is None:
        file = RESULT_FILE
        opening = f"This page was made from a result in Python, whose to_dict() is its {file}."
    else:
        file = path.name
        network = "the whole network and " if has_scenario else ""
        opening = f"{file} holds {network}every figure behind this page."

    source = f"./{file}" if file.startswith("-") else file
    words = ["m2msched", function.__name__, *([source] if has_scenario else [])]
    defaults = _defaults(function)
    for name, value in options.items():
        if name not in _LEFT_OUT and value is not None and value != defaults.get(name):
            words += _flags(name, value)
    words += ["--out", "again"]
    parts: Parts = [
        f"{opening} With m2msched {version}, in the folder of that file:",
        ShellCommand(shlex.join(words)),
    ]

    if needed := [f"--{name}" for name in _FILE_OPTIONS if options.get(name)]:
        parts.append(
            f"The result does not hold what {listed(needed)} named. Give its path from there."
        )
    chosen = []
    for name in ("policy", "exchange", "policies"):
        given = options.get(name)
        chosen += given if isinstance(given, list) else [given]
    if files := [each for each in chosen if each and names_code(each)]:
        parts.append(f"That command runs the code of {listed(files)}. Read it before you do so.")
    if objects := [each for each in chosen if each and each.startswith("<")]:
        parts.append(f"In place of {listed(objects)}, give the code itself, as FILE.py:NAME.")
    return ViewSection("Run it again", parts)


def _defaults(function: Callable[..., object]) -> dict[str, Any]:
    """Return the defaults of a function's options, in the form in which a result stores them."""
    parameters = inspect.signature(function).parameters
    # `run` and `track` take the protocol's options as `**options`.
    defaults = Settings.of({}).to_dict() if "options" in parameters else {}
    for name, parameter in parameters.items():
        default = parameter.default
        defaults[name] = list(default) if isinstance(default, tuple) else default
    return defaults


def _flags(name: str, value: Any) -> Iterator[str]:
    """Spell one option as the words of a command line."""
    flag = _SINGULAR_FLAGS.get(name, name).strip("_").replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
        return
    if name in _SEPARATORS:
        value = _SEPARATORS[name].join(map(str, value))
    elif isinstance(value, dict):
        value = [f"{role}={column}" for role, column in value.items()]
    for each in value if isinstance(value, list) else [value]:
        yield f"--{flag}"
        yield str(each)
