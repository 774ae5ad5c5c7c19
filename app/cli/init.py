"""`m2msched init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json
from m2msched.cli.terminal import print_json, say

Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the files here.")]


def init(out: Folder = Path(), as_json: Json = False) -> None:
    """Write a commented scenario and a table of aggregators to start from."""
    announce("init", m2msched.init(out), as_json)


def announce(command: str, scenario: Path, as_json: bool) -> None:
    """Tell which files were written, and what to do with them."""
    from m2msched.scenarios.writing import TABLE_FILE

    table = scenario.with_name(TABLE_FILE)
    if as_json:
        print_json({"format": 1, "command": command, "files": [str(scenario), str(table)]})
    else:
        say(f"Wrote {scenario} and {table}.")
        say(f"Next: m2msched check {shlex.quote(str(scenario))}")
