"""`m2msched compare`."""

from typing import Annotated

import typer

import m2msched
from m2msched.cli.options import Json, Out, ScenarioArgument, Seed
from m2msched.cli.packets import (
    POLICIES,
    Schedule,
    Weights,
    packets_option,
    parse_weights,
    with_interval,
)
from m2msched.cli.terminal import note, print_json, print_table, progress

_CLASSES_A_TABLE = 4


def compare(
    scenario: ScenarioArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{POLICIES}. Repeat for each.", show_default="all"),
    ] = None,
    packets: Annotated[int, packets_option()] = 1_000_000,
    seed: Seed = 0,
    weights: Weights = None,
    schedule: Schedule = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Simulate every policy on the same packets. With --out, also plot them."""
    with progress() as show:
        result = m2msched.compare(
            scenario,
            policies=policy or None,
            packets=packets,
            seed=seed,
            weights=parse_weights(weights),
            schedule=schedule,
            out=out,
            progress=show,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print(result)
    for text in result.notes:
        note(text)


def _latency(row: "m2msched.ClassLatency") -> str:
    if not row.mean:
        return "rare" if row.rare else "–"
    return f"{row.mean:#.4g} " + ("rare" if row.ci95 is None else f"±{row.ci95 / row.mean:.1%}")


def _print(result: "m2msched.Comparison") -> None:
    first = next(iter(result.policies.values()))
    ranking = sorted(result.policies.values(), key=lambda row: row.loss)
    rows = (
        (
            row.policy,
            f"{row.utility:.5g}",
            with_interval(row.log_utility, row.log_utility_ci95),
            "–" if row is first else with_interval(row.loss, row.loss_ci95),
        )
        for row in ranking
    )
    header = ("policy", "utility", "log utility", f"loss against {first.policy}")
    print_table(f"Policies on the same {result.packets:,} packets, ± 95%", header, rows)
    names = list(first.classes)
    for start in range(0, len(names), _CLASSES_A_TABLE):
        some = names[start : start + _CLASSES_A_TABLE]
        means = ((row.policy, *(_latency(row.classes[name]) for name in some)) for row in ranking)
        print_table("Mean latency in seconds", ("policy", *some), means)
