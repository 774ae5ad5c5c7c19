"""Probes: extra packets of a class that is too rare at a site to be judged by its own.

A packet that is sent at a random moment fares as any packet of a Poisson stream would. Probes are
real packets, so every policy treats them rightly. They travel in a run of their own, and so far
apart that each node has forgotten one before the next comes.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Classes
from m2msched.core.simulator.sources import ENTRY_SHIFT, Packets, storm_packets
from m2msched.core.simulator.state import NONE
from m2msched.core.simulator.statistics import RARE
from m2msched.core.simulator.time_scales import TimeScales, with_timing
from m2msched.core.simulator.timetable import Timetable
from m2msched.core.verdict import allowed_late

_MOST_A_CLASS, _MOST = 4000, 500_000
_LEAST_GAIN = 3
"""A second run is worth its time if it gives so many times a class's own packets."""
_STORM_PACKETS_A_PROBE = 100


class Probes(NamedTuple):
    cells: Flags
    """The sites and classes that they stand for."""
    packets: Packets


def enough_packets(classes: Classes) -> Floats:
    """For a verdict at one site: enough for a mean, and for ten late ones at the class's limit."""
    return np.asarray(np.fmax(10 / np.maximum(allowed_late(classes), 1e-9), RARE))


def _most_probes(scales: TimeScales, table: Timetable, rare: Flags) -> Floats:
    """How many each site can take, of all its classes together, without their meeting."""
    scenario, classes = scales.scenario, scales.scenario.classes
    sites = len(scenario.traffic)
    largest = (rare * classes.size * (1 + classes.cv**2)).max(axis=1)
    largest = np.append(largest[: len(scales.link_rates)], largest.max())
    forgetting = scales.relaxation + scales.phasing + scales.clearing_without_storm
    gap = 3 * forgetting + 8 * largest / scales.spare
    most = table.seconds / np.where(gap > 0, gap, np.inf)  # A site with no traffic has no gap.
    if scales.storm is not None:
        storms = table.repetitions or 0
        storm = storm_packets(scenario, scales.storm).sum()
        most = np.minimum(most, storms)
        most[-1] = max(most[-1], storms * (storm // _STORM_PACKETS_A_PROBE))
    at_links = np.minimum(
        most[:sites], rare @ np.maximum(2 * enough_packets(classes), _MOST_A_CLASS)
    )
    return np.asarray(at_links * min(min(most[-1], _MOST) / max(at_links.sum(), 1), 1))


def _times(table: Timetable, seed: int, places: Floats) -> Floats:
    """The moments of the run that are these shares of the way through its counted stretches."""
    stretches = list(table.stretches(seed))
    starts = np.cumsum([0.0, *(float(stretch.length) for stretch in stretches)])[:-1]
    starts = starts[[stretch.batch != NONE for stretch in stretches]]
    index, within = np.divmod(places * len(starts), 1)
    return np.asarray(starts[index.astype(int)] + within * float(table.counted))


def plan_probes(scales: TimeScales, table: Timetable, expected: Floats, seed: int) -> Probes | None:
    """Probes for the sites and classes that have few `expected` packets, and could have more."""
    classes = scales.scenario.classes
    rare = (expected > 0) & (expected < enough_packets(classes)) & ~with_timing(classes, "aligned")
    if not rare.any():
        return None
    each = _most_probes(scales, table, rare) / np.maximum(rare.sum(axis=1), 1)
    cells = rare & (each[:, np.newaxis] >= _LEAST_GAIN * np.maximum(expected, 3))
    if not cells.any():
        return None

    rng = np.random.default_rng([seed, 3])
    places, streams = [], []
    counts = _most_probes(scales, table, cells).astype(int)
    for site in np.flatnonzero(cells.any(axis=1)).tolist():
        count = counts[site]
        if scales.storm is None:  # Uneven gaps keep probes from falling in step with a period.
            gaps = rng.uniform(2, 4, count).cumsum()
            places.append((gaps / gaps[-1] + rng.random()) % 1)
        else:
            places.append((np.arange(count) + rng.random()) / count)
        streams.append(site << ENTRY_SHIFT | np.resize(np.flatnonzero(cells[site]), count))
    place, stream = np.concatenate(places), np.concatenate(streams)
    if scales.storm is not None and table.cycle and (storms := table.repetitions):
        moment = float(table.lead) + scales.storm.over * rng.random(len(place))
        place = (np.floor(place * storms) + moment / float(table.cycle)) / storms
    order = np.argsort(place)
    return Probes(cells, Packets(_times(table, seed, place[order]), stream[order]))
