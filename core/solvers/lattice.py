"""The forms that a schedule takes: the paper's α and γ, a flow, and a short mix of orders.

Picture the subsets of the classes as a lattice, with the set of all classes at the top. An *edge*
(A, i) leads from the subset A down to A − i, and says that i is served first among A. An order is
then a *path* from the top to the empty set. With three classes, the order 1, 0, 2 is

    {0, 1, 2} ──1──▶ {0, 2} ──0──▶ {2} ──2──▶ {}

A schedule sends a unit *flow* down such paths, and each other form is a view of that flow:

- γ is the flow along each of the R! paths.
- α is the share of a subset's flow that each of its edges takes. γ is its product along a path.
- A `Mix` lists a few paths with their shares, for people and for the packet scheduler.

A class's latency depends only on which classes are ahead of it, that is, on its edge. So latency is
linear in the flow, and any two schedules with the same flow have the same latencies. This is why α
loses nothing, though it has far fewer values than γ, and why schedules are mixed as flows.

Arrays of α or of flows have a row for each node, and a column for each edge.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.queueing.latency import Queues, class_latency
from m2msched.core.schedule import Mix, Share, merged

MOST_CLASSES_BY_EDGES = 12
"""The limit for IO and α, whose R·2^(R−1) edges number 24,576 here."""
MOST_CLASSES_BY_ORDERS = 9
"""The limit for SSO and γ, whose R! orders number 362,880 here."""

_DUST = 1e-13
"""A share below this is what rounding left of a zero."""
_SAME_LATENCY = 1e-12
"""The relative error within which a shorter mix may stand for a longer one."""


class Lattice(NamedTuple):
    """The edges, by subset and then by class. Subsets are bit masks, so A − i comes before A."""

    classes: int
    first: Ints
    """Subset A's edges are first[A] up to first[A + 1]."""
    subset: Ints
    """For each edge (A, i), the subset A."""
    leader: Ints
    """For each edge (A, i), the class i."""


@cache
def lattice_of(classes: int) -> Lattice:
    """The lattice for this many classes."""
    subsets = np.arange(1 << classes)
    is_member = (subsets[:, None] >> np.arange(classes)) & 1
    subset, leader = np.nonzero(is_member)
    first = np.searchsorted(subset, np.arange(len(subsets) + 1))
    # The copies are contiguous, which is the layout that the kernels are compiled for.
    return Lattice(classes, first, subset.copy(), leader.copy())


def paths(lattice: Lattice, orders: Ints) -> Ints:
    """The edges along each order. The last axis runs along an order, in both arrays."""
    bits = 1 << orders
    # The subset at each place holds that class and all behind it.
    subsets = np.cumsum(bits[..., ::-1], axis=-1)[..., ::-1]
    earlier_members = np.bitwise_count(subsets & (bits - 1))
    return np.asarray(lattice.first[subsets] + earlier_members)


@cache
def all_orders(classes: int) -> Ints:
    """The R! orders, in lexicographic order, which is the order of γ's entries."""
    return np.array(list(permutations(range(classes))), np.int64)


@cache
def all_paths(classes: int) -> Ints:
    """The edges along each of `all_orders`."""
    return paths(lattice_of(classes), all_orders(classes))


# Latencies


@kernel
def edge_latency(lattice: Lattice, queues: Queues, node: int, preemptive: bool) -> Floats:
    """For each edge (A, i), the node's weighted latency of i, with all outside A ahead of it."""
    arrivals = queues.arrivals[node]
    rate = queues.rates[node]
    table = np.empty(len(lattice.leader))
    for subset in range(1, 1 << lattice.classes):
        free = rate
        residual = 0.0
        for i in range(lattice.classes):
            ahead = not subset >> i & 1
            if ahead:
                free -= arrivals[i] * queues.size[i]
            if ahead or not preemptive:
                residual += arrivals[i] * queues.half_square[i]
        for edge in range(lattice.first[subset], lattice.first[subset + 1]):
            i = lattice.leader[edge]
            # Without preemption, `residual` has the leader's own part already.
            own = arrivals[i] * queues.half_square[i] if preemptive else 0.0
            offered = arrivals[i] * queues.size[i]
            latency = class_latency(queues.size[i], offered, rate, free, residual + own, preemptive)
            table[edge] = queues.weight[node, i] * (latency + queues.delays[node])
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


