"""A scenario's Poisson streams, as packets."""

from collections.abc import Iterator

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.state import Arrivals

CHUNK = 8192
"""Packets made at a time: few enough to stay in the processor's cache."""


@lean_kernel
def _pick_streams(bounds: Floats, draws: Floats, streams: Ints) -> None:
    """`np.searchsorted(bounds, draws, "right")` without its branches, which random draws defeat."""
    for index in range(len(draws)):
        low, span = 0, len(bounds)
        while span > 1:
            half = span // 2
            low += half * (bounds[low + half - 1] <= draws[index])
            span -= half
        streams[index] = low


def _relative_sizes(cv: Floats, kind: Ints, rng: np.random.Generator) -> Floats | float:
    """Sizes over their class's mean: gamma with shape 1/cv², which at cv = 1 is exponential."""
    if not cv.any():
        return 1.0
    if (cv == 1).all():
        return rng.standard_exponential(len(kind))
    variance = np.maximum(cv**2, 1e-30)[kind]
    return np.where(cv[kind] > 0, rng.gamma(1 / variance, variance), 1.0)


def poisson(scenario: Scenario, seed: int) -> Iterator[Arrivals]:
    """Endless chunks of packets. They depend on the traffic and the seed, and on no policy."""
    classes = scenario.classes
    # A server alone is node 0, so its arrivals take the place of the first MA's.
    rates = scenario.arrivals if scenario.aggregators else scenario.totals[np.newaxis]
    entries, kinds = np.nonzero(rates)
    # The streams merge into one, in which each packet picks its stream in proportion to rate.
    bounds = np.cumsum(rates[entries, kinds])
    rng = np.random.default_rng(seed)
    now, stream = 0.0, np.empty(CHUNK, np.int64)
    while True:
        time = now + np.cumsum(rng.standard_exponential(CHUNK)) / bounds[-1]
        _pick_streams(bounds, rng.random(CHUNK) * bounds[-1], stream)
        kind = kinds[stream]
        size = classes.size[kind] * _relative_sizes(classes.cv, kind, rng)
        yield Arrivals(time, kind, entries[stream], size)
        now = time[-1]
