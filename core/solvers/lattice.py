"""Schedules as flows over the lattice of subsets, which is what α, γ and IO have in common.

An order is a path from the set of all classes down to the empty set: each edge (A, i) takes off
the class i that leads the rest of A. A schedule is a unit flow along such paths. α is the share of
a subset's flow that each of its edges takes, and γ is the product of α along a path. A class's
latency depends only on its edge, so latency is linear in the flow, and α loses nothing.
"""

from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues, class_latency
from m2msched.core.schedule import Mix, Share, merged

MOST_CLASSES_BY_EDGES = 12
"""For IO and α, whose R·2^(R−1) edges number 24,576 here."""
MOST_CLASSES_BY_ORDERS = 9
"""For SSO and γ, whose R! orders number 362,880 here."""

_DUST = 1e-13
"""A share below this is what rounding left of a zero."""


class Lattice(NamedTuple):
    """The edges, by subset and then by class. Subsets are bit masks, so smaller ones come first."""

    classes: int
    first: Ints
    """Subset A's edges are first[A] up to first[A + 1]."""
    subset: Ints
    leader: Ints


@cache
def lattice_of(classes: int) -> Lattice:
    subset, leader = np.nonzero(np.arange(1 << classes)[:, None] >> np.arange(classes) & 1)
    first = np.searchsorted(subset, np.arange((1 << classes) + 1))
    return Lattice(classes, first, subset.copy(), leader.copy())


