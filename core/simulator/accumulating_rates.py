"""The rates c under which accumulating priority has the mean latencies of a mix of orders.

A mix gives a class its mean by putting it first in some busy periods and last in others, which
makes for a long tail. Accumulating priority can give the same means with one steady rule: a packet
of class i gains priority at the rate c_i while it waits.

At a node that does not preempt, with the classes taken by rising c, Kleinrock's mean waits obey

    W_i·[1 − Σ_{j>i} ρ_j·(1 − c_i/c_j)] = W0/(1 − ρ) − Σ_{j<i} ρ_j·W_j·(1 − c_j/c_i)

Every wait is a multiple of W0, so only the loads ρ matter. With the mix's waits for W, class i's
equation is a quadratic in r = c_{i−1}/c_i, whose coefficients follow from the classes before it.
Where class i and those after it lead every order of the mix, r is 0: they start a tier.
"""

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.schedule import Mix

# A class with no traffic in the model still needs a place, for the packets of a storm or a trace.
_LEAST_LOAD = 1e-9
_LEAST_RATIO = 1e-12


def fit_rates(loads: Floats, mix: Mix) -> tuple[Floats, Floats]:
    """Find the tiers and rates that give some nodes the mean latencies of one mix.

    Args:
        loads: A row for each node, with each class's ρ. A row sums to less than 1.
        mix: Priority orders that do not preempt, with their shares.

    Returns:
        Two arrays like `loads`: each class's tier, from 0 for those served first, and its rate.
    """
    spare = 1 - loads.sum(axis=1, keepdims=True)
    loads = np.maximum(loads, _LEAST_LOAD * spare)
    waits = _mean_waits(loads, mix)
    places = [np.argsort(order) for order, share, _ in mix if share]

    # A longer wait means a lower rate. From here on, row i is each node's i-th class by rising c.
    rising = np.argsort(-waits, axis=1, kind="stable")
    load = np.take_along_axis(loads, rising, axis=1).T
    wait = np.take_along_axis(waits, rising, axis=1).T
    worst_place = np.max(places, axis=0)[rising].T

    tiers = np.zeros_like(load)
    rates = np.ones_like(load)
    free = 1 - load.sum(axis=0)  # 1 − Σ_{j≥i} ρ_j
    work = 1 / free  # 1/(1 − ρ) − Σ_{j<i} ρ_j·W_j
    behind = np.zeros_like(free)  # Σ_{j<i} ρ_j·W_j·c_j/c_{i−1}
    for i in range(1, len(load)):
        free = free + load[i - 1]
        ahead = np.maximum((work + behind) / wait[i - 1] - free, 0)  # Σ_{j≥i} ρ_j·c_{i−1}/c_j
        served = load[i - 1] * wait[i - 1]
        work = work - served
        behind = behind + served
        ratio = _greater_root(a=behind, b=work - wait[i] * free, c=wait[i] * ahead)

        starts_tier = worst_place[i:].max(axis=0) < len(load) - i
        ratio = np.where(starts_tier, 0.0, np.clip(ratio, _LEAST_RATIO, 1))
        tiers[i] = tiers[i - 1] + starts_tier
        rates[i] = np.where(starts_tier, 1.0, rates[i - 1] / np.maximum(ratio, _LEAST_RATIO))
        behind = behind * ratio

    tiers = tiers[-1] - tiers  # They were counted from the class that is served last.
    back = np.argsort(rising, axis=1)
    return np.take_along_axis(tiers.T, back, axis=1), np.take_along_axis(rates.T, back, axis=1)


def _mean_waits(loads: Floats, mix: Mix) -> Floats:
    """Cobham's mean waits under a mix, in units of W0, by node and class."""
    waits = np.zeros_like(loads)
    for order, share, _ in mix:
        ordered = loads[:, order]
        free = 1 - np.cumsum(ordered, axis=1)
        waits[:, order] += share / (free * (free + ordered))
    return waits


def _greater_root(a: Floats, b: Floats, c: Floats) -> Floats:
    """The greater root of a·r² + b·r = c, for a > 0 and c ≥ 0, in forms that do not cancel."""
    total = np.sqrt(b * b + 4 * a * c) + np.abs(b)
    return np.asarray(np.where(b > 0, 2 * c / np.maximum(total, 1e-300), total / (2 * a)))
