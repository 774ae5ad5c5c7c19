"""Laplace transforms of the wait in an M/G/1 priority queue, which give its whole distribution.

Take class i under one order, with H the classes ahead of it and L those behind. Let B_j be the
transform of class j's service time, and ρ the node's load. While a packet waits out some work,
packets of H arrive and overtake it, and so do those that arrive meanwhile. In a transform, that
replaces s by the root σ of

    σ = s + Σ_H λ_j·(1 − B_j(σ))

and the wait has the transform

    non-preemptive   W(s) = [(1 − ρ)·σ + Σ_L λ_j·(1 − B_j(σ))] / [s − λ_i·(1 − B_i(σ))]
    preemptive       W(s) = (1 − ρ_H − ρ_i)·σ / [s − λ_i·(1 − B_i(σ))]

Sizes have a gamma distribution, shifted by their header. A cv of 0 makes them constant, and one of
1 exponential. Where sizes vary and are cut into fragments, the shift is the mean of their headers.
"""

import math
from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Flags, Floats, floats, kernel
from m2msched.core.queueing.inversion import Complexes
from m2msched.core.scenario import Classes

_MOST_STEPS = 200
_LAST_STEP = 1e-8
"""After a Newton step of this relative size, the next would be its square, which is rounding."""
_LEAST_VARIANCE = 1e-30
"""Sizes that vary less are constant."""


def _header_shares(classes: Classes) -> Floats:
    """The share of each class's mean size that is header, or 0 where all of it is constant."""
    return np.where(classes.cv > 0, 1 - classes.size / classes.link_size, 0.0)


@kernel
def _complement(z: complex, cv: float, header: float) -> complex:
    """1 − E[e^(−z·X)], where X is `header` plus a gamma variable, and has the mean 1.

    It keeps its digits where z is tiny.
    """
    if cv == 1 and not header:
        return z / (1 + z)
    # The transform is e^−(x + iy). The exponent is z for a constant, and else log(1 + z·cv²)/cv².
    x = z.real * (1 - header)
    y = z.imag * (1 - header)
    variance = cv * cv
    if variance > _LEAST_VARIANCE:
        real = x * variance
        imaginary = y * variance
        x = math.log1p(real * (2 + real) + imaginary * imaginary) / 2 / variance
        y = math.atan2(imaginary, 1 + real) / variance
    x += z.real * header
    y += z.imag * header
    # Half angles avoid 1 − cos y, which would cancel.
    gone = -math.expm1(-x)
    sine = math.sin(y / 2)
    cosine = math.cos(y / 2)
    return gone + 2 * (1 - gone) * sine * complex(sine, cosine)


@kernel
def _gamma(z: Complexes, cv: float, header: float) -> Complexes:
    """E[e^(−z·X)] at each z, for the X of `_complement`."""
    transform = np.empty_like(z)
    for index in range(len(z)):
        transform[index] = 1 - _complement(z[index], cv, header)
    return transform


def size_transform(classes: Classes, own: int, s: Complexes) -> Complexes:
    """S(s) = E[e^(−s·size)] for the class `own`."""
    z = classes.link_size[own] * s
    header = float(_header_shares(classes)[own])
    return _gamma(z.ravel(), float(classes.cv[own]), header).reshape(s.shape)


@kernel
def _sigma(
    arrivals: Floats,
    service: Floats,
    cv: Floats,
    header: Floats,
    ahead: Flags,
    s: complex,
    guess: complex,
) -> complex:
    """σ(s), by Newton's method. Plain iteration would gain a factor of only ρ_H a step."""
    sigma = guess
    for _ in range(_MOST_STEPS):
        image = s  # The right side of σ's equation.
        slope = 1 + 0j  # The derivative of σ less that side.
        for j in range(len(cv)):
            if ahead[j] and arrivals[j]:
                z = sigma * service[j]
                gone = _complement(z, cv[j], header[j])
                image += arrivals[j] * gone
                kept = arrivals[j] * service[j] * (1 - gone)
                if header[j]:
                    body = 1 - header[j]
                    slope -= kept * (header[j] + body / (1 + z * body * cv[j] ** 2))
                else:
                    slope -= kept / (1 + z * cv[j] ** 2) if cv[j] else kept
        step = (image - sigma) / slope
        sigma += step
        # The one root that counts is to the right of s. Plain iteration never leaves that side.
        if sigma.real < s.real:
            sigma = image
        if abs(step.real) + abs(step.imag) <= _LAST_STEP * (sigma.real + abs(sigma.imag)):
            break
    return sigma


@kernel
def _waits(
    arrivals: Floats,
    service: Floats,
    cv: Floats,
    header: Floats,
    own: int,
    ahead: Flags,
    preemptive: bool,
    s: Complexes,
) -> tuple[Complexes, Complexes]:
    """The kernel of `wait`. `service` holds each node's mean service times."""
    waits = np.empty_like(s)
    sigmas = np.empty_like(s)
    for node in range(len(s)):
        rate = arrivals[node]
        time = service[node]
        idle = 1.0  # With preemption, the classes behind are as good as absent.
        for j in range(len(cv)):
            if ahead[j] or j == own or not preemptive:
                idle -= rate[j] * time[j]

        overtaking = 0j  # σ − s changes little from one point to the next, so it is a good guess.
        for k in range(s.shape[1]):
            point = s[node, k]
            sigma = _sigma(rate, time, cv, header, ahead, point, point + overtaking)
            overtaking = sigma - point
            numerator = idle * sigma
            for j in range(len(cv)):
                if rate[j] and not (preemptive or ahead[j] or j == own):
                    numerator += rate[j] * _complement(sigma * time[j], cv[j], header[j])
            denominator = point - rate[own] * _complement(sigma * time[own], cv[own], header[own])
            waits[node, k] = numerator / denominator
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
    """W(s) and σ(s) for the class `own`, behind the classes `ahead`.

    Each node is a row of `arrivals`, `rates` and `s`, and of the two results.
    """
    is_ahead = np.zeros(len(classes), bool)
    is_ahead[list(ahead)] = True
    service = classes.link_size / rates[:, np.newaxis]
    cv = floats(classes.cv)
    header = floats(_header_shares(classes))
    points = np.ascontiguousarray(s)
    return _waits(floats(arrivals), service, cv, header, own, is_ahead, bool(preemptive), points)
