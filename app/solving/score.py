"""What a plan is worth.

Every result is scored here, from the schedules that it lists. So its figures are true of the plan
that a user would deploy, whatever the solver or the nodes believed.
"""

from typing import NamedTuple

from m2msched.core.queueing.latency import Queues, end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue


class Score(NamedTuple):
    """A plan's figures by the model's formulas."""

    log_utility: float
    gap: float
    """The most that better schedules on the same subcarriers would add to `log_utility`."""
    latency: dict[str, float | None]
    """Each class's mean latency from end to end, in seconds."""


def score(scenario: Scenario, plan: Plan) -> Score:
    """Work out a plan's latencies, its log V, and how far its schedules are from the best."""
    server = ServerQueue.of(scenario)
    rates = scenario.link_rates(plan.subcarriers)
    latency = end_to_end(scenario, rates, plan.schedules)
    return Score(
        log_utility=server.utility.log_value(latency),
        gap=exact.gap(server, Queues.aggregators(scenario, rates), latency),
        latency=by_class(scenario, latency.tolist()),
    )


def by_class(scenario: Scenario, latency: list[float]) -> dict[str, float | None]:
    """Give each class's latency under its name. A class with no traffic has None."""
    rows = zip(scenario.classes.names, latency, scenario.totals, strict=True)
    return {name: value if traffic else None for name, value, traffic in rows}
