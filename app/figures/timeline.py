"""Utility, allocation and overhead over the blocks of a `track` result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from m2msched.core.arrays import Floats, Ints
from m2msched.figures.style import (
    COLOURS,
    figure,
    legend_beside,
    shortened,
)
from m2msched.storage.files import PathLike

_MOST_POINTS = 400
_MOST_BANDS = 8
_LOOKS = {
    "never": ("never plan anew", COLOURS[1], ":"),
    "on-change": ("when it matters", COLOURS[0], "-"),
    "afresh": ("in every block", COLOURS[6], "--"),
}


def draw_timeline(path: PathLike, record: Mapping[str, Any]) -> None:
    """Draw the record of `track`. A long run is drawn as means over groups of blocks."""
    blocks = record["blocks"]
    width = math.ceil(len(blocks) / _MOST_POINTS)
    edges = np.append(np.arange(0, len(blocks), width), len(blocks))
    has_spectrum = any(block["subcarriers"] for block in blocks)
    with figure(path, (9.0, 7.0)) as drawing:
        drawing.suptitle(f"Tracking: {shortened(record['scenario']['name'])}")
        panels = drawing.subplots(3 if has_spectrum else 2, sharex=True)
        utility = panels[0]
        overhead = panels[-1]
        for name, strategy in record["strategies"].items():
            label, colour, line = _LOOKS[name]
            style = {"label": label, "color": colour, "linestyle": line, "linewidth": 1.3}
            scores = _grouped(strategy["utility_by_block"], edges)
            utility.stairs(scores, edges, baseline=None, **style)
            sent = np.cumsum([0, *strategy["bytes_by_block"]])
            overhead.plot(edges, sent[edges], marker="", **style)

        outage = _grouped([block["outage"] for block in blocks], edges)
        if outage.any():
            utility.stairs(outage, edges, fill=True, color="0.87", label="outage", zorder=0)
        utility.set_ylabel("score")
        legend_beside(utility, fontsize="medium")

        if has_spectrum:
            _draw_subcarriers(panels[1], blocks, edges)

        overhead.set_ylabel("bytes sent so far")
        overhead.yaxis.set_major_formatter(EngFormatter("B"))
        overhead.set_xlabel("block" if width == 1 else f"block (means over {width})")
        overhead.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_beside(overhead, fontsize="medium")


def _grouped(values: Sequence[Any], edges: Ints) -> Floats:
    """The means of the blocks' values, which may be rows, between successive edges."""
    sums = np.add.reduceat(np.asarray(values, float), edges[:-1], axis=0)
    return np.asarray((sums.T / np.diff(edges)).T)


def _draw_subcarriers(axes: Axes, blocks: Sequence[Mapping[str, Any]], edges: Ints) -> None:
    """Stack the MAs' subcarriers as bands. In an outage they have none."""
    names = next(list(block["subcarriers"]) for block in blocks if block["subcarriers"])
    none = dict.fromkeys(names, 0)
    counts = _grouped([list((block["subcarriers"] or none).values()) for block in blocks], edges)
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
