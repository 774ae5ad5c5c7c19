"""What the exchanges cost, against the number of classes and of MAs."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from m2msched.figures.curves import Dot, draw_curves, shortened
from m2msched.figures.style import COLOURS, figure, log_scale
from m2msched.storage.files import PathLike

_Costs = Sequence[Mapping[str, Any]]

_NAMES = {"alpha": "α (case 1)", "gamma": "γ (case 2)", "relays": "price (relays)"}
_AXES = {
    "classes": "classes, with {aggregators} aggregators",
    "aggregators": "aggregators, with {classes} classes",
}


def _name(exchange: str) -> str:
    return _NAMES.get(exchange) or shortened(exchange, 24)


def _draw_series(axes: Axes, costs: _Costs, key: str) -> None:
    against = costs[0]["against"]
    curves = {
        _name(exchange): [
            Dot(cost[against], cost[key]) for cost in costs if cost["exchange"] == exchange
        ]
        for exchange in dict.fromkeys(cost["exchange"] for cost in costs)
    }
    draw_curves(axes, curves)
    if key == "round_values":
        formula = [(cost[against], cost["formula_values"]) for cost in costs]
        axes.plot(*zip(*formula, strict=True), "k.", markersize=3, label="formula")
    if against == "aggregators":
        log_scale(axes.xaxis)
    sizes = sorted({cost[against] for cost in costs})
    axes.set_xticks(sizes[:: len(sizes) // 9 + 1])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(_AXES[against].format_map(costs[0]))
    if any(cost[key] for cost in costs):
        log_scale(axes.yaxis)


def _draw_bars(axes: Axes, costs: _Costs, key: str) -> None:
    heights = [cost[key] or 0 for cost in costs]
    bars = axes.bar(
        [_name(cost["exchange"]).replace(" (", "\n(") for cost in costs], heights, color=COLOURS
    )
    axes.bar_label(
        bars,
        [
            "none" if cost[key] is None else f"{cost[key]:,.{3 if cost[key] < 100 else 9}g}"
            for cost in costs
        ],
        fontsize="small",
    )
    axes.tick_params(axis="x", labelsize="small", labelrotation=90 * (len(costs) > 4))
    axes.grid(axis="x", visible=False)


def draw_overhead(path: PathLike, record: Mapping[str, Any]) -> None:
    """Draw the record of `overhead`: a row of panels for each series."""
    options, costs = record["options"], record["costs"]
    panels = {
        "round_values": "values a round",
        "round_bytes": "bytes a round",
        "gap_bytes": f"bytes to a gap of {options['gap']:g}",
        "server_bytes": "bytes that the server hears",
        "run_seconds": "emulated time to converge (s)",
    }
    series = list(dict.fromkeys(cost["against"] for cost in costs))
    with figure(path, (14.0, 0.7 + 2.8 * len(series))) as drawing:
        grid = drawing.subplots(len(series), len(panels), squeeze=False)
        for against, row in zip(series, grid, strict=True):
            own = [cost for cost in costs if cost["against"] == against]
            for axes, (key, label) in zip(row, panels.items(), strict=True):
                (_draw_bars if against == "scenario" else _draw_series)(axes, own, key)
                axes.set_ylabel(label)
                if key != "run_seconds":
                    axes.yaxis.set_major_formatter(EngFormatter())
        where = f" on {shortened(record['scenario']['name'])}" if record["scenario"] else ""
        drawing.suptitle(
            f"Metered cost of each exchange{where}, at a delay of {options['delay']:g} s"
        )
        if not record["scenario"]:
            handles = grid[0, 0].get_legend_handles_labels()
            drawing.legend(*handles, loc="outside lower center", ncols=7)
