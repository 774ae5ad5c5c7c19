"""`m2msched overhead`."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

import m2msched
from m2msched.cli.options import (
    Json,
    Out,
    Seed,
    choice,
)
from m2msched.cli.terminal import (
    note,
    print_json,
    print_table,
    progress,
    say,
)
from m2msched.core.choices import BackendName, WireName
from m2msched.text.formatting import byte_count, duration
from m2msched.views.parts import NO_VALUE, ViewTable

if TYPE_CHECKING:
    from m2msched.studies.overhead import Cost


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
    wire: Annotated[WireName, choice("What carries the frames.", WireName)] = "ideal",
    seed: Seed = 0,
    exchange: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also meter central, sums or FILE.py:NAME. Repeatable."),
    ] = None,
    fan_in: Annotated[
        int | None, typer.Option(metavar="K", help="Meter prices through relays of K children too.")
    ] = None,
    backend: Annotated[BackendName, choice("Where the nodes run.", BackendName)] = "local",
    out: Out = None,
    as_json: Json = False,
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
            wire=wire,
            seed=seed,
            backend=backend,
            out=out,
            progress=show,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)
        if out:
            say(f"Wrote the result, a table and a plot to {out}.")
    for text in result.notes:
        note(text)


def _print(result: "m2msched.Overhead") -> None:
    """Print a table for each number that was varied, and the terms on which all were metered."""
    wire = result.options["wire"]
    for _, costs in groupby(result.costs, key=lambda cost: cost.against):
        print_table(_costs_table(list(costs), on_a_wire=wire != "ideal"))
    gap = result.options["gap"]
    delay = duration(result.options["delay"])
    say(f"The gap is {gap:g} in log V, and the mean delay {delay}.")
    if wire == "ideal":
        say("These are the frames alone, with no headers and no data in their way. See --wire.")
    else:
        say(f"IP bytes and times are over {wire}. The other bytes are the frames alone.")


def _costs_table(costs: Sequence["Cost"], on_a_wire: bool) -> ViewTable:
    """List what each exchange cost, against the paper's R (classes) or its M (aggregators)."""
    first = costs[0]
    by_classes = first.against == "classes"
    if by_classes:
        caption = f"{first.aggregators} aggregators and R classes"
    elif first.against == "aggregators":
        caption = f"M aggregators and {first.classes} classes"
    else:
        caption = f"M = {first.aggregators:,} aggregators and {first.classes} classes"
    header = [
        "R" if by_classes else "M",
        "Exchange",
        "Values a round",
        "Rounds to gap",
        "Bytes to gap",
        *(["IP bytes to gap"] if on_a_wire else []),
        "Server heard",
        "Time to converge",
    ]
    rows = [
        [
            f"{cost.classes if by_classes else cost.aggregators:,}",
            cost.exchange,
            NO_VALUE if cost.round_values is None else f"{cost.round_values:,.10g}",
            str(cost.gap_rounds or NO_VALUE),
            _bytes(cost.gap_bytes),
            *([_bytes(cost.gap_wire_bytes)] if on_a_wire else []),
            _bytes(cost.server_bytes),
            duration(cost.run_seconds),
        ]
        for cost in costs
    ]
    return ViewTable(caption, header, rows, text_columns=2)


def _bytes(count: int | None) -> str:
    return NO_VALUE if count is None else byte_count(count)
