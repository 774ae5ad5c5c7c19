"""Block Rayleigh fading, and traffic that drifts."""

import math
from collections.abc import Iterator

import numpy as np

from m2msched.core.arrays import Floats


def rayleigh(
    mean_gains: Floats, correlation: float, random: np.random.Generator
) -> Iterator[Floats]:
    """|h|² block by block, where h′ = c·h + √(1 − c²)·w is complex normal with unit power."""
    shape, fresh = (2, len(mean_gains)), math.sqrt(1 - correlation**2)
    h = random.standard_normal(shape)
    while True:
        yield mean_gains * (h**2).sum(axis=0) / 2
        h = correlation * h + fresh * random.standard_normal(shape)


def drifting(arrivals: Floats, step: float, random: np.random.Generator) -> Iterator[Floats]:
    """Each rate's logarithm moves by about `step` a block, and is drawn back over some 100 blocks.

    Without that pull a long walk would end in overload or in silence.
    """
    offset = np.zeros(arrivals.shape)
    while True:
        yield arrivals * np.exp(offset)
        offset = 0.99 * offset + step * random.standard_normal(arrivals.shape)
