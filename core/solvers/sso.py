"""SSO, the paper's single-stage optimization: one convex problem over all nodes' R! shares."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues
from m2msched.core.schedule import Schedules, Share, merged
from m2msched.core.solvers.frank_wolfe import Vertex, maximise
from m2msched.core.solvers.lattice import Lattice, all_orders, all_paths, edge_latency, lattice_of
from m2msched.core.solvers.orders import Rule, ServerQueue

_Picks: TypeAlias = tuple[Rule, Ints]


@kernel
def _cheapest_paths(
    lattice: Lattice, queues: Queues, edges: Ints, price: Floats, preemptive: bool
) -> tuple[Ints, Floats]:
    """Try every path at every node. Return each node's cheapest, and their summed latencies."""
    picks, latency = np.zeros(len(queues.rates), np.int64), np.zeros(lattice.classes)
    for node in range(len(picks)):
        table, least = edge_latency(lattice, queues, node, preemptive), math.inf
        for path in range(len(edges)):
            cost = 0.0
            for edge in edges[path]:
                cost += price[lattice.leader[edge]] * table[edge]
            if cost < least:
                picks[node], least = path, cost
        for edge in edges[picks[node]]:
            latency[lattice.leader[edge]] += table[edge]
    return picks, latency


def joint_schedules(
    server: ServerQueue, queues: Queues, measured: Sequence[Vertex[Rule]] = ()
) -> Schedules:
    """The best shares at all nodes. The AS's latencies by rule are `measured`, or the formula's."""
    classes = len(server.classes)
    lattice, orders, edges = lattice_of(classes), all_orders(classes), all_paths(classes)

    def by_formula(price: Floats, preemptive: bool) -> Vertex[Rule]:
        (pick,), latency = _cheapest_paths(lattice, server.queues, edges, price, preemptive)
        return Vertex((tuple(orders[pick].tolist()), preemptive), latency)

    def cheapest(price: Floats) -> Vertex[_Picks]:
        rules = measured or [by_formula(price, preemptive) for preemptive in server.disciplines]
        rule, at_server = min(rules, key=lambda vertex: float(price @ vertex.latency))
        picks, at_aggregators = _cheapest_paths(lattice, queues, edges, price, False)
        return Vertex((rule, picks), at_server + at_aggregators)

    choices = maximise(server.utility, cheapest).choices()
    return Schedules.of(
        merged(Share(order, share, preemptive) for ((order, preemptive), _), share in choices),
        (
            merged(Share(tuple(orders[picks[k]].tolist()), share) for (_, picks), share in choices)
            for k in range(len(queues.rates))
        ),
    )
