"""The timetable of a run with timers or a storm: which time is counted, and which only passes.

    | warm-up | counted | pause | counted | pause | counted | pause | counted | …
              └──────── batch 0 ──────────┘       └──────── batch 1 ──────────┘

Batches must be alike and nearly independent, or their spread says nothing of the error. Each sort
of traffic makes its own demand:

- Aligned classes send in bursts, so a counted stretch holds whole periods.
- Periodic devices get new phases at the start of each pause, which lets the queues settle. One set
  of phases would repeat itself, and its batches would agree on an answer that holds for it alone.
  A pause and its counted stretch are one *turn*, and a batch has as many as it can afford.
- A storm is repeated, with time for the queues to recover. Where classes are aligned, the storms
  strike at evenly spaced phases of their period, so that a fair share of them meet a burst.
  Or they all strike at one given moment of it.

A run keeps to its packets. Where periods are long it has fewer batches, down to one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from m2msched.core.choices import Timing
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.sources import as_fraction, storm_packets
from m2msched.core.simulator.state import NONE
from m2msched.core.simulator.time_scales import TimeScales

CHUNK = 8192
"""Packets made at a time: few enough to stay in the processor's cache."""
BATCHES = 20
"""A run is cut into so many parts, each long enough to be nearly independent of the next."""
FEWEST_BATCHES = 10
"""A run with fewer gives no upper limit."""
MOST_BYTES = 4e9
"""The memory that a run's timed traffic may need."""

# Whole periods and pauses may make a run so many times as long as was asked.
_LEEWAY = 1.75
# A run of a million packets has so many turns a batch, which is enough to judge deployments. In a
# longer one they grow in number and in length alike.
_TURNS = 6
# A period's packets are drawn at once, and those that wait lie in a pool that grows by doubling.
_BYTES_A_DEVICE = 50
_BYTES_WAITING = 400
# A pause lasts so many times as long as the queues remember their periodic devices.
_MEMORIES_A_PAUSE = 4
# Where a batch has several turns, each counts for about so many pauses or more.
_PAUSES_A_STRETCH = 8
# Periods whose least common multiple is over so many times the longest are not made to line up.
_LONGEST_MULTIPLE = 12
# Joined to the seed, it gives the timetable random numbers that nothing else uses.
_RANDOM_STREAM = 1


class Stretch(NamedTuple):
    """A part of a run: a pause, or a time whose packets count in one batch."""

    length: Fraction
    batch: int = NONE
    phases_for: Fraction | None = None
    """If periodic devices get new phases at its start, how long those will last."""
    turn: int = NONE
    """The number of a counted stretch."""


