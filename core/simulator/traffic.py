"""A run's packets, a chunk at a time, each marked with the batch that counts it.

`poisson` serves a scenario whose traffic is all random. It counts in packets, and so gives exactly
as many as were asked for. `timed` serves any other: it counts in time, and merges the `sources` of
timers, storms and probes along a `timetable`.

Either way the packets depend only on the traffic and the seed. Every policy is given the same ones,
so the difference between two policies is much surer than the figure of each.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints, lean_kernel
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator import sources
from m2msched.core.simulator.sources import (
    CyclicSource,
    ListedSource,
    Packets,
    PacketSource,
    PoissonSource,
    as_fraction,
)
from m2msched.core.simulator.state import NONE, Arrivals, Marks
from m2msched.core.simulator.timetable import BATCHES, CHUNK, Stretch, Timetable

# Longer than a chunk, since each source has a fixed cost for each window.
_PACKETS_A_WINDOW = 4 * CHUNK
# Twice the share by which times may differ and still be one instant to the event loop.
_INSTANT_WIDTH = 2e-15
# The share of a cycle by which rounding may have moved a packet.
_PHASE_ROUNDING = 1e-11
# Joined to the seed, it gives timed traffic random numbers that nothing else uses.
_RANDOM_STREAM = 2


class Chunk(NamedTuple):
    """Some packets. Their times count from the last packet of the chunk before, to stay small."""

    arrivals: Arrivals
    marks: Marks
    progress: float
    """The share of the run that they complete. It passes 1 once no more are to be counted."""
    turn: int = NONE
    """The number of their counted stretch, if they are in one."""


def chunk_slices(time: Floats) -> Iterator[slice]:
    """Cut rising times into chunks. One instant stays in one, as nodes choose at its end."""
    start = 0
    while start < len(time):
        last = time[min(start + CHUNK, len(time)) - 1]
        stop = int(np.searchsorted(time, last + abs(last) * _INSTANT_WIDTH, "right"))
        yield slice(start, stop)
        start = stop


def joined(chunks: Iterator[Chunk]) -> tuple[Arrivals, Marks]:
    """Put all the packets of some chunks together, on one clock."""
    origin = 0.0
    arrivals = []
    marks = []
    for chunk in chunks:
        time = chunk.arrivals.time
        arrivals.append(chunk.arrivals._replace(time=origin + time))
        marks.append(chunk.marks)
        origin += time[-1]
    return (
        Arrivals._make(np.concatenate(column) for column in zip(*arrivals, strict=True)),
        Marks._make(np.concatenate(column) for column in zip(*marks, strict=True)),
    )


# Poisson traffic


def warm_up(packets: int) -> int:
    """How many Poisson packets pass before `packets` are counted: one batch."""
    return packets // BATCHES


@lean_kernel
def _merge_streams(
    total_rate: float, streams: Ints, picked: Ints, time: Floats, entry: Ints, kind: Ints
) -> None:
    """Turn gaps of mean 1 into `time`s, and the `picked` streams into sites and classes.

    In NumPy this would take four passes over the packets.
    """
    elapsed = 0.0
    for index in range(len(time)):
        elapsed += time[index]
        time[index] = elapsed / total_rate
        stream = picked[index]
        entry[index] = streams[stream, 0]
        kind[index] = streams[stream, 1]


def poisson(scenario: Scenario, packets: int, seed: int) -> Iterator[Chunk]:
    """Make a warm-up, `packets` in batches, and one batch more, which may overtake the last."""
    rng = np.random.default_rng(seed)
    # A server alone is node 0, so its arrivals take the place of the first MA's.
    entries, kinds = np.nonzero(scenario.traffic)
    summed_rates = np.cumsum(scenario.traffic[entries, kinds])
    streams = np.column_stack([entries, kinds])

    # Batch i starts at packet edges[i]: i/BATCHES of the way, to the nearest whole packet.
    skipped = warm_up(packets)
    edges = skipped + (2 * packets * np.arange(BATCHES + 1) + BATCHES - 1) // (2 * BATCHES)
    labels = np.array([NONE, *range(BATCHES), NONE])
    no_phase = np.full(CHUNK, np.nan)

    for first in range(0, packets + 2 * skipped + CHUNK, CHUNK):
        time = rng.standard_exponential(CHUNK)
        entry = np.empty(CHUNK, np.int64)
        kind = np.empty(CHUNK, np.int64)
        picked = sources.pick_streams(summed_rates, CHUNK, rng)
        _merge_streams(summed_rates[-1], streams, picked, time, entry, kind)
        size = sources.draw_sizes(scenario.classes, kind, rng)
        cuts = np.concatenate([[0], np.minimum(np.maximum(edges - first, 0), CHUNK), [CHUNK]])
        batch = labels.repeat(cuts[1:] - cuts[:-1])
        yield Chunk(
            Arrivals(time, kind, entry, size),
            Marks(batch, no_phase),
            progress=(first + CHUNK) / (skipped + packets),
        )


def sample(scenario: Scenario, packets: int, seed: int) -> Arrivals:
    """Make a trace of the first `packets` of the scenario's streams, taken as Poisson."""
    arrivals, _ = joined(poisson(scenario, packets, seed))
    return Arrivals._make(column[:packets] for column in arrivals)


# Traffic with timers, a storm or probes


