"""`m2msched init`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from m2msched.cli.options import (
    TRACE_HELP,
    ColumnsOption,
    FolderOption,
    Json,
    parse_columns,
)
from m2msched.cli.terminal import (
    note,
    print_json,
    print_section,
    progress,
    say,
)
from m2msched.cli.trace_options import with_trace_options
from m2msched.traces.options import ReadingOptions

if TYPE_CHECKING:
    from m2msched.traces.account import TraceAccount


@with_trace_options
def init(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="A bundled scenario to copy, such as power-outage."),
    ] = None,
    trace: Annotated[Path | None, typer.Option("--from", metavar="TRACE", help=TRACE_HELP)] = None,
    columns: ColumnsOption = None,
    out: FolderOption = Path(),
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Write a scenario to start from: an example, a bundled one, or the traffic of a trace."""
    from m2msched.scenarios.sources import SCENARIO_FILE
    from m2msched.starters.init import write_starter

    with progress(kernels=False):  # A large trace takes seconds to read.
        account = write_starter(
            out,
            name=name,
            trace=trace,
            columns=parse_columns(columns),
            reading=cast(ReadingOptions, reading),
        )
    announce("init", out / SCENARIO_FILE, as_json=as_json, account=account)


def announce(
    command: str, scenario: Path, *, as_json: bool, account: "TraceAccount | None" = None
) -> None:
    """Tell which files were written, and what to do with them.

    `account` is that of the trace from which the scenario was made, if it was.
    """
    from m2msched.scenarios.sources import scenario_files

    written = [str(file) for file in scenario_files(scenario)]
    for caveat in account["notes"] if account else ():
        note(f"note: {caveat}")
    if as_json:
        record = {"format": 1, "command": command, "files": written}
        print_json(record | {"trace": {"account": account}} if account else record)
        return
    if account:
        from m2msched.views.trace_account import account_section

        print_section(account_section(account))
    say(f"Wrote {' and '.join(written)}.")
    if account:
        say("A trace shows no link rates or deadlines. Give yours on the lines marked FILL IN.")
    say(f"Next: m2msched check {shlex.quote(str(scenario))}")
