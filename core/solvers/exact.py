"""The exact method: the optimum of the paper's SSO, with a proven gap and no table of R! orders.

It is `frank_wolfe.maximise` with the oracle of `orders`. At given prices each node's cheapest order
can be found alone, and one order is the cheapest at every MA. So a vertex is just two orders, the
AS's and the MAs', and a step costs O(M·R).

`optimum`, `joint_schedules` and `gap` look at the whole network, as the paper's centralized scheme
does. The other functions are one node's part in a round of stage 2: `aggregator_responses` is an
MA's, and `best_weights` and `server_response` are the AS's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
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
"""The AS's rule, and the order of all MAs."""

_UNKNOWN_ORDERS: NetworkOrders = (((), False), ())
"""Stands for schedules of which only the latencies matter."""

_LEAST_GAP = 1e-12
"""A smaller gap in log V is rounding, and not worth another step."""
_LEAST_SAVING = 1e-13
"""An order that saves an MA less than this share of its cost differs only by rounding."""
_LEAST_TILT = 1e-12
"""Two schedules tie if what one gains and what it loses, at the prices, agree to this share."""
_STEPS_PER_ORDER = 100
"""Limits an MA's steps, for each order that it has room for."""


def _oracle(server: ServerQueue, queues: Queues) -> Oracle[NetworkOrders]:
    """The search for the whole network's cheapest orders."""
    return _oracle_over_sums(server, cache(queues.total))  # Each order costs a pass over all MAs.


def _oracle_over_sums(
    server: ServerQueue, at_aggregators: Callable[[Order], Floats]
) -> Oracle[NetworkOrders]:
    """The same search, given only the MAs' summed latencies under each order."""

    def cheapest(price: Floats) -> Vertex[NetworkOrders]:
        rule, at_server = server.cheapest(price)
        order = ranked(server.classes, server.totals, price)
        return Vertex((rule, order), at_server + at_aggregators(order))

    return cheapest


def optimum(server: ServerQueue, queues: Queues) -> Optimum[NetworkOrders]:
    """The best mix of orders for the AS and the MAs' `queues` together."""
    return maximise(server.utility, _oracle(server, queues))


def joint_schedules(server: ServerQueue, queues: Queues) -> Schedules:
    """What each node does in the `optimum`. All MAs get the same mix."""
    at_server = []
    at_aggregators = []
    for (rule, order), share in optimum(server, queues).choices():
        server_order, preemptive = rule
        at_server.append(Share(server_order, share, preemptive))
        at_aggregators.append(Share(order, share))
    return Schedules.shared(merged(at_server), merged(at_aggregators), len(queues.rates))


def common_mix(server: ServerQueue, at_aggregators: Callable[[Order], Floats]) -> Mix:
    """The MAs' mix in the optimum, given only their summed latencies under each order."""
    best = maximise(server.utility, _oracle_over_sums(server, at_aggregators))
    return merged(Share(order, share) for (_, order), share in best.choices())


def gap(server: ServerQueue, queues: Queues, latency: Floats, enough: float = 0.0) -> float:
    """A proven and tight bound on what better schedules could add to log V(latency).

    The first step's p·(l − l′) is a bound too, but far from the optimum it can be many times the
    loss. So this goes on from `latency`, until it shows that no more than `enough` is left.
    """
    value = server.utility.log_value(latency)
    close = value + max(enough, _LEAST_GAP)
    best = maximise(
        server.utility,
        _oracle(server, queues),
        start=[Vertex(_UNKNOWN_ORDERS, latency)],
        enough=lambda bound: bound < close,
    )
    return max(best.bound - value, 0.0)


def gap_around(
    server: ServerQueue, live: Queues, latency: Floats, fixed: Floats, enough: float = 0.0
) -> float:
    """The `gap` where only the `live` MAs can move, and the others add `fixed` to the latencies."""
    # A constant latency is the same as an earlier deadline.
    classes = replace(server.classes, b=server.classes.b - fixed)
    return gap(replace(server, classes=classes), live, latency - fixed, enough)


