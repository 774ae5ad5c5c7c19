"""The options and the wording of the commands that simulate packets."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from m2msched.cli.trace_options import TRACE_HELP
from m2msched.core.errors import InputError
from m2msched.text.formatting import counted

if TYPE_CHECKING:
    from m2msched.simulation.results import Comparison, Simulation

POLICIES = (
    "optimal, accumulating, edf, fcfs, wrr, drr, wfs, max-weight, priority:CLASS, "
    "order:CLASS,CLASS,… or your own FILE.py:NAME"
)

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
        help="Take the schedules and subcarriers from a result of run, solve or size.",
    ),
]
Storm = Annotated[
    str | None,
    typer.Option("--storm", metavar="NAME", help="Judge the packets born in this storm."),
]
Trace = Annotated[Path | None, typer.Option("--trace", metavar="FILE", help=TRACE_HELP)]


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


def sample_in_words(result: "Simulation | Comparison") -> str:
    """`1,000 packets in 20 storms`."""
    packets = counted(result.packets, "packet")
    if result.trace:
        return f"the trace's {packets}"
    if not result.repetitions:
        return packets
    return f"{packets} in {counted(result.repetitions, 'storm' if result.storm else 'period')}"


def with_interval(value: float, half_width: float | None) -> str:
    """`-1.2345 ± 0.0021`: both to the half-width's second digit."""
    if not half_width or half_width < 1e-8:
        return f"{value:.5g}" + ("" if half_width is None else f" ± {half_width:.2g}")
    decimals = max(1 - math.floor(math.log10(half_width)), 0)
    return f"{value:.{decimals}f} ± {half_width:.{decimals}f}"
