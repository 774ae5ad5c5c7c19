"""A run's packets, a chunk at a time."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator import sources
from m2msched.core.simulator.sources import (
    ENTRY_SHIFT,
    Cyclic,
    Packets,
    PacketSource,
    draw_sizes,
    exact,
    pick_streams,
)
from m2msched.core.simulator.state import NONE, Arrivals, Marks
from m2msched.core.simulator.time_scales import with_timing
from m2msched.core.simulator.timetable import BATCHES, CHUNK, Stretch, Timetable


class Chunk(NamedTuple):
    """Some packets. Their times count from the last packet of the chunk before, to stay small."""

    arrivals: Arrivals
    marks: Marks
    progress: float
    """The share of the run that they complete. It passes 1 once no more are to be counted."""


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


# Longer than a chunk, since each source has a fixed cost for each window.
_PACKETS_A_WINDOW = 4 * CHUNK


def _lasting_sources(scenario: Scenario, rng: np.random.Generator) -> list[PacketSource]:
    """The random classes, and the aligned ones."""
    classes, random = scenario.classes, scenario.traffic * ~scenario.classes.timed
    found: list[PacketSource] = [sources.Random(random, rng)] if random.any() else []
    for kind in np.flatnonzero(with_timing(classes, "aligned")).tolist():
        assert scenario.devices is not None and classes.every is not None
        spread = 0.0 if classes.spread is None else classes.spread[kind]
        draw = sources.aligned(scenario.devices[:, kind], kind, spread, rng)
        found.append(Cyclic(Fraction(), exact(classes.every[kind]), draw))
    return found


def _periodic_sources(
    scenario: Scenario, start: Fraction, lasting: Fraction, rng: np.random.Generator
) -> Iterator[PacketSource]:
    for kind in np.flatnonzero(with_timing(scenario.classes, "periodic")).tolist():
        assert scenario.devices is not None and scenario.classes.every is not None
        counts, period = scenario.devices[:, kind], exact(scenario.classes.every[kind])
        if lasting < period:  # Only some will send before the next phases are drawn.
            counts, period = rng.binomial(counts, float(lasting / period)), lasting
        yield Cyclic(start, period, sources.periodic(counts, kind, float(period), rng))


def _merged(parts: list[Packets]) -> tuple[Packets, Flags]:
    """All in order of time, and which of them come from the last part."""
    time, stream = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(time, kind="stable")  # It finds the sorted runs, and only merges them.
    return Packets(time[order], stream[order]), order >= len(time) - len(parts[-1].time)


def _marks(
    table: Timetable, storm: Storm | None, batch: int, elapsed: Fraction, packets: Packets
) -> Marks:
    """For a window that begins `elapsed` seconds into its stretch."""
    batches = np.full(len(packets.time), batch)
    if table.cycle is None or batch == NONE:
        return Marks(batches, np.full(len(batches), np.nan))
    # Rounding must not put a packet that is sent on the mark at the end of the cycle before.
    cycles = (packets.time + float(elapsed % table.cycle)) / float(table.cycle)
    phase = np.maximum(cycles - np.floor(cycles + 1e-11), 0) * float(table.cycle)
    if storm is not None:
        middle = float(table.lead) + storm.over / 2
        batches[abs(phase - middle) > storm.over / 2 + 1e-11 * float(table.cycle)] = NONE
    return Marks(batches, phase)


def timed(
    scenario: Scenario,
    table: Timetable,
    seed: int,
    storm: Storm | None = None,
    probes: Packets | None = None,
) -> Iterator[Chunk]:
    """The packets of a run, and of one stretch more, which may overtake the last of them.

    With `probes`, those are sent too, and no other packet is counted.
    """
    rng = np.random.default_rng([seed, 2])
    lasting, phased = _lasting_sources(scenario, rng), []
    probing = [] if probes is None else [sources.Listed(probes)]
    storm_draw = None if storm is None else sources.stormy(scenario, storm, rng)
    end = sum(stretch.length for stretch in table.stretches(seed))
    start, idle = Fraction(), 0.0
    for length, batch, phases_for in chain(table.stretches(seed), [Stretch(table.counted)]):
        if phases_for is not None:
            phased = list(_periodic_sources(scenario, start, phases_for, rng))
        active, expected = [*lasting, *phased], float(length) * scenario.totals.sum()
        if storm and storm_draw and table.cycle and batch != NONE:
            active.append(Cyclic(start + table.lead, table.cycle, storm_draw))
            expected += float(length / table.cycle) * sources.storm_packets(scenario, storm).sum()
        windows = math.ceil(expected / _PACKETS_A_WINDOW)
        for window in range(windows):
            elapsed, width = length * window / windows, length / windows
            stop = start + elapsed + width
            parts = [source.window(start + elapsed, stop) for source in (*active, *probing)]
            packets, from_last = _merged(parts)
            marks = _marks(table, storm, batch, elapsed, packets)
            if probing:
                marks.batch[~from_last] = NONE
            kind, entry = packets.stream & (1 << ENTRY_SHIFT) - 1, packets.stream >> ENTRY_SHIFT
            size = draw_sizes(scenario.classes, kind, rng)
            last, progress = -idle, float(stop / end)
            for part in instants(packets.time):
                arrivals = Arrivals(packets.time[part] - last, kind[part], entry[part], size[part])
                last = packets.time[part.stop - 1]
                yield Chunk(arrivals, Marks(marks.batch[part], marks.phase[part]), progress)
            idle = float(width) - last
        start += length