def server_response(server: ServerQueue, offset: Floats) -> Mix:
    """The AS's best schedule, when the MAs add `offset` to the latencies.

    At a fast AS, such as that of any large network, the orders differ by a millionth of the whole
    latency or less, and a search among whole latencies takes that for rounding. An error of δ in
    the mix costs only δ² of log V, but it tilts the prices by δ. That breaks the ties between the
    orders that the MAs mix, so p·(l − l′) would stay near δ, and never prove the optimum.

    So if the prices at the answer still favour some order, it is refined: the search is made again
    with that answer for the origin, where the differences between the orders keep their digits.
    """
    utility = server.utility

    def search(shift: Floats, origin: Floats) -> Optimum[Rule]:
        """Search among the AS's latencies plus `shift`, measured from `origin`."""

        def cheapest(price: Floats) -> Vertex[Rule]:
            rule, latency = server.cheapest(price)
            return Vertex(rule, latency + shift)

        return maximise(utility, cheapest, offset=origin)

    rough = search(shift=offset, origin=np.zeros(len(offset)))
    mix = _as_mix(rough)
    at_server = server.latency(mix)
    price = utility.relative_price(rough.latency)
    change = at_server - server.cheapest(price).latency
    if price @ change <= _LEAST_TILT * (price @ np.abs(change)):
        return mix
    return _as_mix(search(shift=-at_server, origin=offset + at_server))


def _as_mix(best: Optimum[Rule]) -> Mix:
    return merged(Share(order, share, preemptive) for (order, preemptive), share in best.choices())


def best_weights(server: ServerQueue, proposals: Floats) -> Floats:
    """The best mix of the MAs' proposals, allowing for the AS's answer to it.

    Each row of `proposals` holds the weighted latencies of one round, summed over the MAs.
    """

    def cheapest(price: Floats) -> Vertex[int]:
        row = int(np.argmin(proposals @ price))
        return Vertex(row, proposals[row] + server.cheapest(price).latency)

    weights = np.zeros(len(proposals))
    for row, share in maximise(server.utility, cheapest).choices():
        weights[row] += share
    return weights


@kernel
def _rank(key: Floats, order: Ints) -> None:
    """Fill `order` by falling key. It sorts by insertion, as NumPy's sort is slow to compile."""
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
    """Each MA's best schedule, when the other nodes add its row of `offsets` to the latencies.

    This is `maximise` with the cμ rule, compiled so that an actor can solve for thousands of MAs.
    `worth` is that of `orders.worth`.

    Returns:
        For each MA, its orders, their shares, and its weighted latencies. Where a share is zero,
        the place beside it holds no order.
    """
    nodes, classes = offsets.shape
    room = classes + 2  # R + 1 orders suffice, and one more is on trial.
    orders = np.zeros((nodes, room, classes), np.int64)
    shares = np.zeros((nodes, room))
    latency = np.zeros((nodes, classes))
    columns = np.empty((room, classes))  # The latencies of one MA's orders.
    z = np.empty(classes)
    price = np.empty(classes)
    curvature = np.empty(classes)
    key = np.empty(classes)

    for node in range(nodes):
        own = latency[node]
        mix = shares[node]
        used = 0
        last_saving = math.inf
        for _ in range(_STEPS_PER_ORDER * room):
            # Price the mix, and put the cheapest order in the first free place.
            for i in range(classes):
                z[i] = utility.a[i] * (offsets[node, i] + own[i] - utility.b[i])
            slopes(utility.beta, z, price, curvature)
            for i in range(classes):
                price[i] *= utility.a[i]
                key[i] = price[i] * worth[i]
                columns[used, i] = 0.0
            _rank(key, orders[node, used])
            add_latency(queues, node, orders[node, used], False, columns[used])

            # Stop if it saves nothing, or if the last step changed nothing.
            cost = 0.0
            saving = 0.0
            for i in range(classes):
                cost += price[i] * own[i]
                saving += price[i] * (own[i] - columns[used, i])
            if used and (saving <= _LEAST_SAVING * cost or saving == last_saving):
                break
            last_saving = saving

            tried = used + 1
            mix[used] = 0.0 if used else 1.0
            improve_mix(utility, offsets[node], columns[:tried], mix[:tried])

            # Move the orders that still have a share to the front, and add up their latencies.
            used = 0
            own[:] = 0.0
            for j in range(tried):
                share = mix[j]
                mix[j] = 0.0
                if share > 0:
                    mix[used] = share
                    for i in range(classes):
                        orders[node, used, i] = orders[node, j, i]
                        columns[used, i] = columns[j, i]
                        own[i] += share * columns[j, i]
                    used += 1
            if used == room:
                break
    return orders, shares, latency
