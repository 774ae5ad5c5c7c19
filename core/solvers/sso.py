"""SSO, the paper's single-stage optimization: one convex problem over all nodes' R! shares γ.

For a server alone this is the problem of the section "Single-stage Optimization Problem". With MAs
it is that of "Centralized Optimization at M2M AS", which has (M + 1)·R! variables.

It is solved by `frank_wolfe`, with an oracle that tries every order at every node. It takes none of
the short cuts of `exact`, so each of the two checks the other.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues
from m2msched.core.schedule import Mix, Schedules, Share, merged
from m2msched.core.solvers.frank_wolfe import Vertex, maximise
from m2msched.core.solvers.lattice import Lattice, all_orders, all_paths, edge_latency, lattice_of
from m2msched.core.solvers.orders import Rule, ServerQueue

_Picks: TypeAlias = tuple[Rule, Ints]
"""The AS's rule, and each MA's order as an index into `all_orders`."""


@kernel
def _cheapest_paths(
    lattice: Lattice, queues: Queues, edges: Ints, price: Floats, preemptive: bool
) -> tuple[Ints, Floats]:
    """Try every path at every node. Return each node's cheapest, and their summed latencies."""
    picks = np.zeros(len(queues.rates), np.int64)
    latency = np.zeros(lattice.classes)
    for node in range(len(picks)):
        table = edge_latency(lattice, queues, node, preemptive)
        least = math.inf
        for path in range(len(edges)):
            cost = 0.0
            for edge in edges[path]:
                cost += price[lattice.leader[edge]] * table[edge]
            if cost < least:
                picks[node] = path
                least = cost
        for edge in edges[picks[node]]:
            latency[lattice.leader[edge]] += table[edge]
    return picks, latency


def joint_schedules(
    server: ServerQueue, queues: Queues, measured: Sequence[Vertex[Rule]] = ()
) -> Schedules:
    """The best shares at the AS and at the MAs' `queues`.

    `measured` may give the AS's latencies under each of its rules, in place of the formula's. The
    paper measures them so, by simulation, where sizes are constant.
    """
    classes = len(server.classes)
    lattice = lattice_of(classes)
    orders = all_orders(classes)
    edges = all_paths(classes)

    def by_formula(price: Floats, preemptive: bool) -> Vertex[Rule]:
        picks, latency = _cheapest_paths(lattice, server.queues, edges, price, preemptive)
        order = tuple(orders[picks[0]].tolist())
        return Vertex((order, preemptive), latency)

    def cheapest(price: Floats) -> Vertex[_Picks]:
        rules = measured or [by_formula(price, preemptive) for preemptive in server.disciplines]
        rule, at_server = min(rules, key=lambda vertex: float(price @ vertex.latency))
        picks, at_aggregators = _cheapest_paths(lattice, queues, edges, price, False)
        return Vertex((rule, picks), at_server + at_aggregators)

    choices = maximise(server.utility, cheapest).choices()

    def mix_at(node: int) -> Mix:
        return merged(
            Share(tuple(orders[picks[node]].tolist()), share) for (_, picks), share in choices
        )

    server_mix = merged(
        Share(order, share, preemptive) for ((order, preemptive), _), share in choices
    )
    return Schedules.of(server_mix, map(mix_at, range(len(queues.rates))))
