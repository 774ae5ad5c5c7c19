"""Sums over the packets that leave the network, gathered in fixed memory.

No packet is kept, so a run can be as long as one likes. `LatencyTally` sums latencies by batch,
site and class, for `statistics` to draw intervals from. `SeriesTally` lays all the repetitions of a
period or storm over each other, to show how backlog and latency move through one.
"""

import math

import numpy as np

from m2msched.core.arrays import Floats, Ints, lean_kernel
from m2msched.core.simulator.state import NONE, Struct, Structs
from m2msched.core.simulator.statistics import Series
from m2msched.core.simulator.timetable import Timetable

MOST_CELLS = 250_000
"""With more sites times classes, each keeps one sum for all batches, and so gets no interval."""
ON_THE_DOT = 1 + 1e-7
"""A packet that arrives at its deadline is on time, though the clock rounds."""
POINTS = 200
"""The times at which a series has a value."""

# Latency by batch

_SUMS = np.dtype(
    [
        ("served", float),
        ("dropped", float),
        ("late", float),  # Of those that were served.
        # The next two are taken about the class's first latency, lest a small variance round away.
        ("excess", float),
        ("squares", float),
        ("at_server", float),  # The seconds spent there.
    ]
)
_EXTREMES = np.dtype([("first", float), ("least", float), ("most", float)])

# A positive float's leading bits are a logarithmic scale. The exponent and 8 more bits make bins
# at most 0.4% wide, and the histogram spans 2^-40 to 2^40 seconds.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_KEPT_BITS = 8
_OCTAVES_EACH_WAY = 40
_DROPPED_BITS = _MANTISSA_BITS - _KEPT_BITS
_FIRST_BIN = (_EXPONENT_BIAS - _OCTAVES_EACH_WAY) << _KEPT_BITS
_BINS = (2 * _OCTAVES_EACH_WAY) << _KEPT_BITS


class LatencyTally:
    """Counts each packet in the batch that it is marked with, in whatever order they leave."""

    def __init__(self, deadlines: Floats, nodes: int, batches: int) -> None:
        classes = len(deadlines)
        self._deadlines = deadlines * ON_THE_DOT
        self._extremes = np.zeros(classes, _EXTREMES)
        self._extremes["most"] = -1  # No packet has been served.
        self._histogram = np.zeros((classes, _BINS), np.int64)
        site_batches = batches if nodes * classes <= MOST_CELLS else 1
        self.by_class = np.zeros((batches, classes), _SUMS)
        self.by_site = np.zeros((site_batches, nodes, classes), _SUMS)
        self.counted = 0
        """How many packets of any batch have left or were dropped."""

    def add(self, departed: Structs) -> None:
        """Take packets that have left the server, or were dropped."""
        self.counted += _count(
            departed, self._deadlines, self.by_class, self.by_site, self._extremes, self._histogram
        )

    @property
    def first(self) -> Floats:
        """Each class's first latency, about which its sums are taken."""
        return np.array(self._extremes["first"])

    def p99(self) -> Floats:
        """Estimate the latency that 99% of each class's served packets are within."""
        served = self._histogram.sum(axis=1)
        is_below = 100 * self._histogram.cumsum(axis=1) < 99 * served[:, np.newaxis]
        leading_bits = is_below.sum(axis=1) + _FIRST_BIN
        # One more bit that is set gives the middle of the bin.
        middle = ((2 * leading_bits + 1) << (_DROPPED_BITS - 1)).view(np.float64)
        clipped = np.clip(middle, self._extremes["least"], self._extremes["most"])
        return np.where(served > 0, clipped, np.nan)


@lean_kernel
def _count(
    departed: Structs,
    deadlines: Floats,
    by_class: Structs,
    by_site: Structs,
    extremes: Structs,
    histogram: Ints,
) -> int:
    """Add the departures that belong to a batch to a tally's arrays, and return their number."""
    counted = 0
    for index in range(len(departed)):
        packet = departed[index]
        if packet.batch == NONE:
            continue
        counted += 1
        kind = packet.kind
        latency = packet.left - packet.born
        of_class = by_class[packet.batch, kind]
        of_site = by_site[min(packet.batch, len(by_site) - 1), packet.entry, kind]
        if latency == math.inf:
            of_class.dropped += 1
            of_site.dropped += 1
            continue

        seen = extremes[kind]
        if seen.most < 0:
            seen.first = latency
            seen.least = latency
        seen.least = min(seen.least, latency)
        seen.most = max(seen.most, latency)

        late = latency > deadlines[kind]
        at_server = packet.left - packet.joined
        _add_served(of_class, latency - seen.first, late, at_server)
        _add_served(of_site, latency - seen.first, late, at_server)

        place = int(np.float64(latency).view(np.int64) >> _DROPPED_BITS) - _FIRST_BIN
        histogram[kind, min(max(place, 0), _BINS - 1)] += 1
    return counted


