"""Packets, for the cells that theory leaves open and for no others.

A `Sampler` is asked about a candidate, some of its sites, and a length of run. For each condition
in which one of those sites has an open cell, it simulates either that site's link alone (see
`links`), or the whole network if the server couples the links.

Every run is remembered. A run is repeated at a greater length only while that could still change
what is asked, and sites that are alike share one. Each run has a seed of its own, so nothing is
shown on the luck that chose it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.roles import Precedence
from m2msched.core.scenario import Classes, Scenario, Storm
from m2msched.core.simulator.judging import judge, least_packets
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.probes import enough_packets
from m2msched.core.simulator.statistics import Statistics
from m2msched.core.verdict import (
    MET,
    MISSED,
    MISSING_DEPLOYMENTS,
    UNSURE,
    Bounded,
    SiteLatency,
    merge_cells,
)
from m2msched.deploy.machine import usable_cores
from m2msched.sizing import links
from m2msched.sizing.effort import RISK, Effort
from m2msched.sizing.entrants import Entrant
from m2msched.sizing.evaluation import (
    Candidate,
    ConditionLatency,
    Evaluation,
    Outlook,
    Source,
    hopes,
    too_many_deployments_miss,
    unknown_figures,
)
from m2msched.sizing.theory import Theory

SHORTEST_RUN = 50_000
"""A shorter run would spend most of its time in setting up."""

_MOST_SET_ASIDE = 1 / 32
"""The server couples the links if it may take more than this share of a deadline."""
_FIRST_LOOK = 16
"""A long run is first tried at a length that is so many times shorter, which often settles it."""
_MOST_FOR_A_CHECK = 2_000_000
_LEAST_FOR_TWO_THREADS = 400_000
"""A second thread makes some packets in vain, which only a run this long makes up for."""
_FEWEST_TELLING = 30
"""A figure from fewer packets than this is only noise."""


class Request(NamedTuple):
    """What a search wants to know of a candidate, and what that may cost."""

    passing: Outlook
    """The worst outlook that passes. Packets are spent only on telling it from the next."""
    packets: int
    """The length of each run."""
    apart: bool = True
    """Whether links may be simulated by themselves."""


class _Run(NamedTuple):
    """What the runs of one network have shown. `packets` is the length of the longest."""

    packets: int
    figures: SiteLatency


class _Job(NamedTuple):
    """One run that is to be made."""

    key: Hashable
    scenario: Scenario
    link_rates: Floats
    policy: Policy
    storm: Storm | None
    packets: int
    seed: int
    confidence: float
    probe: bool
    tolerated: float
    """The share of deployments in which one of its sites may miss."""


class _Subject(NamedTuple):
    """What one run would simulate: a link, or the whole network if `site` is None."""

    key: Hashable
    condition: int
    site: int | None
    seconds: Floats
    """What is set aside for the server."""


@dataclass(eq=False)
class Sampler:
    """Adds packets to what theory knows, within one search's effort."""

    theory: Theory
    effort: Effort
    seed: int
    needed: float = 0
    """The least length that a run would have needed, of those that `effort.longest` ruled out."""
    too_short: dict[str, int] = field(default_factory=dict)
    """For each entrant, the longest run that was asked for but would have shown nothing."""
    _runs: dict[Hashable, _Run] = field(default_factory=dict)
    _least: dict[Hashable, float] = field(default_factory=dict)
    _jobs_made: int = 0

    def evaluate(
        self, entrant: Entrant, candidate: Candidate, asked: Flags | None, request: Request
    ) -> Evaluation:
        """Evaluate a candidate, with new runs for the open cells of the `asked` sites.

        If `asked` is None, the question is whether all sites pass, so one that fails ends it.
        """
        known = self.theory.evaluate(entrant, candidate)
        subjects = self._subjects(entrant, known, request.apart)
        evaluation = self._with_runs(known, subjects)
        first_look = request.packets // _FIRST_LOOK
        looks = [first_look, request.packets] if first_look >= SHORTEST_RUN else [request.packets]
        for packets in looks:
            wanted = self._worth_a_run(evaluation, subjects, asked, request.passing)
            jobs = [self._job(entrant, evaluation, subject, packets) for subject in wanted]
            if self._run(entrant, [job for job in jobs if job is not None]):
                evaluation = self._with_runs(known, subjects)
        return evaluation

    def checked(self, entrant: Entrant, evaluation: Evaluation) -> Evaluation:
        """Send packets through the whole of an answer, for its figures and to see if it misses.

        A miss overrules whatever showed the cell to be met. No other verdict changes.
        """
        candidate = evaluation.candidate
        scenario = candidate.scenario
        packets = min(self.effort.longest, _MOST_FOR_A_CHECK)
        cells = evaluation.verdicts.size
        policy = entrant.build(scenario, candidate.rates)
        keys = [(entrant.name, candidate.key, index) for index in range(len(evaluation.conditions))]
        jobs = [
            _Job(
                key=key,
                scenario=scenario,
                link_rates=candidate.rates,
                policy=policy,
                storm=latency.storm,
                packets=packets,
                seed=self._next_seed(),
                # Among many cells near their limits, some would seem to miss by chance alone.
                confidence=1 - RISK / 5 / cells,
                probe=False,
                tolerated=MISSING_DEPLOYMENTS,
            )
            for key, latency in zip(keys, evaluation.conditions, strict=True)
            if key not in self._runs
            and least_packets(scenario, candidate.rates, policy, latency.storm) <= packets
        ]
        self._run(entrant, jobs)
        conditions = list(evaluation.conditions)
        for index, key in enumerate(keys):
            # A check's confidence is not of the search's risk, so it must never show a cell met.
            is_check = any(job.key == key for job in jobs)
            if run := self._runs.pop(key, None) if is_check else self._runs.get(key):
                conditions[index] = _checked(scenario.classes, conditions[index], run)
        return Evaluation(candidate, conditions)

    # Which runs there could be, and what those that were made have shown

    def _subjects(self, entrant: Entrant, known: Evaluation, apart: bool) -> list[_Subject]:
        """List the runs that could settle the cells that theory has left open."""
        candidate = known.candidate
        scenario = candidate.scenario
        # A solver's schedules depend on all the links, so there none stands by itself.
        apart &= len(scenario.aggregators) > 1 and not entrant.policy.needs_schedules
        most = _MOST_SET_ASIDE * verdict.deadlines(scenario.classes)
        subjects = []
        for index, latency in enumerate(known.conditions):
            unsure = known.verdicts[index] == UNSURE
            if not unsure.any():
                continue
            open_classes = unsure.any(axis=0)
            seconds = np.full(len(most), np.inf)
            # Where the formulas know a link exactly, only the server is left to be measured.
            by_link_formulas = unsure & ~np.isnan(latency.figures.late.high)
            if apart and not (by_link_formulas & (latency.sources == Source.BOUND)).any():
                seconds = self.theory.set_aside(entrant, candidate, latency.storm, open_classes)
                seconds = links.rounded_up(scenario.classes, seconds)
            if (seconds > most)[open_classes].any():
                key = (entrant.name, candidate.key, index)
                subjects.append(_Subject(key, index, site=None, seconds=np.zeros(len(most))))
                continue
            for site in np.flatnonzero(unsure.any(axis=1)).tolist():
                own_seconds = np.where(unsure[site], seconds, 0)
                link = links.link_key(candidate, site, latency.storm)
                own_key = (entrant.name, link, own_seconds.tobytes())
                subjects.append(_Subject(own_key, index, site, own_seconds))
        return subjects

    def _with_runs(self, known: Evaluation, subjects: list[_Subject]) -> Evaluation:
        """Put the figures of the runs that have been made into the open cells."""
        scenario = known.candidate.scenario
        conditions = list(known.conditions)
        for index, latency in enumerate(known.conditions):
            made = [each for each in subjects if each.condition == index and each.key in self._runs]
            if not made:
                continue
            runs = [self._runs[each.key] for each in made]
            cells = known.verdicts[index] == UNSURE
            if made[0].site is None:
                source = Source.PACKETS
                figures = runs[0].figures
                # The formulas' margins are only fitted, so packets may overrule them on a miss.
                cells |= verdict.site_verdicts(scenario.classes, figures) == MISSED
            else:
                source = Source.LINK_PACKETS
                sites = [each.site or 0 for each in made]
                on_links = _stacked(scenario.traffic, sites, [run.figures for run in runs])
                seconds = np.max([each.seconds for each in made], axis=0)
                figures = links.from_end_to_end(on_links, scenario, seconds)
                cells &= np.isin(np.arange(len(cells)), sites)[:, np.newaxis]
            # A run that saw nothing of a class must not wipe out what the formulas expect of it.
            cells &= ~np.isnan(verdict.judged(scenario.classes, figures).value) | (
                verdict.site_verdicts(scenario.classes, figures) == MET
            )
            packets = sum({each.key: self._runs[each.key].packets for each in made}.values())
            conditions[index] = latency.with_cells(cells, figures, source)._replace(packets=packets)
        return Evaluation(known.candidate, conditions)

    def _worth_a_run(
        self,
        evaluation: Evaluation,
        subjects: list[_Subject],
        asked: Flags | None,
        passing: Outlook,
    ) -> list[_Subject]:
        """Choose the runs that could change whether an `asked` site passes."""
        classes = evaluation.candidate.scenario.classes
        unsure = evaluation.verdicts == UNSURE
        alive = evaluation.outlook < Outlook.MISSED
        promising = unsure.copy()
        for subject in subjects:
            if run := self._runs.get(subject.key):
                rows = (
                    slice(None) if subject.site is None else slice(subject.site, subject.site + 1)
                )
                cells = unsure[subject.condition, rows]
                if passing == Outlook.MET:
                    alive[rows] &= ~(cells & self._out_of_reach(classes, run)).any(axis=1)
                elif passing == Outlook.UNLIKELY:
                    # Only a figure that is past its limit can be shown to miss.
                    past = verdict.judged(classes, run.figures).value > verdict.limits(classes)
                    past |= too_many_deployments_miss(run.figures)
                    promising[subject.condition, rows] = cells & past
        alive = alive & (alive.all() if asked is None else asked)
        by_site = promising.any(axis=2) & alive

        chosen = {}
        for subject in subjects:
            sites = by_site[subject.condition]
            if sites.any() if subject.site is None else sites[subject.site]:
                chosen[subject.key] = subject
        return list(chosen.values())

    def _out_of_reach(self, classes: Classes, run: _Run) -> Flags:
        """Find the cells that even the longest run would be unlikely to show as met.

        An interval narrows as the root of the run's length. While no packet is late it narrows as
        the length itself, or faster: a short run overrates how packets clump.
        """
        value, _, high = verdict.judged(classes, run.figures)
        part = run.packets / self.effort.longest
        if_none_is_late = part * np.fmin(high, -np.log(RISK) / np.maximum(run.figures.traffic, 1))
        # A short run needs a higher confidence than a long one, which about doubles its interval.
        width = np.where(value > 0, (high - value) * part**0.5 / 2, if_none_is_late)
        reach = hopes(classes, run.figures, sampled=True) + np.nan_to_num(width)
        too_late = reach > verdict.limits(classes)
        return np.asarray(too_late | too_many_deployments_miss(run.figures))

    # Making runs

    def _job(
        self, entrant: Entrant, evaluation: Evaluation, subject: _Subject, packets: int
    ) -> _Job | None:
        """Plan a run, unless it has been made, would show nothing, or cannot be afforded."""
        earlier = self._runs.get(subject.key)
        if earlier is not None and earlier.packets >= packets:
            return None
        if self.effort.stop or self._is_too_short(entrant, subject, packets):
            return None
        candidate = evaluation.candidate
        scenario = candidate.scenario
        link_rates = candidate.rates
        storm = evaluation.conditions[subject.condition].storm
        unsure = evaluation.verdicts[subject.condition] == UNSURE
        if subject.site is not None:
            scenario, storm = links.link_alone(candidate, subject.site, storm, subject.seconds)
            link_rates = scenario.links
            unsure = unsure[subject.site : subject.site + 1]

        # A policy that reads deadlines must see the real ones, and not the shortened.
        policy = entrant.build(replace(scenario, classes=candidate.scenario.classes), link_rates)
        least = self._least[subject.key] = least_packets(scenario, link_rates, policy, storm)
        if least > self.effort.longest:
            self.needed = min(self.needed or np.inf, least)
        if self._is_too_short(entrant, subject, packets) or not self.effort.grant(packets):
            return None

        tolerated = MISSING_DEPLOYMENTS
        if subject.site is not None:
            # As in the bound, each cell that phases can affect has an equal part of that share.
            exposed = Precedence(scenario, policy).exposed
            cells = int(np.count_nonzero(candidate.scenario.traffic[:, exposed]))
            own_cells = int(np.count_nonzero(unsure[:, exposed]))
            tolerated *= max(own_cells, 1) / max(cells * len(evaluation.conditions), 1)
        # Probes take a second run, so they are sent only for a class that is open.
        expected = packets * scenario.traffic / scenario.totals.sum()
        rare = unsure & (expected < enough_packets(scenario.classes))
        if storm is not None:
            rare[:, storm.class_index] = False
        return _Job(
            key=subject.key,
            scenario=scenario,
            link_rates=link_rates,
            policy=policy,
            storm=storm,
            packets=packets,
            seed=self._next_seed(),
            confidence=self.effort.confidence(packets),
            probe=bool(rare.any()),
            tolerated=tolerated,
        )

    def _is_too_short(self, entrant: Entrant, subject: _Subject, packets: int) -> bool:
        """Tell whether a run is known to hold too few periods or storms, and make a note if so."""
        if self._least.get(subject.key, 0) <= packets:
            return False
        self.too_short[entrant.name] = max(self.too_short.get(entrant.name, 0), packets)
        return True

    def _next_seed(self) -> int:
        self._jobs_made += 1
        sequence = np.random.SeedSequence([self.seed, self._jobs_made])
        return int(sequence.generate_state(1, np.uint64)[0])

    def _run(self, entrant: Entrant, jobs: list[_Job]) -> bool:
        """Make some runs and remember them. Tell whether there were any."""

        def simulate(job: _Job) -> Statistics:
            return judge(
                job.scenario,
                job.link_rates,
                policy=job.policy,
                packets=job.packets,
                seed=job.seed,
                on_chunk=self.effort.on_chunk,
                storm=job.storm,
                confidence=job.confidence,
                probe=job.probe,
                tolerated=job.tolerated,
                two_threads=has_core_to_spare and job.packets >= _LEAST_FOR_TWO_THREADS,
            )

        if not jobs:
            return False
        # A user's code may keep state, or draw from the program's own random numbers.
        side_by_side = entrant.policy.user is None
        has_core_to_spare = usable_cores() > len(jobs)
        outcomes = self.effort.work_through(simulate, jobs, side_by_side=side_by_side)
        for job, statistics in zip(jobs, outcomes, strict=True):
            if statistics is not None:
                self.effort.add(job.packets, sent=statistics.sent)
                earlier = self._runs.get(job.key)
                kept = _keeping_verdicts(job.scenario.classes, earlier, statistics.site_latency())
                self._runs[job.key] = _Run(job.packets, kept)
        return True


