"""The tail of a distribution from its Laplace transform T, by Abate and Whitt's Euler sum.

    P(T > t) ≈ e^(A/2)/t · Σ_k w_k·(−1)^k·Re[(1 − T(s_k))/s_k]        s_k = (A/2 + kπi)/t

The series alternates and converges slowly, so the weights w fall smoothly from 1 to 0 over its
later terms. A smooth distribution needs few terms. One with a step or a kink near t needs many.

So each sum is compared with one of two thirds its length, which gives its error. The sums that are
not yet good enough go on to the next length, and keep the values of T that they have.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints

Complexes: TypeAlias = NDArray[np.complex128]

Transform: TypeAlias = Callable[[Ints, Complexes], Complexes]
"""Takes some rows and the values of s·t, and gives T(s) as variants × rows × values.

A row is one distribution with its own t. Its variants are inverted together, to the same length.
"""

_DAMPING = 18.4
"""The formula's A. The sum is too high by e^−A·P(T > 3t), and its rounding grows as e^(A/2)."""
_TERMS = 24, 48, 144, 576, 2304
"""The lengths that a sum may have."""
_MOST_AVERAGINGS = 16
_GOOD_ENOUGH = 1e-6
"""A sum whose error is below this is not made longer."""
_ROUNDING = 1e-9
_LEAST_TAIL = 1e-12
"""No wait has a greatest value, so a tail that rounds to nothing is still not zero."""
_VALUES_AT_A_TIME = 8192
"""This many values stay in the processor's cache."""


def _weights(terms: int) -> Floats:
    """The weights w of a sum of this length.

    Euler's sum averages pairs of partial sums, again and again. A long sum here averages wider
    runs, which quiets the ripples from a nearby step far sooner.
    """
    averagings = min(terms // 2, _MOST_AVERAGINGS)
    width = 2 * max(terms // 48, 1)
    # What each of the last partial sums counts for. A term is in all those from its own on.
    of_partial_sums = reduce(np.convolve, [np.full(width, 1 / width)] * averagings)
    taper = of_partial_sums.cumsum()[::-1]
    return np.concatenate([[0.5], np.ones(terms - len(taper) - 1), taper])


@cache
def _quadrature(terms: int) -> tuple[Complexes, Complexes]:
    """The values of s·t, and the factors of 1 − T in the sum and in its change from a shorter."""
    points = _DAMPING / 2 + 1j * math.pi * np.arange(terms, dtype=np.complex128)
    full = _weights(terms)
    short = _weights(terms * 2 // 3)
    change = full - np.pad(short, (0, terms - len(short)))
    signs = math.exp(_DAMPING / 2) * (-1.0) ** np.arange(terms)
    factors = np.stack([full, change]) * signs / points
    return points, np.asarray(factors, np.complex128)


def _sums(transform: Transform, rows: Ints, known: Complexes, accuracy: float) -> Floats:
    """The sums and their errors, as 2 × variants × rows.

    `known` holds the values of 1 − T that a shorter sum used, and this takes the next length.
    """
    variants, _, done = known.shape
    terms = next(count for count in _TERMS if count > done)
    points, factors = _quadrature(terms)
    step = max(_VALUES_AT_A_TIME // terms, 1)
    sums = np.empty((2, variants, len(rows)))
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        fresh = 1 - transform(rows[part], points[done:])
        values = np.concatenate([known[:, part], fresh], axis=2)
        total, change = np.einsum("vrk,fk->fvr", values, factors)
        value = total.real
        # On a step of height h, both sums err by h/2. Only their imaginary parts then differ,
        # by h·ln(3/2)/π, which is just over a quarter of that.
        error = 4 * np.abs(change)
        sums[0, :, part] = value
        sums[1, :, part] = error
        if terms < _TERMS[-1]:
            more = np.flatnonzero((error > _GOOD_ENOUGH + accuracy * value).any(axis=0))
            sums[:, :, start + more] = _sums(transform, rows[part][more], values[:, more], accuracy)
    return sums


def tail(transform: Transform, rows: Ints, variants: int, accuracy: float) -> tuple[Floats, Floats]:
    """P(T > t) and a bound on its error, each as variants × rows.

    It aims for an error of 1e-6, plus the share `accuracy` of the answer.
    """
    nothing = np.empty((variants, len(rows), 0), complex)
    value, error = _sums(transform, rows, nothing, accuracy)
    error += _ROUNDING + math.exp(-_DAMPING) * value
    return value.clip(_LEAST_TAIL, 1), error
