"""A sweep: each curve's score, and one curve's delays and late shares, against the swept value."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from matplotlib.axes import Axes

from m2msched.figures.curves import Dot, draw_curves
from m2msched.figures.style import (
    SiteReading,
    allowed_at,
    deadline_at,
    figure,
    late_at,
    late_axis,
    legend_beside,
    limit_in_legend,
    log_scale,
    look,
    mean_at,
    shortened,
)
from m2msched.results.verdicts import WorstSite
from m2msched.storage.files import PathLike

_MOST_CLASSES = 12

_SitesByValue: TypeAlias = Sequence[tuple[float, WorstSite | None]]
"""One class's worst site at each swept value. It is None where the network is infeasible."""


def draw_sweep(path: PathLike, record: Mapping[str, Any], leading: str) -> None:
    """Draw the record of `sweep`, with each class at its worst site under the `leading` curve."""
    points = record["points"]
    curves = defaultdict(list)
    for point in points:
        error = point["log_utility_ci95"] and point["log_utility_ci95"] * point["utility"]
        curves[point["curve"]].append(Dot(point["value"], point["utility"], error))
    judged = [point for point in points if point["curve"] == leading]
    sites = {
        name: [(point["value"], (point["worst_site"] or {}).get(name)) for point in judged]
        for name in record["scenario"]["classes"]["name"][:_MOST_CLASSES]
    }
    has_late = any(site and site["late"] is not None for own in sites.values() for _, site in own)
    height = max(8.2 if has_late else 6.0, 0.7 * len(curves))
    with figure(path, (8.0, height)) as drawing:
        drawing.suptitle(f"Sweep: {shortened(record['scenario']['name'])}")
        score, delay, *late = drawing.subplots(3 if has_late else 2, sharex=True)
        draw_curves(score, curves)
        score.ticklabel_format(axis="y", useOffset=False)
        _finish(score, record, "score")
        delay.set_title(f"Each class at its worst site, under {shortened(leading)}", size="medium")
        if _by_class(delay, sites, mean_at, deadline_at):
            log_scale(delay.yaxis)
            limit_in_legend(delay, "deadline")
        _finish(delay, record, "average delay (s)")
        for axes in late:
            if _by_class(axes, sites, late_at, allowed_at):
                limit_in_legend(axes, "allowed")
            late_axis(axes.yaxis)
            _finish(axes, record, "late packets")
        unit = f" ({shortened(record['unit'])})" if record["unit"] else ""
        lowest = late[0] if late else delay
        lowest.set_xlabel(shortened(record["parameter"], 50) + unit)


def _by_class(
    axes: Axes,
    sites: Mapping[str, _SitesByValue],
    value: SiteReading,
    limit: SiteReading,
) -> bool:
    """Each class's curve, and its limit in the same colour. Says whether any limit was drawn."""

    def dots(read: SiteReading) -> dict[str, list[Dot]]:
        return {
            name: [Dot(x, read(site) if site else None) for x, site in own]
            for name, own in sites.items()
        }

    draw_curves(axes, dots(value), dashed=False)
    limits = [[dot for dot in own if dot.y] for own in dots(limit).values()]
    for index, own in enumerate(limits):
        x = [dot.x for dot in own]
        y = [dot.y or 0 for dot in own]
        colour, _ = look(index)
        marker = "_" if len(own) == 1 else ""  # A line through one point would not show.
        axes.plot(x, y, "--", color=colour, linewidth=1, marker=marker)
    return any(limits)


def _finish(axes: Axes, record: Mapping[str, Any], label: str) -> None:
    """Give a panel its label, its legend, and a cross at each infeasible value."""
    infeasible = sorted({point["value"] for point in record["points"] if point["status"] != "ok"})
    if infeasible:
        # On the floor of the axes, whatever their scale.
        floor: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(
            infeasible, [0] * len(infeasible), "kx", markersize=7, label="infeasible", **floor
        )
    if record["options"]["log"]:
        log_scale(axes.xaxis)
    axes.set_ylabel(label)
    legend_beside(axes)
