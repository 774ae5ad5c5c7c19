"""`m2msched sweep`."""

from typing import Annotated, Any, get_args

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed, Workers
from m2msched.cli.packets import POLICIES, packets_option
from m2msched.cli.terminal import note, print_json, print_table, progress, say
from m2msched.core.choices import Allocation, Method
from m2msched.results.headline import summary

_MOST_NOTES = 8


def _names(choices: str, default: str | bool) -> Any:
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
    workers: Workers = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Vary one number of a scenario. With --out, plot it, and continue after an interruption."""
    chosen: dict[str, Any] = {"methods": method, "allocations": allocation, "policies": policy}
    with progress() as show:
        result = m2msched.sweep(
            scenario,
            vary=vary,
            values=values,
            points=points,
            log=log,
            **{option: names for option, names in chosen.items() if names},
            storm=storm,
            packets=packets,
            seed=seed,
            workers=workers,
            out=out,
            progress=show,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print(result)
        if out:
            say(f"Wrote the result, its tables and a plot to {out}.")
    if result.resumed:
        note(f"Took {result.resumed:,} of the values from the sweep that was interrupted.")
    feasible = (point for point in result.points if point.status == "ok")
    notes = list(dict.fromkeys(text for point in feasible for text in point.notes))
    for text in notes[:_MOST_NOTES]:
        note(text)
    if len(notes) > _MOST_NOTES:
        note(f"There are {len(notes) - _MOST_NOTES:,} more notes, which --json and --out give.")


def _cells(point: "m2msched.SweepPoint", unit: str) -> tuple[str, str]:
    from m2msched.results.needs import needs_in_words

    if point.utility is None:
        return f"Needs {needs_in_words(point.needs or {}, unit)}", point.status
    error = point.log_utility_ci95
    utility = f"{point.utility:.6g}" if error is None else f"{point.utility:.4g} ±{error:.2%}"
    return summary(point.worst_site or {}), utility


def _print(result: "m2msched.Sweep") -> None:
    for curve in dict.fromkeys(point.curve for point in result.points):
        points = (point for point in result.points if point.curve == curve)
        print_table(
            f"{result.parameter}, under {curve}",
            (result.unit or "value", "deadlines", "utility"),
            ((f"{point.value:.6g}", *_cells(point, result.unit)) for point in points),
            text_columns=2,
        )
