"""`m2msched export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json
from m2msched.cli.terminal import UNFINISHED, print_json, say
from m2msched.core.errors import InputError


def export(
    plan: Annotated[
        Path, typer.Argument(metavar="PLAN", help="The --out folder of solve, run, size or a node.")
    ],
    device: Annotated[
        str, typer.Option(metavar="NAME", help="The gateway's device for its link, such as eth0.")
    ],
    aggregator: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose plan it is.", show_default="the only one"),
    ] = None,
    dscp: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CLASS=MARK",
            help="A class's DSCP, such as alarm=EF or alarm=46. Repeat it for others.",
            show_default="3, 7, 11, … by the sorted names",
        ),
    ] = None,
    rate: Annotated[
        str | None,
        typer.Option(metavar="R", help="The link's rate, as 64kbps.", show_default="the plan's"),
    ] = None,
    overhead: Annotated[
        int, typer.Option(metavar="BYTES", help="What the link adds to each IP packet.")
    ] = 0,
    unconfirmed: Annotated[
        bool, typer.Option("--unconfirmed", help="Take a node's plan that is not confirmed.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="A name ending in .sh, or a folder for gateway.sh.",
            show_default="standard output",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one aggregator's plan as a tc script for a Linux gateway."""
    result = m2msched.export(
        plan,
        device=device,
        aggregator=aggregator,
        dscp=_parse_marks(dscp or []),
        rate=rate,
        overhead=overhead,
        unconfirmed=unconfirmed,
        out=out,
    )
    if as_json:
        print_json(result.to_dict())
    elif out is None:
        sys.stdout.write(result.script)
    else:
        say(f"Wrote {result.file}. Run it on the gateway as root, and with `undo` to remove it.")
    if result.warnings:
        raise typer.Exit(UNFINISHED)


def _parse_marks(options: list[str]) -> dict[str, str]:
    """Read each CLASS=MARK. A class's own name may hold an equals sign."""
    marks = {}
    for option in options:
        name, equals, mark = option.rpartition("=")
        if not equals or name in marks:
            raise InputError("--dscp: give CLASS=MARK once for a class, as in --dscp alarm=EF.")
        marks[name] = mark
    return marks
