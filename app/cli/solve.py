"""`m2msched solve`."""

from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import (
    Json,
    Out,
    ScenarioArgument,
    Seed,
    choice,
    packets_option,
)
from m2msched.cli.terminal import (
    print_result,
    progress,
    say,
)
from m2msched.core.choices import Allocation, Method


def solve(
    scenario: ScenarioArgument,
    method: Annotated[Method, choice("How the schedules are found.", Method)] = "exact",
    allocation: Annotated[
        Allocation, choice("How the subcarriers are shared out.", Allocation)
    ] = "exact",
    time_limit: Annotated[
        str, typer.Option(metavar="T", help="Branch and bound gives its best so far after this.")
    ] = "30 s",
    packets: Annotated[
        int | None, packets_option("For each order of --method simulated.", "200,000")
    ] = None,
    seed: Seed = 0,
    sites: Annotated[
        bool, typer.Option("--sites", help="List every site, even past 10,000 aggregators.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Solve the whole network in one place, with a proof of how good the answer is."""
    from m2msched.views.plan import solve_view

    with progress() as show:
        result = m2msched.solve(
            scenario,
            method=method,
            allocation=allocation,
            time_limit=time_limit,
            packets=packets,
            seed=seed,
            sites=sites,
            out=out,
            progress=show,
        )
    print_result(result, solve_view(result), as_json=as_json)
    if out and not as_json:
        say(f"Wrote the result to {out}.")
