"""How a run's utility rose, round by round."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from m2msched.figures.curves import shortened
from m2msched.figures.style import figure, log_scale
from m2msched.results.result import RunResult
from m2msched.storage.files import PathLike

_FLOOR = 1e-12


def draw_convergence(path: PathLike, result: RunResult) -> None:
    """V beside the centralized optimum on the same subcarriers, and how far short it falls."""
    history, best = np.array(result.history), result.log_utility + (result.gap or 0.0)
    with figure(path, (9.0, 3.8)) as drawing:
        drawing.suptitle(f"Convergence: {shortened(result.scenario.name)}")
        utility, shortfall = drawing.subplots(1, 2)
        utility.plot(np.exp(history), label="distributed")
        utility.axhline(np.exp(best), color="black", linestyle="--", label="centralized optimum")
        utility.set_ylabel("system utility V")
        utility.ticklabel_format(axis="y", useOffset=False)
        utility.legend()
        shortfall.plot(np.maximum(best - history, _FLOOR))
        shortfall.set_ylabel(f"shortfall in log V (drawn down to {_FLOOR:g})")
        log_scale(shortfall.yaxis)
        for axes in (utility, shortfall):
            axes.set_xlabel("round")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
