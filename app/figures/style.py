"""One look for every figure, readable in grey and with any colour vision.

Figures are drawn without pyplot, inside `figure`, so they need no display and leave a user's own
Matplotlib settings alone.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter

from m2msched.core.errors import InputError
from m2msched.results.verdicts import WorstSite
from m2msched.storage.files import PathLike, replacing
from m2msched.text.formatting import printable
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
_SCREEN_DPI = 120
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
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "svg.fonttype": "none",
    "svg.hashsalt": "m2msched",  # Else its ids are random.
    # Users name their own classes and nodes, so a $ in a label is only a dollar sign.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


class StyledFigure(Figure):
    """A figure that keeps our look whenever it is saved, and that a notebook shows as a picture."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(STYLE | {"savefig.dpi": "figure"}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=_SCREEN_DPI)
        return image.getvalue()


@contextmanager
def figure(
    path: PathLike | None, size: tuple[float, float] = (7.0, 4.2), dpi: int = _SCREEN_DPI
) -> Iterator[Figure]:
    """Draw a figure of `size` inches. Save it at any `path`, in the format of its suffix."""
    with mpl.rc_context(STYLE):
        drawing = StyledFigure(figsize=size, dpi=dpi, layout="constrained")
        kind = "png" if path is None else Path(path).suffix[1:].lower()
        if kind not in drawing.canvas.get_supported_filetypes():
            raise InputError(f"{Path(str(path)).name}: end a figure's name in .png, .pdf or .svg.")
        yield drawing
        if path is not None:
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
    repeats = index // len(COLOURS)
    return COLOURS[index % len(COLOURS)], MARKERS[(index + repeats) % len(MARKERS)]


def log_scale(axis: Axis) -> None:
    """Make an axis logarithmic. Matplotlib's own labels for one need mathtext, which is off."""
    axis.axes.set(**{"xscale" if isinstance(axis, XAxis) else "yscale": "log"})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(_PlainMinorLabels(minor_thresholds=(1, 0.4)))


def shortened(text: str, most: int = 40) -> str:
    """A user's name as a label of at most `most` letters. A long one loses its middle."""
    return printable(text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}")


def legend_label(name: str, most: int = 40) -> str:
    """A user's name for a legend, which would drop a label that starts with an underscore."""
    return f"\N{ZERO WIDTH SPACE}{shortened(name, most)}"


def legend_beside(axes: Axes, fontsize: str = "small") -> None:
    """Put a legend to the right of the axes, where it hides no curve."""
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=fontsize)


# Deadlines and late shares, which are drawn alike in every figure.

SiteReading: TypeAlias = Callable[[WorstSite], float | None]
"""Picks what is to be drawn of a class's worst site: one of the four functions below."""

_FEWEST_LATE = 1e-5
"""A smaller share, and none at all, is drawn here: a logarithmic axis has no zero."""


def mean_at(site: WorstSite) -> float | None:
    """A worst site's mean latency."""
    return site["mean"]


def deadline_at(site: WorstSite) -> float:
    """The limit that its mean is drawn against."""
    return site["deadline"]


def late_at(site: WorstSite) -> float | None:
    """Where a worst site's late share is drawn."""
    return None if site["late"] is None else max(float(site["late"]), _FEWEST_LATE)


def allowed_at(site: WorstSite) -> float | None:
    """Where the limit of its late share is drawn, if it has one."""
    return None if site["on_time"] is None else max(1 - float(site["on_time"]), _FEWEST_LATE)


def late_axis(axis: Axis) -> None:
    """Show shares as percentages, by ratio."""

    def label(share: float, _: int) -> str:
        is_floor = share < 1.01 * _FEWEST_LATE
        return f"≤{100 * share:g}%" if is_floor else f"{100 * share:g}%"

    log_scale(axis)
    axis.axes.set(**{"xlim" if isinstance(axis, XAxis) else "ylim": (_FEWEST_LATE / 2, 1.5)})
    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())


def limit_in_legend(axes: Axes, name: str) -> None:
    """One entry for the dashed lines, which have their classes' colours."""
    axes.plot([], [], "--", color="0.4", linewidth=1, marker="", label=name)
