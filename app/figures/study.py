"""A study's two figures: the gap against what was spent, and the cost of a gap against the case.

Each has a row of three panels for each case, and a method has the same look in all. A line is the
median over the seeds, and its band their 10th to 90th percentile. What is infinite, as for a run
that failed or never reached the gap, is drawn at the top of its panel and never left out.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from m2msched.core.arrays import Floats
from m2msched.figures.bands import Band, BandRow
from m2msched.figures.style import figure, legend_label, log_scale, look, shortened
from m2msched.storage.files import PathLike

_DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)), (0, (3, 3)))
_FLOOR = 1e-10
"""A smaller gap is drawn here, unless the study asks for one: a logarithmic axis has no zero."""
_MOST_MARKERS = 12
_MOST_TICKS = 8
_MOST_EVEN_ROUNDS = 150
_DPI = 200
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_AGAINST = {"loss": "chance of a loss", "delay": "mean delay (s)"}


def draw_gaps(path: PathLike | None, rows: Sequence[BandRow], gap: float, caption: str) -> Figure:
    """Draw the gap against rounds, bytes and seconds. `gap` is the study's own, and gets a line."""
    floor = min(_FLOOR, gap / 100)
    gaps = np.concatenate([_figures(row.panels["rounds"]) for row in rows])
    ceiling = 10 * max(gaps[np.isfinite(gaps)].max(initial=0.0), gap)
    looks = _looks(rows)
    with figure(path, _size(rows), dpi=_DPI) as drawing:
        grid = drawing.subplots(len(rows), 3, sharex="col", sharey=True, squeeze=False)
        for row, panels in zip(rows, grid, strict=True):
            for axes, (cost, bands) in zip(panels, row.panels.items(), strict=True):
                for name, band in bands.items():
                    clipped = _clipped(band, floor, ceiling)
                    _draw_gap(axes, clipped, looks[name], in_steps=cost != "rounds")
                axes.axhline(gap, color="0.35", linewidth=0.7, marker="", zorder=1)
                axes.set_xlabel(_label(row, cost))
                axes.tick_params(labelbottom=True)
            _title(panels[0], row.title)
            panels[0].set_ylabel("gap in log V")
        _gap_axis(grid[0, 0].yaxis, floor, ceiling, has_none=not np.isfinite(gaps).all())
        _rounds_axis(grid[0, 0])
        _cost_axis(grid[0, 1].xaxis, "bytes")
        _cost_axis(grid[0, 2].xaxis, "seconds")
        _legend(drawing, looks, caption)
    return drawing


def draw_costs(path: PathLike | None, rows: Sequence[BandRow], caption: str) -> Figure:
    """Draw the rounds, bytes and seconds that the gap took, against each option that was varied."""
    looks = _looks(rows)
    with figure(path, _size(rows), dpi=_DPI) as drawing:
        grid = drawing.subplots(len(rows), 3, squeeze=False)
        for row, panels in zip(rows, grid, strict=True):
            for axes, (cost, bands) in zip(panels, row.panels.items(), strict=True):
                _draw_cost_panel(axes, bands, looks, cost)
                _case_axis(axes, row.against, np.concatenate([band.x for band in bands.values()]))
                axes.set_ylabel(_label(row, cost))
            _title(panels[0], row.title)
        _legend(drawing, looks, caption)
    return drawing


def _label(row: BandRow, cost: str) -> str:
    if cost == "bytes":
        return "IP bytes" if row.on_a_wire else "bytes of frames"
    return "emulated seconds" if cost == "seconds" else cost


def _size(rows: Sequence[BandRow]) -> tuple[float, float]:
    """Return inches at which the text is of a paper's size once the figure spans its page."""
    return 9.6, 0.9 + 2.6 * len(rows)


def _figures(bands: Mapping[str, Band]) -> Floats:
    """Return every value that a panel has to show."""
    return np.concatenate([values for band in bands.values() for values in band[1:]])


def _looks(rows: Sequence[BandRow]) -> dict[str, dict[str, Any]]:
    """Give each method its line's style. Unlike dashes and hollow markers let equal curves show."""
    names = dict.fromkeys(name for row in rows for name in row.panels["rounds"])
    looks = {}
    for index, name in enumerate(names):
        colour, marker = look(index)
        looks[name] = {
            "color": colour,
            "marker": marker,
            "linestyle": _DASHES[index % len(_DASHES)],
            "linewidth": 1.5,
            "markersize": 5.5 if index else 8.5,
            "markerfacecolor": "none",
        }
    return looks


def _clipped(band: Band, lowest: float, highest: float) -> Band:
    return Band(band.x, *(np.clip(values, lowest, highest) for values in band[1:]))


