"""Backlog and delay through one period of timed traffic, or through a storm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from m2msched.figures.curves import shortened
from m2msched.figures.limits import limit_in_legend
from m2msched.figures.style import figure, log_scale, look
from m2msched.storage.files import PathLike

_MOST_CLASSES = 10


def draw_backlog(path: PathLike, series: Mapping[str, Any], deadlines: Mapping[str, float]) -> None:
    """Draw the `series` of a simulation's record."""
    time = np.array(series["time"], float)
    with figure(path, (8.0, 5.6)) as drawing:
        backlog, delay = drawing.subplots(2, sharex=True)
        _backlog(backlog, time, series)
        for index, name in enumerate(list(deadlines)[:_MOST_CLASSES]):
            latency, (colour, marker) = np.array(series["latency"][name], float), look(index)
            if not np.isfinite(latency).any():
                continue
            label = f"\N{ZERO WIDTH SPACE}{shortened(name, 24)}"
            delay.plot(time, latency, color=colour, marker=marker, markersize=2.5, label=label)
            delay.axhline(deadlines[name], color=colour, linestyle="--", linewidth=1, marker="")
        limit_in_legend(delay, "deadline")
        log_scale(delay.yaxis)
        start = "the storm began" if series["kind"] == "storm" else "the period began"
        delay.set(xlabel=f"seconds since {start}", ylabel="average delay (s)")
        for axes in (backlog, delay):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _backlog(axes: Axes, time: Any, series: Mapping[str, Any]) -> None:
    lines = [("server", "at the server", ":")]
    if series["worst_link"] is not None:
        worst = f"on the link of {shortened(series['worst_link'], 20)}"
        lines[:0] = ("links", "on all links", "-"), ("worst_link", worst, "--")
    for key, label, dashes in lines:
        axes.plot(time, series["backlog"][key], dashes, color="0.15", marker="", label=label)
    axes.set_ylabel("backlog")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter("B"))
