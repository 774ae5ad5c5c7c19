"""What the exchanges cost, against the number of classes and of MAs."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from m2msched.figures.curves import Dot, draw_curves
from m2msched.figures.style import (
    COLOURS,
    figure,
    log_scale,
    shortened,
)
from m2msched.storage.files import PathLike

_Costs = Sequence[Mapping[str, Any]]

_MOST_TICKS = 9
_NAMES = {"alpha": "α (case 1)", "gamma": "γ (case 2)", "relays": "price (relays)"}
_AXES = {
    "classes": "classes, with {aggregators} aggregators",
    "aggregators": "aggregators, with {classes} classes",
}


def _name(exchange: str) -> str:
    return _NAMES.get(exchange) or shortened(exchange, 24)


def _draw_series(axes: Axes, costs: _Costs, key: str) -> None:
    """One curve for each exchange, against the number of classes or of MAs."""
    against = costs[0]["against"]
    curves: dict[str, list[Dot]] = {}
    for cost in costs:
        curves.setdefault(_name(cost["exchange"]), []).append(Dot(cost[against], cost[key]))
    draw_curves(axes, curves)
    if key == "round_values":
        x = [cost[against] for cost in costs]
        y = [cost["formula_values"] for cost in costs]
        axes.plot(x, y, "k.", markersize=3, label="formula")
    if against == "aggregators":
        log_scale(axes.xaxis)
    sizes = sorted({cost[against] for cost in costs})
    axes.set_xticks(sizes[:: len(sizes) // _MOST_TICKS + 1])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(_AXES[against].format_map(costs[0]))
    if any(cost[key] for cost in costs):
        log_scale(axes.yaxis)


def _bar_label(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.3g}" if value < 100 else f"{value:,.9g}"


def _draw_bars(axes: Axes, costs: _Costs, key: str) -> None:
    """One bar for each exchange, on the user's own scenario."""
    names = [_name(cost["exchange"]).replace(" (", "\n(") for cost in costs]
    bars = axes.bar(names, [cost[key] or 0 for cost in costs], color=COLOURS)
    axes.bar_label(bars, [_bar_label(cost[key]) for cost in costs], fontsize="small")
    axes.tick_params(axis="x", labelsize="small", labelrotation=90 if len(costs) > 4 else 0)
    axes.grid(axis="x", visible=False)


def draw_overhead(path: PathLike, record: Mapping[str, Any]) -> None:
    """Draw the record of `overhead`: a row of panels for each series."""
    options = record["options"]
    costs = record["costs"]
    wire = options["wire"]
    to_gap, noun = ("gap_bytes", "bytes") if wire == "ideal" else ("gap_wire_bytes", "IP bytes")
    panels = {
        "round_values": "values a round",
        "round_bytes": "bytes a round",
        to_gap: f"{noun} to a gap of {options['gap']:g}",
        "server_bytes": "bytes that the server hears",
        "run_seconds": "emulated time to converge (s)",
    }
    series = list(dict.fromkeys(cost["against"] for cost in costs))
    with figure(path, (14.0, 0.7 + 2.8 * len(series))) as drawing:
        grid = drawing.subplots(len(series), len(panels), squeeze=False)
        for against, row in zip(series, grid, strict=True):
            own = [cost for cost in costs if cost["against"] == against]
            for axes, (key, label) in zip(row, panels.items(), strict=True):
                if against == "scenario":
                    _draw_bars(axes, own, key)
                else:
                    _draw_series(axes, own, key)
                axes.set_ylabel(label)
                if key != "run_seconds":
                    axes.yaxis.set_major_formatter(EngFormatter())
        where = f" on {shortened(record['scenario']['name'])}" if record["scenario"] else ""
        where += "" if wire == "ideal" else f" over {wire}"
        drawing.suptitle(
            f"Metered cost of each exchange{where}, at a delay of {options['delay']:g} s"
        )
        if not record["scenario"]:
            handles, labels = grid[0, 0].get_legend_handles_labels()
            drawing.legend(handles, labels, loc="outside lower center", ncols=7)
