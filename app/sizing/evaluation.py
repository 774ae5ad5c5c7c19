"""Whether one candidate network, under one policy, meets every deadline.

A candidate must do so under every *condition*: in normal traffic and in each storm, or else on the
user's trace. An `Evaluator` gets each site's figures for one condition, from the formulas where
they hold and otherwise from packets. An `Evaluation` holds those of all conditions, and says which
sites passed.

What passing takes depends on the test, and `PolicyTests` has four. The search ranks policies by the
two cheap ones, `by_formulas` and `hopeful`. An answer must pass the two strict ones: `shown`, whose
runs grow until each site is settled or cannot be, and then `checked`, which sends packets where
only formulas have spoken.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.queueing.late import Paths
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.core.simulator.runs import measure, replay
from m2msched.core.simulator.state import Arrivals
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.verdict import MET, MISSED, UNSURE, Bounded, Concern, SiteLatency, VerdictCodes
from m2msched.policies.named_policy import NamedPolicy
from m2msched.results.verdicts import Judgement
from m2msched.simulation.trial import merge_cells
from m2msched.sizing.result import ConditionBasis
from m2msched.text.progress import OnProgress

CONFIDENCE = 0.99
"""A search looks several times, so each look must be surer than the 95% of one simulation."""
_GLANCE = 1 / 128
"""The length of a hopeful test's run, as a share of the longest."""
_LOOKS = (1 / 16, 1 / 4, 1)
"""The lengths of a strict test's runs, as shares of the longest."""
_FEWEST_PACKETS = 2000
_MOST_FOR_A_CHECK = 4_000_000
"""The formulas err only at the server, which all sites share. So their check need not grow."""
_TRIALS_FOR_NONE = -math.log(1 - CONFIDENCE)
"""If none of n independent packets is late, the late share is at most this over n."""
_MOST_REMEMBERED = 5_000_000
"""How many sites' late shares are cached. They take 24 bytes each."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A network that may be the answer: a scenario, and its subcarriers unless links are fixed."""

    scenario: Scenario
    subcarriers: Ints | None

    @cached_property
    def rates(self) -> Floats:
        """The rate of each MA's link."""
        return self.scenario.link_rates(self.subcarriers)

    @cached_property
    def key(self) -> tuple[float, bytes, bytes]:
        """A key that tells the candidates of one search apart."""
        return self.scenario.server_rate, self.scenario.totals.tobytes(), self.rates.tobytes()


class ConditionLatency(NamedTuple):
    """Each site's figures in one storm, or else in normal traffic or on the trace."""

    storm: Storm | None
    basis: ConditionBasis
    packets: int
    """How many were simulated. That may be some even where the basis is the formulas."""
    figures: SiteLatency


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What one test found of a candidate, under every condition."""

    candidate: Candidate
    conditions: list[ConditionLatency]
    passed: Flags
    """For each site, whether every class passed the test under every condition."""

    @property
    def by_link(self) -> Flags:
        """Whether each MA passed. A trace's packets that pass no link count against all."""
        links = len(self.candidate.rates)
        return np.asarray(self.passed[:links] & self.passed[links:].all())

    @property
    def simulated(self) -> bool:
        """Whether packets were drawn for it, so that another seed could give another outcome."""
        return any(each.packets and each.basis != "replay" for each in self.conditions)

    @cached_property
    def concern(self) -> Concern:
        """How badly things fare, by condition, site and class."""
        classes = self.candidate.scenario.classes
        return Concern.stack([Concern.of(classes, each.figures) for each in self.conditions])

    @cached_property
    def concern_by_site(self) -> Concern:
        """How badly each site fares, in its worst class and condition."""
        return self.concern.worst_of(axis=0).worst_of(axis=1)

    @cached_property
    def worst(self) -> Judgement:
        """The verdict on each site and class, under the condition in which it fares worst."""
        worst_condition = self.concern.worst(axis=0)
        figures = self.conditions[0].figures
        for index, each in enumerate(self.conditions[1:], 1):
            figures = merge_cells(worst_condition == index, each.figures, figures)
        return Judgement(self.candidate.scenario, figures)


CandidateTest: TypeAlias = Callable[[Candidate, Flags | None], Evaluation]
"""A test takes a candidate and the sites in question. None asks only whether all of them pass."""


