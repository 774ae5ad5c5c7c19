"""Between a flow over the lattice and a short list of orders that a person can read."""

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.lattice import Lattice, flow_from_paths, paths, peel_paths, without_dust
from m2msched.core.schedule import Mix, Share, merged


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
