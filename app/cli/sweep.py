"""`m2msched sweep`."""

from typing import Annotated, Any, get_args

import typer

import m2msched
from m2msched.cli.options import (
    POLICIES,
    AddressOption,
    Json,
    Out,
    ScenarioArgument,
    Seed,
    WorkersOption,
    packets_option,
)
from m2msched.cli.terminal import (
    note,
    print_result,
    progress,
    say,
)
from m2msched.core.choices import Allocation, Method


def _names(choices: str, default: str | bool) -> Any:
    """Declare an option that is repeated, once for each curve."""
    return typer.Option(metavar="NAME", help=f"{choices}. Repeat for each.", show_default=default)


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        str,
        typer.Option(
            metavar="PATH",
            help="Such as traffic, server.rate, spectrum.subcarriers or class.NAME.every.",
        ),
    ],
    values: Annotated[
        str,
        typer.Option(
            "--values", metavar="TEXT", help='A range, as "20..60 B/s", or a list, as "1, 2, 5 s".'
        ),
    ],
    points: Annotated[
        int | None, typer.Option(metavar="N", help="How many values a range has.", show_default="9")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Space and plot them by ratio.")] = False,
    method: Annotated[list[str] | None, _names(", ".join(get_args(Method)), "exact")] = None,
    allocation: Annotated[
        list[str] | None, _names(", ".join(get_args(Allocation)), "exact")
    ] = None,
    policy: Annotated[list[str] | None, _names(f"Also simulate {POLICIES}", False)] = None,
    storm: Annotated[
        str | None, typer.Option(metavar="NAME", help="Simulate the policies in this storm.")
    ] = None,
    packets: Annotated[int, packets_option()] = 1_000_000,
    seed: Seed = 0,
    workers: WorkersOption = None,
    address: AddressOption = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Vary one number of a scenario. With --out, plot it, and continue after an interruption."""
    from m2msched.views.sweep import sweep_view

    # What is not given is left out, so that the function's own default holds.
    curves = {"methods": method, "allocations": allocation, "policies": policy}
    given: dict[str, Any] = {option: names for option, names in curves.items() if names}
    with progress() as show:
        result = m2msched.sweep(
            scenario,
            vary=vary,
            values=values,
            points=points,
            log=log,
            storm=storm,
            packets=packets,
            seed=seed,
            workers=workers,
            address=address,
            out=out,
            progress=show,
            **given,
        )
    print_result(result, sweep_view(result), as_json=as_json)
    if out and not as_json:
        say(f"Wrote the result, its tables and a plot to {out}.")
    if result.resumed:
        note(f"Took {result.resumed:,} of the values from the sweep that was interrupted.")
