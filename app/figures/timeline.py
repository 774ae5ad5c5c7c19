"""Utility, allocation and overhead over the blocks of a `track` result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from m2msched.core.arrays import Floats
from m2msched.figures.curves import shortened
from m2msched.figures.style import COLOURS, figure
from m2msched.storage.files import PathLike

_MOST_POINTS, _MOST_BANDS = 400, 8
_LOOKS = {
    "never": ("never plan anew", COLOURS[1], ":"),
    "on-change": ("when it matters", COLOURS[0], "-"),
    "afresh": ("in every block", COLOURS[6], "--"),
}


def draw_timeline(path: PathLike, record: Mapping[str, Any]) -> None:
    """Long runs are drawn as means over groups of blocks."""
    with figure(path, (9.0, 7.0)) as drawing:
        _plot(drawing, record)


def _plot(drawing: Figure, record: Mapping[str, Any]) -> None:
    blocks = record["blocks"]
    width = -(-len(blocks) // _MOST_POINTS)
    edges = np.append(np.arange(0, len(blocks), width), len(blocks))
    has_spectrum = any(block["subcarriers"] for block in blocks)
    utility, *middle, overhead = drawing.subplots(2 + has_spectrum, sharex=True)
    drawing.suptitle(f"Tracking: {shortened(record['scenario']['name'])}")

    def grouped(values: Any) -> Floats:
        sums = np.add.reduceat(np.asarray(values, float), edges[:-1], axis=0)
        return np.asarray((sums.T / np.diff(edges)).T)

    for name, strategy in record["strategies"].items():
        label, colour, line = _LOOKS[name]
        style = {"label": label, "color": colour, "linestyle": line, "linewidth": 1.3}
        utility.stairs(grouped(strategy["utility_by_block"]), edges, baseline=None, **style)
        sent = np.cumsum([0, *strategy["bytes_by_block"]])
        overhead.plot(edges, sent[edges], marker="", **style)
    if (outage := grouped([block["outage"] for block in blocks])).any():
        utility.stairs(outage, edges, fill=True, color="0.87", label="outage", zorder=0)
    utility.set_ylabel("score")
    overhead.set_ylabel("bytes sent so far")
    overhead.yaxis.set_major_formatter(EngFormatter("B"))
    overhead.set_xlabel("block" if width == 1 else f"block (means over {width})")
    overhead.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in middle:
        names = next(list(block["subcarriers"]) for block in blocks if block["subcarriers"])
        none = dict.fromkeys(names, 0)
        counts = grouped([list((block["subcarriers"] or none).values()) for block in blocks])
        _stack(axes, names, counts, edges)
    for axes in (utility, overhead):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _stack(axes: Axes, names: list[str], counts: Floats, edges: Any) -> None:
    if len(names) > _MOST_BANDS:
        shown = _MOST_BANDS - 1
        counts = np.column_stack([counts[:, :shown], counts[:, shown:].sum(axis=1)])
        names = [*names[:shown], f"{len(names) - shown:,} more"]
    tops = np.cumsum(counts, axis=1)
    bands = [
        axes.stairs(top, edges, baseline=top - own, fill=True, color=colour)
        for top, own, colour in zip(tops.T, counts.T, COLOURS, strict=False)
    ]
    labels = [shortened(name, 24) for name in names]
    axes.legend(bands[::-1], labels[::-1], loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_ylabel("subcarriers")
