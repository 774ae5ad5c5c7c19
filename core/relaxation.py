"""The paper's upper bound, in which an MA may hold any real number of subcarriers.

The latencies that some real allocation can reach or better form a convex set. So Frank–Wolfe
solves this too, and the mean of the allocations that it mixes does at least as well as the mix.
"""

import math

import numpy as np
from scipy.optimize import brentq

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.frank_wolfe import Vertex, maximise
from m2msched.core.latency import Queues
from m2msched.core.orders import ServerQueue, ranked
from m2msched.core.scenario import Scenario

_LEAST_HEADROOM = 1e-11
"""As a share of an MA's load. One whose traffic has no price must still be stable."""


@kernel
def _saving(queues: Queues, node: int, order: Ints, price: Floats, subcarriers: float) -> float:
    """−d(p·l)/dN at a non-preemptive node."""
    arrivals, link = queues.arrivals[node], queues.rates[node]
    residual = 0.0
    for i in order:
        residual += arrivals[i] * queues.half_square[i]
    rate = free = link * subcarriers
    saving = 0.0
    for i in order:
        left = free - arrivals[i] * queues.size[i]
        slope = queues.size[i] / rate**2 + residual * (free + left) / (free * left) ** 2
        saving += price[i] * queues.weight[node, i] * slope
        free = left
    return float(saving * link)


@kernel
def _demand(
    queues: Queues, order: Ints, price: Floats, need: Floats, room: float, threshold: float
) -> Floats:
    """The headroom over its `need` at which each MA's marginal saving falls to `threshold`."""
    headroom = np.empty(len(need))
    for node in range(len(need)):
        low, high = _LEAST_HEADROOM * max(need[node], 1e-3), 2 * room
        for _ in range(52):
            middle = math.sqrt(low * high)
            if _saving(queues, node, order, price, need[node] + middle) > threshold:
                low = middle
            else:
                high = middle
        headroom[node] = high
    return headroom


def relaxed_allocation(scenario: Scenario) -> tuple[Floats, float]:
    """The best real-valued allocation, and an upper bound on its log V."""
    queues, server = Queues.aggregators(scenario, scenario.links), ServerQueue.of(scenario)
    need = scenario.offered / scenario.links
    room = float(scenario.fewest.sum() + scenario.spare - need.sum())

    def cheapest(price: Floats) -> Vertex[Floats]:
        order = ranked(scenario.classes, scenario.totals, price)

        def demand(log_threshold: float) -> Floats:
            return _demand(queues, np.array(order), price, need, room, math.exp(log_threshold))

        headroom = demand(brentq(lambda t: math.log(demand(t).sum() / room), -300, 300, xtol=1e-12))
        allocation = need + headroom * (room / headroom.sum())
        at_aggregators = queues.scaled(allocation).total(order)
        return Vertex(allocation, at_aggregators + server.cheapest(price).latency)

    best = maximise(server.utility, cheapest)
    return best.shares @ np.array([vertex.choice for vertex in best.vertices]), best.bound
