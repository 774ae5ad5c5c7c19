"""Named curves on one pair of axes, with their intervals."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from m2msched.figures.style import figure, log_scale, look
from m2msched.storage.files import PathLike
from m2msched.text.formatting import printable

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


def draw_curves(axes: Axes, curves: Curves, dashed: bool = True) -> None:
    """Markers are hollow and dashes differ, so that curves which coincide all stay in sight."""
    for index, (name, dots) in enumerate(curves.items()):
        x, y, error = np.array(dots, float).reshape(-1, 3).T
        colour, marker = look(index)
        axes.plot(
            x,
            y,
            label=f"\N{ZERO WIDTH SPACE}{shortened(name)}",  # A legend drops a label like _x.
            color=colour,
            linestyle=_DASHES[index % len(_DASHES) * dashed],
            linewidth=1.3,
            marker=marker if len(x) < 50 else "",
            markersize=6 if index else 10,
            markerfacecolor="none",
        )
        axes.vlines(x, y - error, y + error, color=colour, linewidth=1)


class Chart(NamedTuple):
    """A whole figure of curves, in one or more panels by their titles."""

    title: str
    x: str
    y: str
    panels: Mapping[str, Curves]
    log: bool = False


def draw_chart(path: PathLike, chart: Chart) -> None:
    """All panels have the same curves, so one legend serves them."""
    columns = min(len(chart.panels), 2)
    rows = math.ceil(len(chart.panels) / columns)
    with figure(path, (7.2, 2.8 + 1.1 * rows)) as drawing:
        drawing.suptitle(chart.title)
        for place, (title, curves) in enumerate(chart.panels.items(), 1):
            axes = drawing.add_subplot(rows, columns, place, xlabel=chart.x, ylabel=chart.y)
            axes.set_title(title, fontsize="medium")
            draw_curves(axes, curves)
            xs, ys, _ = zip(*chain.from_iterable(curves.values()), strict=True)
            for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
                if all(isinstance(value, int) for value in values):
                    axis.set_major_locator(MaxNLocator(integer=True))
            if chart.log:
                log_scale(axes.yaxis)
        drawing.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize=9)
