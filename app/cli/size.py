"""`m2msched size`."""

from typing import Annotated, Any

import typer

import m2msched
from m2msched.cli.options import (
    ColumnsOption,
    Json,
    Out,
    ScenarioArgument,
    Seed,
    TraceOption,
    choices_help,
    packets_option,
    parse_columns,
)
from m2msched.cli.terminal import UNFINISHED, note, print_result, progress, say
from m2msched.cli.trace_options import with_trace_options
from m2msched.sizing.choices import Sized


@with_trace_options
def size(
    scenario: ScenarioArgument,
    for_: Annotated[
        Sized | None,
        typer.Option(
            "--for",
            metavar="WHAT",
            help=choices_help("What to size", Sized),
            show_default="subcarriers, or with no spectrum the server",
        ),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Size for this policy alone: any that simulate takes, or FILE.py:NAME.",
            show_default="the best of the priority orders and edf",
        ),
    ] = None,
    trace: TraceOption = None,
    column: ColumnsOption = None,
    packets: Annotated[
        int | None,
        packets_option(
            "The most in any one simulation. The search sends up to 12 times as many.",
            "6,000,000 or more",
        ),
    ] = None,
    headroom: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE", help="Size for this much more traffic, as in 20%.", show_default="none"
        ),
    ] = None,
    time_limit: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Stop after so long, as in 30s, with the best size shown so far."
        ),
    ] = None,
    as_given: Annotated[
        bool,
        typer.Option(
            "--as-given", help="SCENARIO is a result of size: take its network before the sizing."
        ),
    ] = False,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    **reading: Any,
) -> None:
    """Find the fewest subcarriers, the slowest server or the most devices that are on time."""
    from m2msched.views.sizing import size_view

    with progress() as show:
        result = m2msched.size(
            scenario,
            for_,
            policy=policy,
            trace=trace,
            columns=parse_columns(column),
            packets=packets,
            headroom=headroom,
            time_limit=time_limit,
            as_given=as_given,
            seed=seed,
            out=out,
            progress=show,
            **reading,
        )
    print_result(result, size_view(result), as_json=as_json)
    if out and not as_json:
        say(f"Wrote the result to {out}.")
    if not result.found:
        if as_json:
            note(result.answer)
        raise typer.Exit(UNFINISHED)
