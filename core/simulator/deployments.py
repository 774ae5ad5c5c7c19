"""How many deployments miss: the share of draws of the periodic devices' phases that are bad.

A late share that is averaged over phases can be small while one network in three misses for good.
A run gives the devices new phases at each *turn*, so a turn is one deployment, seen for a while.
`DeploymentTally` judges each site and class in each of them, and `missing_deployments` turns that
into an interval for the share of deployments with a miss.

A turn is short, so its figures are noisy. Each end of the interval allows for that in its own way:

- The upper end counts every turn whose figure is past the limit, by chance or not.
- The lower end counts only those in which it is surely so, going by how the turn's parts agree.

A turn shows nothing of a site and class if it lacks whole periods, or has too few of its packets.
Markov's inequality then gives an upper end, from the late share over all phases.
"""

import math

import numpy as np
from scipy.special import betaincinv

from m2msched.core.arrays import Flags, Floats, Ints, lean_kernel
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.state import NONE, Structs
from m2msched.core.simulator.statistics import Deployments
from m2msched.core.simulator.tally import ON_THE_DOT
from m2msched.core.simulator.timetable import Timetable
from m2msched.core.verdict import Bounded, allowed_late, deadlines, limits

_PARTS = 4
_SURE = 5.84
"""So many standard errors of `_PARTS` parts are exceeded one time in 200, by Student's t."""
_LATE_PACKETS_A_TURN = 2
"""A turn must expect so many late packets of a class that is just at its limit."""
_PACKETS_A_MEAN = 30
_MOST_SUMS = 4_000_000
_ROUNDING = 1 + 1e-9
_PACKETS, _JUDGED = range(2)


class DeploymentTally:
    """Sums each site and class's judged figure, by turn and by part of a turn."""

    def __init__(self, scenario: Scenario, table: Timetable, seen: Flags) -> None:
        classes = scenario.classes
        turns = table.batches * table.turns
        self._seen = seen
        self._limits = limits(classes)
        # A class that is judged by its mean has no deadline here.
        self._deadlines = (deadlines(classes) + 0 * allowed_late(classes)) * ON_THE_DOT
        self._firsts = np.zeros(turns, np.int64)
        self._turn = NONE
        self._packets_a_turn = 1.0
        self._sums = np.zeros((turns, _PARTS, *seen.shape, 2))

    @classmethod
    def of(
        cls, scenario: Scenario, table: Timetable, storm: Storm | None, expected: Floats
    ) -> "DeploymentTally | None":
        """Make a tally if a run's turns can judge any site. `expected` counts the run's packets."""
        periodic = scenario.sending("periodic")
        turns = table.batches * table.turns
        if not periodic.any() or turns * _PARTS * expected.size > _MOST_SUMS:
            return None
        classes = scenario.classes
        assert classes.every is not None
        enough = np.nan_to_num(_LATE_PACKETS_A_TURN / allowed_late(classes), nan=_PACKETS_A_MEAN)
        seen = expected / turns >= enough
        if storm is None:
            # In whole periods, every periodic device is seen at its own phase.
            whole_periods = float(table.counted) * _ROUNDING >= classes.every[periodic].max()
            seen = (seen | periodic & (expected > 0)) & whole_periods
        if not seen.any():
            return None
        tally = cls(scenario, table, seen)
        tally._packets_a_turn = max(expected.sum(), scenario.totals.sum() * table.seconds) / turns
        return tally

    def begin(self, turn: int, first: int) -> None:
        """Note that the packets from the number `first` on belong to this turn, or to none."""
        while self._turn < turn:
            self._turn += 1
            self._firsts[self._turn] = first

    def add(self, departed: Structs) -> None:
        """Take packets that have left the server, or were dropped."""
        firsts = self._firsts[: self._turn + 1]
        _count(departed, self._deadlines, firsts, _PARTS / self._packets_a_turn, self._sums)

    def deployments(self) -> Deployments:
        """Judge each deployment."""
        packets = self._sums[..., _PACKETS]
        judged = self._sums[..., _JUDGED]
        limit = self._limits * _ROUNDING
        with np.errstate(divide="ignore", invalid="ignore"):
            whole = judged.sum(axis=1) / packets.sum(axis=1)
            error = (judged / packets).std(axis=1, ddof=1) / math.sqrt(_PARTS)
        missed = self._seen & (whole > limit)
        return Deployments(self._seen, missed, missed & (whole - _SURE * error > limit))


@lean_kernel
def _count(
    departed: Structs, deadlines: Floats, firsts: Ints, parts_a_packet: float, sums: Floats
) -> None:
    """Add each counted departure to the part of the turn in which it was born."""
    for index in range(len(departed)):
        packet = departed[index]
        if packet.batch == NONE:
            continue
        turn = len(firsts) - 1
        while firsts[turn] > packet.number:
            turn -= 1
        part = min(int((packet.number - firsts[turn]) * parts_a_packet), _PARTS - 1)
        latency = packet.left - packet.born
        deadline = deadlines[packet.kind]
        judged = latency if math.isnan(deadline) else 1.0 * (latency > deadline)
        sums[turn, part, packet.entry, packet.kind, _PACKETS] += 1
        sums[turn, part, packet.entry, packet.kind, _JUDGED] += judged


def missing_deployments(
    found: Deployments | None, asked: Flags, by_markov: Floats, spent: float, confidence: float
) -> Bounded:
    """Work out `SiteLatency.deployments`: for each site and class, with all that fare better.

    Args:
        found: What the run's deployments showed, if anything.
        asked: The sites and classes that phases can affect, and that nothing else has settled.
        by_markov: For each, an upper limit on its own share, to use where no turn can judge it.
        spent: An upper limit on the share in which one of the other sites and classes misses.
        confidence: The chance that the interval holds the true share.
    """
    value, low, high = np.zeros((3, *asked.shape))
    seen = np.zeros_like(asked) if found is None else asked & found.seen
    unseen = asked & ~seen

    # What no turn can judge is taken to fare worse than all the rest.
    risks = np.nan_to_num(by_markov[unseen], nan=1.0)
    order = np.argsort(risks, kind="stable")
    summed = np.empty(len(risks))
    summed[order] = spent + np.cumsum(risks[order])
    value[unseen] = np.nan
    high[unseen] = summed
    if found is None or not seen.any():
        return Bounded(value, low, high.clip(max=1))

    missed = found.missed[:, seen]
    draws = len(missed)
    order = np.argsort(missed.sum(axis=0), kind="stable")

    def with_all_better(flags: Flags) -> Ints:
        counts = np.empty(len(order), np.int64)
        counts[order] = np.logical_or.accumulate(flags[:, order], axis=1).sum(axis=0)
        return counts

    # The ends are Clopper and Pearson's.
    misses = with_all_better(missed)
    surely = with_all_better(found.surely_missed[:, seen])
    tail = (1 - confidence) / 2
    most = np.nan_to_num(betaincinv(misses + 1, draws - misses, 1 - tail), nan=1.0)
    value[seen] = misses / draws
    low[seen] = np.nan_to_num(betaincinv(surely, draws - surely + 1, tail))
    high[seen] = spent + most
    high[unseen] += most.max()
    return Bounded(value, low, high.clip(max=1))