@lean_kernel
def _add_served(sums: Struct, excess: float, late: bool, at_server: float) -> None:
    """Add one served packet to a record of sums."""
    sums.served += 1
    sums.late += late
    sums.excess += excess
    sums.squares += excess * excess
    sums.at_server += at_server


# Backlog and latency through a cycle

_LINKS, _WORST_LINK, _SERVER = range(3)
_SERVED, _DROPPED, _LATE, _SECONDS = range(4)
# An event that falls on a point, give or take this share of a step, has happened by then.
_POINT_ROUNDING = 1e-6


class SeriesTally:
    """Gathers a `Series` from the packets that have a phase.

    A backlog is kept as its steps: a packet adds its size at the first point at which a node holds
    it, and takes it off at the first at which it is gone. So a packet costs the same however long
    it waits, and the running sum of the steps is the backlog.
    """

    def __init__(
        self, deadlines: Floats, table: Timetable, worst_site: int, delays: Floats
    ) -> None:
        self._delays = delays
        self._deadlines = deadlines * ON_THE_DOT
        self._table = table
        self._worst_site = worst_site
        # One more point takes whatever happens after the part of the cycle that is shown.
        self._steps = np.zeros((3, POINTS + 1))
        self._sums = np.zeros((POINTS + 1, len(deadlines), 4))

    def add(self, departed: Structs) -> None:
        """Take packets that have left the server, or were dropped."""
        points_a_second = POINTS / self._table.shown
        _count_by_phase(
            departed,
            deadlines=self._deadlines,
            points_a_second=points_a_second,
            cycle=float(self._table.cycle or 0) * points_a_second,
            worst_site=self._worst_site,
            delays=self._delays,
            steps=self._steps,
            sums=self._sums,
        )

    def series(self) -> Series:
        """Average what was gathered over the run's repetitions."""
        table = self._table
        held = self._steps.cumsum(axis=1)[:, :POINTS] / (table.repetitions or 1)
        held = np.maximum(held.round(6), 0)  # Steps up and down cancel only up to rounding.
        served, dropped, late, seconds = np.moveaxis(self._sums[:POINTS], 2, 0)
        with np.errstate(invalid="ignore"):
            return Series(
                time=np.arange(POINTS) * table.shown / POINTS - float(table.lead),
                links=held[_LINKS],
                worst_link=held[_WORST_LINK],
                server=held[_SERVER],
                worst_site=self._worst_site,
                latency=seconds / served,
                late=(late + dropped) / (served + dropped),
            )


@lean_kernel
def _count_by_phase(
    departed: Structs,
    deadlines: Floats,
    points_a_second: float,
    cycle: float,
    worst_site: int,
    delays: Floats,
    steps: Floats,
    sums: Floats,
) -> None:
    """Add departures to a series' arrays. Here `cycle` and all phases are measured in points."""
    for index in range(len(departed)):
        packet = departed[index]
        if math.isnan(packet.phase):
            continue
        born = packet.phase * points_a_second - _POINT_ROUNDING
        latency = packet.left - packet.born

        joined = born
        if packet.joined > packet.born:  # It has crossed a link.
            joined = born + (packet.joined - packet.born) * points_a_second
            # In flight, it is at neither node.
            sent = max(joined - delays[packet.entry] * points_a_second, born)
            _hold(steps[_LINKS], born, sent, cycle, packet.length)
            if packet.entry == worst_site:
                _hold(steps[_WORST_LINK], born, sent, cycle, packet.length)

        point = int(min(born + 2 * _POINT_ROUNDING, POINTS))
        if latency == math.inf:
            sums[point, packet.kind, _DROPPED] += 1
            continue
        _hold(steps[_SERVER], joined, born + latency * points_a_second, cycle, packet.length)
        sums[point, packet.kind, _SERVED] += 1
        sums[point, packet.kind, _LATE] += latency > deadlines[packet.kind]
        sums[point, packet.kind, _SECONDS] += latency


@lean_kernel
def _hold(steps: Floats, start: float, stop: float, cycle: float, length: float) -> None:
    """Add a packet to the points from `start` until before `stop`, which may be cycles later."""
    start_cycle = math.floor(start / cycle)
    stop_cycle = math.floor(stop / cycle)
    start_phase = start - cycle * start_cycle
    stop_phase = stop - cycle * stop_cycle
    steps[0] += (stop_cycle - start_cycle) * length
    steps[int(min(math.ceil(start_phase), POINTS))] += length
    steps[int(min(math.ceil(stop_phase), POINTS))] -= length
