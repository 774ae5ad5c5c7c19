"""What a plan is worth. Every result is scored from the schedules that it lists."""

from typing import NamedTuple

from m2msched.core.queueing.latency import Queues, end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue


class Score(NamedTuple):
    log_utility: float
    gap: float
    latency: dict[str, float | None]


def score(scenario: Scenario, plan: Plan) -> Score:
    server, rates = ServerQueue.of(scenario), scenario.link_rates(plan.subcarriers)
    latency = end_to_end(scenario, rates, plan.schedules)
    gap = exact.gap(server, Queues.aggregators(scenario, rates), latency)
    return Score(server.utility.log_value(latency), gap, by_class(scenario, latency.tolist()))


def by_class(scenario: Scenario, latency: list[float]) -> dict[str, float | None]:
    rows = zip(scenario.classes.names, latency, scenario.totals, strict=True)
    return {name: value if traffic else None for name, value, traffic in rows}
