"""Backlog and latency through a period or a storm, on average over all its repetitions."""

import math
from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Floats, lean_kernel
from m2msched.core.simulator.state import Structs
from m2msched.core.simulator.tally import ON_THE_DOT
from m2msched.core.simulator.timetable import Timetable

POINTS = 200
_LINKS, _WORST_LINK, _SERVER = range(3)
_SERVED, _DROPPED, _LATE, _SECONDS = range(4)


@dataclass(frozen=True, eq=False)
class Series:
    """Each array has a row for each of the times."""

    time: Floats
    """Seconds since the mark, or since the storm began."""
    links: Floats
    """The bytes that all MAs hold at that time, with those in service."""
    worst_link: Floats
    server: Floats
    worst_site: int
    """The MA that takes longest to work off its bursts."""
    latency: Floats
    """By class, the mean for the packets born from that time until the next."""
    late: Floats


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
