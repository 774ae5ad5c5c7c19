"""The tail of a distribution from its Laplace transform, by Abate and Whitt's Euler sum.

    P(T > t) ≈ e^(A/2)/t · Σ_k w_k·(−1)^k·Re[(1 − T(s_k))/s_k]        s_k = (A/2 + kπi)/t

The weights w fall smoothly from 1 to 0 over the later terms.
A smooth distribution needs few terms. One with a step or a kink near t needs many, so each sum
goes on until it agrees with a shorter one.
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
"""Takes some rows and the values of s·t, and gives T(s) as variants × rows × values."""

_DAMPING = 18.4
"""A. The sum is too high by e^−A·P(T > 3t), and its rounding grows as e^(A/2)."""
_TERMS = 24, 48, 144, 576, 2304
_ROUNDING = 1e-9
_VALUES_AT_A_TIME = 8192
"""Few enough to stay in the processor's cache."""


def _weights(terms: int) -> Floats:
    """Euler's sum averages pairs of partial sums, again and again. A long one averages wider runs,
    which quiets the ripples from a nearby step far sooner."""
    passes, width = min(terms // 2, 16), 2 * max(terms // 48, 1)
    chances = reduce(np.convolve, [np.full(width, 1 / width)] * passes)
    return np.concatenate([[0.5], np.ones(terms - len(chances) - 1), chances.cumsum()[::-1]])


@cache
def _rule(terms: int) -> tuple[Complexes, Complexes]:
    """The values of s·t, and the factors of 1 − T in the sum and in its change from a shorter."""
    points = _DAMPING / 2 + 1j * math.pi * np.arange(terms, dtype=np.complex128)
    full, short = _weights(terms), _weights(terms * 2 // 3)
    change = full - np.pad(short, (0, terms - len(short)))
    signs = math.exp(_DAMPING / 2) * (-1.0) ** np.arange(terms)
    return points, np.asarray(np.stack([full, change]) * signs / points, np.complex128)


def _sums(transform: Transform, rows: Ints, known: Complexes, accuracy: float) -> Floats:
    """The sums and their errors, by the next longer rule than the one whose values are `known`."""
    done = known.shape[2]
    terms = next(count for count in _TERMS if count > done)
    (points, factors), step = _rule(terms), max(_VALUES_AT_A_TIME // terms, 1)
    sums = np.empty((2, *known.shape[:2]))
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        values = np.concatenate([known[:, part], 1 - transform(rows[part], points[done:])], axis=2)
        total, change = np.einsum("vrk,fk->fvr", values, factors)
        # On a step of height h, both sums err by h/2. Only their imaginary parts then differ,
        # by h·ln(3/2)/π, which is just over a quarter of that.
        sums[:, :, part] = value, error = total.real, 4 * np.abs(change)
        if terms < _TERMS[-1]:
            more = np.flatnonzero((error > 1e-6 + accuracy * value).any(axis=0))
            sums[:, :, start + more] = _sums(transform, rows[part][more], values[:, more], accuracy)
    return sums


def tail(transform: Transform, rows: Ints, variants: int, accuracy: float) -> tuple[Floats, Floats]:
    """P(T > t) and a bound on its error, each as variants × rows.

    It aims for an error of 1e-6, or of the share `accuracy` of the answer.
    """
    nothing = np.empty((variants, len(rows), 0), complex)
    value, error = _sums(transform, rows, nothing, accuracy)
    error += _ROUNDING + math.exp(-_DAMPING) * value
    # No wait has a greatest value, so a tail that rounds to nothing is still not zero.
    return value.clip(1e-12, 1), error
