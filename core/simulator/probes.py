"""Probes: extra packets of a class that is too rare at a site to be judged by its own.

A packet that is sent at a random moment fares as any packet of a Poisson stream would. Probes are
real packets, so every policy treats them rightly. They travel in a run of their own, and so far
apart that each node has forgotten one before the next comes.

An aligned class gets none, as its packets are not sent at random moments.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Classes
from m2msched.core.simulator.sources import Packets, storm_packets, stream_of
from m2msched.core.simulator.state import NONE
from m2msched.core.simulator.statistics import RARE
from m2msched.core.simulator.time_scales import TimeScales
from m2msched.core.simulator.timetable import Timetable
from m2msched.core.verdict import allowed_late

_LATE_PACKETS_FOR_A_VERDICT = 10
# A class at one site gets up to so many probes, or twice what a verdict needs if that is more.
_PROBES_A_CLASS = 4000
_MOST_PROBES = 500_000
# A second run is worth its time if it gives so many times a class's own packets, which are taken
# to be at least a few.
_LEAST_GAIN = 3
_A_FEW_PACKETS = 3
# Probes are apart by so many of a node's memories, and so many services of the largest of them.
_MEMORIES_A_GAP = 3
_SERVICES_A_GAP = 8
# In a storm, one more packet in so many is too few for the server to notice.
_STORM_PACKETS_A_PROBE = 100
# Joined to the seed, it gives probes random numbers that nothing else uses.
_RANDOM_STREAM = 3


class Probes(NamedTuple):
    """The probes of one run."""

    cells: Flags
    """The sites and classes that they stand for."""
    packets: Packets


def enough_packets(classes: Classes) -> Floats:
    """How many packets a verdict at one site needs, by class.

    That is enough for a mean, and for ten late ones if the class is just at its limit.
    """
    for_late_share = _LATE_PACKETS_FOR_A_VERDICT / np.maximum(allowed_late(classes), 1e-9)
    return np.asarray(np.fmax(for_late_share, RARE))


def plan_probes(scales: TimeScales, table: Timetable, expected: Floats, seed: int) -> Probes | None:
    """Plan probes for the sites and classes that have few `expected` packets, and could have more.

    Returns None where a second run would gain nothing.
    """
    cells = _cells_to_probe(scales, table, expected)
    if not cells.any():
        return None

    # A probe's place is how far it is through all counted time, from 0 to 1.
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    counts = _most_probes(scales, table, cells).astype(int)
    places = []
    streams = []
    for site in np.flatnonzero(cells.any(axis=1)).tolist():
        count = counts[site]
        if scales.storm is None:
            # Uneven gaps keep probes from falling in step with a period.
            distances = rng.uniform(2, 4, count).cumsum()
            places.append((distances / distances[-1] + rng.random()) % 1)
        else:
            places.append((np.arange(count) + rng.random()) / count)
        kinds_in_turn = np.resize(np.flatnonzero(cells[site]), count)
        streams.append(stream_of(site, kinds_in_turn))
    place = np.concatenate(places)
    stream = np.concatenate(streams)

    if scales.storm is not None and table.cycle and (storms := table.repetitions):
        # Only packets that are born in a storm count, so each probe moves into that of its cycle.
        moment = float(table.lead) + scales.storm.over * rng.random(len(place))
        place = (np.floor(place * storms) + moment / float(table.cycle)) / storms
    order = np.argsort(place)
    return Probes(cells, Packets(_times(table, seed, place[order]), stream[order]))


def _cells_to_probe(scales: TimeScales, table: Timetable, expected: Floats) -> Flags:
    """Find the sites and classes that are rare, and have room for many more probes than packets."""
    classes = scales.scenario.classes
    few_packets = (expected > 0) & (expected < enough_packets(classes))
    rare: Flags = few_packets & ~scales.scenario.sending("aligned")
    if not rare.any():
        return rare
    probes_a_class = _most_probes(scales, table, rare) / np.maximum(rare.sum(axis=1), 1)
    worth_a_run = _LEAST_GAIN * np.maximum(expected, _A_FEW_PACKETS)
    return np.asarray(rare & (probes_a_class[:, np.newaxis] >= worth_a_run))


def _most_probes(scales: TimeScales, table: Timetable, cells: Flags) -> Floats:
    """How many probes each site can take, for all its `cells` together, without their meeting."""
    scenario = scales.scenario
    classes = scenario.classes

    # What each node can take by itself. The server sees the probes of all sites.
    largest = (cells * classes.link_size * (1 + classes.link_cv**2)).max(axis=1)
    largest = np.append(largest[: len(scales.link_rates)], largest.max())
    memory = scales.relaxation + scales.phasing + scales.clearing_without_storm
    gap = _MEMORIES_A_GAP * memory + _SERVICES_A_GAP * largest / scales.spare
    most = table.seconds / np.where(gap > 0, gap, np.inf)  # A site with no traffic has no gap.
    if scales.storm is not None:
        storms = table.repetitions or 0
        unnoticed = storm_packets(scenario, scales.storm).sum() // _STORM_PACKETS_A_PROBE
        most = np.minimum(most, storms)
        most[-1] = max(most[-1], storms * unnoticed)

    # No site takes more than it can use, and all are cut alike to what the server can take.
    useful = cells @ np.maximum(2 * enough_packets(classes), _PROBES_A_CLASS)
    at_sites = np.minimum(most[: len(scenario.traffic)], useful)
    at_server = min(most[-1], _MOST_PROBES)
    return np.asarray(at_sites * min(at_server / max(at_sites.sum(), 1), 1))


def _times(table: Timetable, seed: int, places: Floats) -> Floats:
    """Find the moments of the run that are these shares of the way through its counted time."""
    stretches = list(table.stretches(seed))
    lengths = [float(stretch.length) for stretch in stretches]
    starts = np.cumsum([0.0, *lengths])[:-1]
    counted_starts = starts[[stretch.batch != NONE for stretch in stretches]]
    index, within = np.divmod(places * len(counted_starts), 1)
    return np.asarray(counted_starts[index.astype(int)] + within * float(table.counted))
