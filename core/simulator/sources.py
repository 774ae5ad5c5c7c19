"""Sources of packets, each of which is asked for one window of time after another.

Windows are exact fractions of seconds, so that a packet on the hour falls in the same window
however long the run, and the times within a window are small floats.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Storm

ENTRY_SHIFT = 16
"""A stream is numbered entry << ENTRY_SHIFT | class."""
MOST_DEVICES = 50_000_000
"""A period's packets are drawn at once, at about 50 bytes each."""

# The distribution function of Beta(3, 4) is the chance that 3 or more of 6 uniforms are below x.
_X = np.linspace(0, 1, 4097)
_BETA = np.maximum.accumulate(
    sum(math.comb(6, j) * _X**j * (1 - _X) ** (6 - j) for j in (3, 4, 5, 6))
)


class Packets(NamedTuple):
    """Packets that have no size yet, in order of time."""

    time: Floats
    stream: Ints


class PacketSource(Protocol):
    def window(self, start: Fraction, stop: Fraction) -> Packets:
        """The packets from `start` until just before `stop`, with times from `start`."""


Draw: TypeAlias = Callable[[Floats], Packets]
"""Makes the packets of the cycles that begin at the given times."""

_NO_PACKETS = Packets(np.empty(0), np.empty(0, np.int64))


def exact(seconds: float) -> Fraction:
    """The decimal that was meant, so that three times 0.1 is 0.3."""
    return Fraction(f"{seconds:.13g}")


def _sorted_uniforms(rows: int, count: int, rng: np.random.Generator) -> Floats:
    """The running sums of exponentials, over their total, are sorted uniforms without a sort."""
    sums = rng.standard_exponential((rows, count + 1)).cumsum(axis=1)
    return np.asarray(sums[:, :-1] / sums[:, -1:])


class Random:
    """Poisson streams, at the packets a second of each site and class."""

    def __init__(self, rates: Floats, rng: np.random.Generator) -> None:
        entries, kinds = np.nonzero(rates)
        self._streams = entries << ENTRY_SHIFT | kinds
        self._bounds, self._rng = np.cumsum(rates[entries, kinds]), rng

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        seconds = float(stop - start)
        count = self._rng.poisson(self._bounds[-1] * seconds)
        time = _sorted_uniforms(1, count, self._rng)[0] * seconds
        return Packets(time, self._streams[pick_streams(self._bounds, count, self._rng)])


class Listed:
    """Packets that are known beforehand, with times from `origin`."""

    def __init__(self, packets: Packets, origin: Fraction = Fraction()) -> None:
        self._rest, self._origin = packets, origin

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        time, stream = self._rest
        cut = np.searchsorted(time, float(stop - self._origin))
        self._rest = Packets(time[cut:], stream[cut:])
        return Packets(np.maximum(time[:cut] + float(self._origin - start), 0), stream[:cut])


class Cyclic:
    """A cycle of packets every `period` from `first` on. Each is over when the next begins."""

    def __init__(self, first: Fraction, period: Fraction, draw: Draw) -> None:
        self._next, self._period, self._draw = first, period, draw
        self._drawn = Listed(_NO_PACKETS)

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        earlier = self._drawn.window(start, stop)
        if self._next >= stop:
            return earlier
        cycles = math.ceil((stop - self._next) / self._period)
        self._drawn = Listed(
            self._draw(np.arange(cycles, dtype=float) * float(self._period)), self._next
        )
        self._next += cycles * self._period
        time, stream = self._drawn.window(start, stop)
        return Packets(np.append(earlier.time, time), np.append(earlier.stream, stream))


def _senders(counts: Ints, kind: int) -> Ints:
    """The stream of each device of a class, given how many each site has."""
    if counts.sum() > MOST_DEVICES:
        raise InputError(
            f"{counts.sum():,} devices of one class send on a timer or in a storm, but the "
            f"simulator holds {MOST_DEVICES:,}. Simulate some of the aggregators."
        )
    return np.repeat(np.arange(len(counts)) << ENTRY_SHIFT | kind, counts)


def _shuffled(senders: Ints, cycles: int, rng: np.random.Generator) -> Ints:
    rows = np.tile(senders, (cycles, 1))
    if len(senders) and senders[0] != senders[-1]:
        rng.permuted(rows, axis=1, out=rows)
    return rows.ravel()


def aligned(counts: Ints, kind: int, spread: float, rng: np.random.Generator) -> Draw:
    """Each device sends once a cycle, after a fresh uniform delay of up to `spread`."""
    senders = _senders(counts, kind)

    def draw(marks: Floats) -> Packets:
        if not spread:
            return Packets(marks.repeat(len(senders)), np.tile(senders, len(marks)))
        time = marks[:, np.newaxis] + spread * _sorted_uniforms(len(marks), len(senders), rng)
        return Packets(time.ravel(), _shuffled(senders, len(marks), rng))

    return draw


def periodic(counts: Ints, kind: int, period: float, rng: np.random.Generator) -> Draw:
    """Each device sends once a cycle, at a phase of its own that is drawn now."""
    phases, senders = aligned(counts, kind, period, rng)(np.zeros(1))

    def draw(marks: Floats) -> Packets:
        return Packets((marks[:, np.newaxis] + phases).ravel(), np.tile(senders, len(marks)))

    return draw


def storm_packets(scenario: Scenario, storm: Storm) -> Floats:
    """The packets that a storm brings to each site, on average."""
    return np.round(scenario.storm_devices(storm) * storm.share, 6)


def stormy(scenario: Scenario, storm: Storm, rng: np.random.Generator) -> Draw:
    """A storm each cycle. Where a site's share is 2.4 devices, a third sends in 40% of them."""
    expected = storm_packets(scenario, storm)
    whole = expected.astype(np.int64)
    parts = np.flatnonzero(expected > whole)
    # A device that may stay silent is listed by the complement of its stream.
    doubtful = ~(parts << ENTRY_SHIFT | storm.class_index)
    senders = np.append(_senders(whole, storm.class_index), doubtful)

    def draw(marks: Floats) -> Packets:
        delays = _sorted_uniforms(len(marks), len(senders), rng)
        if storm.shape == "beta":
            delays = np.interp(delays, _BETA, _X)
        time = (marks[:, np.newaxis] + storm.over * delays).ravel()
        stream = _shuffled(senders, len(marks), rng)
        if not len(doubts := np.flatnonzero(stream < 0)):
            return Packets(time, stream)
        stream[doubts] = ~stream[doubts]
        silent = doubts[rng.random(len(doubts)) >= expected[stream[doubts] >> ENTRY_SHIFT] % 1]
        return Packets(np.delete(time, silent), np.delete(stream, silent))

    return draw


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
