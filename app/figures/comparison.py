"""Policies side by side: each one's score, and each class's delay and late packets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from m2msched.figures.style import (
    SiteReading,
    allowed_at,
    deadline_at,
    figure,
    late_at,
    late_axis,
    legend_label,
    limit_in_legend,
    log_scale,
    look,
    mean_at,
    shortened,
)
from m2msched.results.verdicts import WorstSite
from m2msched.storage.files import PathLike

Policies: TypeAlias = Mapping[str, Mapping[str, Any]]
"""The `policies` of a comparison's record."""


def draw_comparison(path: PathLike, policies: Policies) -> None:
    """Draw one row for each policy, with each class at its worst site."""
    first = next(iter(policies.values()))["worst_site"]
    sites = {
        name: [outcome["worst_site"][name] for outcome in policies.values()]
        for name in first
        if first[name]
    }
    has_late = any(own[0]["late"] is not None for own in sites.values())
    with figure(path, (10.0, max(3.4, 1.7 + 0.38 * len(policies)))) as drawing:
        drawing.suptitle("Policies on the same packets")
        score, delay, *late = drawing.subplots(1, 3 if has_late else 2, sharey=True)
        _draw_score(score, policies)
        _draw_classes(delay, sites, mean_at, deadline_at)
        log_scale(delay.xaxis)
        delay.set_xlabel("average delay at the worst site (s)")
        for axes in late:
            _draw_classes(axes, sites, late_at, allowed_at)
            late_axis(axes.xaxis)
            axes.tick_params(axis="x", labelrotation=45)
            axes.set_xlabel("late packets at the worst site")
        limit_in_legend(delay, "deadline, or late share allowed" if has_late else "deadline")
        handles, labels = delay.get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5))


def _draw_score(axes: Axes, policies: Policies) -> None:
    """Each policy's utility, with a line at the first one's. This panel names the rows."""
    values = [outcome["utility"] for outcome in policies.values()]
    errors = [each["utility"] * (each["log_utility_ci95"] or 0) for each in policies.values()]
    axes.errorbar(values, range(len(values)), xerr=errors, fmt="o", color="black", capsize=3)
    axes.axvline(values[0], color="black", linestyle=":", linewidth=1, marker="")
    axes.set_yticks(range(len(policies)), [shortened(name, 28) for name in policies])
    axes.set_ylim(len(policies) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_xlabel("score, with its 95% interval" if any(errors) else "score")


def _draw_classes(
    axes: Axes, sites: Mapping[str, Sequence[WorstSite]], value: SiteReading, limit: SiteReading
) -> None:
    """Each class's `value` in every policy's row, and its `limit` as a line through them all."""
    for index, (name, own) in enumerate(sites.items()):
        colour, marker = look(index)
        # The classes are fanned out within a row, so that equal values stay apart.
        rows = np.arange(len(own)) + 0.6 * ((index + 0.5) / len(sites) - 0.5)
        values = [value(site) or math.nan for site in own]
        label = legend_label(name, 28)
        axes.plot(values, rows, linestyle="", color=colour, marker=marker, label=label)
        if most := limit(own[0]):
            axes.axvline(most, color=colour, linestyle="--", linewidth=1, marker="")
