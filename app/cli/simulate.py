"""`m2msched simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed
from m2msched.cli.packets import (
    POLICIES,
    Schedule,
    Weights,
    packets_option,
    parse_weights,
    with_interval,
)
from m2msched.cli.terminal import note, print_json, print_table, progress, say
from m2msched.text.formatting import duration


def simulate(
    scenario: ScenarioArgument,
    policy: Annotated[str, typer.Option(metavar="NAME", help=f"{POLICIES}.")] = "optimal",
    packets: Annotated[int | None, packets_option()] = None,
    seed: Seed = 0,
    weights: Weights = None,
    schedule: Schedule = None,
    trace: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Replay this table of time, class, and optionally aggregator and size.",
        ),
    ] = None,
    departures: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the trace back as CSV, with a departure column."),
    ] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Send packets through the network under one policy, and measure their latency."""
    with progress() as show:
        result = m2msched.simulate(
            scenario,
            policy=policy,
            packets=packets,
            seed=seed,
            weights=parse_weights(weights),
            schedule=schedule,
            trace=trace,
            departures=departures,
            out=out,
            progress=show,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)
    for text in result.notes:
        note(text)


def _print(result: "m2msched.Simulation") -> None:
    rows = (
        (
            name,
            f"{row.packets:,}",
            duration(row.mean),
            "rare" if row.rare else duration(row.ci95),
            duration(row.model_mean),
            duration(None if row.variance is None else row.variance**0.5),
            duration(row.p99),
        )
        for name, row in result.classes.items()
    )
    header = ("class", "packets", "mean", "± (95%)", "model", "std. dev.", "p99")
    print_table(f"Latency under {result.policy}", header, rows)
    model = result.model_log_utility
    say(
        f"Utility {result.utility:.5g}, "
        f"log utility {with_interval(result.log_utility, result.log_utility_ci95)}"
        + ("" if model is None else f" (model {model:.5g})")
    )
