"""`m2msched track`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import (
    Json,
    Out,
    ScenarioArgument,
)
from m2msched.cli.protocol_options import with_protocol_options
from m2msched.cli.terminal import (
    UNFINISHED,
    print_result,
    progress,
    say,
)


@with_protocol_options
def track(
    scenario: ScenarioArgument,
    blocks: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many to follow.", show_default="100, or all measured"),
    ] = None,
    fading: Annotated[bool, typer.Option(help="Let a spectrum's gains fade.")] = True,
    correlation: Annotated[
        float, typer.Option(metavar="X", help="Of the channel from one block to the next.")
    ] = 0.0,
    drift: Annotated[
        float, typer.Option(metavar="X", help="How far traffic moves in a block; 0.01 is 1%.")
    ] = 0.0,
    conditions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measured gains and traffic over time.")
    ] = None,
    threshold: Annotated[
        float, typer.Option(metavar="X", help="Solve again when log V may lose more than this.")
    ] = 1e-3,
    lookup: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Answer from this table where it will do.")
    ] = None,
    baselines: Annotated[
        bool, typer.Option(help="Compare with never solving again, and with always.")
    ] = True,
    out: Out = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Follow a changing channel and changing traffic, and solve again only when it matters."""
    from m2msched.views.tracking import track_view

    with progress() as show:
        result = m2msched.track(
            scenario,
            blocks=blocks,
            fading=fading,
            correlation=correlation,
            drift=drift,
            conditions=conditions,
            threshold=threshold,
            lookup=lookup,
            baselines=baselines,
            out=out,
            progress=show,
            **options,
        )
    print_result(result, track_view(result), as_json=as_json)
    if out and not as_json:
        say(f"Wrote the result, a table of the blocks and a plot to {out}.")
    if result.lost or not result.converged:
        raise typer.Exit(UNFINISHED)
