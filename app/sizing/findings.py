"""A network on trial, and what is found of it in normal traffic and in each storm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.verdict import Bounded, SiteLatency
from m2msched.results.verdicts import Judgement
from m2msched.scenarios.validity import server_load
from m2msched.sizing.result import ConditionBasis

FULL = 1 - 1e-12
"""A load of exactly 1 can round to just under it."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A scenario with its subcarriers, which are None with fixed links."""

    scenario: Scenario
    subcarriers: Ints | None

    @cached_property
    def rates(self) -> Floats:
        return self.scenario.link_rates(self.subcarriers)

    @cached_property
    def stable(self) -> bool:
        links = (self.scenario.offered < FULL * self.rates).all()
        return bool(links) and server_load(self.scenario) < FULL

    @cached_property
    def key(self) -> tuple[float, bytes, bytes]:
        """It tells the trials of one search apart."""
        return self.scenario.server_rate, self.scenario.totals.tobytes(), self.rates.tobytes()


class ConditionLatency(NamedTuple):
    """The figures for one storm, or else for normal traffic or the trace."""

    storm: Storm | None
    basis: ConditionBasis
    packets: int
    figures: SiteLatency


@dataclass(frozen=True, eq=False)
class Evaluation:
    trial: Candidate
    each: list[ConditionLatency]
    passed: Flags
    """For each site, whether every class passed the test under every condition."""

    @property
    def by_link(self) -> Flags:
        """The same for each aggregator. A trace's packets that pass no link count against all."""
        links = len(self.trial.rates)
        return np.asarray(self.passed[:links] & self.passed[links:].all())

    @property
    def simulated(self) -> bool:
        return any(each.packets and each.basis != "replay" for each in self.each)

    @cached_property
    def concern(self) -> Floats:
        """Conditions × sites × classes: the verdict's number, plus a fraction that grows with the
        share of its limit that the class uses."""
        classes, concern = self.trial.scenario.classes, []
        for each in self.each:
            value = np.nan_to_num(verdict.judged(classes, each.figures).value, posinf=1e9)
            used = np.minimum(value / np.maximum(verdict.limits(classes), 1e-12), 1e9)
            concern.append(verdict.site_verdicts(classes, each.figures) + used / (1 + used))
        return np.array(concern)

    @cached_property
    def worst(self) -> Judgement:
        """Each site and class under the condition in which it fares worst."""
        figures, which = self.each[0].figures, self.concern.argmax(axis=0)
        for index, each in enumerate(self.each[1:], 1):
            figures = chosen(which == index, each.figures, figures)
        return Judgement(self.trial.scenario, figures)


CandidateTest: TypeAlias = Callable[[Candidate, Flags | None], Evaluation]
"""Takes the sites that are in question. None asks only whether all of them pass."""


def chosen(cells: Flags, these: SiteLatency, others: SiteLatency) -> SiteLatency:
    """`these` figures in some cells, and the `others` in the rest."""

    def pick(one: Floats, other: Floats) -> Floats:
        return np.where(cells, one, other)

    return SiteLatency(
        pick(these.traffic, others.traffic),
        Bounded(*map(pick, these.mean, others.mean)),
        Bounded(*map(pick, these.late, others.late)),
        pick(these.at_server, others.at_server),
    )
