"""What a reader must know before trusting a run's numbers."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.simulator.statistics import HOPELESS, RARE
from m2msched.core.simulator.tally import MOST_CELLS
from m2msched.core.simulator.timetable import BATCHES
from m2msched.core.verdict import allowed_late
from m2msched.simulation.trial import Trial
from m2msched.text import limits
from m2msched.text.formatting import counted, listed
from m2msched.text.problems import quoted


def _rounded(count: float) -> str:
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return f"{math.ceil(count / step) * step:,}"


def _under(trials: Sequence[Trial], chosen: Sequence[Trial]) -> str:
    """Names the policies that a note is about, unless that is all of them."""
    names = [trial.outcome.policy for trial in chosen]
    return "" if len(chosen) == len(trials) else f" under {listed(names)}"


def _rare_classes(trial: Trial, simulated: int) -> Iterator[str]:
    expected = trial.statistics.traffic.sum(axis=0)
    for (name, row), own in zip(trial.outcome.classes.items(), expected, strict=True):
        if not row.rare or row.packets >= RARE:
            continue
        used = "the measured mean" if row.mean else "this policy's formula, or else that of fcfs"
        probes = f"Its figures by site come from {counted(row.probes, 'probe')}. " * (
            row.probes > 0
        )
        yield (
            f"Class {quoted(name)} is too rare to judge by its own "
            f"{counted(row.packets, 'packet')}. {probes}The utility uses {used}. A run of "
            f"{_rounded(1.5 * RARE * simulated / own)} packets would give its mean an interval."
        )


def _short_run(scenario: Scenario, trials: Sequence[Trial], simulated: int) -> Iterator[str]:
    if short := [trial for trial in trials if trial.statistics.shortfall.max() > 1]:
        factor = max(trial.statistics.shortfall.max() for trial in short)
        needed = simulated * factor
        advice = f"Simulate {_rounded(min(needed, 1e18))} packets or more."
        yield (
            f"The run is too short{_under(trials, short)} to meet enough of the rare long "
            "backlogs, so means may be low and intervals too narrow. The verdict allows for that"
            f"{', and is unsure where it cannot' * bool(factor > HOPELESS)}. "
            + (advice if needed <= limits.PACKETS else "No run of a practical length would do.")
        )
    statistics = trials[0].statistics
    if (batches := len(statistics.deviations)) < BATCHES:
        yield (
            f"A period or a storm takes so many packets that the run holds only {batches}. "
            f"Simulate {_rounded(simulated * BATCHES / batches)} packets to get {BATCHES}."
        )
    if statistics.traffic.size > MOST_CELLS:
        yield f"With over {MOST_CELLS:,} pairs of a site and a class, the sites get no intervals."


def _formulas(trials: Sequence[Trial]) -> Iterator[str]:
    if helped := [trial for trial in trials if trial.sites.by_formula.any()]:
        cells = np.any([trial.sites.by_formula for trial in helped], axis=0)
        names = [
            n for n, used in zip(helped[0].outcome.classes, cells.any(axis=0), strict=True) if used
        ]
        yield (
            f"At {counted(int(cells.any(axis=1).sum()), 'site')}, too few packets left the verdict "
            f"on {listed(list(map(quoted, names)))} open{_under(trials, helped)}. The queueing "
            "formulas hold for this traffic, and their figures stand in there."
        )


def dropping(scenario: Scenario, trials: Sequence[Trial]) -> Iterator[str]:
    dropped = np.max([trial.statistics.classes.dropped for trial in trials], axis=0)
    if not dropped.any():
        return
    most = max(int(trial.statistics.classes.dropped.sum()) for trial in trials)
    note = (
        f"Full buffers dropped {'up to ' * (len(trials) > 1)}{counted(most, 'packet')}. They count "
        "as late. The means and the utility are those of the packets that arrived."
    )
    on_average = np.flatnonzero(np.isnan(allowed_late(scenario.classes)) & (dropped > 0))
    if names := [quoted(scenario.classes.names[i]) for i in on_average]:
        note += (
            f" So a mean cannot show that the deadline of {listed(names)} is met. "
            "Give on_time to say how many may be late."
        )
    yield note


def sampling(scenario: Scenario, trials: Sequence[Trial]) -> Iterator[str]:
    """For runs on the scenario's own traffic, which all sent the same packets."""
    statistics = trials[0].statistics
    simulated = int(statistics.classes.packets.sum())
    if statistics.repetitions or scenario.classes.timed.any():
        simulated += statistics.uncounted
    yield from _rare_classes(trials[0], simulated)
    yield from _short_run(scenario, trials, simulated)
    yield from _formulas(trials)
