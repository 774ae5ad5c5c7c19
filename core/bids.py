"""What more subcarriers would save an MA at given prices, compiled."""

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel, lean_kernel
from m2msched.core.latency import Queues, class_latency


@lean_kernel
def _cost(per_subcarrier: Queues, node: int, order: Ints, price: Floats, held: int) -> float:
    """An MA's part of p·l on `held` subcarriers."""
    arrivals, rate = per_subcarrier.arrivals[node], per_subcarrier.rates[node] * held
    free, residual, cost = rate, 0.0, 0.0
    for i in order:
        residual += arrivals[i] * per_subcarrier.half_square[i]
    for i in order:
        size = per_subcarrier.size[i]
        latency = class_latency(size, arrivals[i] * size, rate, free, residual, False)
        cost += price[i] * per_subcarrier.weight[node, i] * latency
        free -= arrivals[i] * size
    return cost


@kernel
def next_savings(
    per_subcarrier: Queues, order: Ints, price: Floats, held: Ints, count: int
) -> Floats:
    """A row for each MA, of what each of its next `count` subcarriers would save."""
    saved = np.empty((len(held), count))
    for node in range(len(held)):
        before = _cost(per_subcarrier, node, order, price, held[node])
        for more in range(count):
            after = _cost(per_subcarrier, node, order, price, held[node] + more + 1)
            saved[node, more], before = max(before - after, 0.0), after
    return saved


@kernel
def demand_at(
    per_subcarrier: Queues,
    order: Ints,
    price: Floats,
    low: Ints,
    high: Ints,
    levels: tuple[float, float],
    budget: int,
) -> Ints:
    """What each MA would hold if all bids over the first level won, and if all at the second did.

    These are two rows, or none if that takes more than `budget` bids.
    """
    demand = np.empty((2, len(low)), np.int64)
    for node in range(len(low)):
        sure = held = low[node]
        before = _cost(per_subcarrier, node, order, price, held)
        while held < high[node]:
            after = _cost(per_subcarrier, node, order, price, held + 1)
            if before - after < levels[1]:
                break
            if before - after > levels[0]:
                sure += 1
            held, before, budget = held + 1, after, budget - 1
            if budget < 0:
                return demand[:0]
        demand[0, node], demand[1, node] = sure, held
    return demand
