"""`solve`: the whole network's problem, solved in one place."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.allocation.greedy import algorithm_2
from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Allocation, Method
from m2msched.core.conditions import Conditions
from m2msched.core.errors import InputError
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.solvers import exact, io, sso
from m2msched.core.solvers.orders import ServerQueue
from m2msched.results.result import Result, write_result
from m2msched.results.stored import RESULT_FILE
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.scenarios.validity import server_load
from m2msched.solving.limits import check_solve_fits
from m2msched.solving.score import by_class, score
from m2msched.solving.simulated import PACKETS, check_measurable, measured_schedules
from m2msched.storage.files import PathLike
from m2msched.storage.outputs import writing
from m2msched.text import limits
from m2msched.text.options import check_choice, seconds, whole_number
from m2msched.text.progress import OnProgress, quiet

_METHODS = {"exact": exact.joint_schedules, "sso": sso.joint_schedules, "io": io.joint_schedules}


class _Allocated(NamedTuple):
    subcarriers: Ints | Floats | None
    bound: float | None
    stopped_early: bool = False


def solve(
    scenario: ScenarioSource,
    *,
    method: Method = "exact",
    allocation: Allocation = "exact",
    time_limit: float | str = 30.0,
    packets: int | None = None,
    seed: int = 0,
    sites: bool = False,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Result:
    """Share out the subcarriers by `allocation`, then find the schedules by `method`.

    Branch and bound, the `exact` allocation, returns its best so far after `time_limit` seconds.
    The method `simulated` measures each order of the server on `packets` packets (200,000), drawn
    from `seed`. Its latencies are the measured ones, so it proves no gap and no bound. With
    `sites`, it lists every site's late shares even in a network of over 10,000 MAs.
    """
    check_choice("method", method, Method)
    check_choice("allocation", allocation, Allocation)
    time_limit = seconds("time_limit", time_limit)
    if packets is not None and method != "simulated":
        raise InputError(f"--packets: {method} simulates none. Add --method simulated.")
    packets = whole_number("packets", PACKETS if packets is None else packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    network = load_scenario(scenario)
    check_method_fits(network, source_name(scenario), method)
    options = {"method": method, "allocation": allocation, "time_limit": time_limit}
    if method == "simulated":
        options |= {"packets": packets, "seed": seed}
    if sites:
        options["sites"] = True
    with writing(
        "solve", out, [RESULT_FILE, SITES_FILE], inputs=scenario_files(scenario)
    ) as output:
        result = _solved(network, options, progress)
        if output.folder is not None:
            progress("Writing the result")
            write_result(output.folder, result)
    return result


def _solved(network: Scenario, options: dict[str, Any], progress: OnProgress) -> Result:
    allocated = _allocate(network, options["allocation"], options["time_limit"], progress)
    subcarriers, bound, stopped_early = allocated
    progress("Finding the schedules")
    server, rates = ServerQueue.of(network), network.link_rates(subcarriers)
    if options["method"] == "simulated":
        packets, seed = options["packets"], options["seed"]
        schedules, measured = measured_schedules(network, rates, packets, seed, progress)
        plan, latency = Plan(subcarriers, schedules), by_class(network, measured.tolist())
        log_utility, gap, bound = server.utility.log_value(measured), None, None
    else:
        schedules = _METHODS[options["method"]](server, Queues.aggregators(network, rates))
        plan = Plan(subcarriers, schedules)
        log_utility, gap, latency = score(network, plan)
        bound = bound if bound is None else max(bound, log_utility)
    return Result(network, options, plan, log_utility, gap, bound, stopped_early, latency)


def check_method_fits(network: Scenario, where: str, method: Method) -> None:
    """Refuse a network that is too large for the method."""
    if method == "simulated":
        check_measurable(network, where)
    check_solve_fits(network, where, method)


def _allocate(
    network: Scenario, allocation: Allocation, time_limit: float, progress: OnProgress
) -> _Allocated:
    if network.spectrum is None:
        return _Allocated(None, None)
    progress("Sharing out the subcarriers")
    if allocation == "relaxed":
        from m2msched.core.allocation.relaxation import relaxed_allocation

        return _Allocated(*relaxed_allocation(network))
    allocations = Conditions.of(network).allocations()
    if allocation == "greedy":
        return _Allocated(algorithm_2(network)[0], allocations.bound())
    if allocation == "priced":
        return _Allocated(allocations.priced, allocations.bound())

    start = None

    def out_of_time(boxes: int) -> bool:
        nonlocal start
        start = start or time.monotonic()  # From the first box, so compiling does not count.
        progress("Sharing out the subcarriers", boxes)
        return time.monotonic() - start >= time_limit

    return _Allocated(*allocations.branch_and_bound(out_of_time))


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
