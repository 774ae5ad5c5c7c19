"""Sources of packets, each of which is asked for one window of time after another.

There are three: Poisson streams, packets that are listed beforehand, and cycles. A cycle is a
period of some devices' timers or one repetition of a storm, and a `CycleDraw` makes its packets.

Windows are exact fractions of seconds, so that a packet on the hour falls in the same window
however long the run, and the times within a window are small floats. Every source makes its
packets in order of time, so a window needs merging but no sorting.

A *stream* is one class at one site. It is numbered by `stream_of`, so that a packet is a time and
one integer until it is given a size.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.scenario import Classes, Scenario, Storm

_CLASS_BITS = 16

# The distribution function of Beta(3, 4) is the chance that 3 or more of 6 uniforms are below x.
_BETA_X = np.linspace(0, 1, 4097)
_BETA_CDF = np.maximum.accumulate(
    sum(math.comb(6, j) * _BETA_X**j * (1 - _BETA_X) ** (6 - j) for j in (3, 4, 5, 6))
)


class Packets(NamedTuple):
    """Packets that have no size yet, in order of time."""

    time: Floats
    stream: Ints


class PacketSource(Protocol):
    """Makes packets for windows that follow each other."""

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        """Return the packets from `start` until just before `stop`, with times from `start`."""


CycleDraw: TypeAlias = Callable[[Floats], Packets]
"""Makes the packets of the cycles that begin at the given times."""

_NO_PACKETS = Packets(np.empty(0), np.empty(0, np.int64))


def stream_of(entry: Ints | int, kind: Ints | int) -> Ints:
    """Number the streams of these sites and classes."""
    return np.asarray(entry << _CLASS_BITS | kind)


def entry_of(stream: Ints) -> Ints:
    """The site of each stream."""
    return stream >> _CLASS_BITS


def kind_of(stream: Ints) -> Ints:
    """The class of each stream."""
    return stream & ((1 << _CLASS_BITS) - 1)


def as_fraction(seconds: float) -> Fraction:
    """The decimal that a float was meant to be, so that three times 0.1 is 0.3."""
    return Fraction(f"{seconds:.13g}")


# The sources


class PoissonSource:
    """Poisson streams, whose `rates` are the packets a second of each site and class."""

    def __init__(self, rates: Floats, rng: np.random.Generator) -> None:
        entries, kinds = np.nonzero(rates)
        self._streams = stream_of(entries, kinds)
        self._summed_rates = np.cumsum(rates[entries, kinds])
        self._rng = rng

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        """Draw how many packets come. Given that, their times are uniform."""
        seconds = float(stop - start)
        count = self._rng.poisson(self._summed_rates[-1] * seconds)
        time = _sorted_uniforms(1, count, self._rng)[0] * seconds
        picked = pick_streams(self._summed_rates, count, self._rng)
        return Packets(time, self._streams[picked])


class ListedSource:
    """Packets that are known beforehand, with times from `origin`."""

    def __init__(self, packets: Packets, origin: Fraction = Fraction()) -> None:
        self._rest = packets
        self._origin = origin

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        """Hand out the packets before `stop`, and keep the rest."""
        time, stream = self._rest
        cut = np.searchsorted(time, float(stop - self._origin))
        self._rest = Packets(time[cut:], stream[cut:])
        # Rounding must not put a packet before its window.
        from_start = np.maximum(time[:cut] + float(self._origin - start), 0)
        return Packets(from_start, stream[:cut])


class CyclicSource:
    """A cycle of packets every `period` from `first` on. Each is over when the next begins."""

    def __init__(self, first: Fraction, period: Fraction, draw: CycleDraw) -> None:
        self._next_cycle = first
        self._period = period
        self._draw = draw
        self._drawn = ListedSource(_NO_PACKETS)

    def window(self, start: Fraction, stop: Fraction) -> Packets:
        """Finish the cycle that is under way, and draw all that begin before `stop`."""
        earlier = self._drawn.window(start, stop)
        if self._next_cycle >= stop:
            return earlier
        cycles = math.ceil((stop - self._next_cycle) / self._period)
        beginnings = np.arange(cycles, dtype=float) * float(self._period)
        self._drawn = ListedSource(self._draw(beginnings), origin=self._next_cycle)
        self._next_cycle += cycles * self._period
        later = self._drawn.window(start, stop)
        return Packets(np.append(earlier.time, later.time), np.append(earlier.stream, later.stream))


# The packets of a cycle


def aligned_draw(counts: Ints, kind: int, spread: float, rng: np.random.Generator) -> CycleDraw:
    """Let each device send once a cycle, after a fresh uniform delay of up to `spread`.

    `counts` has the devices of class `kind` at each site.
    """
    senders = _senders(counts, kind)

    def draw(beginnings: Floats) -> Packets:
        cycles = len(beginnings)
        if not spread:
            return Packets(beginnings.repeat(len(senders)), np.tile(senders, cycles))
        time = beginnings[:, np.newaxis] + spread * _sorted_uniforms(cycles, len(senders), rng)
        return Packets(time.ravel(), _shuffled(senders, cycles, rng))

    return draw


def periodic_draw(counts: Ints, kind: int, period: float, rng: np.random.Generator) -> CycleDraw:
    """Let each device send once a cycle, at a phase of its own that is drawn now and then kept."""
    draw_phases = aligned_draw(counts, kind, spread=period, rng=rng)
    phases, senders = draw_phases(np.zeros(1))

    def draw(beginnings: Floats) -> Packets:
        time = beginnings[:, np.newaxis] + phases
        return Packets(time.ravel(), np.tile(senders, len(beginnings)))

    return draw


def storm_packets(scenario: Scenario, storm: Storm) -> Floats:
    """The packets that a storm brings to each site, on average."""
    return np.round(scenario.storm_devices(storm) * storm.share, 6)


def storm_draw(scenario: Scenario, storm: Storm, rng: np.random.Generator) -> CycleDraw:
    """Make each cycle a storm. If a site's share is 2.4 devices, a third sends in 40% of them."""
    expected = storm_packets(scenario, storm)
    certain = expected.astype(np.int64)
    fractional_sites = np.flatnonzero(expected > certain)
    # A device that may stay silent is listed by the complement of its stream, which is negative.
    doubtful = ~stream_of(fractional_sites, storm.class_index)
    senders = np.append(_senders(certain, storm.class_index), doubtful)

    def draw(beginnings: Floats) -> Packets:
        delays = _sorted_uniforms(len(beginnings), len(senders), rng)
        if storm.shape == "beta":
            delays = np.interp(delays, _BETA_CDF, _BETA_X)
        time = (beginnings[:, np.newaxis] + storm.over * delays).ravel()
        stream = _shuffled(senders, len(beginnings), rng)

        doubts = np.flatnonzero(stream < 0)
        if not len(doubts):
            return Packets(time, stream)
        stream[doubts] = ~stream[doubts]
        chance_to_send = expected[entry_of(stream[doubts])] % 1
        silent = doubts[rng.random(len(doubts)) >= chance_to_send]
        return Packets(np.delete(time, silent), np.delete(stream, silent))

    return draw