def _keeping_verdicts(classes: Classes, earlier: _Run | None, now: SiteLatency) -> SiteLatency:
    """Return a run's figures, but those of an earlier run where only that one settled a cell."""
    if earlier is None:
        return now
    before = verdict.site_verdicts(classes, earlier.figures)
    undone = (before == MET) & (verdict.site_verdicts(classes, now) == UNSURE)
    return merge_cells(undone | (before == MISSED), earlier.figures, now)


def _stacked(traffic: Floats, sites: list[int], rows: list[SiteLatency]) -> SiteLatency:
    """Put the figures of single sites into arrays for all sites, with the rest unknown."""
    figures = unknown_figures(traffic)
    deployments = Bounded(*np.zeros((len(Bounded._fields), *traffic.shape)))
    moment = np.full(traffic.shape, np.nan)
    for site, row in zip(sites, rows, strict=True):
        wholes = (*figures.mean, *figures.late, *deployments)
        for whole, part in zip(
            wholes, (*row.mean, *row.late, *(row.deployments or ())), strict=False
        ):
            whole[site] = part[0]
        if row.moment is not None:
            moment[site] = row.moment[0]
    return figures._replace(deployments=deployments, moment=moment)


def _checked(classes: Classes, latency: ConditionLatency, run: _Run) -> ConditionLatency:
    """Take a check's misses, and its figures where the bound has left none."""
    seen = run.figures
    known = latency.figures
    telling = seen.traffic >= _FEWEST_TELLING

    def filled(own: Bounded, measured: Floats) -> Bounded:
        measured = np.where(measured > own.high, own.high, measured)
        return own._replace(value=np.where(telling & np.isnan(own.value), measured, own.value))

    figures = known._replace(
        mean=filled(known.mean, seen.mean.value),
        late=filled(known.late, seen.late.value),
        at_server=np.where(telling & np.isnan(known.mean.value), seen.at_server, known.at_server),
    )
    counted = (latency.sources == Source.PACKETS).any()
    latency = latency._replace(
        figures=figures, packets=latency.packets + run.packets * (not counted)
    )
    missed = verdict.site_verdicts(classes, seen) == MISSED
    return latency.with_cells(missed, seen, Source.PACKETS)
