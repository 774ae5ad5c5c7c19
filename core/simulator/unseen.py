"""The one rule for whether a run has seen enough to give an upper limit.

An interval speaks only of what the run has met. A run that ends before the daily upload shows no
late packet and no spread, and so would be sure of a wrong answer. Two things are checked, from the
scenario alone:

- **Periods.** A run needs `FEWEST_BATCHES` batches, each of whole periods or storms.
- **Large packets.** A packet that holds up a class for D seconds can make all of it late that is
  born in those seconds. At λ such packets a second, that is a share λ·D. If the share can matter,
  the run must expect to meet `_MEETINGS` of them.

Even then, a rare coincidence of large packets may not have come. What a run of T seconds has never
met comes less than about 3.7/T times a second, so the upper limit lies at least 3.7·D/T above the
late share that was counted.
"""

import math
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.roles import Precedence
from m2msched.core.simulator.time_scales import TimeScales
from m2msched.core.simulator.timetable import FEWEST_BATCHES, Timetable
from m2msched.core.verdict import allowed_late, deadlines

_MEETINGS = 20
_LARGE = 0.1
"""A packet is large to a class that it can hold up for this share of its deadline."""
_TELLING = 0.05
"""Large packets matter if they can use up this share of what a class is allowed."""


class Unseen(NamedTuple):
    """What a run may have missed. Rows are the MAs, and last the server; columns are classes."""

    blind: Flags
    """Where the run can give no upper limit."""
    shortfall: Floats
    """How many times longer it must be to meet enough large packets. It is 0 where it has."""
    culprit: Flags
    """The classes of which it has met too few."""
    late: Floats
    """The least distance from a late share to its upper limit."""


def unseen(
    scales: TimeScales, precedence: Precedence, table: Timetable, confidence: float
) -> Unseen:
    """Find what a run with this timetable may not have met, for each site and class."""
    scenario = scales.scenario
    classes = scenario.classes
    due = deadlines(classes)
    allowed = allowed_late(classes)
    never_met = -math.log((1 - confidence) / 2)
    shortfall = np.zeros(scales.arrivals.shape)
    late = np.zeros(scales.arrivals.shape)
    culprit = np.zeros(len(classes), bool)

    # The bursts of an aligned class are in every period. All others come when they will.
    rates = scales.arrivals * ~scenario.sending("aligned")
    for own in np.flatnonzero(scenario.totals > 0).tolist():
        held_up = _held_up(scales, precedence, own)
        held_up *= held_up > _LARGE * due[own]
        watched = _watched(scales, table, own, held_up)
        share = np.minimum(rates * held_up, 1)
        # A mean gains D/2 for each packet that is held up.
        used = share * held_up / 2 / due[own] if np.isnan(allowed[own]) else share / allowed[own]
        with np.errstate(divide="ignore", invalid="ignore"):
            lacking = np.where(used > _TELLING, _MEETINGS / (rates * watched), 0)
        lacking *= lacking > 1
        culprit |= lacking.any(axis=0)
        by_node = lacking.max(axis=1)
        shortfall[:, own] = np.maximum(by_node, by_node[-1])
        by_node = np.minimum(share, never_met * held_up / watched).max(axis=1)
        late[:, own] = np.maximum(by_node, by_node[-1])

    shortfall *= scales.sending
    blind = (shortfall > 0) | (table.batches < FEWEST_BATCHES)
    return Unseen(blind, shortfall, culprit, late)


def _held_up(scales: TimeScales, precedence: Precedence, own: int) -> Floats:
    """For each node and class, the seconds for which one large packet can hold up the class `own`.

    That is the time in which the node works it off, beside the traffic of `own` and its rivals.
    """
    classes = scales.scenario.classes
    rivals = precedence.rivals[own]
    # The bytes that a random moment falls on belong to packets of this mean size.
    size = np.tile(classes.link_size * (1 + classes.link_cv**2), (len(scales.rates), 1))
    if classes.framing.mtu is not None:
        size[:-1, ~rivals] = np.minimum(size[:-1, ~rivals], classes.framing.mtu)
    if all(each.preempts for each in precedence.at_server[own]):
        size[-1, ~rivals] = 0
    spare = np.maximum(scales.rates - classes.offered(scales.arrivals * rivals), scales.spare)
    return np.asarray(size / spare[:, np.newaxis])


def _watched(scales: TimeScales, table: Timetable, own: int, held_up: Floats) -> Floats:
    """The seconds of the run in which a large packet would have met the class `own`."""
    classes = scales.scenario.classes
    whole = np.full(held_up.shape, table.seconds)
    if scales.storm is not None:
        in_storms = (table.repetitions or 1) * (scales.storm.over + held_up)
        return np.asarray(np.minimum(in_storms, whole))
    if scales.scenario.sending("aligned")[own]:
        assert classes.every is not None
        spread = 0.0 if classes.spread is None else classes.spread[own]
        in_bursts = table.seconds / classes.every[own] * (spread + held_up)
        return np.asarray(np.clip(in_bursts, 1e-300, whole))
    return whole