def paths(lattice: Lattice, orders: Ints) -> Ints:
    """The edges along each order, which is the last axis."""
    bits = 1 << orders
    subsets = np.cumsum(bits[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(lattice.first[subsets] + np.bitwise_count(subsets & (bits - 1)))


@cache
def all_orders(classes: int) -> Ints:
    """The R! orders, in lexicographic order."""
    return np.array(list(permutations(range(classes))), np.int64)


@cache
def all_paths(classes: int) -> Ints:
    return paths(lattice_of(classes), all_orders(classes))


@kernel
def edge_latency(lattice: Lattice, queues: Queues, node: int, preemptive: bool) -> Floats:
    """For each edge (A, i), the node's weighted latency of i, with all outside A ahead of it."""
    arrivals, rate = queues.arrivals[node], queues.rates[node]
    table = np.empty(len(lattice.leader))
    for subset in range(1, 1 << lattice.classes):
        free, residual = rate, 0.0
        for i in range(lattice.classes):
            ahead = not subset >> i & 1
            if ahead:
                free -= arrivals[i] * queues.size[i]
            if ahead or not preemptive:
                residual += arrivals[i] * queues.half_square[i]
        for edge in range(lattice.first[subset], lattice.first[subset + 1]):
            i = lattice.leader[edge]
            own = arrivals[i] * queues.half_square[i] if preemptive else 0.0
            load = arrivals[i] * queues.size[i]
            latency = class_latency(queues.size[i], load, rate, free, residual + own, preemptive)
            table[edge] = queues.weight[node, i] * latency
    return table


@kernel
def flow_latency(lattice: Lattice, queues: Queues, flows: Floats, preemptive: bool) -> Floats:
    """Each node's weighted latencies under its own flow."""
    latency = np.zeros((len(flows), lattice.classes))
    for node in range(len(flows)):
        table = edge_latency(lattice, queues, node, preemptive)
        for edge in range(len(table)):
            latency[node, lattice.leader[edge]] += flows[node, edge] * table[edge]
    return latency


@kernel
def flow_from_alpha(lattice: Lattice, alpha: Floats) -> Floats:
    """The chance of reaching each edge's subset, times its α; one node a row."""
    flows = np.empty(alpha.shape)
    for node in range(len(alpha)):
        reach = np.zeros(1 << lattice.classes)
        reach[-1] = 1.0
        for edge in range(alpha.shape[1] - 1, -1, -1):
            subset = lattice.subset[edge]
            flows[node, edge] = reach[subset] * alpha[node, edge]
            reach[subset ^ 1 << lattice.leader[edge]] += flows[node, edge]
    return flows


def uniform_alpha(lattice: Lattice) -> Floats:
    """The α that gives all orders equal shares."""
    return np.asarray(1.0 / np.bitwise_count(lattice.subset).astype(float))


def alpha_from_flow(lattice: Lattice, flows: Floats) -> Floats:
    """The α of each row's flow. A subset that is never reached gets equal shares."""
    reach = np.add.reduceat(flows, lattice.first[1:-1], axis=1)[:, lattice.subset - 1]
    alpha = np.tile(uniform_alpha(lattice), (len(flows), 1))
    return np.divide(flows, reach, out=alpha, where=reach > 0)


def gamma_from_alpha(lattice: Lattice, alpha: Floats) -> Floats:
    """The share of each of `all_orders`, for each row."""
    edges = all_paths(lattice.classes)
    gamma = np.ones((len(alpha), len(edges)))
    for place in edges.T:
        gamma *= alpha[:, place]
    return gamma


def flow_from_paths(lattice: Lattice, edges: Ints, shares: Floats) -> Floats:
    """Each row's flow, from its paths' shares. `edges` may hold one set of paths for all rows."""
    count = len(lattice.leader)
    flows = np.zeros(len(shares) * count)
    row_starts = count * np.arange(len(shares))[:, None]
    for place in range(lattice.classes):
        flows += np.bincount((row_starts + edges[..., place]).ravel(), shares.ravel(), len(flows))
    return flows.reshape(-1, count)


def without_dust(shares: Floats) -> Floats:
    return np.where(shares > _DUST, shares, 0.0)


@kernel
def peel_paths(lattice: Lattice, flow: Floats) -> tuple[Ints, Floats]:
    """A flow as paths and their shares. Each path empties an edge, so they are few."""
    left = flow * 1.0
    edges, shares = np.empty((len(flow), lattice.classes), np.int64), np.empty(len(flow))
    for count in range(len(flow)):
        subset, share = (1 << lattice.classes) - 1, 1.0
        for place in range(lattice.classes):
            widest = lattice.first[subset]
            for edge in range(widest + 1, lattice.first[subset + 1]):
                if left[edge] > left[widest]:
                    widest = edge
            edges[count, place], share = widest, min(share, left[widest])
            subset ^= 1 << lattice.leader[widest]
        if share <= _DUST:
            return edges[:count], shares[:count]
        shares[count] = share
        for edge in edges[count]:
            left[edge] -= share
    return edges, shares


def _fewest_shares(latencies: Floats, shares: Floats) -> Floats:
    """Shares with the same mean latencies, on at most R + 1 rows (Carathéodory's theorem)."""
    from scipy.optimize import nnls  # Here, because most actors never need its half second.

    mean = shares @ latencies
    system = np.vstack([latencies.T[mean > 0] / mean[mean > 0, None], np.ones(len(shares))])
    # Lawson and Hanson's method ends on linearly independent columns.
    fewer, error = nnls(system, system @ shares, maxiter=50 * len(shares))
    return without_dust(fewer) if error < 1e-12 else shares


def _by_class(orders: Ints, by_place: Floats) -> Floats:
    return np.take_along_axis(by_place, np.argsort(orders, axis=1), axis=1)


def mix_from_flow(lattice: Lattice, flow: Floats, table: Floats, preemptive: bool = False) -> Mix:
    """Few orders with the flow's latencies, at a node whose edges have the latencies `table`."""
    edges, shares = peel_paths(lattice, flow)
    orders = lattice.leader[edges]
    if len(shares) > lattice.classes:
        shares = _fewest_shares(_by_class(orders, table[edges]), shares)
    pairs = zip(orders.tolist(), shares.tolist(), strict=True)
    return merged(Share(tuple(order), share, preemptive) for order, share in pairs)


def mix_from_flows(
    lattice: Lattice, flows: Floats, tables: Floats, disciplines: tuple[bool, ...]
) -> Mix:
    """The AS's mix, from one flow for each of its disciplines, which together are a unit flow."""
    parts = without_dust(flows[:, lattice.first[-2] :].sum(axis=1))
    mix = merged(
        entry._replace(share=entry.share * part)
        for flow, table, preemptive, part in zip(flows, tables, disciplines, parts, strict=True)
        if part > 0
        for entry in mix_from_flow(lattice, flow / part, table, preemptive)
    )
    if len(mix) <= lattice.classes + 1:
        return mix
    # Each discipline's orders are few, but together they may be too many.
    orders, shares = np.array([e.order for e in mix]), np.array([e.share for e in mix])
    own = tables[[disciplines.index(entry.preemptive) for entry in mix]]
    by_place = np.take_along_axis(own, paths(lattice, orders), axis=1)
    fewer = _fewest_shares(_by_class(orders, by_place), shares)
    return merged(e._replace(share=share) for e, share in zip(mix, fewer.tolist(), strict=True))


def flows_from_mix(lattice: Lattice, mix: Mix, disciplines: tuple[bool, ...]) -> Floats:
    """The inverse of `mix_from_flows`."""
    edges = paths(lattice, np.array([entry.order for entry in mix]))
    shares = [[entry.share * (entry.preemptive == d) for entry in mix] for d in disciplines]
    return flow_from_paths(lattice, edges, np.array(shares))