def schedules_of(policy: NamedPolicy, candidate: Candidate) -> Schedules | None:
    """Return the priority orders that the policy runs or is fitted to, or None if it has none."""
    scenario = candidate.scenario
    if policy.needs_schedules:
        links = Queues.aggregators(scenario, candidate.rates)
        return exact.joint_schedules(ServerQueue.of(scenario), links)
    if not _is_whole_order(policy, scenario):
        return None
    assert policy.order is not None
    unranked = [index for index in range(len(scenario.classes)) if index not in policy.order]
    link = Share((*policy.order, *unranked), 1.0)
    server = link._replace(preemptive=scenario.preemption != "never")
    return Schedules.shared((server,), (link,), len(scenario.aggregators))


def _is_whole_order(policy: NamedPolicy, scenario: Scenario) -> bool:
    """Tell whether the policy is a priority order in which no two classes share a rank."""
    return policy.order is not None and len(policy.order) >= len(scenario.classes) - 1


@dataclass(eq=False)
class Evaluator:
    """The source of a search's figures: the formulas, drawn packets, or the user's trace."""

    scenario: Scenario
    """The scenario as it was given. Candidates differ from it only in what is being sized."""
    trace: Arrivals | None
    seed: int
    progress: OnProgress
    stage: str = ""
    """What the search is doing, for `progress`."""
    _fresh_runs: int = 0
    _late: dict[Hashable, Bounded] = field(default_factory=dict)

    @property
    def storms(self) -> tuple[Storm | None, ...]:
        """The conditions. None stands for normal traffic, or for the trace."""
        return (None,) if self.trace is not None else (None, *self.scenario.storms)

    def can_predict(self, policy: NamedPolicy, storm: Storm | None) -> bool:
        """Tell whether the policy has formulas, and they hold under this condition."""
        is_optimal = policy.needs_schedules and policy.name == OPTIMAL
        if not (is_optimal or _is_whole_order(policy, self.scenario)):
            return False
        return formulas_hold(self.scenario, storm=storm, trace=self.trace is not None)

    def formulas_suffice(self, policy: NamedPolicy) -> bool:
        """Tell whether the formulas can judge the policy under every condition."""
        return all(self.can_predict(policy, storm) for storm in self.storms)

    def is_exact(self, policy: NamedPolicy) -> bool:
        """Tell whether the policy can be judged with no drawn packets, and so with no noise."""
        return self.trace is not None or self.formulas_suffice(policy)

    def predicted(
        self, policy: NamedPolicy, candidate: Candidate, *, whole: bool = False
    ) -> ConditionLatency:
        """Return the formulas' figures for normal traffic.

        Late shares are dear. So unless `whole`, a class that is judged by its mean gets none.
        """
        scenario = candidate.scenario
        schedules = schedules_of(policy, candidate)
        assert schedules is not None
        paths = Paths.of(scenario, candidate.rates, schedules)
        if whole:
            return ConditionLatency(None, "formulas", packets=0, figures=paths.latency())

        if len(self._late) * len(paths.rates) > _MOST_REMEMBERED:
            self._late.clear()
        late = np.full((len(Bounded._fields), *scenario.traffic.shape), np.nan)
        order = schedules.server[0].order
        judged_by_late_share = ~np.isnan(verdict.allowed_late(scenario.classes))
        for index in np.flatnonzero(judged_by_late_share & (scenario.totals > 0)).tolist():
            rows = np.flatnonzero(scenario.traffic[:, index])
            # A class fares alike under all orders that have the same classes ahead of it.
            ahead = policy.name if policy.order is None else frozenset(order[: order.index(index)])
            key = (candidate.key, index, ahead)
            if key not in self._late:
                self._late[key] = paths.late(index, rows)
            late[:, rows, index] = self._late[key]
        figures = SiteLatency(scenario.traffic, paths.mean, Bounded(*late), paths.at_server)
        return ConditionLatency(None, "formulas", packets=0, figures=figures)

    def simulated(
        self,
        policy: NamedPolicy,
        candidate: Candidate,
        storm: Storm | None,
        *,
        packets: int,
        confidence: float,
        fresh: bool,
    ) -> ConditionLatency:
        """Return the figures of drawn packets, or of the trace if there is one.

        Runs that are not `fresh` share a seed, so that policies meet the same packets. A fresh one
        has a seed of its own, so that an answer is not checked on the luck that chose it.
        """
        scenario = candidate.scenario
        schedules = schedules_of(policy, candidate) if policy.needs_schedules else None
        built = policy.build(scenario, candidate.rates, schedules)
        total = packets if self.trace is None else len(self.trace.time)

        def show(done: int) -> None:
            self.progress(self.stage, done, total)

        if self.trace is not None:
            statistics, _ = replay(scenario, candidate.rates, built, self.trace, self.seed, show)
            return ConditionLatency(None, "replay", total, statistics.site_latency())

        stream = 0
        if fresh:
            self._fresh_runs += 1
            stream = self._fresh_runs
        (seed,) = np.random.SeedSequence([self.seed, stream]).generate_state(1, np.uint64)
        statistics = measure(
            scenario,
            candidate.rates,
            built,
            packets,
            int(seed),
            show,
            storm=storm,
            probe=fresh,
            confidence=confidence,
        )
        counted = int(statistics.classes.packets.sum())
        return ConditionLatency(storm, "simulation", counted, statistics.site_latency())


