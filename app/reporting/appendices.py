"""The sections that end a report. They rest on the result's folder, and so are in no view.

One is the sequence diagram of a run, from the frames that it logged. The other is the command that
makes the result again.
"""

import inspect
import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.protocol.codec import BadFrame
from m2msched.results.frame_log import FRAME_LOG, read_frames
from m2msched.results.result import Result
from m2msched.results.sequence import Diagram, diagram_of
from m2msched.results.stored import RESULT_FILE
from m2msched.sizing.result import Sizing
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
_CODE_OPTIONS = ("policy", "exchange", "policies")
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


def options_for_rerun(result: Any) -> tuple[dict[str, Any], list[str]]:
    """Return the options that give a result again from its own file, and why they might not."""
    options = dict(result.options)
    remarks = []
    was_cut_short = isinstance(result, Result) and result.stopped_early
    if isinstance(result, Sizing):
        was_cut_short = result.stopped in ("time", "interrupt")
        # On a slower machine the limit could cut short a search that it did not cut here.
        options["time_limit"] = None
        # The result's own scenario is the network as sized, from which the answer would differ.
        options["as_given"] = result.given_scenario is not None
        if result.given_scenario is None and result.sized_for == "devices":
            remarks.append(
                "That file holds only the network as sized. For the same answer, give the "
                "scenario's own file in its place."
            )
    if was_cut_short:
        remarks.append("This search was stopped early, so another may end on a better answer.")
    return options, remarks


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
            words += _flags(name, _seen_from(path, name, value))
    words += ["--out", "again"]
    parts: Parts = [
        f"{opening} With m2msched {version}, in the folder of that file:",
        ShellCommand(shlex.join(words)),
    ]

    if needed := [f"--{name}" for name in _FILE_OPTIONS if options.get(name)]:
        parts.append(
            f"The result does not hold what {listed(needed)} named. Check its path from there."
        )
    chosen: list[str | None] = []
    for name in _CODE_OPTIONS:
        given = options.get(name)
        chosen += given if isinstance(given, list) else [given]
    if files := [each for each in chosen if each and names_code(each)]:
        parts.append(f"That command runs the code of {listed(files)}. Read it before you do so.")
    if objects := [each for each in chosen if each and each.startswith("<")]:
        parts.append(f"In place of {listed(objects)}, give the code itself, as FILE.py:NAME.")
    return ViewSection("Run it again", parts)


def _seen_from(result_file: Path | None, name: str, value: Any) -> Any:
    """Return an option's value, with any path that leads to a file from here made to do so there.

    A result keeps paths as they were typed, but the command is to be run in the result's folder.
    """
    if isinstance(value, list):
        return [_seen_from(result_file, name, each) for each in value]
    if result_file is None or not isinstance(value, str):
        return value
    file = value
    if name in _CODE_OPTIONS and names_code(value):
        file = value.rpartition(":")[0]
    elif name not in _FILE_OPTIONS:
        return value
    # Unlike `Path.exists`, this does not raise on a name that is too long.
    if Path(file).is_absolute() or not os.path.exists(file):  # noqa: PTH110
        return value
    moved = os.path.relpath(Path(file).resolve(), result_file.parent.resolve())
    return moved + value.removeprefix(file)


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
