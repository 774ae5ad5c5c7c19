"""`m2msched size`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed, choices_help
from m2msched.cli.packets import packets_option
from m2msched.cli.terminal import UNFINISHED, note, print_json, print_table, progress, say
from m2msched.cli.trace_options import TRACE_HELP, Columns, parse_columns
from m2msched.cli.verdicts import print_verdict
from m2msched.sizing.choices import Sized, in_words
from m2msched.text.formatting import counted

if TYPE_CHECKING:
    from m2msched.sizing.result import Shortfall, Sizing

_MOST_ROWS = 30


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
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help=TRACE_HELP)] = None,
    column: Columns = None,
    packets: Annotated[
        int | None, packets_option("The most in any one simulation.", "16,000,000 or more")
    ] = None,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Find the fewest subcarriers, the slowest server or the most devices that are on time."""
    with progress() as show:
        result = m2msched.size(
            scenario,
            for_,
            policy=policy,
            trace=trace,
            columns=parse_columns(column),
            packets=packets,
            seed=seed,
            out=out,
            progress=show,
        )
    if json:
        print_json(result.to_dict())
        if not result.found:
            note(result.answer)
    else:
        _print_sizing(result)
        if out:
            say(f"Wrote the result to {out}.")
    if not result.found:
        raise typer.Exit(UNFINISHED)


def _print_sizing(result: "Sizing") -> None:
    say(f"{result.scenario.name}: {result.answer}", "bold" if result.found else "bold red")
    for entry in result.one_step_less[:1]:
        there = f" at {entry['aggregator']}" * (result.sized_for == "subcarriers")
        less = in_words(result.sized_for, entry["amount"])
        say(f"What binds, with {less}{there}: {entry['explanation']}")
    say()
    if result.amount is None:
        return
    if result.subcarriers is not None:
        _print_subcarriers(result.subcarriers, result.one_step_less, result.sized_for)
    for condition in result.conditions:
        if len(result.conditions) > 1:
            storm = condition["storm"]
            say("In normal traffic" if storm is None else f"In the storm {storm}", "bold")
        print_verdict(condition["worst_site"], condition["late"])
    for kind, statements in (("Proven", result.proven), ("Measured", result.measured)):
        for statement in statements:
            say(f"{kind}: {statement}")
    for caveat in result.caveats:
        say(caveat, "yellow")


def _print_subcarriers(
    counts: Mapping[str, float], less: list["Shortfall"], sized_for: Sized
) -> None:
    outcomes = {e["aggregator"]: _outcome(e) for e in less if sized_for == "subcarriers"}
    names, title = list(counts), "Subcarriers"
    if len(names) > _MOST_ROWS:
        names = sorted(names, key=counts.__getitem__, reverse=True)[:10]
        title += f" (the largest of {counted(len(counts), 'site')}; --out lists them all)"
    if outcomes:
        rows = [(name, outcomes[name], f"{counts[name]:,}") for name in names]
        print_table(title, ("aggregator", "with one fewer", "subcarriers"), rows, 2)
    else:
        print_table(title, ("aggregator", "subcarriers"), [(n, f"{counts[n]:,}") for n in names])


def _outcome(entry: "Shortfall") -> str:
    if entry["outcome"] == "overloaded":
        return "overloaded" if entry["amount"] else "no link"
    storm = "" if entry["storm"] is None else f" in {entry['storm']}"
    return (
        f"{entry['class_name']} {'misses' if entry['outcome'] == 'missed' else 'is unsure'}{storm}"
    )
