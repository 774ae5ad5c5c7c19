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
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.sources import as_fraction, storm_packets
from m2msched.core.simulator.state import NONE
from m2msched.core.simulator.time_scales import TimeScales, with_timing

CHUNK = 8192
"""Packets made at a time: few enough to stay in the processor's cache."""
BATCHES = 20
"""A run is cut into so many parts, each long enough to be nearly independent of the next."""
LONGEST_RUN = 30_000_000
"""A run grows to so many packets, to have a whole period or storm in each batch."""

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


@dataclass(frozen=True)
class Timetable:
    """For each batch, `turns` times a pause and a counted stretch. Lengths are in seconds."""

    batches: int
    turns: int
    warm_up: Fraction
    """The least length of the run's first pause."""
    pause: Fraction
    counted: Fraction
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
            yield Stretch(self.counted, batch=turn // self.turns)


def timetable(scales: TimeScales, packets: int) -> Timetable:
    """Plan a run of about `packets`, or of as many more as whole periods and storms need."""
    if scales.storm is None:
        return _steady_timetable(scales, packets)
    return _storm_timetable(scales, scales.storm, packets)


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
        shortest_stretch = max(_PAUSES_A_STRETCH * pause, unit, as_fraction(CHUNK / rate))
        turns = max(int(batch / shortest_stretch), 1)
    counted = max(round(batch / turns / unit), 1) * unit
    return Timetable(
        batches=_batches(packets, packets_a_batch=float(turns * (pause + counted)) * rate),
        turns=turns,
        warm_up=turns * counted,
        pause=pause,
        counted=counted,
        cycle=cycle,
        shown=float(cycle or 0),
    )


def _storm_timetable(scales: TimeScales, storm: Storm, packets: int) -> Timetable:
    """Plan a run that repeats a storm. Each batch is one stretch of several storms."""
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

    jitter = Fraction()
    if period := _common_period(scenario, "aligned"):
        # A batch lasts a period anyway, and only storms at many of its phases meet its bursts.
        affordable = max(float(period) * rate, packets / BATCHES) / max(packets_a_storm, 1)
        storms = max(storms, int(min(float(period / spacing), affordable)))
        # n storms in m periods strike at evenly spaced phases, if n and m have no common factor.
        periods = math.ceil(storms * spacing / period)
        while math.gcd(periods, storms) > 1:
            periods += 1
        spacing = periods * period / storms
        jitter = period / storms

    counted = storms * spacing
    pause = _pause(scales, longest=float(counted))
    packets_a_batch = float(pause + counted + jitter) * rate + storms * packets_a_storm
    return Timetable(
        batches=_batches(packets, packets_a_batch),
        turns=1,
        warm_up=counted,
        pause=pause,
        counted=counted,
        cycle=spacing,
        shown=shown,
        lead=lead,
        jitter=jitter,
    )


def _common_period(scenario: Scenario, timing: str) -> Fraction | None:
    """The least multiple of all periods of this timing or, if that is far off, the longest.

    It is None where no class of this timing sends.
    """
    every = scenario.classes.every
    chosen = with_timing(scenario.classes, timing) & scenario.timed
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
    most_packets = max(2 * packets, LONGEST_RUN)
    return int(np.clip(most_packets / packets_a_batch, 1, BATCHES))


def _pause(scales: TimeScales, longest: float) -> Fraction:
    """The time for new phases to take over, but no more than `longest`."""
    return as_fraction(min(_MEMORIES_A_PAUSE * scales.phasing.max(), longest))