# Between flows, α and γ


@kernel
def flow_from_alpha(lattice: Lattice, alpha: Floats) -> Floats:
    """The flow of each row of α: the chance of reaching an edge's subset, times the edge's α."""
    flows = np.empty(alpha.shape)
    for node in range(len(alpha)):
        reach = np.zeros(1 << lattice.classes)
        reach[-1] = 1.0
        for edge in range(alpha.shape[1] - 1, -1, -1):
            subset = lattice.subset[edge]
            flows[node, edge] = reach[subset] * alpha[node, edge]
            reach[subset ^ (1 << lattice.leader[edge])] += flows[node, edge]
    return flows


def uniform_alpha(lattice: Lattice) -> Floats:
    """The α that gives all orders equal shares, from which the paper's stage 2 starts."""
    return np.asarray(1.0 / np.bitwise_count(lattice.subset).astype(float))


def alpha_from_flow(lattice: Lattice, flows: Floats) -> Floats:
    """The α of each row's flow. A subset that is never reached gets equal shares."""
    by_subset = np.add.reduceat(flows, lattice.first[1:-1], axis=1)  # The empty set has no edge.
    reach = by_subset[:, lattice.subset - 1]
    alpha = np.tile(uniform_alpha(lattice), (len(flows), 1))
    return np.divide(flows, reach, out=alpha, where=reach > 0)


def gamma_from_alpha(lattice: Lattice, alpha: Floats) -> Floats:
    """The γ of each row of α: the share of each of `all_orders`."""
    edges = all_paths(lattice.classes)
    gamma = np.ones((len(alpha), len(edges)))
    for place in range(lattice.classes):
        gamma *= alpha[:, edges[:, place]]
    return gamma


def flow_from_paths(lattice: Lattice, edges: Ints, shares: Floats) -> Floats:
    """Each row's flow, from its paths' shares. `edges` may hold one set of paths for all rows."""
    count = len(lattice.leader)
    # The rows lie end to end, so that one `bincount` serves them all.
    flows = np.zeros(len(shares) * count)
    row_starts = count * np.arange(len(shares))[:, None]
    for place in range(lattice.classes):
        positions = row_starts + edges[..., place]
        flows += np.bincount(positions.ravel(), weights=shares.ravel(), minlength=len(flows))
    return flows.reshape(-1, count)


# Between flows and mixes

_WANTS_FEW_ORDERS = ContextVar("wants_few_orders", default=True)
_MOST_UNTHINNED = 64
"""A mix of more orders is thinned even within `any_equal_mix`."""


@contextmanager
def any_equal_mix() -> Iterator[None]:
    """Within this block, a flow's mix may have more orders than it needs. Its latencies are equal.

    That serves whoever only scores the mix. Finding the fewest orders takes SciPy's optimizers,
    whose import would double the start of an actor.
    """
    token = _WANTS_FEW_ORDERS.set(False)
    try:
        yield
    finally:
        _WANTS_FEW_ORDERS.reset(token)


def _should_thin(orders: int, enough: int) -> bool:
    """Tell whether a mix of so many orders is to be cut down, where `enough` would do."""
    return orders > (enough if _WANTS_FEW_ORDERS.get() else max(enough, _MOST_UNTHINNED))


def mix_from_flow(lattice: Lattice, flow: Floats, table: Floats, preemptive: bool = False) -> Mix:
    """Few orders with the flow's latencies, at a node whose edges have the latencies `table`."""
    edges, shares = _peel_paths(lattice, flow)
    orders = lattice.leader[edges]
    if _should_thin(len(shares), enough=lattice.classes):
        shares = _fewest_shares(_by_class(orders, table[edges]), shares)
    pairs = zip(orders.tolist(), shares.tolist(), strict=True)
    return merged(Share(tuple(order), share, preemptive) for order, share in pairs)


