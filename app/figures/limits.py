"""Deadlines and late shares, drawn alike in every figure."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, NullFormatter

from m2msched.figures.style import log_scale

_FEWEST_LATE = 1e-5
"""A smaller share, and none at all, is drawn here: a logarithmic axis has no zero."""


def late_at(site: Mapping[str, Any]) -> float | None:
    """Where a worst site's late share is drawn."""
    return None if site["late"] is None else max(float(site["late"]), _FEWEST_LATE)


def allowed_at(site: Mapping[str, Any]) -> float | None:
    """Where its limit is, if it has one."""
    return None if site["on_time"] is None else max(1 - float(site["on_time"]), _FEWEST_LATE)


def late_axis(axis: Axis) -> None:
    """Show shares as percentages, by ratio."""

    def label(share: float, _: int) -> str:
        return f"{'≤' if share < 1.01 * _FEWEST_LATE else ''}{100 * share:g}%"

    log_scale(axis)
    axis.axes.set(**{f"{axis.axis_name}lim": (_FEWEST_LATE / 2, 1.5)})  # type: ignore[attr-defined]
    axis.set_major_formatter(FuncFormatter(label))
    axis.set_minor_formatter(NullFormatter())


def limit_in_legend(axes: Axes, name: str) -> None:
    """One entry for the dashed lines, which have their classes' colours."""
    axes.plot([], [], "--", color="0.4", linewidth=1, marker="", label=name)