@dataclass(frozen=True)
class Timetable:
    """For each batch, `turns` times a pause and a counted stretch. Lengths are in seconds."""

    batches: int
    turns: int
    warm_up: Fraction
    """The least length of the run's first pause."""
    pause: Fraction
    counted: Fraction
    packets_a_batch: float
    """How many packets a batch sends on average, whether or not they count."""
    cycle: Fraction | None = None
    """The aligned classes' common period, or the time from storm to storm."""
    shown: float = 0.0
    """The first seconds of a cycle, in which all that is worth a plot happens."""
    lead: Fraction = Fraction()
    """How far into its cycle a storm begins."""
    jitter: Fraction = Fraction()
    """The step between the phases of the aligned period at which one batch's storms strike.

    The first batch starts at a random part of it, and the others fill it evenly.
    """

    @property
    def seconds(self) -> float:
        """The length of all counted stretches."""
        return float(self.batches * self.turns * self.counted)

    @property
    def repetitions(self) -> int | None:
        """How many periods or storms are counted, or None if the traffic has no cycle."""
        if not self.cycle:
            return None
        return self.batches * self.turns * round(self.counted / self.cycle) or None

    def stretches(self, seed: int) -> Iterator[Stretch]:
        """List the run's stretches, up to its last counted packet."""
        first_shift = as_fraction(np.random.default_rng([seed, _RANDOM_STREAM]).random())
        for turn in range(self.batches * self.turns):
            pause = self.pause if turn else max(self.pause, self.warm_up)
            if self.jitter:
                whole_steps = math.ceil(pause / self.jitter)
                shift = Fraction(1, self.batches) if turn else first_shift
                pause = self.jitter * (whole_steps + shift)
            yield Stretch(pause, phases_for=pause + self.counted)
            yield Stretch(self.counted, batch=turn // self.turns, turn=turn)


def timetable(scales: TimeScales, packets: int, moment: float | None = None) -> Timetable:
    """Plan a run of about `packets`, or of one whole period or storm if that takes more.

    With a `moment`, every storm starts so many seconds after the aligned classes' mark.
    """
    if scales.storm is None:
        return _steady_timetable(scales, packets)
    return _storm_timetable(scales, scales.storm, packets, moment)


def packets_for(scales: TimeScales, batches: int, moment: float | None = None) -> int:
    """Find about the fewest packets with which a run has so many batches."""
    packets = 1
    while True:
        needed = math.ceil(batches * timetable(scales, packets, moment).packets_a_batch)
        if needed <= _LEEWAY * packets:
            return packets
        packets = needed


def fits_in_memory(scales: TimeScales) -> bool:
    """Tell whether the packets of a period or a storm, and their backlog, are within MOST_BYTES."""
    scenario = scales.scenario
    if scenario.devices is None:
        return True
    classes = scenario.classes
    spread = np.zeros(len(classes)) if classes.spread is None else classes.spread
    bursts = [
        (scenario.devices[:, kind].astype(float), kind, float(spread[kind]))
        for kind in map(int, np.flatnonzero(scenario.sending("aligned")))
    ]
    drawn = float(scenario.devices[:, scenario.timed].sum())
    if storm := scales.storm:
        bursts.append((storm_packets(scenario, storm), storm.class_index, storm.over))
        drawn += bursts[-1][0].sum()

    waiting = 0.0
    for counts, kind, seconds in bursts:
        served = scales.rates * seconds / classes.link_size[kind]
        passed = min(np.minimum(counts, served[: len(counts)]).sum(), served[-1])
        waiting += counts.sum() - passed
    return _BYTES_A_DEVICE * drawn + _BYTES_WAITING * waiting <= MOST_BYTES


def _steady_timetable(scales: TimeScales, packets: int) -> Timetable:
    """Plan a run with no storm."""
    scenario = scales.scenario
    rate = scenario.totals.sum()
    batch = as_fraction(packets / BATCHES / rate)
    cycle = _common_period(scenario, "aligned")
    period = _common_period(scenario, "periodic")

    pause = _pause(scales, longest=float(period or 0))
    # A counted stretch is a whole number of units.
    if cycle:
        unit = cycle
        pause = math.ceil(pause / cycle) * cycle
    elif period and period <= batch:
        unit = period
    else:
        # Phases are uniform, so where a period outlasts a batch any part of it is a fair sample.
        unit = batch

    turns = 1
    if period:
        turns = _turns(packets, most=batch / max(_PAUSES_A_STRETCH * pause, unit))
    counted = max(round(batch / turns / unit), 1) * unit
    packets_a_batch = float(turns * (pause + counted)) * rate
    batches = _batches(packets, packets_a_batch)
    return Timetable(
        batches=batches,
        turns=turns,
        # One period alone gives no interval, and is not worth a second to warm up.
        warm_up=turns * counted * (batches > 1),
        packets_a_batch=packets_a_batch,
        pause=pause,
        counted=counted,
        cycle=cycle,
        shown=float(cycle or 0),
    )


def _storm_timetable(
    scales: TimeScales, storm: Storm, packets: int, moment: float | None
) -> Timetable:
    """Plan a run that repeats a storm. A counted stretch may hold several."""
    scenario = scales.scenario
    rate = scenario.totals.sum()
    packets_a_storm = storm_packets(scenario, storm).sum()

    # A backlog clears in a time whose variance is about its mean times the relaxation time. The
    # next storm waits three standard deviations more, and then three relaxation times.
    relaxation = np.minimum(scales.relaxation, packets / BATCHES / rate) + scales.phasing
    recovery = scales.clearing + 3 * np.sqrt(scales.clearing * relaxation) + 3 * relaxation
    # A plot shows the storm and its clearing, with an eighth as much before and after.
    aftermath = storm.over + scales.clearing.max()
    lead = as_fraction(aftermath / 8)
    shown = 1.25 * aftermath
    spacing = as_fraction(max(storm.over + recovery.max(), shown))
    storms = max(round(packets / BATCHES / (float(spacing) * rate + packets_a_storm)), 1)

    period = _common_period(scenario, "aligned")
    if period and moment is not None:
        return _at_one_moment(scales, packets, period, as_fraction(moment), spacing, lead, shown)

    jitter = Fraction()
    turns = 1
    if period:
        # A batch lasts a period anyway, and only storms at many of its phases meet its bursts.
        affordable = max(float(period) * rate, packets / BATCHES) / max(packets_a_storm, 1)
        storms = max(storms, int(min(float(period / spacing), affordable)))
        # n storms in m periods strike at evenly spaced phases, if n and m have no common factor.
        periods = math.ceil(storms * spacing / period)
        while math.gcd(periods, storms) > 1:
            periods += 1
        spacing = periods * period / storms
        jitter = period / storms
    elif scenario.sending("periodic").any():
        turns = _turns(packets, most=Fraction(storms))
        storms //= turns

    counted = storms * spacing
    pause = _pause(scales, longest=float(counted))
    packets_a_batch = turns * (float(pause + counted + jitter) * rate + storms * packets_a_storm)
    batches = _batches(packets, packets_a_batch)
    return Timetable(
        batches=batches,
        turns=turns,
        warm_up=counted * (batches > 1),
        packets_a_batch=packets_a_batch,
        pause=pause,
        counted=counted,
        cycle=spacing,
        shown=shown,
        lead=lead,
        jitter=jitter,
    )


def _at_one_moment(
    scales: TimeScales,
    packets: int,
    period: Fraction,
    moment: Fraction,
    least_spacing: Fraction,
    lead: Fraction,
    shown: float,
) -> Timetable:
    """Plan a run whose storms all start at one `moment` of the aligned classes' `period`."""
    assert scales.storm is not None
    scenario = scales.scenario
    # The pause for new phases is taken from the end of a stretch's last cycle, which so must be
    # long enough. Pause and stretch together are whole periods.
    pause = _pause(scales, longest=float(least_spacing / 2))
    spacing = math.ceil((least_spacing + pause) / period) * period
    a_storm = float(spacing) * scenario.totals.sum() + storm_packets(scenario, scales.storm).sum()
    storms = max(round(packets / BATCHES / a_storm), 1)
    # The first cycle begins `lead` before the moment, once the queues have had time to fill.
    first = (moment - lead) % period
    first += max(math.ceil((least_spacing - first) / period), 0) * period
    return Timetable(
        batches=_batches(packets, storms * a_storm),
        turns=1,
        warm_up=first,
        packets_a_batch=storms * a_storm,
        pause=pause,
        counted=storms * spacing - pause,
        cycle=spacing,
        shown=shown,
        lead=lead,
    )


def _turns(packets: int, most: Fraction) -> int:
    """How often a batch gives the periodic devices new phases, if it has room for `most`."""
    wanted = _TURNS * max(math.sqrt(packets / 1e6), 1)
    return max(min(int(wanted), int(most)), 1)


def _common_period(scenario: Scenario, timing: Timing) -> Fraction | None:
    """The least multiple of all periods of this timing or, if that is far off, the longest.

    It is None where no class of this timing sends.
    """
    every = scenario.classes.every
    chosen = scenario.sending(timing)
    if every is None or not chosen.any():
        return None
    periods = [as_fraction(period) for period in every[chosen]]
    common = Fraction(
        math.lcm(*(period.numerator for period in periods)),
        math.gcd(*(period.denominator for period in periods)),
    )
    return common if common <= _LONGEST_MULTIPLE * max(periods) else max(periods)


def _batches(packets: int, packets_a_batch: float) -> int:
    """How many batches a run has: BATCHES, or fewer if so many would make it too long."""
    return int(np.clip(_LEEWAY * packets / packets_a_batch, 1, BATCHES))


def _pause(scales: TimeScales, longest: float) -> Fraction:
    """The time for new phases to take over, but no more than `longest`."""
    return as_fraction(min(_MEMORIES_A_PAUSE * scales.phasing.max(), longest))
