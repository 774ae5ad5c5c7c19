"""The options and the wording that `simulate` and `compare` share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from m2msched.core.errors import InputError

POLICIES = "optimal, fcfs, wrr, drr, wfs, max-weight or priority:CLASS"
PACKETS_HELP = "How many packets to count, after a warm-up."

Weights = Annotated[
    str | None,
    typer.Option(
        "--weights",
        metavar="W,W,…",
        help="For wrr, drr and wfs: one for each class, in the scenario's order.",
    ),
]
Schedule = Annotated[
    Path | None,
    typer.Option(
        "--schedule",
        metavar="DIR",
        help="Take the schedules and subcarriers from a result of run or solve.",
    ),
]


def parse_weights(text: str | None) -> list[float] | None:
    """The numbers of `--weights`."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--weights: {text!r} is not a list of numbers, such as 4,2,1.") from None


def with_interval(value: float, half_width: float | None) -> str:
    """`-1.2345 ± 0.0021`: both to the half-width's second digit."""
    if not half_width or half_width < 1e-8:
        return f"{value:.5g}" + ("" if half_width is None else f" ± {half_width:.2g}")
    decimals = max(1 - math.floor(math.log10(half_width)), 0)
    return f"{value:.{decimals}f} ± {half_width:.{decimals}f}"
