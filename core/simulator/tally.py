"""Counts and sums of latency, by batch, site and class, gathered in fixed memory."""

import math

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.simulator.state import NONE, Struct, Structs
from m2msched.core.simulator.statistics import Series
from m2msched.core.simulator.timetable import Timetable

# A positive float's leading bits are a logarithmic scale. The exponent and 8 more bits make bins
# at most 0.4% wide, and the histogram spans 2^-40 to 2^40 seconds.
_DROPPED_BITS = 52 - 8
_FIRST_BIN, _BINS = (1023 - 40) << 8, 80 << 8

MOST_CELLS = 250_000
"""With more sites times classes, each keeps one sum for all batches, and so gets no interval."""
ON_THE_DOT = 1 + 1e-7
"""A packet that arrives at its deadline is on time, though the clock rounds."""

SUMS = np.dtype(
    [(name, float) for name in ("served", "dropped", "late", "excess", "squares", "at_server")]
)
"""`excess` and `squares` are about the class's first latency, lest a small variance round away."""
_EXTREMES = np.dtype([(name, float) for name in ("first", "least", "most")])


@lean_kernel
def _add(sums: Struct, excess: float, late: bool, at_server: float) -> None:
    sums.served += 1
    sums.late += late
    sums.excess += excess
    sums.squares += excess * excess
    sums.at_server += at_server


@lean_kernel
def _count(
    departed: Structs,
    deadlines: Floats,
    by_class: Structs,
    by_site: Structs,
    extremes: Structs,
    histogram: Ints,
) -> int:
    counted = 0
    for index in range(len(departed)):
        packet = departed[index]
        if packet.batch == NONE:
            continue
        counted += 1
        latency, kind = packet.left - packet.born, packet.kind
        of_class = by_class[packet.batch, kind]
        of_site = by_site[min(packet.batch, len(by_site) - 1), packet.entry, kind]
        if latency == math.inf:
            of_class.dropped += 1
            of_site.dropped += 1
            continue

        seen = extremes[kind]
        if seen.most < 0:
            seen.first = seen.least = latency
        seen.least, seen.most = min(seen.least, latency), max(seen.most, latency)
        late, at_server = latency > deadlines[kind], packet.left - packet.joined
        _add(of_class, latency - seen.first, late, at_server)
        _add(of_site, latency - seen.first, late, at_server)

        place = int(np.float64(latency).view(np.int64) >> _DROPPED_BITS) - _FIRST_BIN
        histogram[kind, min(max(place, 0), _BINS - 1)] += 1
    return counted


class LatencyTally:
    """Counts each packet in the batch that it is marked with, in whatever order they leave."""

    def __init__(self, deadlines: Floats, nodes: int, batches: int) -> None:
        classes = len(deadlines)
        self._deadlines = deadlines * ON_THE_DOT
        self._extremes = np.zeros(classes, _EXTREMES)
        self._extremes["most"] = -1
        self._histogram = np.zeros((classes, _BINS), np.int64)
        self.by_class = np.zeros((batches, classes), SUMS)
        site_batches = batches if nodes * classes <= MOST_CELLS else 1
        self.by_site = np.zeros((site_batches, nodes, classes), SUMS)
        self.counted = 0

    def add(self, departed: Structs) -> None:
        """Take packets that have left the server, or were dropped."""
        totals = self.by_class, self.by_site, self._extremes, self._histogram
        self.counted += _count(departed, self._deadlines, *totals)

    @property
    def first(self) -> Floats:
        """Each class's first latency, about which its sums are taken."""
        return np.array(self._extremes["first"])

    def p99(self) -> Floats:
        """The latency that 99% of each class's served packets are within."""
        served = self._histogram.sum(axis=1)
        below = 100 * self._histogram.cumsum(axis=1) < 99 * served[:, np.newaxis]
        place = below.sum(axis=1) + _FIRST_BIN
        middle = ((2 * place + 1) << (_DROPPED_BITS - 1)).view(np.float64)
        clipped = np.clip(middle, self._extremes["least"], self._extremes["most"])
        return np.where(served > 0, clipped, np.nan)


POINTS = 200
_LINKS, _WORST_LINK, _SERVER = range(3)
_SERVED, _DROPPED, _LATE, _SECONDS = range(4)


@lean_kernel
def _hold(steps: Floats, start: float, stop: float, cycle: float, length: float) -> None:
    """Add a packet to the points from `start` until before `stop`, which may be cycles later."""
    laps = math.floor(stop / cycle) - math.floor(start / cycle)
    start, stop = start - cycle * math.floor(start / cycle), stop - cycle * math.floor(stop / cycle)
    steps[0] += laps * length
    steps[int(min(math.ceil(start), POINTS))] += length
    steps[int(min(math.ceil(stop), POINTS))] -= length


@lean_kernel
def _trace(
    departed: Structs,
    deadlines: Floats,
    points_a_second: float,
    cycle: float,
    worst_site: int,
    steps: Floats,
    sums: Floats,
) -> None:
    for index in range(len(departed)):
        packet = departed[index]
        if math.isnan(packet.phase):
            continue
        # An event that falls on a point, give or take rounding, has happened by then.
        born = packet.phase * points_a_second - 1e-6
        latency = packet.left - packet.born
        if packet.joined > packet.born:
            joined = born + (packet.joined - packet.born) * points_a_second
            _hold(steps[_LINKS], born, joined, cycle, packet.length)
            if packet.entry == worst_site:
                _hold(steps[_WORST_LINK], born, joined, cycle, packet.length)
        else:
            joined = born
        point = int(min(born + 2e-6, POINTS))
        if latency == math.inf:
            sums[point, packet.kind, _DROPPED] += 1
            continue
        _hold(steps[_SERVER], joined, born + latency * points_a_second, cycle, packet.length)
        sums[point, packet.kind, _SERVED] += 1
        sums[point, packet.kind, _LATE] += latency > deadlines[packet.kind]
        sums[point, packet.kind, _SECONDS] += latency


class SeriesTally:
    """Gathers a `Series` from the packets that have a phase."""

    def __init__(self, deadlines: Floats, table: Timetable, worst_site: int) -> None:
        self._deadlines, self._table, self._worst_site = deadlines * ON_THE_DOT, table, worst_site
        # One more point takes whatever happens after the part of the cycle that is shown.
        self._steps = np.zeros((3, POINTS + 1))
        self._sums = np.zeros((POINTS + 1, len(deadlines), 4))

    def add(self, departed: Structs) -> None:
        scale = POINTS / self._table.shown
        cycle = float(self._table.cycle or 0) * scale
        _trace(departed, self._deadlines, scale, cycle, self._worst_site, self._steps, self._sums)

    def series(self) -> Series:
        table = self._table
        held = self._steps.cumsum(axis=1)[:, :POINTS] / (table.repetitions or 1)
        links, worst_link, server = np.maximum(held.round(6), 0)
        served, dropped, late, seconds = np.moveaxis(self._sums[:POINTS], 2, 0)
        time = np.arange(POINTS) * table.shown / POINTS - float(table.lead)
        with np.errstate(invalid="ignore"):
            latency, late = seconds / served, (late + dropped) / (served + dropped)
        return Series(time, links, worst_link, server, self._worst_site, latency, late)
