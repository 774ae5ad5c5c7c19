"""Measuring a run from outside: what each round's plan was worth, and what everything cost.

`actors/observer.py` reads the plans off the nodes. Here they are scored as a result is, by the
model's formulas on the true scenario, so nothing that an exchange says of itself enters. The costs
come from `actors/costs.py`, and with a broker also from joining and leaving it.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from m2msched.actors.actor import Emulation, StepReport
from m2msched.actors.costs import RunCost, TurnCosts
from m2msched.actors.observer import RunObserver
from m2msched.actors.radio import NodeTotals
from m2msched.actors.sessions import SessionScript, SessionStep, play_session
from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Start
from m2msched.core.queueing.latency import Queues, end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan, Schedules
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.start import starting_mix
from m2msched.results.result import ByRound, RoundFigures, StageCost, WireTotals
from m2msched.solving.wires import session_script
from m2msched.text.progress import OnProgress

STAGE_2 = "Stage 2: agreeing on the schedules"


class RunMeasurement:
    """Takes the figures of one run. Show it each step with `add`, and then call `finish`.

    Args:
        scenario: The network.
        emulation: The emulated network.
        exchange: The run's exchange, which a broker's signals name.
        progress: Is also given each round's figures, if it has a parameter named `figures`.
    """

    def __init__(
        self, scenario: Scenario, emulation: Emulation, exchange: Exchange, progress: OnProgress
    ) -> None:
        self._scenario = scenario
        self._emulation = emulation
        self._is_wired = emulation.wire is not None
        self._listener: Any = progress if _takes_figures(progress) else None

        self._script: SessionScript | None = None
        self._session_bytes: Ints | int = 0
        """The bytes that joining and leaving have put on each node's link."""
        self.joining = RunCost()
        self.leaving = RunCost()
        if emulation.wire is not None and emulation.wire.broker is not None:
            self._script = session_script(emulation.wire.broker, scenario, exchange)
            self.joining = self._play(self._script.joining, subcarriers=None)

        self._turn_costs = TurnCosts(before_first_turn=self.joining)
        self._observer = RunObserver(scenario, self._turn_costs, self._add_round)
        self._server = ServerQueue.of(scenario)
        self._log_utilities: list[float | None] = []
        self._gaps: list[float | None] = []
        self.missed_its_start = False
        """Whether the nodes' first schedules were not those that `--start` named."""
        self._best: tuple[Plan, float] | None = None
        """A plan on the latest subcarriers, and a bound on log V under any schedules on them."""

    def add(self, report: StepReport) -> None:
        """Take in one actor's step."""
        self._turn_costs.add(report.costs, report.turn_ends, report.stages)
        self._observer.add(report.readings)

    def finish(self, plan: Plan) -> None:
        """Score the last rounds, and have the nodes leave with this plan."""
        self._observer.finish(plan)
        if self._script is not None:
            self.leaving = self._play(self._script.leaving, plan.subcarriers)

    # The figures, once it has finished.

    def by_round(self) -> ByRound:
        """Return what the plan was worth after each round, and the cost by then."""
        costs = self._observer.cost_by_round()
        by_round: ByRound = {
            "round": list(range(len(costs))),
            "log_utility": self._log_utilities,
            "gap": self._gaps,
            "frames": [cost.frames for cost in costs],
            "values": [cost.values for cost in costs],
            "bytes": [cost.bytes for cost in costs],
            "seconds": [cost.seconds for cost in costs],
        }
        if self._is_wired:
            by_round["wire_bytes"] = [cost.wire_bytes for cost in costs]
        return by_round

    def by_stage(self) -> dict[str, StageCost]:
        """Return the cost of each stage by itself."""
        by_stage = {}
        for stage, cost in self._stages().items():
            by_stage[stage] = StageCost(
                frames=cost.frames, values=cost.values, bytes=cost.bytes, seconds=cost.seconds
            )
            if self._is_wired:
                by_stage[stage]["wire_bytes"] = cost.wire_bytes
        return by_stage

    def wire(self) -> WireTotals | None:
        """Return all that has crossed the links, or None if they are ideal."""
        if not self._is_wired:
            return None
        costs = self._stages().values()
        return WireTotals(
            bytes=sum(cost.wire_bytes for cost in costs),
            packets=sum(cost.wire_packets for cost in costs),
        )

    def by_node(self, totals: NodeTotals) -> dict[str, Ints]:
        """Name the columns of the nodes' totals, and add their joining and leaving."""
        columns = totals._asdict()
        wire_bytes = columns.pop("wire_bytes")
        if self._is_wired:
            columns["wire_bytes"] = np.where(wire_bytes < 0, -1, wire_bytes + self._session_bytes)
        return columns

    def _stages(self) -> dict[str, RunCost]:
        stages = self._turn_costs.by_stage()
        if self._script is None:
            return stages
        return {"joining": self.joining, **stages, "leaving": self.leaving}

    def _play(self, steps: Sequence[SessionStep], subcarriers: Ints | Floats | None) -> RunCost:
        """Play one half of the broker's script."""
        emulation = self._emulation
        assert emulation.wire is not None
        cost, by_link = play_session(
            steps, self._scenario, subcarriers, emulation.tree, emulation.wire, emulation.faults
        )
        self._session_bytes = self._session_bytes + by_link
        return cost

    def _add_round(self, round: int, plan: Plan | None, cost: RunCost) -> None:
        log_utility, gap = (None, None) if plan is None else self._score(plan)
        self._log_utilities.append(log_utility)
        self._gaps.append(gap)
        if round == 0 and plan is not None and self._emulation.start is not None:
            self.missed_its_start = not self._has_start(plan, self._emulation.start)
        if self._listener is not None:
            figures = RoundFigures(
                round=round,
                log_utility=log_utility,
                gap=gap,
                frames=cost.frames,
                values=cost.values,
                bytes=cost.bytes,
                seconds=cost.seconds,
                wire_bytes=cost.wire_bytes if self._is_wired else None,
            )
            self._listener(STAGE_2, round, None, figures=figures)

    def _has_start(self, plan: Plan, start: Start) -> bool:
        """Say whether a plan has this start's latencies, by whatever mix of orders."""
        scenario = self._scenario
        classes = len(scenario.classes)
        named = Schedules.shared(
            server=starting_mix(start, classes, self._server.disciplines),
            mix=starting_mix(start, classes),
            aggregators=len(scenario.aggregators),
        )
        rates = scenario.link_rates(plan.subcarriers)
        held = end_to_end(scenario, rates, plan.schedules)
        return np.allclose(held, end_to_end(scenario, rates, named), rtol=1e-6, atol=0)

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
