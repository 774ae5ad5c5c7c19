"""`m2msched compare`."""

from typing import TYPE_CHECKING, Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed
from m2msched.cli.packets import (
    POLICIES,
    Schedule,
    Storm,
    Trace,
    Weights,
    packets_option,
    parse_weights,
    sample_in_words,
    with_interval,
)
from m2msched.cli.terminal import note, print_json, print_table, progress, say
from m2msched.cli.trace_options import Columns, parse_columns
from m2msched.results.headline import late_share, summary

if TYPE_CHECKING:
    from m2msched.simulation.results import ComparedOutcome

_CLASSES_A_TABLE = 4
_MOST_ROWS = 20


def compare(
    scenario: ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{POLICIES}. Repeat for each.", show_default="all"),
    ] = None,
    packets: Annotated[int | None, packets_option()] = None,
    seed: Seed = 0,
    weights: Weights = None,
    schedule: Schedule = None,
    storm: Storm = None,
    trace: Trace = None,
    column: Columns = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Try every policy on the same packets, and rank them by utility and by late packets."""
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
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)
    for text in result.notes:
        note(text)


def _latency(row: "m2msched.ClassLatency", exact: bool) -> str:
    if not row.mean:
        return "rare" if row.rare else "–"
    if exact:
        return f"{row.mean:#.4g}"
    return f"{row.mean:#.4g} " + ("rare" if row.ci95 is None else f"±{row.ci95 / row.mean:.1%}")


def _best(result: "m2msched.Comparison", ranked: list[str]) -> list["ComparedOutcome"]:
    """As many as a table shows, with the first policy always among them."""
    first = next(iter(result.policies))
    return [
        result.policies[n] for place, n in enumerate(ranked) if place < _MOST_ROWS or n == first
    ]


def _print(result: "m2msched.Comparison") -> None:
    assert result.ranking is not None
    first, exact = next(iter(result.policies.values())), result.trace is not None
    by_utility = _best(result, result.ranking["utility"])
    rows = (
        (
            row.policy,
            f"{row.utility:.5g}",
            with_interval(row.log_utility, None if exact else row.log_utility_ci95),
            "–" if row is first else with_interval(row.loss, None if exact else row.loss_ci95),
        )
        for row in by_utility
    )
    header = ("policy", "utility", "log utility", f"loss against {first.policy}")
    print_table(f"By utility, on {sample_in_words(result)}{', ± 95%' * (not exact)}", header, rows)

    verdicts = (
        (row.policy, summary(row.worst_site or {}), late_share(row.worst_late))
        for row in _best(result, result.ranking["late"])
    )
    header_late = ("policy", "deadlines", "late in the worst class and site")
    print_table("By late packets", header_late, verdicts, 2)

    names = list(first.classes)
    for start in range(0, len(names), _CLASSES_A_TABLE):
        some = names[start : start + _CLASSES_A_TABLE]
        means = (
            (row.policy, *(_latency(row.classes[n], exact) for n in some)) for row in by_utility
        )
        print_table("Mean latency in seconds", ("policy", *some), means)
    if len(result.policies) > len(by_utility):
        say(f"These are the best of {len(result.policies)} policies. --json and --out give all.")