@dataclass(frozen=True, eq=False)
class PolicyTests:
    """The tests of candidates under one policy. The first three are `CandidateTest`s."""

    evaluator: Evaluator
    policy: NamedPolicy
    packets: int
    """The length of the longest run."""
    brief: bool = False
    """Whether to do without the longest run."""

    def by_formulas(self, candidate: Candidate, asked: Flags | None) -> Evaluation:
        """Pass the sites that the formulas find met, whether or not they hold."""
        return self._where_met(candidate, [self.evaluator.predicted(self.policy, candidate)])

    def hopeful(self, candidate: Candidate, asked: Flags | None) -> Evaluation:
        """Pass the sites that are not ruled out by the formulas, nor unlikely after a short run."""
        conditions = [
            self._formulas(candidate, storm) or self._run(candidate, storm, _GLANCE, fresh=False)
            for storm in self.evaluator.storms
        ]
        hopes = np.array([self._hope(latency) for latency in conditions])
        unlikely = self._past_limit(hopes).any(axis=(0, 2))
        return Evaluation(candidate, conditions, passed=np.asarray(~unlikely))

    def shown(self, candidate: Candidate, asked: Flags | None) -> Evaluation:
        """Pass the sites that are met by the formulas, or on fresh packets.

        A condition gets longer and longer runs while one could still get an `asked` site to pass.
        """
        storms = self.evaluator.storms
        formulas = [self._formulas(candidate, storm) for storm in storms]
        runs: list[ConditionLatency | None] = []
        conditions = []
        for storm, predicted in zip(storms, formulas, strict=True):
            latency = predicted or self._run(candidate, storm, _LOOKS[0])
            runs.append(None if predicted else latency)
            conditions.append(latency)
        if self.evaluator.trace is not None:
            return self._where_met(candidate, conditions)

        looks = _LOOKS[:-1] if self.brief else _LOOKS
        for last, look in pairwise((0, *looks)):
            doubtful = self._doubtful(conditions, runs, formulas, last / looks[-1], asked)
            for index in np.flatnonzero(doubtful).tolist():
                if look == looks[0] and runs[index] is not None:
                    continue  # It has had its first look above.
                run = self._run(candidate, storms[index], look)
                runs[index] = run
                conditions[index] = self._joined(formulas[index], run)
        return self._where_met(candidate, conditions)

    def checked(self, evaluation: Evaluation) -> Evaluation:
        """Complete an evaluation that has passed, and send packets if it had only formulas."""
        candidate = evaluation.candidate
        normal, *stormy = evaluation.conditions
        if self.evaluator.can_predict(self.policy, storm=None):
            formulas = self.evaluator.predicted(self.policy, candidate, whole=True)
            if normal.packets:
                measured = self._verdicts(formulas) != MET
                figures = merge_cells(measured, normal.figures, formulas.figures)
                normal = normal._replace(figures=figures)
            else:
                # Among many sites and classes, some would seem to fail by chance alone.
                confidence = 1 - (1 - CONFIDENCE) / formulas.figures.traffic.size
                length = min(_LOOKS[0], _MOST_FOR_A_CHECK / self.packets)
                run = self._run(candidate, None, length, confidence=confidence)
                normal = self._joined(formulas, run)
        return self._where_met(candidate, [normal, *stormy])

    def _formulas(self, candidate: Candidate, storm: Storm | None) -> ConditionLatency | None:
        """Return the formulas' figures, if they can judge this condition."""
        if not self.evaluator.can_predict(self.policy, storm):
            return None
        return self.evaluator.predicted(self.policy, candidate)

    def _run(
        self,
        candidate: Candidate,
        storm: Storm | None,
        length: float,
        *,
        confidence: float = CONFIDENCE,
        fresh: bool = True,
    ) -> ConditionLatency:
        """Simulate one condition. `length` is a share of the longest run."""
        packets = max(int(self.packets * length), min(self.packets, _FEWEST_PACKETS))
        return self.evaluator.simulated(
            self.policy, candidate, storm, packets=packets, confidence=confidence, fresh=fresh
        )

    def _verdicts(self, latency: ConditionLatency) -> VerdictCodes:
        return verdict.site_verdicts(self.evaluator.scenario.classes, latency.figures)

    def _where_met(self, candidate: Candidate, conditions: list[ConditionLatency]) -> Evaluation:
        """Pass the sites at which every class is met under every condition."""
        verdicts = np.array([self._verdicts(latency) for latency in conditions])
        return Evaluation(candidate, conditions, passed=verdicts.max(axis=(0, 2)) <= MET)

    def _joined(self, formulas: ConditionLatency | None, run: ConditionLatency) -> ConditionLatency:
        """Let packets settle what the formulas leave open, and overrule them on a miss."""
        if formulas is None:
            return run
        before = self._verdicts(formulas)
        now = self._verdicts(run)
        settled = (before == UNSURE) & (now == MET)
        overruled = (before != MISSED) & (now == MISSED)
        measured = settled | overruled
        basis = run.basis if measured.any() else formulas.basis
        figures = merge_cells(measured, run.figures, formulas.figures)
        return ConditionLatency(None, basis, run.packets, figures)

    def _hope(self, latency: ConditionLatency) -> Floats:
        """Return the least that each judged figure is likely to be, or NaN if nothing is known."""
        value, low, _ = verdict.judged(self.evaluator.scenario.classes, latency.figures)
        hope = (value + low) / 2 if latency.basis == "simulation" else low
        return np.where(latency.figures.traffic > 0, hope, 0)

    def _past_limit(self, figure: Floats) -> Flags:
        return figure > verdict.limits(self.evaluator.scenario.classes)

    def _doubtful(
        self,
        conditions: list[ConditionLatency],
        runs: list[ConditionLatency | None],
        formulas: list[ConditionLatency | None],
        length: float,
        asked: Flags | None,
    ) -> Flags:
        """Find the conditions in which a longer run could still get an `asked` site to pass.

        A site is lost if it has missed, or if even the longest run's interval would reach past a
        limit. `length` is that of the last runs, as a share of the longest; 0 before the first.
        """
        verdicts = np.array([self._verdicts(latency) for latency in conditions])
        lost = verdicts == MISSED
        for index, (run, predicted) in enumerate(zip(runs, formulas, strict=True)):
            if run is None or not length:
                continue
            hope = self._hope(run)
            if predicted is not None:
                hope = np.fmax(hope, self._hope(predicted))
            reach = hope + self._final_width(run, length)
            lost[index] |= (verdicts[index] == UNSURE) & self._past_limit(reach)
        alive = ~lost.any(axis=(0, 2))
        alive = alive & (alive.all() if asked is None else asked)
        return np.asarray((verdicts[:, alive] == UNSURE).any(axis=(1, 2)))

    def _final_width(self, run: ConditionLatency, length: float) -> Floats:
        """Foresee how far the longest run's intervals would reach above their figures.

        An interval narrows as the root of the run's length. While no packet is late it narrows as
        the length itself, or faster: a short run overrates how packets clump.
        """
        value, _, high = verdict.judged(self.evaluator.scenario.classes, run.figures)
        unclumped = _TRIALS_FOR_NONE / np.maximum(run.figures.traffic, 1)
        if_none_is_late = length * np.fmin(high, unclumped)
        width = np.where(value > 0, (high - value) * length**0.5, if_none_is_late)
        return np.nan_to_num(width)
