"""Laplace transforms of the wait in an M/G/1 priority queue.

With B_j the transform of class j's service time, H the classes ahead of i and L those behind, σ
solves σ = s + Σ_H λ_j·(1 − B_j(σ)). It stretches any work by all that overtakes it. Then

    non-preemptive   W(s) = [(1 − ρ)·σ + Σ_L λ_j·(1 − B_j(σ))] / [s − λ_i·(1 − B_i(σ))]
    preemptive       W(s) = (1 − ρ_H − ρ_i)·σ / [s − λ_i·(1 − B_i(σ))]
"""

from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.inversion import Complexes
from m2msched.core.scenario import Classes

_MOST_STEPS = 200


def complement(z: Complexes, cv: float) -> Complexes:
    """1 − E[e^(−z·X)] for a gamma variable X of mean 1. It keeps its digits where z is tiny."""
    if cv == 1:
        return z / (1 + z)
    if cv**2 < 1e-30:
        return -np.expm1(-z)
    # NumPy's log1p of a complex number is only log(1 + z).
    x, y = z.real * cv**2, z.imag * cv**2
    logarithm = np.log1p(x * (2 + x) + y * y) / 2 + 1j * np.arctan2(y, 1 + x)
    return np.asarray(-np.expm1(logarithm * (-1 / cv**2)))


def wait(
    classes: Classes,
    arrivals: Floats,
    rates: Floats,
    own: int,
    ahead: Sequence[int],
    preemptive: bool,
    s: Complexes,
) -> tuple[Complexes, Complexes]:
    """W(s) and σ(s) for the class `own`. Each node is a row of `arrivals`, `rates` and `s`."""
    service = classes.size / rates[:, np.newaxis]
    load = arrivals * service
    present = np.count_nonzero(arrivals, axis=0)
    overtaking = [j for j in ahead if present[j]]
    sigma = _stretched(arrivals[:, overtaking], service[:, overtaking], classes.cv[overtaking], s)

    def brought(j: int) -> Complexes:
        return arrivals[:, [j]] * complement(sigma * service[:, [j]], classes.cv[j])

    if preemptive:
        top = (1 - load[:, [*ahead, own]].sum(axis=1, keepdims=True)) * sigma
    else:
        behind = (j for j in range(len(classes)) if present[j] and j != own and j not in ahead)
        top = sum(map(brought, behind), (1 - load.sum(axis=1, keepdims=True)) * sigma)
    return top / (s - brought(own)), sigma


def _stretched(arrivals: Floats, service: Floats, cv: Floats, s: Complexes) -> Complexes:
    """σ, by Newton's method. Plain iteration would gain only a factor of ρ_H at each step."""
    sigma = s
    for _ in range(_MOST_STEPS if len(cv) else 0):
        image, slope = s, np.ones_like(s)
        for j, spread in enumerate(cv):
            z = sigma * service[:, [j]]
            gone = complement(z, spread)
            image = image + arrivals[:, [j]] * gone
            kept = (1 - gone) * (arrivals[:, [j]] * service[:, [j]])
            slope -= kept / (1 + z * spread**2) if spread else kept
        step = (image - sigma) / slope
        sigma = sigma + step
        # The one root that counts is to the right of s. Plain iteration never leaves that side.
        sigma = np.where(sigma.real < s.real, image, sigma)
        if (np.abs(step) <= 1e-8 * np.abs(sigma)).all():  # The next would be its square.
            break
    return sigma
