"""`m2msched generate`."""

from contextlib import suppress
from typing import Annotated

import typer

import m2msched
from m2msched.cli.init import announce
from m2msched.cli.options import (
    FolderOption,
    Json,
    Seed,
    choice,
)
from m2msched.cli.terminal import (
    progress,
)
from m2msched.core.choices import PacketSizes
from m2msched.core.errors import InputError


def _count(given: str) -> int | str:
    """Read a count such as 1e6. What is no whole number is passed on, for `generate` to refuse."""
    from m2msched.text.units import COUNT

    with suppress(InputError):
        count = COUNT.parse(given.replace("_", ""))
        if count.is_integer():
            return int(count)
    return given


def generate(
    aggregators: Annotated[
        int, typer.Argument(metavar="AGGREGATORS", parser=_count, help="How many, as 50 or 1e6.")
    ],
    out: FolderOption,
    classes: Annotated[int, typer.Option(metavar="N", help="How many classes of packets.")] = 4,
    contested: Annotated[
        bool,
        typer.Option(
            "--contested/--slack", help="Put deadlines near the latencies on offer, or far off."
        ),
    ] = True,
    spare: Annotated[
        int | None,
        typer.Option(metavar="N", help="Share a spectrum with this many spare subcarriers."),
    ] = None,
    packet_sizes: Annotated[PacketSizes, choice("How sizes vary.", PacketSizes)] = "exponential",
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Write a seeded random network of any size."""
    from m2msched.scenarios.sources import SCENARIO_FILE

    with progress() as show:
        show("Drawing the network")
        m2msched.generate(
            aggregators,
            classes=classes,
            seed=seed,
            contested=contested,
            spare=spare,
            packet_sizes=packet_sizes,
            out=out,
        )
    announce("generate", out / SCENARIO_FILE, as_json=as_json)
