"""Arguments and options that mean the same in every command, and how their text is read.

The options of the distributed protocol are in `protocol_options`.
"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from m2msched.core.errors import InputError

POLICIES = (
    "optimal, accumulating, edf, fcfs, wrr, drr, wfs, max-weight, priority:CLASS, "
    "order:CLASS,CLASS,… or your own FILE.py:NAME"
)
TRACE_HELP = (
    "Recorded packets: a capture, a table, a JSON log, or a folder or archive of its parts."
)

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario file or folder, or a bundled scenario such as smart-metering.",
    ),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Write the result into this folder.")
]
FolderOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the files here.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Fixes every random draw.")]
WorkersOption = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Processes to work in.", show_default="one a core"),
]
AddressOption = Annotated[
    str | None,
    typer.Option(
        "--address",
        metavar="ADDRESS",
        help="Work on this Ray cluster: HOST:PORT or auto. local is this machine's own cores.",
        show_default="$RAY_ADDRESS, or else local",
    ),
]
WeightsOption = Annotated[
    str | None,
    typer.Option(
        "--weights",
        metavar="W,W,…",
        help="For wrr, drr and wfs: one for each class, in the scenario's order.",
    ),
]
ScheduleOption = Annotated[
    Path | None,
    typer.Option(
        "--schedule",
        metavar="DIR",
        help="Take the schedules and subcarriers from a result of run, solve or size.",
    ),
]
StormOption = Annotated[
    str | None,
    typer.Option("--storm", metavar="NAME", help="Judge the packets born in this storm."),
]
TraceOption = Annotated[Path | None, typer.Option("--trace", metavar="FILE", help=TRACE_HELP)]
ColumnsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME",
        help="Which column or key of the trace is the time, class, aggregator or size. Repeatable.",
    ),
]


def choices_help(help: str, choices: Any) -> str:
    """End a help text with a Literal's values, which Typer's own column would break in a word."""
    return f"{help.removesuffix('.')}: {', '.join(get_args(choices))}."


def choice(help: str, choices: Any) -> Any:
    """Declare an option whose value is one of a Literal's."""
    return typer.Option(metavar="NAME", help=choices_help(help, choices))


def packets_option(
    help: str = "How many packets to count, after a warm-up.", default: str = "1,000,000"
) -> Any:
    """Declare `--packets`. The `default` is only what the help shows."""
    return typer.Option("--packets", metavar="N", parser=_count, help=help, show_default=default)


def _count(given: object) -> int:
    """Read a count that is large enough for people to write it as 1e6, 100.000 or 50k."""
    from m2msched.text.units import COUNT

    text = str(given).strip()
    with suppress(InputError):
        value = COUNT.parse(text.replace("_", ""))
        if value.is_integer():
            return int(value)
    raise typer.BadParameter(f"{text!r} will not do. Give a whole number, such as 50000 or 1e6.")


def parse_weights(text: str | None) -> list[float] | None:
    """Read the numbers of `--weights`."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--weights: {text!r} is not a list of numbers, such as 4,2,1.") from None


def parse_columns(options: list[str] | None) -> dict[str, str] | None:
    """Turn the `--column` options into the `columns` argument that they stand for."""
    columns: dict[str, str] = {}
    for option in options or ():
        role, _, name = map(str.strip, option.partition("="))
        if not (role and name):
            raise InputError(f"--column: {option!r} is not ROLE=NAME. Write it as in class=port.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column: {role!r} is given twice. Keep one.")
    return columns or None
