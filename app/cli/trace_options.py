"""The options of the commands that read a trace."""

from typing import Annotated

import typer

from m2msched.core.errors import InputError

TRACE_HELP = "Recorded packets: a capture, a table or a JSON log, which may be gzipped."

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME",
        help="Which column or key of the trace is the time, class, aggregator or size. Repeatable.",
    ),
]


def parse_columns(options: list[str] | None) -> dict[str, str] | None:
    """The `columns` argument that the `--column` options stand for."""
    columns: dict[str, str] = {}
    for option in options or ():
        role, _, name = map(str.strip, option.partition("="))
        if not (role and name):
            raise InputError(f"--column: {option!r} is not ROLE=NAME. Write it as in class=port.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column: {role!r} is given twice. Keep one.")
    return columns or None
