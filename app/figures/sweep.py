"""A sweep: each curve's score, and one curve's delays and late shares, against the swept value."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from m2msched.figures.curves import Dot, draw_curves, shortened
from m2msched.figures.limits import allowed_at, late_at, late_axis, limit_in_legend
from m2msched.figures.style import figure, log_scale, look
from m2msched.storage.files import PathLike

_MOST_CLASSES = 12

_Site = Mapping[str, Any]
_Figure = Callable[[_Site], float | None]


def draw_sweep(path: PathLike, record: Mapping[str, Any], leading: str) -> None:
    """Draw the record of `sweep`, with each class at its worst site under the `leading` curve."""
    points = record["points"]
    curves = defaultdict(list)
    for point in points:
        error = point["log_utility_ci95"] and point["log_utility_ci95"] * point["utility"]
        curves[point["curve"]].append(Dot(point["value"], point["utility"], error))
    sites = {
        name: [
            (p["value"], (p["worst_site"] or {}).get(name)) for p in points if p["curve"] == leading
        ]
        for name in record["scenario"]["classes"]["name"][:_MOST_CLASSES]
    }
    known = any(site and site["late"] is not None for own in sites.values() for _, site in own)
    with figure(path, (8.0, max(6.0 + 2.2 * known, 0.7 * len(curves)))) as drawing:
        drawing.suptitle(f"Sweep: {shortened(record['scenario']['name'])}")
        score, delay, *late = drawing.subplots(2 + known, sharex=True)
        draw_curves(score, curves)
        score.ticklabel_format(axis="y", useOffset=False)
        _finish(score, record, "score")
        delay.set_title(f"Each class at its worst site, under {shortened(leading)}", size="medium")
        if _by_class(delay, sites, lambda site: site["mean"], lambda site: site["deadline"]):
            log_scale(delay.yaxis)
            limit_in_legend(delay, "deadline")
        _finish(delay, record, "average delay (s)")
        for axes in late:
            if _by_class(axes, sites, late_at, allowed_at):
                limit_in_legend(axes, "allowed")
            late_axis(axes.yaxis)
            _finish(axes, record, "late packets")
        unit = f" ({shortened(record['unit'])})" if record["unit"] else ""
        [delay, *late][-1].set_xlabel(shortened(record["parameter"], 50) + unit)


def _by_class(
    axes: Axes,
    sites: Mapping[str, Sequence[tuple[float, _Site | None]]],
    value: _Figure,
    limit: _Figure,
) -> bool:
    """Each class's curve, and its limit in the same colour. Says whether any limit was drawn."""

    def dots(read: _Figure) -> dict[str, list[Dot]]:
        return {
            name: [Dot(x, read(site) if site else None) for x, site in own]
            for name, own in sites.items()
        }

    draw_curves(axes, dots(value), dashed=False)
    limits = [[dot for dot in own if dot.y] for own in dots(limit).values()]
    for index, own in enumerate(limits):
        x, y = [dot.x for dot in own], [dot.y or 0 for dot in own]
        axes.plot(x, y, "--", color=look(index)[0], linewidth=1, marker="_" * (len(own) == 1))
    return any(limits)


def _finish(axes: Axes, record: Mapping[str, Any], label: str) -> None:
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
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