def uniform_mix(classes: int) -> Mix:
    """Orders that, at any node, have the latencies of an equal share for each of the R! orders."""
    lattice = lattice_of(classes)
    (flow,) = flow_from_alpha(lattice, uniform_alpha(lattice)[None])
    edges, shares = _peel_paths(lattice, flow)
    pairs = zip(lattice.leader[edges].tolist(), shares.tolist(), strict=True)
    return merged(Share(tuple(order), share) for order, share in pairs)


def mix_from_flows(
    lattice: Lattice, flows: Floats, tables: Floats, disciplines: tuple[bool, ...]
) -> Mix:
    """The AS's mix, from one flow for each of its disciplines, which together are a unit flow."""
    top_edges = slice(lattice.first[-2], None)
    parts = without_dust(flows[:, top_edges].sum(axis=1))
    entries = []
    for flow, table, preemptive, part in zip(flows, tables, disciplines, parts, strict=True):
        if part > 0:
            for entry in mix_from_flow(lattice, flow / part, table, preemptive):
                entries.append(entry._replace(share=entry.share * part))
    mix = merged(entries)
    if not _should_thin(len(mix), enough=lattice.classes + 1):
        return mix

    # Each discipline's orders are few, but together they are too many.
    orders = np.array([entry.order for entry in mix])
    shares = np.array([entry.share for entry in mix])
    own_tables = tables[[disciplines.index(entry.preemptive) for entry in mix]]
    by_place = np.take_along_axis(own_tables, paths(lattice, orders), axis=1)
    fewer = _fewest_shares(_by_class(orders, by_place), shares).tolist()
    return merged(entry._replace(share=share) for entry, share in zip(mix, fewer, strict=True))


def flows_from_mix(lattice: Lattice, mix: Mix, disciplines: tuple[bool, ...]) -> Floats:
    """A mix as one flow for each discipline: the inverse of `mix_from_flows`."""
    edges = paths(lattice, np.array([entry.order for entry in mix]))
    shares = np.zeros((len(disciplines), len(mix)))
    for row, preemptive in enumerate(disciplines):
        shares[row] = [entry.share if entry.preemptive == preemptive else 0.0 for entry in mix]
    return flow_from_paths(lattice, edges, shares)


@kernel
def _peel_paths(lattice: Lattice, flow: Floats) -> tuple[Ints, Floats]:
    """Split a flow into paths, and return their edges and their shares.

    Each path follows the widest edges, and takes all that its narrowest has left. So each empties
    an edge, and there are no more paths than edges.
    """
    left = flow * 1.0
    edges = np.empty((len(flow), lattice.classes), np.int64)
    shares = np.empty(len(flow))
    for count in range(len(flow)):
        subset = (1 << lattice.classes) - 1
        share = 1.0
        for place in range(lattice.classes):
            widest = lattice.first[subset]
            for edge in range(widest + 1, lattice.first[subset + 1]):
                if left[edge] > left[widest]:
                    widest = edge
            edges[count, place] = widest
            share = min(share, left[widest])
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
    sends = mean > 0
    # There is an equation for each class's mean, scaled to 1, and one for the sum of the shares.
    system = np.vstack([latencies.T[sends] / mean[sends, None], np.ones(len(shares))])
    # Lawson and Hanson's method ends on linearly independent columns.
    fewer, error = nnls(system, system @ shares, maxiter=50 * len(shares))
    return without_dust(fewer) if error < _SAME_LATENCY else shares


def _by_class(orders: Ints, by_place: Floats) -> Floats:
    """Rearrange each row of values from its order's places to the classes' own indices."""
    return np.take_along_axis(by_place, np.argsort(orders, axis=1), axis=1)


def without_dust(shares: Floats) -> Floats:
    """The shares, with zero for those that are only rounding."""
    return np.where(shares > _DUST, shares, 0.0)
