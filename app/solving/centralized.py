"""`solve`: the whole network's problem, solved in one place.

It has the two steps of the distributed protocol, without the frames: share out the subcarriers,
and then find the schedules on the links that they give. The solvers themselves are in `core/`.
"""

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
from m2msched.results.plans import best_schedules
from m2msched.results.result import Result, write_result
from m2msched.results.stored import RESULT_FILE
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.sources import (
    ScenarioSource,
    load_scenario,
    scenario_files,
    source_name,
    with_notes,
)
from m2msched.solving.limits import check_solve_fits
from m2msched.solving.score import by_class, score
from m2msched.solving.simulated import PACKETS, check_measurable, measured_schedules
from m2msched.storage.files import PathLike
from m2msched.storage.outputs import writing
from m2msched.text import limits
from m2msched.text.notes import kept_notes
from m2msched.text.options import check_choice, seconds, whole_number
from m2msched.text.progress import OnProgress, announcing_compilation, quiet

_METHODS = {"exact": exact.joint_schedules, "sso": sso.joint_schedules, "io": io.joint_schedules}


class _Allocated(NamedTuple):
    """The subcarriers of each MA, and what is known of how good they are. Fixed links have none."""

    subcarriers: Ints | Floats | None
    bound: float | None
    """No allocation has a higher log V."""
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
    """Share out the subcarriers, and then find every node's schedule, all in one place.

    Args:
        scenario: A `Scenario`, a scenario's file or folder, or the name of a bundled one.
        method: How the schedules are found. "exact" finds the optimum. "sso" and "io" are the
            paper's single-stage and iterative optimizations. "simulated" measures each priority
            order at the server on packets; its latencies are the measured ones, so it proves no
            gap and no bound.
        allocation: How the subcarriers are shared out, where there is a spectrum. "exact" is
            branch and bound, "greedy" is the paper's, "priced" clears a price for subcarriers,
            and "relaxed" allows fractions of one.
        time_limit: When the "exact" allocation returns its best so far: seconds, or "2 min".
        packets: How many packets "simulated" plays for each order. The default is 200,000.
        seed: Fixes those packets.
        sites: Whether to list every site's late shares even in a network of over 10,000 MAs.
        out: A folder to write the result into.
        progress: Is called with the name of each stage, the steps done, and their total if known.

    Returns:
        The plan, with its latencies, its utility, and how far from the optimum it can be.

    Raises:
        InputError: If the scenario or an option is bad, or the method cannot hold the network.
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

    files = [RESULT_FILE, SITES_FILE]
    with (
        writing("solve", out, files, inputs=scenario_files(scenario)) as output,
        announcing_compilation(progress),
    ):
        result = _solved(network, options, progress)
        if output.folder is not None:
            progress("Writing the result")
            write_result(output.folder, result)
    return result


def _solved(network: Scenario, options: dict[str, Any], progress: OnProgress) -> Result:
    """Solve a network with options that have been checked."""
    allocated = _allocate(network, options["allocation"], options["time_limit"], progress)

    progress("Finding the schedules")
    server = ServerQueue.of(network)
    rates = network.link_rates(allocated.subcarriers)
    gap = None
    bound = None
    if options["method"] == "simulated":
        with kept_notes() as notes:
            schedules, measured = measured_schedules(
                network, rates, options["packets"], options["seed"], progress
            )
        network = with_notes(network, notes)
        plan = Plan(allocated.subcarriers, schedules)
        latency = by_class(network, measured.tolist())
        log_utility = server.utility.log_value(measured)
    else:
        find_schedules = _METHODS[options["method"]]
        schedules = find_schedules(server, Queues.aggregators(network, rates))
        plan = Plan(allocated.subcarriers, schedules)
        log_utility, gap, latency = score(network, plan)
        if allocated.bound is not None:
            bound = max(allocated.bound, log_utility)  # Rounding may put it just below.
    return Result(network, options, plan, log_utility, gap, bound, allocated.stopped_early, latency)


def check_method_fits(network: Scenario, where: str, method: Method) -> None:
    """Refuse a network that is too large for the method."""
    if method == "simulated":
        check_measurable(network, where)
    check_solve_fits(network, where, method)


def _allocate(
    network: Scenario, allocation: Allocation, time_limit: float, progress: OnProgress
) -> _Allocated:
    """Share out the subcarriers by the chosen method."""
    if network.spectrum is None:
        return _Allocated(None, None)
    progress("Sharing out the subcarriers")
    if allocation == "relaxed":
        # It alone needs SciPy.
        from m2msched.core.allocation.relaxation import relaxed_allocation

        return _Allocated(*relaxed_allocation(network))
    allocations = Conditions.of(network).allocations()
    if allocation == "greedy":
        subcarriers = algorithm_2(network)[0]
        return _Allocated(subcarriers, allocations.bound())
    if allocation == "priced":
        return _Allocated(allocations.priced, allocations.bound())

    start = None

    def out_of_time(boxes: int) -> bool:
        nonlocal start
        if start is None:
            start = time.monotonic()  # From the first box, so that compiling does not count.
        progress("Sharing out the subcarriers", boxes)
        return time.monotonic() - start >= time_limit

    return _Allocated(*allocations.branch_and_bound(out_of_time))


def in_order(scenario: Scenario, counts: Mapping[str, float] | None) -> Floats | None:
    """Return a result's `subcarriers` as an array in the MAs' order, or None with fixed links."""
    if scenario.spectrum is None:
        return None
    counts = counts or {}
    return np.array([counts[name] for name in scenario.aggregators])


def solve_on(scenario: Scenario, subcarriers: Ints | Floats | None) -> Result | None:
    """Find the best schedules on subcarriers that are already shared out.

    Returns None where some node is overloaded, or the classes are too many to solve for.
    """
    if not scenario.is_stable(subcarriers):
        return None
    try:
        check_solve_fits(scenario, scenario.name, "exact")
    except InputError:
        return None
    plan = Plan(subcarriers, best_schedules(scenario, subcarriers))
    log_utility, gap, latency = score(scenario, plan)
    return Result(
        scenario, {}, plan, log_utility, gap, bound=None, stopped_early=False, latency=latency
    )
