"""Packets, a chunk at a time, and a scenario's Poisson streams."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.simulator.state import NONE, Arrivals, Marks

CHUNK = 8192
"""Packets made at a time: few enough to stay in the processor's cache."""
BATCHES = 20
"""A run is cut into so many parts, each long enough to be nearly independent of the next."""


class Chunk(NamedTuple):
    """Some packets. Their times count from the last packet of the chunk before, to stay small."""

    arrivals: Arrivals
    marks: Marks
    progress: float
    """The share of the run that they complete. It passes 1 once no more are to be counted."""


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


def pick_streams(bounds: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Poisson streams merge into one, in which each packet picks its stream in proportion to rate.

    `bounds` are the running sums of the rates.
    """
    streams = np.empty(count, np.int64)
    _pick_streams(bounds, rng.random(count) * bounds[-1], streams)
    return streams


def draw_sizes(classes: Classes, kind: Ints, rng: np.random.Generator) -> Floats:
    """Gamma with shape 1/cv², which is constant at cv = 0 and exponential at cv = 1."""
    size, cv = classes.size[kind], classes.cv
    if not cv.any():
        return size
    if (cv == 1).all():
        return size * rng.standard_exponential(len(kind))
    if ((cv == 0) | (cv == 1)).all():
        return size * (1 + cv[kind] * (rng.standard_exponential(len(kind)) - 1))
    variance = np.maximum(cv**2, 1e-30)[kind]
    return size * np.where(cv[kind] > 0, rng.gamma(1 / variance, variance), 1.0)


def instants(time: Floats) -> Iterator[slice]:
    """Cut times into chunks. All packets of one instant must be in one."""
    start = 0
    while start < len(time):
        last = time[min(start + CHUNK, len(time)) - 1]
        stop = int(np.searchsorted(time, last + abs(last) * 2e-15, "right"))
        yield slice(start, stop)
        start = stop


def warm_up(packets: int) -> int:
    """The Poisson packets that pass before `packets` are counted: one batch."""
    return packets // BATCHES


def poisson(scenario: Scenario, packets: int, seed: int) -> Iterator[Chunk]:
    """A warm-up, `packets` in batches, and one batch more, which may overtake the last of them.

    They depend on the traffic and the seed, and on no policy.
    """
    # A server alone is node 0, so its arrivals take the place of the first MA's.
    entries, kinds = np.nonzero(scenario.traffic)
    bounds = np.cumsum(scenario.traffic[entries, kinds])
    rng, skipped = np.random.default_rng(seed), warm_up(packets)
    edges = skipped + (2 * packets * np.arange(BATCHES + 1) + BATCHES - 1) // (2 * BATCHES)
    labels, no_phase = np.array([NONE, *range(BATCHES), NONE]), np.full(CHUNK, np.nan)
    for first in range(0, packets + 2 * skipped + CHUNK, CHUNK):
        time = np.cumsum(rng.standard_exponential(CHUNK)) / bounds[-1]
        stream = pick_streams(bounds, CHUNK, rng)
        kind = kinds[stream]
        arrivals = Arrivals(time, kind, entries[stream], draw_sizes(scenario.classes, kind, rng))
        cuts = np.concatenate([[0], (edges - first).clip(0, CHUNK), [CHUNK]])
        marks = Marks(labels.repeat(cuts[1:] - cuts[:-1]), no_phase)
        yield Chunk(arrivals, marks, (first + CHUNK) / (skipped + packets))


def joined(chunks: Iterator[Chunk]) -> tuple[Arrivals, Marks]:
    """All the packets of some chunks, on one clock."""
    origin, parts = 0.0, []
    for (time, *rest), marks, _ in chunks:
        parts.append((origin + time, *rest, *marks))
        origin += time[-1]
    *columns, batch, phase = map(np.concatenate, zip(*parts, strict=True))
    return Arrivals(*columns), Marks(batch, phase)


def sample(scenario: Scenario, packets: int, seed: int) -> Arrivals:
    """The first `packets` of the scenario's streams, taken as Poisson."""
    arrivals, _ = joined(poisson(scenario, packets, seed))
    return Arrivals._make(column[:packets] for column in arrivals)
