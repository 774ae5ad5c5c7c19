"""IO, the paper's iterative optimization: one small problem for each subset, smallest first.

For a subset A, with all other classes ahead of it, α_j is the share of time for which j leads A.
The rest of A then use the answer already found for A − j. This is exact at a non-preemptive node
and for exponential sizes, and may lose otherwise.
"""

import numpy as np

from m2msched.core.arrays import Floats, kernel
from m2msched.core.queueing.latency import Queues
from m2msched.core.schedule import Schedules
from m2msched.core.solvers.lattice import (
    Lattice,
    edge_latency,
    flow_from_alpha,
    lattice_of,
    mix_from_flow,
    mix_from_flows,
)
from m2msched.core.solvers.mixing import best_mix, improve_mix
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.utility import Utility


@kernel
def _iterate(
    lattice: Lattice, utility: Utility, table: Floats, offset: Floats, alpha: Floats
) -> Floats:
    """Fill in `alpha` for edges with the latencies `table`, and return the latencies reached."""
    classes = lattice.classes
    best, columns = np.zeros((1 << classes, classes)), np.empty((classes, classes))
    members = Utility(utility.a, utility.b, np.empty(classes))
    for subset in range(1, 1 << classes):
        first, count = lattice.first[subset], lattice.first[subset + 1] - lattice.first[subset]
        for j in range(count):
            leader = lattice.leader[first + j]
            for i in range(classes):
                columns[j, i] = best[subset ^ 1 << leader, i]
            columns[j, leader], alpha[first + j] = table[first + j], 0.0 if j else 1.0
        if count > 1:
            for i in range(classes):
                members.beta[i] = utility.beta[i] * (subset >> i & 1)
            improve_mix(members, offset, columns[:count], alpha[first : first + count])
        for j in range(count):
            for i in range(classes):
                best[subset, i] += alpha[first + j] * columns[j, i]
    return best[(1 << classes) - 1, :]


@kernel
def aggregator_responses(
    lattice: Lattice, utility: Utility, queues: Queues, offsets: Floats
) -> tuple[Floats, Floats]:
    """Each MA's α and weighted latencies, when the other nodes add its row of `offsets`."""
    alpha, latency = np.empty((len(offsets), len(lattice.leader))), np.empty(offsets.shape)
    for node in range(len(offsets)):
        table = edge_latency(lattice, queues, node, False)
        reached = _iterate(lattice, utility, table, offsets[node], alpha[node])
        for i in range(lattice.classes):
            latency[node, i] = reached[i]
    return alpha, latency


def server_tables(server: ServerQueue) -> Floats:
    """The latency along each edge at the AS, one row for each of its disciplines."""
    lattice = lattice_of(len(server.classes))
    return np.array([edge_latency(lattice, server.queues, 0, d) for d in server.disciplines])


def server_response(utility: Utility, tables: Floats, offset: Floats) -> Floats:
    """IO under each discipline, then the best split of time between them, as one flow each."""
    lattice, alpha = lattice_of(len(offset)), np.empty(tables.shape)
    reached = [_iterate(lattice, utility, tables[d], offset, alpha[d]) for d in range(len(alpha))]
    parts = best_mix(utility, np.array(reached) + offset)
    return parts[:, None] * flow_from_alpha(lattice, alpha)


def joint_schedules(server: ServerQueue, queues: Queues) -> Schedules:
    """IO for the whole network as one queue: all nodes share α, so their latencies add by edge."""
    lattice, count = lattice_of(len(server.classes)), len(queues.rates)
    at_server = server_tables(server)
    at_aggregators = np.zeros(len(lattice.leader))
    for node in range(count):
        at_aggregators += edge_latency(lattice, queues, node, False)
    flows = server_response(server.utility, at_server + at_aggregators, np.zeros(lattice.classes))
    return Schedules.shared(
        mix_from_flows(lattice, flows, at_server, server.disciplines),
        mix_from_flow(lattice, flows.sum(axis=0), at_aggregators),
        count,
    )
