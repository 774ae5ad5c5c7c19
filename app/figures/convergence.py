"""How a run's utility rose, round by round."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from m2msched.figures.bands import Band, BandRow
from m2msched.figures.study import draw_gaps
from m2msched.figures.style import (
    figure,
    log_scale,
    shortened,
)
from m2msched.results.result import RunResult
from m2msched.storage.files import PathLike

_FLOOR = 1e-12
"""A smaller loss is drawn here: a logarithmic axis has no zero."""
_MARKED_GAP = 1e-6
"""A run's plot has a line at this gap, below which `run` gives no advice."""


def draw_convergence(path: PathLike | None, result: RunResult) -> Figure:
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
    return drawing


def draw_run_gap(path: PathLike | None, result: RunResult) -> Figure:
    """Draw one run's gap as a study draws those of many. An old run has only its rounds."""
    by_round = result.by_round
    if by_round is None:
        return draw_convergence(path, result)
    gap = np.array([np.inf if each is None else each for each in by_round["gap"]])
    costs = {
        "rounds": by_round["round"],
        "bytes": by_round.get("wire_bytes", by_round["bytes"]),
        "seconds": by_round["seconds"],
    }
    name = str(result.options["exchange"])
    panels = {cost: {name: Band(np.array(x, float), gap, gap, gap)} for cost, x in costs.items()}
    row = BandRow(shortened(result.scenario.name), panels, on_a_wire=result.wire is not None)
    return draw_gaps(path, [row], gap=_MARKED_GAP, caption="")
