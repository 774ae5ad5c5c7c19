"""Named curves on one pair of axes, with their intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from m2msched.figures.style import COLOURS, MARKERS
from m2msched.outputs.words import printable

_DASHES = ("-", "--", "-.", ":")


class Dot(NamedTuple):
    """A point of a curve, which breaks where `y` is None. `error` is a half-width."""

    x: float
    y: float | None
    error: float | None = None


Curves = Mapping[str, Sequence[Dot]]


def shortened(text: str, most: int = 40) -> str:
    """A user's name as a label."""
    return printable(text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}")


def draw_curves(axes: Axes, curves: Curves, among: Sequence[str] = ()) -> None:
    """A curve keeps the look of its place `among` the names of all the figure's curves.

    Markers are hollow and dashes differ, so that curves which coincide all stay in sight.
    """
    for name, dots in curves.items():
        index = list(among or curves).index(name)
        x, y, error = np.array(dots, float).reshape(-1, 3).T
        colour = COLOURS[index % len(COLOURS)]
        axes.plot(
            x,
            y,
            label=f"\N{ZERO WIDTH SPACE}{shortened(name)}",  # A legend drops a label like _x.
            color=colour,
            linestyle=_DASHES[index % len(_DASHES)],
            linewidth=1.3,
            marker=MARKERS[(index + index // len(MARKERS)) % len(MARKERS)] if len(x) < 50 else "",
            markersize=6,
            markerfacecolor="none",
        )
        axes.vlines(x, y - error, y + error, color=colour, linewidth=1)
