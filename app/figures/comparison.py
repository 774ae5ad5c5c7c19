"""Policies side by side: what each is worth, and each class's latency, with 95% intervals."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from m2msched.figures.style import figure, log_scale, look
from m2msched.storage.files import PathLike
from m2msched.text.formatting import printable

Policies: TypeAlias = Mapping[str, Mapping[str, Any]]
"""The `policies` of a comparison's record."""


def _label(name: str) -> str:
    return printable(name if len(name) <= 28 else f"{name[:27]}…")


def _draw_utility(axes: Axes, policies: Policies) -> None:
    values = [outcome["log_utility"] for outcome in policies.values()]
    errors = [outcome["log_utility_ci95"] or 0 for outcome in policies.values()]
    axes.errorbar(values, range(len(values)), xerr=errors, fmt="o", color="black", capsize=3)
    axes.axvline(values[0], color="black", linestyle=":", linewidth=1, marker="")
    axes.set_yticks(range(len(policies)), map(_label, policies))
    axes.set_ylim(len(policies) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("log utility (higher is better)")


def _draw_latency(axes: Axes, policies: Policies) -> None:
    first = next(iter(policies.values()))["classes"]
    names = [name for name, row in first.items() if row["packets"]]
    handles = []
    for index, name in enumerate(names):
        rows = [outcome["classes"][name] for outcome in policies.values()]
        offset = 0.6 * ((index + 0.5) / len(names) - 0.5)
        colour, marker = look(index)
        drawn = axes.errorbar(
            [row["mean"] for row in rows],
            np.arange(len(rows)) + offset,
            xerr=[row["ci95"] or 0 for row in rows],
            linestyle="",
            color=colour,
            marker=marker,
            markerfacecolor="white" if first[name]["rare"] else None,
        )
        handles.append(drawn)
    log_scale(axes.xaxis)
    axes.set_xlabel("mean latency (s)")
    labels = [_label(name) + (" (rare)" if first[name]["rare"] else "") for name in names]
    columns = math.ceil(len(names) / max(len(policies), 8))
    axes.legend(
        handles, labels, title="class", loc="upper left", bbox_to_anchor=(1, 1), ncols=columns
    )


def plot_comparison(path: PathLike, policies: Policies) -> None:
    """Draw one row for each policy."""
    with figure(path, (10.0, max(3.0, 1.2 + 0.38 * len(policies)))) as drawing:
        utility, latency = drawing.subplots(1, 2, sharey=True)
        _draw_utility(utility, policies)
        _draw_latency(latency, policies)
        drawing.suptitle("Policies on the same packets, with 95% intervals")
