"""`m2msched trace`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import m2msched
from m2msched.cli.options import Json, Out
from m2msched.cli.terminal import note, print_json, say


def trace(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    format: Annotated[Literal["text", "mermaid"], typer.Option(help="What to print.")] = "text",
    round: Annotated[
        int | None, typer.Option(metavar="N", help="Draw only this round of stage 2.")
    ] = None,
    lanes: Annotated[
        int, typer.Option(metavar="N", help="Lanes for aggregators. The last holds all the rest.")
    ] = 6,
    turns: Annotated[
        int, typer.Option(metavar="N", help="A stage of more turns loses its middle.")
    ] = 20,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Draw a finished run's sequence diagram from its logged frames."""
    result = m2msched.trace(run, round=round, lanes=lanes, turns=turns, out=out)
    if as_json:
        print_json(result.to_dict())
        return
    diagram = result.text if format == "text" else result.mermaid
    say(diagram.rstrip("\n"))
    if any(turn.skipped for turn in result.turns):
        note("Some turns are left out. Raise --turns, or choose a --round.")
    if out:
        note(f"Wrote trace.txt and trace.mmd to {out}.")
