"""`m2msched report`."""

from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import (
    Json,
)
from m2msched.cli.terminal import (
    note,
    print_finding,
    print_json,
    progress,
    say,
)
from m2msched.views.parts import Finding


def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="DIR",
            help="The --out folder of run, solve, size, simulate, compare, sweep, study or track.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A name ending in .html, or a folder for report.html."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Explain a result in one HTML page that can be sent or printed."""
    with progress() as show:
        show("Writing the report")
        result = m2msched.report(source, out=out)
    if as_json:
        print_json(result.to_dict())
    else:
        say(result.headline, "bold")
        for finding in result.findings:
            print_finding(Finding(**finding))
        say(f"Wrote {result.file}.")
    for warning in result.warnings:
        note(warning)
