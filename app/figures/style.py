"""One look for every figure, readable in grey and with any colour vision."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, LogFormatter

from m2msched.storage.files import PathLike, replacing
from m2msched.text.notes import note

# Okabe and Ito's palette, less its yellow, then two of Paul Tol's. Each colour has its own marker.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#777777"),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*")

# Matplotlib's own font lacks most Asian scripts. These come with Linux, macOS or Windows.
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans Devanagari", "Noto Sans Thai", "Arial Unicode MS"),
    *("Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
)
_NO_LETTER = "Glyph .* missing from|Matplotlib currently does not support"

STYLE: dict[Any, Any] = {
    "font.family": ["sans-serif", *sorted({*_FALLBACK_FONTS} & {*fontManager.get_font_names()})],
    "axes.prop_cycle": cycler(color=COLOURS, marker=MARKERS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "savefig.dpi": 120,
    "svg.fonttype": "none",
    "svg.hashsalt": "m2msched",  # Else its ids are random.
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
        kind = Path(path).suffix[1:]
        with replacing(path) as file, _noting_lost_letters(in_pixels=kind != "svg"):
            drawing.savefig(file, format=kind)


@contextmanager
def _noting_lost_letters(in_pixels: bool) -> Iterator[None]:
    """One note in place of a warning for each letter. A browser sets an SVG's text itself."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_LETTER)
        yield
    others = [each.message for each in caught if not re.match(_NO_LETTER, str(each.message))]
    if in_pixels and len(others) < len(caught):
        note("No installed font has some letters of your names, so plots show boxes for them.")
    for message in others:
        warnings.warn(message, stacklevel=1)


class _PlainMinorLabels(LogFormatter):
    """Labels the ticks that Matplotlib would, but as 0.02 and not 2e-02."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def look(index: int) -> tuple[str, str]:
    """A series' colour and marker. Once the colours repeat, they come with other markers."""
    return COLOURS[index % len(COLOURS)], MARKERS[(index + index // len(MARKERS)) % len(MARKERS)]


def log_scale(axis: Axis) -> None:
    """Make an axis logarithmic. Matplotlib's own labels for one need mathtext, which is off."""
    axis.axes.set(**{"xscale" if isinstance(axis, XAxis) else "yscale": "log"})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(_PlainMinorLabels(minor_thresholds=(1, 0.4)))
