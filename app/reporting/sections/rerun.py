"""The command that makes a result again."""

import inspect
import shlex
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from m2msched.reporting.layout import Command, Part, Section
from m2msched.results.stored import RESULT_FILE
from m2msched.solving.settings import Settings
from m2msched.text.formatting import listed
from m2msched.text.user_code import names_code

_FLAGS = {"methods": "method", "allocations": "allocation", "policies": "policy"}
_FLAGS |= {"columns": "column"}
_FILES = ("trace", "conditions", "lookup", "schedule")
_LEFT_OUT = ("departures", "address")
"""They change no answer, and name a file that would be replaced or a host that may be gone."""


def _defaults(function: Callable[..., object]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    shared = Settings.of({}).to_dict() if "options" in parameters else {}
    own = {name: parameter.default for name, parameter in parameters.items()}
    return shared | {name: list(v) if isinstance(v, tuple) else v for name, v in own.items()}


def _flags(name: str, value: Any) -> Iterator[str]:
    flag = _FLAGS.get(name, name).strip("_").replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
        return
    if name in ("values", "weights"):
        value = ("; " if name == "values" else ",").join(map(str, value))
    elif isinstance(value, dict):
        value = [f"{role}={column}" for role, column in value.items()]
    for each in value if isinstance(value, list) else [value]:
        yield f"{shlex.quote(f'--{flag}')} {shlex.quote(str(each))}"


def rerun_section(
    function: Callable[..., object], options: Mapping[str, Any], path: Path | None, version: str
) -> Section:
    """`function` made the result that `path` holds. An option that has its default is left out."""
    defaults, file = _defaults(function), RESULT_FILE if path is None else path.name
    flags = [
        flag
        for name, value in options.items()
        if name not in _LEFT_OUT and value is not None and value != defaults.get(name)
        for flag in _flags(name, value)
    ]
    opening = f"{file} holds the whole network and every figure behind this page."
    if path is None:
        opening = f"This page was made from a result in Python, whose to_dict() is its {file}."
    source = shlex.quote(f"./{file}" if file.startswith("-") else file)
    parts: list[Part] = [
        f"{opening} With m2msched {version}, in the folder of that file:",
        Command(" ".join(["m2msched", function.__name__, source, *flags, "--out again"])),
    ]
    if needed := [f"--{name}" for name in _FILES if options.get(name)]:
        parts.append(
            f"The result does not hold what {listed(needed)} named. Give its path from there."
        )
    chosen = [options.get("policy"), options.get("exchange"), *(options.get("policies") or ())]
    if files := [each for each in chosen if each and names_code(each)]:
        parts.append(f"That command runs the code of {listed(files)}. Read it before you do so.")
    if objects := [each for each in chosen if each and each.startswith("<")]:
        parts.append(f"In place of {listed(objects)}, give the code itself, as FILE.py:NAME.")
    return Section("Run it again", parts)
