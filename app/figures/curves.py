"""Named curves on one pair of axes, with their intervals."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from m2msched.figures.style import figure, legend_label, log_scale, look
from m2msched.storage.files import PathLike

_DASHES = ("-", "--", "-.", ":")
_MOST_MARKERS = 50


class Dot(NamedTuple):
    """A point of a curve, which breaks where `y` is None. `error` is a half-width."""

    x: float
    y: float | None
    error: float | None = None


Curves: TypeAlias = Mapping[str, Sequence[Dot]]
"""Curves by the names that the legend gives them."""


def draw_curves(axes: Axes, curves: Curves, dashed: bool = True) -> None:
    """Draw curves with hollow markers and unlike dashes, so that none hides another."""
    for index, (name, dots) in enumerate(curves.items()):
        x, y, error = np.array(dots, float).reshape(-1, 3).T
        colour, marker = look(index)
        axes.plot(
            x,
            y,
            label=legend_label(name),
            color=colour,
            linestyle=_DASHES[index % len(_DASHES)] if dashed else "-",
            linewidth=1.3,
            marker=marker if len(x) < _MOST_MARKERS else "",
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
    """Whether the y axis is logarithmic."""


def draw_chart(path: PathLike, chart: Chart) -> None:
    """Draw a chart. All its panels have the same curves, so one legend serves them."""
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
        handles, labels = axes.get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside right center", fontsize=9)
