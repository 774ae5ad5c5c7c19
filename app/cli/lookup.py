"""`m2msched lookup`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import (
    Json,
    ScenarioArgument,
    Seed,
)
from m2msched.cli.terminal import (
    print_json,
    progress,
    say,
)

_LowAndHigh = tuple[float, float]


def _factors(on_what: str) -> Any:
    """Declare an option that takes the two ends of a range of factors."""
    return typer.Option(metavar="LOW HIGH", help=f"Factors on {on_what}.")


def lookup(
    scenario: ScenarioArgument,
    traffic: Annotated[_LowAndHigh, _factors("each class's traffic")] = (0.9, 1.1),
    gain: Annotated[_LowAndHigh, _factors("each link's gain")] = (0.25, 4.0),
    points: Annotated[int, typer.Option(metavar="N", help="The conditions to solve for.")] = 1000,
    seed: Seed = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Write lookup.json into this folder.")
    ] = Path(),
    as_json: Json = False,
) -> None:
    """Solve beforehand over ranges of traffic and gain, for track --lookup."""
    with progress() as show:
        table = m2msched.lookup(
            scenario, traffic=traffic, gain=gain, points=points, seed=seed, out=out, progress=show
        )
    if as_json:
        print_json(table.to_dict())
    else:
        plans = len(table.entries)
        say(f"{points:,} points gave {plans:,} plans; {table.outages:,} had an outage.")
        say(f"Wrote {out / 'lookup.json'}. Give it to track with --lookup.")
