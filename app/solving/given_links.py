"""The best schedules on subcarriers that are already shared out."""

from collections.abc import Mapping

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.results.result import Result
from m2msched.scenarios.validity import server_load
from m2msched.solving.limits import check_solve_fits
from m2msched.solving.scoring import score


def in_order(scenario: Scenario, counts: Mapping[str, float] | None) -> Floats | None:
    """A result's `subcarriers` as an array; None with fixed links."""
    if scenario.spectrum is None:
        return None
    return np.array([(counts or {})[name] for name in scenario.aggregators])


def solve_on(scenario: Scenario, subcarriers: Ints | Floats | None) -> Result | None:
    """None where some node is overloaded, or the classes are too many to solve for."""
    rates = scenario.link_rates(subcarriers)
    if server_load(scenario) >= 1 or (scenario.offered >= rates).any():
        return None
    try:
        check_solve_fits(scenario, scenario.name, "exact")
    except InputError:
        return None
    server, queues = ServerQueue.of(scenario), Queues.aggregators(scenario, rates)
    plan = Plan(subcarriers, exact.joint_schedules(server, queues))
    log_utility, gap, latency = score(scenario, plan)
    return Result(scenario, {}, plan, log_utility, gap, None, False, latency)
