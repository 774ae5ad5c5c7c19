"""The options and the wording of the commands that simulate packets."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from m2msched.core.errors import InputError

POLICIES = "optimal, fcfs, wrr, drr, wfs, max-weight or priority:CLASS"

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


def packets_option(
    help: str = "How many packets to count, after a warm-up.", default: str = "1,000,000"
) -> Any:
    """`--packets`, which is large enough that people write it as 1e6 or 1,000,000."""
    return typer.Option("--packets", metavar="N", parser=_count, help=help, show_default=default)


def _count(given: object) -> int:
    text = str(given).strip()
    if re.fullmatch(r"\d{1,3}(,\d{3})+", text):
        text = text.replace(",", "")
    with suppress(ValueError):
        if (value := float(text)).is_integer():
            return int(value)
    raise typer.BadParameter(f"{text!r} will not do. Give a whole number, such as 50000 or 1e6.")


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
