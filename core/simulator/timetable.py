"""The course of a run whose traffic has timers or a storm: what is counted, and what only passes.

A batch holds whole periods of the aligned classes, or whole storms. Periodic devices get new phases
many times, each followed by a warm-up: one set of phases would repeat itself, and its batches
would agree on an answer that holds for those phases alone.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.simulator.sources import exact, storm_packets
from m2msched.core.simulator.state import NONE
from m2msched.core.simulator.time_scales import TimeScales, with_timing

CHUNK = 8192
"""Packets made at a time: few enough to stay in the processor's cache."""
BATCHES = 20
"""A run is cut into so many parts, each long enough to be nearly independent of the next."""
LONGEST_RUN = 30_000_000
"""A run grows to so many packets, to have a whole period or storm in each batch."""
_MEMORIES_A_PAUSE = 4


class Stretch(NamedTuple):
    """A part of a run."""

    length: Fraction
    batch: int = NONE
    phases_for: Fraction | None = None
    """If periodic devices get new phases at its start, how long those will last."""


@dataclass(frozen=True)
class Timetable:
    """A warm-up, and then `turns` times a pause and a counted stretch for each batch."""

    batches: int
    turns: int
    warm_up: Fraction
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
        """How many periods or storms are counted."""
        return (self.cycle and self.batches * self.turns * round(self.counted / self.cycle)) or None

    def stretches(self, seed: int) -> Iterator[Stretch]:
        """The run, up to its last counted packet."""
        lot = exact(np.random.default_rng([seed, 1]).random())
        for turn in range(self.batches * self.turns):
            pause = self.pause if turn else max(self.pause, self.warm_up)
            if self.jitter:
                steps = math.ceil(pause / self.jitter)
                pause = self.jitter * (steps + (Fraction(1, self.batches) if turn else lot))
            yield Stretch(pause, phases_for=pause + self.counted)
            yield Stretch(self.counted, turn // self.turns)


def _common_period(scenario: Scenario, timing: str) -> Fraction | None:
    """The least multiple of all periods of this timing or, if that is far off, the longest."""
    every, sending = scenario.classes.every, scenario.totals > 0
    if every is None or not (chosen := with_timing(scenario.classes, timing) & sending).any():
        return None
    periods = [exact(period) for period in every[chosen]]
    common = Fraction(
        math.lcm(*(period.numerator for period in periods)),
        math.gcd(*(period.denominator for period in periods)),
    )
    return common if common <= 12 * max(periods) else max(periods)


def _batches(packets: int, packets_a_batch: float) -> int:
    return int(np.clip(max(2 * packets, LONGEST_RUN) / packets_a_batch, 1, BATCHES))


def _pause(scales: TimeScales, longest: float) -> Fraction:
    """The time for new phases to take over."""
    return exact(min(_MEMORIES_A_PAUSE * scales.phasing.max(), longest))


def _steady(scales: TimeScales, packets: int) -> Timetable:
    scenario = scales.scenario
    rate = scenario.totals.sum()
    batch = exact(packets / BATCHES / rate)
    cycle, period = _common_period(scenario, "aligned"), _common_period(scenario, "periodic")
    pause = _pause(scales, float(period or 0))
    # Phases are uniform, so where a period outlasts a batch any part of it is a fair sample.
    unit = cycle or (period if period and period <= batch else batch)
    if cycle:
        pause = math.ceil(pause / cycle) * cycle
    turns = max(int(batch / max(8 * pause, unit, exact(CHUNK / rate))), 1) if period else 1
    counted = max(round(batch / turns / unit), 1) * unit
    batches = _batches(packets, float(turns * (pause + counted)) * rate)
    return Timetable(batches, turns, turns * counted, pause, counted, cycle, float(cycle or 0))


def _stormy(scales: TimeScales, packets: int) -> Timetable:
    scenario, storm = scales.scenario, scales.storm
    assert storm is not None
    rate, extra = scenario.totals.sum(), storm_packets(scenario, storm).sum()
    # A backlog clears in a time whose variance is about its mean times the relaxation time.
    relaxation = np.minimum(scales.relaxation, packets / BATCHES / rate) + scales.phasing
    recovery = scales.clearing + 3 * np.sqrt(scales.clearing * relaxation) + 3 * relaxation
    aftermath = storm.over + scales.clearing.max()
    lead, shown = exact(aftermath / 8), 1.25 * aftermath
    spacing = exact(max(storm.over + recovery.max(), shown))
    storms = max(round(packets / BATCHES / (float(spacing) * rate + extra)), 1)
    jitter = Fraction()
    if period := _common_period(scenario, "aligned"):
        # A batch lasts a period anyway, and only storms at many of its phases meet its bursts.
        affordable = max(float(period) * rate, packets / BATCHES) / max(extra, 1)
        storms = max(storms, int(min(float(period / spacing), affordable)))
        # n storms in m periods strike at evenly spaced phases, if n and m have no common factor.
        periods = math.ceil(storms * spacing / period)
        while math.gcd(periods, storms) > 1:
            periods += 1
        spacing, jitter = periods * period / storms, period / storms
    counted = storms * spacing
    pause = _pause(scales, float(counted))
    batches = _batches(packets, float(pause + counted + jitter) * rate + storms * extra)
    return Timetable(batches, 1, counted, pause, counted, spacing, shown, lead, jitter)


def timetable(scales: TimeScales, packets: int) -> Timetable:
    """A run of about `packets`, or of as many more as whole periods and storms need."""
    return _steady(scales, packets) if scales.storm is None else _stormy(scales, packets)
