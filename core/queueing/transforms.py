"""Laplace transforms of the wait in an M/G/1 priority queue.

With B_j the transform of class j's service time, H the classes ahead of i and L those behind, σ
solves σ = s + Σ_H λ_j·(1 − B_j(σ)). It stretches any work by all that overtakes it. Then

    non-preemptive   W(s) = [(1 − ρ)·σ + Σ_L λ_j·(1 − B_j(σ))] / [s − λ_i·(1 − B_i(σ))]
    preemptive       W(s) = (1 − ρ_H − ρ_i)·σ / [s − λ_i·(1 − B_i(σ))]
"""

import math
from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Flags, Floats, floats, kernel
from m2msched.core.queueing.inversion import Complexes
from m2msched.core.scenario import Classes

_MOST_STEPS = 200


@kernel
def _complement(z: complex, cv: float) -> complex:
    """1 − E[e^(−z·X)] for a gamma variable X of mean 1. It keeps its digits where z is tiny."""
    if cv == 1:
        return z / (1 + z)
    x, y, variance = z.real, z.imag, cv * cv
    if variance > 1e-30:  # The exponent is then log(1 + z·cv²)/cv², in place of z.
        x, y = x * variance, y * variance
        x, y = math.log1p(x * (2 + x) + y * y) / 2 / variance, math.atan2(y, 1 + x) / variance
    gone, sine, cosine = -math.expm1(-x), math.sin(y / 2), math.cos(y / 2)
    return gone + 2 * (1 - gone) * sine * complex(sine, cosine)


@kernel
def _gamma(z: Complexes, cv: float) -> Complexes:
    transform = np.empty_like(z)
    for index in range(len(z)):
        transform[index] = 1 - _complement(z[index], cv)
    return transform


def size_transform(classes: Classes, own: int, s: Complexes) -> Complexes:
    """S(s) = E[e^(−s·size)] for the class `own`."""
    return _gamma((classes.size[own] * s).ravel(), float(classes.cv[own])).reshape(s.shape)


@kernel
def _stretched(
    arrivals: Floats, service: Floats, cv: Floats, ahead: Flags, s: complex, sigma: complex
) -> complex:
    """σ, by Newton's method from a guess. Plain iteration gains a factor of only ρ_H a step."""
    for _ in range(_MOST_STEPS):
        image, slope = s, 1 + 0j
        for j in range(len(cv)):
            if ahead[j] and arrivals[j]:
                z = sigma * service[j]
                gone = _complement(z, cv[j])
                image += arrivals[j] * gone
                kept = arrivals[j] * service[j] * (1 - gone)
                slope -= kept / (1 + z * cv[j] ** 2) if cv[j] else kept
        step = (image - sigma) / slope
        sigma += step
        # The one root that counts is to the right of s. Plain iteration never leaves that side.
        if sigma.real < s.real:
            sigma = image
        # The next step would be this one's square.
        if abs(step.real) + abs(step.imag) <= 1e-8 * (sigma.real + abs(sigma.imag)):
            break
    return sigma


@kernel
def _waits(
    arrivals: Floats,
    service: Floats,
    cv: Floats,
    own: int,
    ahead: Flags,
    preemptive: bool,
    s: Complexes,
) -> tuple[Complexes, Complexes]:
    waits, sigmas = np.empty_like(s), np.empty_like(s)
    for node in range(len(s)):
        rate, time, idle, overtaking = arrivals[node], service[node], 1.0, 0j
        for j in range(len(cv)):
            if ahead[j] or j == own or not preemptive:
                idle -= rate[j] * time[j]
        for k in range(s.shape[1]):
            point = s[node, k]
            sigma = _stretched(rate, time, cv, ahead, point, point + overtaking)
            overtaking = sigma - point  # It changes little from one point to the next.
            top = idle * sigma
            for j in range(len(cv)):
                if rate[j] and not (preemptive or ahead[j] or j == own):
                    top += rate[j] * _complement(sigma * time[j], cv[j])
            waits[node, k] = top / (point - rate[own] * _complement(sigma * time[own], cv[own]))
            sigmas[node, k] = sigma
    return waits, sigmas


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
    is_ahead = np.zeros(len(classes), bool)
    is_ahead[list(ahead)] = True
    nodes = floats(arrivals), classes.size / rates[:, np.newaxis], floats(classes.cv)
    return _waits(*nodes, own, is_ahead, bool(preemptive), np.ascontiguousarray(s))
