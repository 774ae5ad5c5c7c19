"""A run's curve: what the plan that the nodes held after each round was really worth.

`actors/observer.py` reads those plans off the nodes. Here they are scored as a result is, by the
model's formulas on the true scenario, so nothing that an exchange says of itself enters.
"""

import inspect
from typing import Any

import numpy as np

from m2msched.actors.observer import Cost, RunObserver
from m2msched.core.queueing.latency import Queues, end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.results.result import ByRound, RoundFigures, StageCost
from m2msched.text.progress import OnProgress

STAGE_2 = "Stage 2: agreeing on the schedules"


class Curve:
    """Scores each round of one run, as its `observer` hands them on.

    Args:
        scenario: The network.
        progress: Is also given each round's figures, if it has a parameter named `figures`.
    """

    def __init__(self, scenario: Scenario, progress: OnProgress) -> None:
        self.observer = RunObserver(scenario, self._add)
        self._scenario = scenario
        self._server = ServerQueue.of(scenario)
        self._listener: Any = progress if _takes_figures(progress) else None
        self._log_utilities: list[float | None] = []
        self._gaps: list[float | None] = []
        self._best: tuple[Plan, float] | None = None
        """A plan on the latest subcarriers, and a bound on log V under any schedules on them."""

    def by_round(self) -> ByRound:
        """Return the figures of all rounds, once the run is over."""
        costs = self.observer.cost_by_round()
        return {
            "round": list(range(len(costs))),
            "log_utility": self._log_utilities,
            "gap": self._gaps,
            "frames": [cost.frames for cost in costs],
            "values": [cost.values for cost in costs],
            "bytes": [cost.bytes for cost in costs],
            "seconds": [cost.seconds for cost in costs],
        }

    def by_stage(self) -> dict[str, StageCost]:
        """Return the cost of each stage, once the run is over."""
        return {
            stage: StageCost(
                frames=cost.frames, values=cost.values, bytes=cost.bytes, seconds=cost.seconds
            )
            for stage, cost in self.observer.cost_by_stage().items()
        }

    def _add(self, round: int, plan: Plan | None, cost: Cost) -> None:
        log_utility, gap = (None, None) if plan is None else self._score(plan)
        self._log_utilities.append(log_utility)
        self._gaps.append(gap)
        if self._listener is not None:
            figures = RoundFigures(round, log_utility, gap, *cost)
            self._listener(STAGE_2, round, None, figures=figures)

    def _score(self, plan: Plan) -> tuple[float, float]:
        """Return a plan's log V, and what the best schedules on its subcarriers would add."""
        scenario = self._scenario
        rates = scenario.link_rates(plan.subcarriers)
        log_utility = self._server.utility.log_value(end_to_end(scenario, rates, plan.schedules))
        if self._best is None or not _have_same_subcarriers(plan, self._best[0]):
            queues = Queues.aggregators(scenario, rates)
            self._best = plan, exact.optimum(self._server, queues).bound
        return log_utility, max(self._best[1] - log_utility, 0.0)


def _have_same_subcarriers(one: Plan, other: Plan) -> bool:
    if one.subcarriers is None or other.subcarriers is None:
        return True
    return np.array_equal(one.subcarriers, other.subcarriers)


def _takes_figures(progress: OnProgress) -> bool:
    """Say whether a callback asks for `figures` by name. Others are called as they always were."""
    try:
        return "figures" in inspect.signature(progress).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
