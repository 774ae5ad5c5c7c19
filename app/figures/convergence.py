"""How a run's utility rose, round by round."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from m2msched.figures.style import (
    figure,
    log_scale,
    shortened,
)
from m2msched.results.result import RunResult
from m2msched.storage.files import PathLike

_FLOOR = 1e-12
"""A smaller loss is drawn here: a logarithmic axis has no zero."""


def draw_convergence(path: PathLike, result: RunResult) -> None:
    """Draw the score beside the optimum on the same subcarriers, and how far short it falls."""
    history = np.array(result.log_utility_by_round(), float)
    best = result.log_utility + (result.gap or 0.0)
    with figure(path, (9.0, 3.8)) as drawing:
        drawing.suptitle(f"Convergence: {shortened(result.scenario.name)}")
        utility, shortfall = drawing.subplots(1, 2)
        utility.plot(np.exp(history), label="the nodes' plan")
        utility.axhline(
            np.exp(best), color="black", linestyle="--", label="the best on these links"
        )
        utility.set_ylabel("score")
        utility.ticklabel_format(axis="y", useOffset=False)
        utility.legend()
        lost = -np.expm1(history - best)  # 1 − V/V*.
        shortfall.plot(np.maximum(lost, _FLOOR))
        shortfall.set_ylabel(f"share of the score lost (down to {_FLOOR:g})")
        log_scale(shortfall.yaxis)
        for axes in (utility, shortfall):
            axes.set_xlabel("round")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
