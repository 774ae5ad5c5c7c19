"""`m2msched solve`."""

from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed, choice
from m2msched.cli.packets import packets_option
from m2msched.cli.results import print_result
from m2msched.cli.terminal import note, print_json, progress, say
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
    json: Json = False,
) -> None:
    """Solve the whole network in one place, with a proof of how good the answer is."""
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
    if json:
        print_json(result.to_dict())
        for caveat in result.caveats:
            note(caveat)
    else:
        print_result(result)
        if method == "simulated":
            say("The latencies at the server were measured by simulation, so nothing is proven.")
        if out:
            say(f"Wrote the result to {out}.")
    if result.stopped_early:
        within = ""
        if result.bound is not None:
            short = result.bound - result.log_utility
            within = f" Its allocation is within {short:.3g} of the best in log V."
        note(
            f"Branch and bound stopped early, at its time limit.{within} Raise --time-limit "
            "to search further."
        )
