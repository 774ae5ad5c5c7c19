"""`m2msched compare`."""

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
from m2msched.cli.terminal import print_result, progress
from m2msched.cli.trace_options import with_trace_options


@with_trace_options
def compare(
    scenario: ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{POLICIES}. Repeat for each.", show_default="all"),
    ] = None,
    packets: Annotated[int | None, packets_option()] = None,
    seed: Seed = 0,
    weights: WeightsOption = None,
    schedule: ScheduleOption = None,
    storm: StormOption = None,
    trace: TraceOption = None,
    column: ColumnsOption = None,
    out: Out = None,
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Try every policy on the same packets, and rank them by utility and by late packets."""
    from m2msched.views.comparison import compare_view

    with progress() as show:
        result = m2msched.compare(
            scenario,
            policies=policy or None,
            packets=packets,
            seed=seed,
            weights=parse_weights(weights),
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=parse_columns(column),
            out=out,
            progress=show,
            **reading,
        )
    print_result(result, compare_view(result), as_json=as_json)