def _draw_gap(axes: Axes, band: Band, style: dict[str, Any], in_steps: bool) -> None:
    """Draw one method's gap. Against bytes and seconds it falls in steps, as each round ends."""
    if in_steps:
        band = Band(*(values[band.x > 0] for values in band))
    if not len(band.x):
        return
    # Markers go where the median changes, and at its end.
    changes = np.flatnonzero(np.diff(band.median, prepend=np.inf))
    marked = [*changes[:: len(changes) // _MOST_MARKERS + 1].tolist(), len(band.x) - 1]
    drawstyle = "steps-post" if in_steps else "default"
    axes.plot(band.x, band.median, drawstyle=drawstyle, markevery=marked, **style)
    _shade(axes, band, style["color"], in_steps)


def _shade(axes: Axes, band: Band, colour: str, in_steps: bool = False) -> None:
    shading: dict[str, Any] = {"color": colour, "alpha": 0.15, "linewidth": 0}
    axes.fill_between(band.x, band.low, band.high, step="post" if in_steps else None, **shading)


def _draw_cost_panel(
    axes: Axes, bands: Mapping[str, Band], looks: Mapping[str, dict[str, Any]], cost: str
) -> None:
    """Draw one cost of every method. What never reached the gap lies on a line above the rest."""
    figures = _figures(bands)
    finite = figures[np.isfinite(figures)]
    is_logarithmic = cost != "rounds" and len(finite) > 0 and finite.min() > 0
    most = finite.max(initial=0.0) or 1.0
    never = most * (most / finite.min() * 3) ** 0.15 if is_logarithmic else 1.2 * most
    for name, band in bands.items():
        # No line leads up to `never`: its slope would be read as a cost that levels off.
        is_never = np.isinf(band.median)
        axes.plot(band.x, np.where(is_never, np.nan, band.median), **looks[name])
        alone: dict[str, Any] = looks[name] | {"linestyle": ""}
        axes.plot(band.x[is_never], np.full(is_never.sum(), never), **alone)
        shaded = _clipped(band, 0.0, never)._replace(low=np.where(is_never, np.nan, band.low))
        _shade(axes, shaded, looks[name]["color"])

    if is_logarithmic:
        _cost_axis(axes.yaxis, cost)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=cost != "seconds"))
        axes.set_ylim(bottom=0)
    if len(finite) < len(figures):
        axes.axhline(never, color="0.35", linewidth=0.7, marker="", zorder=1)
        _label_level(axes.yaxis, never, "never", ticks_up_to=most)


def _label_level(axis: Axis, level: float, label: str, ticks_up_to: float) -> None:
    """Give an axis a last tick that is a word, since what lies there is not on its scale."""
    lowest, _ = axis.get_view_interval()
    ticks = [tick for tick in axis.get_majorticklocs() if lowest <= tick <= ticks_up_to]
    labels = axis.get_major_formatter().format_ticks(ticks)
    axis.set_ticks([*ticks, level], labels=[*labels, label])
    axis.set_minor_locator(NullLocator())


def _gap_axis(axis: Axis, floor: float, ceiling: float, has_none: bool) -> None:
    """Label the gap in powers of ten. The lowest stands for all that are smaller too."""
    log_scale(axis)
    lowest = int(np.ceil(np.log10(floor) - 1e-9))
    powers = np.arange(lowest, np.log10(ceiling / 3), 2).astype(int).tolist()
    labels = [f"10{str(power).translate(_SUPERSCRIPTS)}" for power in powers]
    if np.isclose(10.0**lowest, floor, atol=0):
        labels[0] = f"≤{labels[0]}"
    axis.set_ticks([10.0**power for power in powers], labels=labels)
    axis.set_minor_locator(NullLocator())
    axis.axes.set_ylim(floor / 3, ceiling * (2 if has_none else 0.5))
    if has_none:
        _label_level(axis, ceiling, "no plan", ticks_up_to=ceiling / 3)


def _rounds_axis(axes: Axes) -> None:
    """Count rounds evenly, unless there are so many that the first few could not be told apart."""
    if axes.get_xlim()[1] > _MOST_EVEN_ROUNDS:
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(left=-0.2)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))


def _cost_axis(axis: Axis, cost: str) -> None:
    """Show bytes or seconds by ratio, with enough labels for a short range too."""
    lowest, highest = axis.get_data_interval()
    if not 0 < lowest <= highest < np.inf:
        return
    log_scale(axis)
    lowest, highest = axis.get_view_interval()
    if highest < 4 * lowest:
        axis.set_major_locator(MaxNLocator(nbins=4))
    elif highest < 300 * lowest:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 30 * lowest else (1, 3)))
    axis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    if cost == "bytes":
        axis.set_major_formatter(EngFormatter(sep=""))


def _case_axis(axes: Axes, against: str, values: Floats) -> None:
    """Put the ticks at the values that were tried."""
    tried = np.unique(values)
    if against == "aggregators" and tried[0] > 0:
        log_scale(axes.xaxis)
    ticks = tried[:: len(tried) // (_MOST_TICKS + 1) + 1]
    axes.set_xticks(ticks, labels=[f"{tick:,.12g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(_AGAINST.get(against, against))


def _title(axes: Axes, text: str) -> None:
    """Head a row of panels. The title may reach over the others, so it takes no width."""
    axes.set_title(shortened(text, 110), loc="left", fontsize="medium")


def _legend(drawing: Figure, looks: Mapping[str, dict[str, Any]], caption: str) -> None:
    """Put one legend above all the panels, and below them what the lines and bands are."""
    labels = [legend_label(name, 60) for name in looks]
    handles = [Line2D([], [], **style) for style in looks.values()]
    columns = max(1, min(len(labels), 120 // (max(map(len, labels)) + 9)))
    drawing.legend(handles, labels, loc="outside upper center", ncols=columns, handlelength=3)
    drawing.supxlabel(caption, fontsize="small", color="0.35")
    legend_rows = -(-len(labels) // columns)
    drawing.set_figheight(drawing.get_figheight() + 0.22 * (legend_rows - 1))
