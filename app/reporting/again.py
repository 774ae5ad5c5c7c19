"""The command that makes a result again."""

import inspect
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import m2msched
from m2msched.reporting.page import Command, Part, Section
from m2msched.solving.settings import Settings

_REPEATED = {"methods": "method", "allocations": "allocation", "policies": "policy"}
_READ = ("trace", "conditions", "lookup", "schedule")
_LEFT_OUT = ("departures", "address")
"""They change no answer, and name a file that would be replaced or a host that may be gone."""


def _defaults(command: str) -> dict[str, Any]:
    parameters = inspect.signature(getattr(m2msched, command)).parameters
    shared = Settings.of({}).to_dict() if "options" in parameters else {}
    own = {name: parameter.default for name, parameter in parameters.items()}
    return shared | {name: list(v) if isinstance(v, tuple) else v for name, v in own.items()}


def _flags(name: str, value: Any) -> Iterator[str]:
    flag = _REPEATED.get(name, name).replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
    elif name in ("values", "weights"):
        yield f"--{flag} {shlex.quote(('; ' if name == 'values' else ',').join(map(str, value)))}"
    else:
        for each in value if isinstance(value, list) else [value]:
            yield f"--{flag} {shlex.quote(str(each))}"


def again_section(command: str, options: Mapping[str, Any], file: str, version: str) -> Section:
    """`options` are those that `file` records. Any that has its default is left out."""
    defaults, source = _defaults(command), f"./{file}" if file.startswith("-") else file
    flags = [
        flag
        for name, value in options.items()
        if name not in _LEFT_OUT and value is not None and value != defaults[name]
        for flag in _flags(name, value)
    ]
    parts: list[Part] = [
        f"{file} holds the whole network and every figure behind this page. With m2msched "
        f"{version}, in the folder of that file:",
        Command(" ".join(["m2msched", command, shlex.quote(source), *flags, "--out again"])),
    ]
    if needed := [f"--{name}" for name in _READ if options.get(name)]:
        parts.append(
            f"The result does not hold what {' and '.join(needed)} named. Give its path from there."
        )
    return Section("Run it again", parts)