def timed(
    scenario: Scenario,
    table: Timetable,
    seed: int,
    storm: Storm | None = None,
    probes: Packets | None = None,
) -> Iterator[Chunk]:
    """Make the packets of a timetable, and of one stretch more, which may overtake the last.

    A `storm` strikes once in each cycle of the counted stretches. With `probes`, those are sent
    too, and no other packet is counted.
    """
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    lasting = _lasting_sources(scenario, rng)
    periodic: list[PacketSource] = []
    probing = None if probes is None else ListedSource(probes)
    draw_storm = None if storm is None else sources.storm_draw(scenario, storm, rng)

    end = sum(stretch.length for stretch in table.stretches(seed))
    start = Fraction()
    since_last_packet = 0.0
    for stretch in chain(table.stretches(seed), [Stretch(table.counted)]):
        length, batch, phases_for, turn = stretch

        # Gather the sources that send in this stretch.
        if phases_for is not None:
            periodic = _periodic_sources(scenario, start, phases_for, rng)
        active = lasting + periodic
        expected = float(length) * scenario.totals.sum()
        if storm and draw_storm and table.cycle and batch != NONE:
            active.append(CyclicSource(start + table.lead, table.cycle, draw_storm))
            expected += float(length / table.cycle) * sources.storm_packets(scenario, storm).sum()
        if probing is not None:
            active.append(probing)

        windows = math.ceil(expected / _PACKETS_A_WINDOW)
        for window in range(windows):
            width = length / windows
            elapsed = width * window
            stop = start + elapsed + width
            parts = [source.window(start + elapsed, stop) for source in active]
            packets, from_last_source = _merged(parts)
            marks = _marks(table, storm, batch, elapsed, packets)
            if probing is not None:
                marks.batch[~from_last_source] = NONE
            kind = sources.kind_of(packets.stream)
            entry = sources.entry_of(packets.stream)
            size = sources.draw_sizes(scenario.classes, kind, rng)

            # A chunk's times count from the packet before it, which may be windows ago.
            last_time = -since_last_packet
            for part in chunk_slices(packets.time):
                yield Chunk(
                    Arrivals(packets.time[part] - last_time, kind[part], entry[part], size[part]),
                    Marks(marks.batch[part], marks.phase[part]),
                    progress=float(stop / end),
                    turn=turn,
                )
                last_time = packets.time[part.stop - 1]
            since_last_packet = float(width) - last_time
        start += length


def _lasting_sources(scenario: Scenario, rng: np.random.Generator) -> list[PacketSource]:
    """Make the sources that send throughout a run: the random classes, and the aligned ones."""
    classes = scenario.classes
    found: list[PacketSource] = []
    random_rates = scenario.traffic * ~classes.timed
    if random_rates.any():
        found.append(PoissonSource(random_rates, rng))
    for kind in np.flatnonzero(scenario.sending("aligned")).tolist():
        assert scenario.devices is not None and classes.every is not None
        spread = 0.0 if classes.spread is None else classes.spread[kind]
        draw = sources.aligned_draw(scenario.devices[:, kind], kind, spread, rng)
        found.append(CyclicSource(Fraction(), as_fraction(classes.every[kind]), draw))
    return found


def _periodic_sources(
    scenario: Scenario, start: Fraction, lasting: Fraction, rng: np.random.Generator
) -> list[PacketSource]:
    """Give the periodic devices new phases, which hold from `start` for `lasting` seconds."""
    found: list[PacketSource] = []
    for kind in np.flatnonzero(scenario.sending("periodic")).tolist():
        assert scenario.devices is not None and scenario.classes.every is not None
        counts = scenario.devices[:, kind]
        period = as_fraction(scenario.classes.every[kind])
        if lasting < period:
            # Only some devices will send before the next phases are drawn.
            counts = rng.binomial(counts, float(lasting / period))
            period = lasting
        draw = sources.periodic_draw(counts, kind, float(period), rng)
        found.append(CyclicSource(start, period, draw))
    return found


def _merged(parts: list[Packets]) -> tuple[Packets, Flags]:
    """Return all packets in order of time, and which of them come from the last part."""
    time = np.concatenate([part.time for part in parts])
    stream = np.concatenate([part.stream for part in parts])
    order = np.argsort(time, kind="stable")  # It finds the sorted runs, and only merges them.
    from_last = order >= len(time) - len(parts[-1].time)
    return Packets(time[order], stream[order]), from_last


def _marks(
    table: Timetable, storm: Storm | None, batch: int, elapsed: Fraction, packets: Packets
) -> Marks:
    """Mark the packets of a window that begins `elapsed` seconds into a stretch of this batch."""
    batches = np.full(len(packets.time), batch)
    if table.cycle is None or batch == NONE:
        return Marks(batches, phase=np.full(len(batches), np.nan))

    cycle = float(table.cycle)
    cycles = (packets.time + float(elapsed % table.cycle)) / cycle
    # Rounding must not put a packet that is sent on the mark at the end of the cycle before.
    phase = np.maximum(cycles - np.floor(cycles + _PHASE_ROUNDING), 0) * cycle
    if storm is not None:
        middle = float(table.lead) + storm.over / 2
        between_storms = abs(phase - middle) > storm.over / 2 + _PHASE_ROUNDING * cycle
        batches[between_storms] = NONE
    return Marks(batches, phase)
