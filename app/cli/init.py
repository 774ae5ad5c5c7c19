"""`m2msched init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import (
    TRACE_HELP,
    ColumnsOption,
    FolderOption,
    Json,
    parse_columns,
)
from m2msched.cli.terminal import (
    print_json,
    progress,
    say,
)


def init(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="A bundled scenario to copy, such as power-outage."),
    ] = None,
    trace: Annotated[Path | None, typer.Option("--from", metavar="TRACE", help=TRACE_HELP)] = None,
    columns: ColumnsOption = None,
    out: FolderOption = Path(),
    as_json: Json = False,
) -> None:
    """Write a scenario to start from: an example, a bundled one, or the traffic of a trace."""
    with progress(kernels=False):  # A large trace takes seconds to read.
        scenario = m2msched.init(out, name=name, trace=trace, columns=parse_columns(columns))
    announce("init", scenario, as_json=as_json, to_fill_in=trace is not None)


def announce(command: str, scenario: Path, *, as_json: bool, to_fill_in: bool = False) -> None:
    """Tell which files were written, and what to do with them.

    `to_fill_in` says that the scenario came from a trace, and lacks values that the user must give.
    """
    from m2msched.scenarios.sources import scenario_files

    written = [str(file) for file in scenario_files(scenario)]
    if as_json:
        print_json({"format": 1, "command": command, "files": written})
        return
    say(f"Wrote {' and '.join(written)}.")
    if to_fill_in:
        say("A trace shows no link rates or deadlines. Give yours on the lines marked FILL IN.")
    say(f"Next: m2msched check {shlex.quote(str(scenario))}")
