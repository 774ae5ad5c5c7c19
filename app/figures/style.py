"""One look for every figure, readable in grey and with any colour vision."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter

from m2msched.outputs.files import PathLike, replacing

# Okabe and Ito's palette, less its yellow, then two of Paul Tol's. Each colour has its own marker.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#777777"),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*")

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS, marker=MARKERS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "savefig.dpi": 120,
    # Users name their own classes and nodes, so a $ in a label is only a dollar sign.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


@contextmanager
def figure(path: PathLike, size: tuple[float, float] = (7.0, 4.2)) -> Iterator[Figure]:
    """Draw a figure of `size` inches, then save it in the format that the path's suffix names."""
    with mpl.rc_context(STYLE):
        drawing = Figure(figsize=size, layout="constrained")
        yield drawing
        with replacing(path) as file:
            drawing.savefig(file, format=Path(path).suffix[1:])


def log_scale(axis: Axis) -> None:
    """Make an axis logarithmic. Matplotlib's own labels for one need mathtext, which is off."""
    axis.axes.set(**{"xscale" if isinstance(axis, XAxis) else "yscale": "log"})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
