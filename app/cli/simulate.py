"""`m2msched simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed
from m2msched.cli.packets import (
    POLICIES,
    Schedule,
    Storm,
    Trace,
    Weights,
    packets_option,
    parse_weights,
    sample_in_words,
    with_interval,
)
from m2msched.cli.terminal import note, print_json, print_table, progress, say
from m2msched.cli.trace_options import Columns, parse_columns
from m2msched.cli.verdicts import print_verdict
from m2msched.results.headline import late_share
from m2msched.text.formatting import byte_count, duration, listed

_MOST_PEAKS = 4


def simulate(
    scenario: ScenarioArgument,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{POLICIES}.", show_default="optimal, or that of size"),
    ] = None,
    packets: Annotated[int | None, packets_option()] = None,
    seed: Seed = 0,
    weights: Weights = None,
    schedule: Schedule = None,
    storm: Storm = None,
    trace: Trace = None,
    column: Columns = None,
    departures: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the trace back as CSV, with a departure column."),
    ] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Send packets through the network under one policy, and see which are on time."""
    with progress() as show:
        result = m2msched.simulate(
            scenario,
            policy=policy,
            packets=packets,
            seed=seed,
            weights=parse_weights(weights),
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=parse_columns(column),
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
    print_verdict(result.worst_site or {}, result.late or {})
    rows = result.classes.values()
    columns = {
        "class": list(result.classes),
        "packets": [f"{row.packets:,}" for row in rows],
        "dropped": [f"{row.dropped:,}" for row in rows],
        "mean": [duration(row.mean) for row in rows],
        "± (95%)": ["rare" if row.rare else duration(row.ci95) for row in rows],
        "model": [duration(row.model_mean) for row in rows],
        "std. dev.": [duration(row.variance and row.variance**0.5) for row in rows],
        "p99": [duration(row.p99) for row in rows],
    }
    if not any(row.dropped for row in rows):
        del columns["dropped"]
    if result.trace:
        del columns["± (95%)"]
        columns["late"] = [late_share(row.late) for row in rows]
        columns["model late"] = [late_share(row.model_late) for row in rows]
    title = f"Latency under {result.policy}, on {sample_in_words(result)}"
    print_table(title, tuple(columns), zip(*columns.values(), strict=True))

    if peaks := result.peak_backlog:
        *links, server = zip(peaks["bytes"], peaks["node"], strict=True)
        shown = [*sorted(links, reverse=True)[:_MOST_PEAKS], server]
        places = [f"{byte_count(peak)} at {node}" for peak, node in shown]
        say(f"Peak backlog: {listed(places, len(places))}.")
    model, width = result.model_log_utility, None if result.trace else result.log_utility_ci95
    say(
        f"Utility {result.utility:.5g}, log utility {with_interval(result.log_utility, width)}"
        + ("" if model is None else f" (model {model:.5g})")
    )
    if result.traffic != "poisson" and model is not None:
        say("The model takes the scenario's rates as Poisson streams, with no storm.")
