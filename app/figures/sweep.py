"""A sweep: each curve's utility, and the first curve's latencies, against the swept value."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from m2msched.figures.curves import Dot, draw_curves, shortened
from m2msched.figures.style import figure, log_scale
from m2msched.storage.files import PathLike

_MOST_CLASSES = 12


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
    unit = f" ({shortened(record['unit'])})" if record["unit"] else ""
    axes.set(xlabel=shortened(record["parameter"], 50) + unit, ylabel=label)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def draw_sweep(path: PathLike, record: Mapping[str, Any]) -> None:
    """Draw the record of `sweep`."""
    points = record["points"]
    curves = defaultdict(list)
    for point in points:
        error = point["log_utility_ci95"] and point["log_utility_ci95"] * point["utility"]
        curves[point["curve"]].append(Dot(point["value"], point["utility"], error))
    first = [point for point in points if point["curve"] == points[0]["curve"]]
    latencies = {
        name: [Dot(point["value"], point["classes"].get(name, {}).get("mean")) for point in first]
        for name in record["scenario"]["classes"]["name"][:_MOST_CLASSES]
    }
    with figure(path, (8.0, max(6.5, 0.45 * len(curves)))) as drawing:
        drawing.suptitle(f"Sweep: {shortened(record['scenario']['name'])}")
        utility, latency = drawing.subplots(2)
        draw_curves(utility, curves)
        utility.ticklabel_format(axis="y", useOffset=False)
        draw_curves(latency, latencies)
        if any(dot.y for dots in latencies.values() for dot in dots):
            log_scale(latency.yaxis)
        latency.sharex(utility)
        latency.set_title(f"Each class under {points[0]['curve']}", fontsize="medium")
        _finish(utility, record, "system utility V")
        _finish(latency, record, "mean latency (s)")
