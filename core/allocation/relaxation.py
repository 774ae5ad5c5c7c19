"""The paper's upper bound on its MINLP, in which an MA may hold any real number of subcarriers.

The latencies that some real allocation can reach or better form a convex set. So `frank_wolfe`
solves this too, and the mean of the allocations that it mixes does at least as well as the mix.

The oracle fills water. At given prices, the cheapest real allocation is the one at which a little
more spectrum would save every MA the same. We call the logarithm of that saving the *level*. Each
MA's demand falls as the level rises, so one root gives the level at which they use the spectrum up.

An MA's *need* is the real number of subcarriers at which its load is 1. Its *headroom* is the rest.
"""

import math

import numpy as np
from scipy.optimize import brentq

from m2msched.core.arrays import Floats, Ints, kernel, lean_kernel
from m2msched.core.queueing.latency import Queues, residual_work
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.frank_wolfe import Vertex, maximise
from m2msched.core.solvers.orders import ServerQueue, ranked

_LEAST_HEADROOM = 1e-11
"""An MA whose traffic has no price must still be stable, so it keeps this share of its need."""
_LEAST_NEED = 1e-3
_LEAST_SAVING = 1e-200
"""These two keep the logarithms finite at an MA with no traffic."""
_MOST_STEPS = 100
_DEMAND_TOLERANCE = 1e-11
_LEVEL_TOLERANCE = 1e-9


@lean_kernel
def _level(queues: Queues, node: int, order: Ints, price: Floats, subcarriers: float) -> float:
    """log(−d(p·l)/dN) at an MA that holds so many subcarriers."""
    link = queues.rates[node]
    residual = residual_work(queues, node, order)
    rate = link * subcarriers
    free = rate
    saving = _LEAST_SAVING
    for i in order:
        left = free - queues.arrivals[node, i] * queues.size[i]
        slope = queues.size[i] / rate**2 + residual * (free + left) / (free * left) ** 2
        saving += price[i] * queues.weight[node, i] * slope
        free = left
    return math.log(saving * link)


@kernel
def _levels(queues: Queues, order: Ints, price: Floats, subcarriers: Floats) -> Floats:
    """Each MA's level under an allocation."""
    levels = np.empty(len(subcarriers))
    for node in range(len(levels)):
        levels[node] = _level(queues, node, order, price, subcarriers[node])
    return levels


@kernel
def _demand(
    queues: Queues, order: Ints, price: Floats, need: Floats, room: float, level: float
) -> Floats:
    """The headroom at which each MA's level falls to `level`, up to twice all the `room`.

    The level is nearly linear in log headroom, so the Illinois method needs only a few steps.
    """
    headroom = np.empty(len(need))
    for node in range(len(need)):
        # The root lies between two values of log headroom, if it is within reach at all.
        old = math.log(_LEAST_HEADROOM * max(need[node], _LEAST_NEED))
        new = math.log(2 * room)
        at_old = _level(queues, node, order, price, need[node] + math.exp(old)) - level
        at_new = _level(queues, node, order, price, need[node] + math.exp(new)) - level
        if at_old <= 0:
            new = old
        elif at_new < 0:
            for _ in range(_MOST_STEPS):
                trial = new - at_new * (new - old) / (at_new - at_old)
                at_trial = _level(queues, node, order, price, need[node] + math.exp(trial)) - level
                if at_trial * at_new < 0:
                    old = new
                    at_old = at_new
                else:
                    at_old /= 2
                new = trial
                at_new = at_trial
                if abs(at_new) < _DEMAND_TOLERANCE or abs(new - old) < _DEMAND_TOLERANCE:
                    break
        headroom[node] = math.exp(new)
    return headroom


def relaxed_allocation(scenario: Scenario) -> tuple[Floats, float]:
    """The best real-valued allocation, and an upper bound on its log V."""
    queues = Queues.aggregators(scenario, scenario.links)
    server = ServerQueue.of(scenario)
    need = scenario.offered / scenario.links
    room = float(scenario.fewest.sum() + scenario.spare - need.sum())

    def cheapest(price: Floats) -> Vertex[Floats]:
        order = ranked(scenario.classes, scenario.totals, price)

        def demand(level: float) -> Floats:
            return _demand(queues, np.array(order), price, need, room, level)

        def excess(level: float) -> float:
            return math.log(demand(level).sum() / room)

        # The level that uses the spectrum up lies among the MAs' own at an even split.
        even = _levels(queues, np.array(order), price, need + room / len(need))
        level = brentq(excess, even.min() - 1, even.max() + 1, xtol=_LEVEL_TOLERANCE)
        headroom = demand(level)
        allocation = need + headroom * (room / headroom.sum())
        at_aggregators = queues.scaled(allocation).total(order)
        return Vertex(allocation, at_aggregators + server.cheapest(price).latency)

    best = maximise(server.utility, cheapest)
    allocations = np.array([vertex.choice for vertex in best.vertices])
    return best.shares @ allocations, best.bound