def _senders(counts: Ints, kind: int) -> Ints:
    """List the stream of each device of a class, given how many each site has."""
    return np.repeat(stream_of(np.arange(len(counts)), kind), counts)


# Random draws


def _shuffled(senders: Ints, cycles: int, rng: np.random.Generator) -> Ints:
    """List the senders once for each cycle, each time in a new random order."""
    rows = np.tile(senders, (cycles, 1))
    several_streams = len(senders) and senders[0] != senders[-1]
    if several_streams:
        rng.permuted(rows, axis=1, out=rows)
    return rows.ravel()


def _sorted_uniforms(rows: int, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of `count` uniforms in rising order, with no sort.

    The running sums of exponentials, over their total, have just that distribution.
    """
    sums = rng.standard_exponential((rows, count + 1)).cumsum(axis=1)
    return np.asarray(sums[:, :-1] / sums[:, -1:])


def pick_streams(summed_rates: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Pick an index into the running sums of some streams' rates, for each of `count` packets.

    Poisson streams merge into one, in which each packet's stream has a chance ∝ its rate.
    """
    picked = np.zeros(count, np.int64)
    _search_sorted(summed_rates, rng.random(count) * summed_rates[-1], picked)
    return picked


@lean_kernel
def _search_sorted(bounds: Floats, draws: Floats, found: Ints) -> None:
    """Turn the zeros in `found` into the index of the first bound past each draw, or of the last.

    Each halving is done for all the draws in turn. A search for one draw at a time is compiled to
    branches, which random draws defeat, and takes up to ten times as long.
    """
    span = len(bounds)
    while span > 1:
        half = span // 2
        for index in range(len(draws)):
            middle = np.uint64(found[index] + half - 1)  # Unsigned, so never counted from the end.
            found[index] += half * (bounds[middle] <= draws[index])
        span -= half


def draw_sizes(classes: Classes, kind: Ints, rng: np.random.Generator) -> Floats:
    """Draw a size for each packet, from a gamma distribution with its class's mean and cv.

    That is constant at cv = 0 and exponential at cv = 1, which are much cheaper to draw.
    """
    mean = classes.size[kind]
    cv = classes.cv
    if not cv.any():
        return mean
    if (cv == 1).all():
        return mean * rng.standard_exponential(len(kind))
    if ((cv == 0) | (cv == 1)).all():
        return mean * (1 + cv[kind] * (rng.standard_exponential(len(kind)) - 1))
    variance = np.maximum(cv**2, 1e-30)[kind]
    factor = rng.gamma(shape=1 / variance, scale=variance)
    return mean * np.where(cv[kind] > 0, factor, 1.0)
