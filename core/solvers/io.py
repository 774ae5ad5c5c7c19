"""IO, the paper's iterative optimization: Algorithm 1, the "Iterative r-Class Scheduler".

In place of one problem over R! shares, IO solves a small one for each subset A of the classes, with
all other classes ahead of A. Its variables are α_j, the share of time for which j leads A. While j
leads, the rest of A use the answer for the subset A − j. The paper's OPTSCH recurses from the set
of all classes, and reuses what it has solved. `algorithm_1` visits the same subsets from the
smallest up, which needs no recursion.

IO is exact at a node that does not preempt, and for exponential sizes. Otherwise it may lose, since
the best schedule for A − j alone need not be the best one within A.

`aggregator_responses` and `server_response` are the local problems of a round of stage 2, and
`joint_schedules` solves a whole network in one place.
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
def algorithm_1(
    lattice: Lattice, utility: Utility, table: Floats, offset: Floats, alpha: Floats
) -> Floats:
    """Solve one node by IO. Fill in its `alpha`, and return the latencies that it reaches.

    Args:
        lattice: The subsets, and an edge for each class that may lead one.
        utility: The objective.
        table: For each edge, the leader's latency at this node: the paper's l_ii.
        offset: The paper's ψ, which the other nodes add to each class's latency.
        alpha: Receives α, with an entry for each edge.
    """
    classes = lattice.classes
    best = np.zeros((1 << classes, classes))  # The paper's l*, for each subset.
    columns = np.empty((classes, classes))
    members = Utility(utility.a, utility.b, np.empty(classes))
    for subset in range(1, 1 << classes):
        first = lattice.first[subset]
        count = lattice.first[subset + 1] - first

        # Each member gives a column: its latency as the leader, and the best for those behind it.
        for j in range(count):
            leader = lattice.leader[first + j]
            for i in range(classes):
                columns[j, i] = best[subset ^ (1 << leader), i]
            columns[j, leader] = table[first + j]
            alpha[first + j] = 0.0 if j else 1.0

        if count > 1:
            for i in range(classes):  # Only the members' utilities count.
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
    alpha = np.empty((len(offsets), len(lattice.leader)))
    latency = np.empty(offsets.shape)
    for node in range(len(offsets)):
        table = edge_latency(lattice, queues, node, False)
        reached = algorithm_1(lattice, utility, table, offsets[node], alpha[node])
        for i in range(lattice.classes):
            latency[node, i] = reached[i]
    return alpha, latency


def server_tables(server: ServerQueue) -> Floats:
    """The latency along each edge at the AS, with a row for each of its disciplines."""
    lattice = lattice_of(len(server.classes))
    return np.array(
        [edge_latency(lattice, server.queues, 0, preemptive) for preemptive in server.disciplines]
    )


def server_response(utility: Utility, tables: Floats, offset: Floats) -> Floats:
    """The AS's schedule when the MAs add `offset`, as a flow for each row of `server_tables`.

    It runs Algorithm 1 under each discipline, and then finds the best split of time between them.
    """
    lattice = lattice_of(len(offset))
    alpha = np.empty(tables.shape)
    reached = np.empty((len(tables), len(offset)))
    for row, table in enumerate(tables):
        reached[row] = algorithm_1(lattice, utility, table, offset, alpha[row])
    parts = best_mix(utility, reached + offset)
    return parts[:, None] * flow_from_alpha(lattice, alpha)


def joint_schedules(server: ServerQueue, queues: Queues) -> Schedules:
    """IO for the whole network as one queue: all nodes share α, so their latencies add by edge."""
    lattice = lattice_of(len(server.classes))
    aggregators = len(queues.rates)
    at_server = server_tables(server)
    at_aggregators = np.zeros(len(lattice.leader))
    for node in range(aggregators):
        at_aggregators += edge_latency(lattice, queues, node, False)

    flows = server_response(server.utility, at_server + at_aggregators, np.zeros(lattice.classes))
    server_mix = mix_from_flows(lattice, flows, at_server, server.disciplines)
    aggregator_mix = mix_from_flow(lattice, flows.sum(axis=0), at_aggregators)
    return Schedules.shared(server_mix, aggregator_mix, aggregators)
