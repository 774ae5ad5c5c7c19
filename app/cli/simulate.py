"""`m2msched simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import (
    POLICIES,
    ColumnsOption,
    Json,
    Out,
    ScenarioArgument,
    ScheduleOption,
    Seed,
    StormOption,
    TraceOption,
    WeightsOption,
    packets_option,
    parse_columns,
    parse_weights,
)
from m2msched.cli.terminal import (
    print_result,
    progress,
)
from m2msched.cli.trace_options import with_trace_options


@with_trace_options
def simulate(
    scenario: ScenarioArgument,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{POLICIES}.", show_default="optimal, or that of size"),
    ] = None,
    packets: Annotated[int | None, packets_option()] = None,
    seed: Seed = 0,
    weights: WeightsOption = None,
    schedule: ScheduleOption = None,
    storm: StormOption = None,
    trace: TraceOption = None,
    column: ColumnsOption = None,
    departures: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the trace back as CSV, with a departure column."),
    ] = None,
    out: Out = None,
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Send packets through the network under one policy, and see which are on time."""
    from m2msched.views.simulation import simulate_view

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
            **reading,
        )
    print_result(result, simulate_view(result), as_json=as_json)
