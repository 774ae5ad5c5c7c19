"""The exact method: the best schedules with a proven gap, and no table of R! orders."""

import math
from functools import cache
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues, add_latency
from m2msched.core.schedule import Mix, Order, Schedules, Share, merged
from m2msched.core.solvers.frank_wolfe import Optimum, Oracle, Vertex, maximise
from m2msched.core.solvers.mixing import improve_mix, slopes
from m2msched.core.solvers.orders import Rule, ServerQueue, ranked
from m2msched.core.utility import Utility

NetworkOrders: TypeAlias = tuple[Rule, Order]
"""The AS's rule, and the order of all MAs: at any prices, one order is best at every MA."""


def _oracle(server: ServerQueue, queues: Queues) -> Oracle[NetworkOrders]:
    at_aggregators = cache(queues.total)

    def cheapest(price: Floats) -> Vertex[NetworkOrders]:
        rule, at_server = server.cheapest(price)
        order = ranked(server.classes, server.totals, price)
        return Vertex((rule, order), at_server + at_aggregators(order))

    return cheapest


def optimum(server: ServerQueue, queues: Queues) -> Optimum[NetworkOrders]:
    """The best mix of orders for the whole network. A step costs O(M·R)."""
    return maximise(server.utility, _oracle(server, queues))


def gap(server: ServerQueue, queues: Queues, latency: Floats, enough: float = 0.0) -> float:
    """A proven and tight bound on what better schedules could add to log V(latency).

    The first step's p·(l − l′) is a bound too, but far from the optimum it can be many times the
    loss. So this goes on from `latency`, unless that step shows that no more than `enough` is left.
    """
    value, start = (
        server.utility.log_value(latency),
        Vertex[NetworkOrders]((((), False), ()), latency),
    )
    close = value + max(enough, 1e-12)
    best = maximise(server.utility, _oracle(server, queues), [start], lambda bound: bound < close)
    return max(best.bound - value, 0.0)


def joint_schedules(server: ServerQueue, queues: Queues) -> Schedules:
    """What each node does in the optimum."""
    choices = optimum(server, queues).choices()
    return Schedules.shared(
        merged(Share(order, share, preemptive) for ((order, preemptive), _), share in choices),
        merged(Share(order, share) for (_, order), share in choices),
        len(queues.rates),
    )


def server_response(server: ServerQueue, offset: Floats) -> Mix:
    """The AS's best schedule, when the MAs add `offset` to the latencies."""

    def cheapest(price: Floats) -> Vertex[Rule]:
        rule, latency = server.cheapest(price)
        return Vertex(rule, latency + offset)

    choices = maximise(server.utility, cheapest).choices()
    return merged(Share(order, share, preemptive) for (order, preemptive), share in choices)


def best_weights(server: ServerQueue, proposals: Floats) -> Floats:
    """The best mix of the MAs' proposals, one a row, allowing for the AS's answer to it."""

    def cheapest(price: Floats) -> Vertex[int]:
        row = int(np.argmin(proposals @ price))
        return Vertex(row, proposals[row] + server.cheapest(price).latency)

    weights = np.zeros(len(proposals))
    for row, share in maximise(server.utility, cheapest).choices():
        weights[row] += share
    return weights


@kernel
def _rank(key: Floats, order: Ints) -> None:
    """Sort by falling key, by insertion: NumPy's sort takes Numba seconds to compile."""
    for i in range(len(key)):
        place = i
        while place > 0 and key[order[place - 1]] < key[i]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = i


@kernel
def aggregator_responses(
    utility: Utility, queues: Queues, offsets: Floats, worth: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each MA's best orders, their shares and its latencies, when the rest add its `offsets`.

    This is `maximise` with the cμ rule, compiled so that an actor can solve thousands of MAs.
    """
    nodes, classes = offsets.shape
    room = classes + 2  # R + 1 orders suffice, and one more is on trial.
    orders, shares = np.zeros((nodes, room, classes), np.int64), np.zeros((nodes, room))
    latency, columns = np.zeros((nodes, classes)), np.empty((room, classes))
    z, price, curvature = np.empty(classes), np.empty(classes), np.empty(classes)
    for node in range(nodes):
        own, mix, used, last = latency[node], shares[node], 0, math.inf
        for _ in range(100 * room):
            for i in range(classes):
                z[i] = utility.a[i] * (offsets[node, i] + own[i] - utility.b[i])
            slopes(utility.beta, z, price, curvature)
            for i in range(classes):
                price[i] *= utility.a[i]
                z[i], columns[used, i] = price[i] * worth[i], 0.0
            _rank(z, orders[node, used])
            add_latency(queues, node, orders[node, used], False, columns[used])
            cost = saving = 0.0
            for i in range(classes):
                cost += price[i] * own[i]
                saving += price[i] * (own[i] - columns[used, i])
            if used and (saving <= 1e-13 * cost or saving == last):
                break
            mix[used], last = 0.0 if used else 1.0, saving
            improve_mix(utility, offsets[node], columns[: used + 1], mix[: used + 1])
            tried, used = used + 1, 0
            own[:] = 0.0
            for j in range(tried):
                share, mix[j] = mix[j], 0.0
                if share > 0:
                    mix[used] = share
                    for i in range(classes):
                        orders[node, used, i], columns[used, i] = orders[node, j, i], columns[j, i]
                        own[i] += share * columns[j, i]
                    used += 1
            if used == room:
                break
    return orders, shares, latency
