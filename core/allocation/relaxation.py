"""The paper's upper bound, in which an MA may hold any real number of subcarriers.

The latencies that some real allocation can reach or better form a convex set. So Frank–Wolfe
solves this too, and the mean of the allocations that it mixes does at least as well as the mix.
"""

import math

import numpy as np
from scipy.optimize import brentq

from m2msched.core.arrays import Floats, Ints, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.frank_wolfe import Vertex, maximise
from m2msched.core.solvers.orders import ServerQueue, ranked

_LEAST_HEADROOM = 1e-11
"""As a share of an MA's load. One whose traffic has no price must still be stable."""


@lean_kernel
def _saving(queues: Queues, node: int, order: Ints, price: Floats, subcarriers: float) -> float:
    """−d(p·l)/dN at a non-preemptive node."""
    arrivals, link = queues.arrivals[node], queues.rates[node]
    residual = 0.0
    for i in order:
        residual += arrivals[i] * queues.half_square[i]
    rate = free = link * subcarriers
    saving = 1e-200  # Keeps the logarithm finite at an MA with no traffic.
    for i in order:
        left = free - arrivals[i] * queues.size[i]
        slope = queues.size[i] / rate**2 + residual * (free + left) / (free * left) ** 2
        saving += price[i] * queues.weight[node, i] * slope
        free = left
    return float(saving * link)


@kernel
def _demand(
    queues: Queues, order: Ints, price: Floats, need: Floats, room: float, level: float
) -> Floats:
    """The headroom over its `need` at which each MA's log marginal saving falls to `level`."""
    headroom = np.empty(len(need))
    for node in range(len(need)):
        # log saving is nearly linear in log headroom, so the Illinois method needs a few steps.
        old, new = math.log(_LEAST_HEADROOM * max(need[node], 1e-3)), math.log(2 * room)
        at_old = math.log(_saving(queues, node, order, price, need[node] + math.exp(old))) - level
        at_new = math.log(_saving(queues, node, order, price, need[node] + math.exp(new))) - level
        if at_old <= 0:
            new = old
        for _ in range(100 if at_old > 0 > at_new else 0):
            trial = new - at_new * (new - old) / (at_new - at_old)
            saving = _saving(queues, node, order, price, need[node] + math.exp(trial))
            at_trial = math.log(saving) - level
            old, at_old = (new, at_new) if at_trial * at_new < 0 else (old, at_old / 2)
            new, at_new = trial, at_trial
            if abs(at_new) < 1e-11 or abs(new - old) < 1e-11:
                break
        headroom[node] = math.exp(new)
    return headroom


@kernel
def _levels(queues: Queues, order: Ints, price: Floats, subcarriers: Floats) -> Floats:
    levels = np.empty(len(subcarriers))
    for node in range(len(levels)):
        levels[node] = math.log(_saving(queues, node, order, price, subcarriers[node]))
    return levels


def relaxed_allocation(scenario: Scenario) -> tuple[Floats, float]:
    """The best real-valued allocation, and an upper bound on its log V."""
    queues, server = Queues.aggregators(scenario, scenario.links), ServerQueue.of(scenario)
    need = scenario.offered / scenario.links
    room = float(scenario.fewest.sum() + scenario.spare - need.sum())

    def cheapest(price: Floats) -> Vertex[Floats]:
        order = ranked(scenario.classes, scenario.totals, price)

        def demand(level: float) -> Floats:
            return _demand(queues, np.array(order), price, need, room, level)

        # The level that clears the market lies among the MAs' own at an even split.
        even = _levels(queues, np.array(order), price, need + room / len(need))
        low, high = even.min() - 1, even.max() + 1
        headroom = demand(brentq(lambda t: math.log(demand(t).sum() / room), low, high, xtol=1e-9))
        allocation = need + headroom * (room / headroom.sum())
        at_aggregators = queues.scaled(allocation).total(order)
        return Vertex(allocation, at_aggregators + server.cheapest(price).latency)

    best = maximise(server.utility, cheapest)
    return best.shares @ np.array([vertex.choice for vertex in best.vertices]), best.bound
