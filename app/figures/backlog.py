"""Backlog and delay through one period of timed traffic, or through a storm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from m2msched.core.arrays import Floats
from m2msched.figures.style import (
    figure,
    legend_beside,
    legend_label,
    limit_in_legend,
    log_scale,
    look,
    shortened,
)
from m2msched.storage.files import PathLike

_MOST_CLASSES = 10


def draw_backlog(path: PathLike, series: Mapping[str, Any], deadlines: Mapping[str, float]) -> None:
    """Draw the `series` of a simulation's record."""
    time = np.array(series["time"], float)
    with figure(path, (8.0, 5.6)) as drawing:
        backlog, delay = drawing.subplots(2, sharex=True)
        _draw_bytes(backlog, time, series)
        _draw_delays(delay, time, series, deadlines)
        legend_beside(backlog)
        legend_beside(delay)


def _draw_bytes(axes: Axes, time: Floats, series: Mapping[str, Any]) -> None:
    """The bytes that wait on all links, on the worst of them, and at the server."""

    def draw(key: str, label: str, dashes: str) -> None:
        axes.plot(time, series["backlog"][key], dashes, color="0.15", marker="", label=label)

    if series["worst_link"] is not None:
        draw("links", "on all links", "-")
        draw("worst_link", f"on the link of {shortened(series['worst_link'], 20)}", "--")
    draw("server", "at the server", ":")
    axes.set_ylabel("backlog")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter("B"))


def _draw_delays(
    axes: Axes, time: Floats, series: Mapping[str, Any], deadlines: Mapping[str, float]
) -> None:
    """Each class's delay, and its deadline in the same colour."""
    for index, name in enumerate(list(deadlines)[:_MOST_CLASSES]):
        latency = np.array(series["latency"][name], float)
        if not np.isfinite(latency).any():
            continue
        colour, marker = look(index)
        label = legend_label(name, 24)
        axes.plot(time, latency, color=colour, marker=marker, markersize=2.5, label=label)
        axes.axhline(deadlines[name], color=colour, linestyle="--", linewidth=1, marker="")
    limit_in_legend(axes, "deadline")
    log_scale(axes.yaxis)
    start = "the storm began" if series["kind"] == "storm" else "the period began"
    axes.set(xlabel=f"seconds since {start}", ylabel="average delay (s)")
