"""`m2msched overhead`."""

from itertools import groupby
from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, Seed, choice
from m2msched.cli.terminal import note, print_json, print_table, progress, say
from m2msched.core.choices import BackendName
from m2msched.text.formatting import byte_count, duration

_TITLES = {
    "classes": "{0.aggregators} aggregators and R classes",
    "aggregators": "M aggregators and {0.classes} classes",
    "scenario": "M = {0.aggregators:,} aggregators and {0.classes} classes",
}


def overhead(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="Meter this network, not generated ones."),
    ] = None,
    classes: Annotated[
        str | None,
        typer.Option(
            metavar="VALUES",
            help="Numbers of classes to try, with 4 aggregators.",
            show_default="2..8",
        ),
    ] = None,
    aggregators: Annotated[
        str | None,
        typer.Option(
            metavar="VALUES",
            help="Numbers of aggregators to try, with 4 classes.",
            show_default="4,16,…,1024",
        ),
    ] = None,
    gap: Annotated[
        float, typer.Option(metavar="X", help="Count a run until log V is this near the optimum.")
    ] = 1e-6,
    delay: Annotated[
        str, typer.Option(metavar="T", help="The mean delay on the emulated clock, such as 50ms.")
    ] = "0",
    seed: Seed = 0,
    exchange: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:NAME", help="Meter an exchange of your own too. Repeatable."),
    ] = None,
    fan_in: Annotated[
        int | None, typer.Option(metavar="K", help="Meter prices through relays of K children too.")
    ] = None,
    backend: Annotated[BackendName, choice("Where the nodes run.", BackendName)] = "local",
    out: Out = None,
    json: Json = False,
) -> None:
    """Meter what α, γ and prices cost in values, bytes and seconds. With --out, also plot it."""
    with progress() as show:
        result = m2msched.overhead(
            scenario,
            classes=classes,
            aggregators=aggregators,
            exchange=exchange,
            fan_in=fan_in,
            gap=gap,
            delay=delay,
            seed=seed,
            backend=backend,
            out=out,
            progress=show,
        )
    if json:
        print_json(result.to_dict())
    else:
        _print(result)
        if out:
            say(f"Wrote the result, a table and a plot to {out}.")
    for text in result.notes:
        note(text)


def _print(result: "m2msched.Overhead") -> None:
    header = (
        "values\na round",
        "rounds\nto gap",
        "bytes\nto gap",
        "server\nheard",
        "time to\nconverge",
    )
    for against, group in groupby(result.costs, key=lambda cost: cost.against):
        costs, by_classes = list(group), against == "classes"
        rows = (
            (
                f"{cost.classes if by_classes else cost.aggregators:,}",
                cost.exchange,
                "–" if cost.round_values is None else f"{cost.round_values:,.10g}",
                str(cost.gap_rounds or "–"),
                "–" if cost.gap_bytes is None else byte_count(cost.gap_bytes),
                "–" if cost.server_bytes is None else byte_count(cost.server_bytes),
                duration(cost.run_seconds),
            )
            for cost in costs
        )
        print_table(
            _TITLES[against].format(costs[0]),
            ("R" if by_classes else "M", "exchange", *header),
            rows,
            2,
        )
    gap, delay = result.options["gap"], duration(result.options["delay"])
    say(f"The gap is {gap:g} in log V, and the mean delay {delay}.")
