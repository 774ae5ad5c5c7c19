"""How a network changes with time: block Rayleigh fading, and traffic that drifts.

Time passes in *blocks*, within which nothing changes. Each function here yields one array a block,
without end.
"""

import math
from collections.abc import Iterator

import numpy as np

from m2msched.core.arrays import Floats

_KEPT = 0.99
"""The share of its drift that a rate keeps from one block to the next."""


def rayleigh(
    mean_gains: Floats, correlation: float, random: np.random.Generator
) -> Iterator[Floats]:
    """Each MA's gain, block by block: its mean gain times |h|².

    h is complex normal with unit power. With c the `correlation` and w drawn afresh, the next
    block's is c·h + √(1 − c²)·w.
    """
    shape = (2, len(mean_gains))  # The real and the imaginary parts.
    fresh = math.sqrt(1 - correlation**2)
    h = random.standard_normal(shape)
    while True:
        yield mean_gains * (h**2).sum(axis=0) / 2
        h = correlation * h + fresh * random.standard_normal(shape)


def drifting(arrivals: Floats, step: float, random: np.random.Generator) -> Iterator[Floats]:
    """The arrival rates, block by block.

    Each rate's logarithm moves by about `step` a block, and is drawn back over some 100 blocks.
    Without that pull a long walk would end in overload or in silence.
    """
    offset = np.zeros(arrivals.shape)
    while True:
        yield arrivals * np.exp(offset)
        offset = _KEPT * offset + step * random.standard_normal(arrivals.shape)
