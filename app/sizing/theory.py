"""All that can be said of a candidate without drawing a packet.

Each cell is offered to these in turn, until one settles it:

1. The queueing formulas, for priority orders in Poisson traffic.
2. A count of bytes. A burst that is more than a node can carry by the deadline must miss.
3. The bound for any timing, which shows a cell to be met wherever there is room.
4. The formulas on the link alone, with the bound at the server. They are exact for a class that is
   Poisson and has only such classes ahead. The timing of those behind it does not matter, since
   they reach it only through how often one of their packets is in service.

A trace is replayed instead, which settles every cell.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import gammainc, gammaincinv

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.network import proven
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.queueing.late import Paths
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.state import Arrivals
from m2msched.core.verdict import MET, UNSURE, Bounded, SiteLatency
from m2msched.sizing import links
from m2msched.sizing.entrants import Entrant
from m2msched.sizing.evaluation import (
    Candidate,
    ConditionLatency,
    Evaluation,
    Source,
    unknown_figures,
)

_MOST_REMEMBERED = 2_000_000
"""How many sites' figures a cache may hold."""
_ROOM_FOR_THE_BOUND = 0.5
"""The bound is loose, so it is not asked where the formulas find more than this of a limit used."""


@dataclass(eq=False)
class Theory:
    """Evaluates the candidates of one search, and remembers what is dear to work out."""

    scenario: Scenario
    """The scenario as it was given. Candidates differ from it only in what is being sized."""
    trace: Arrivals | None
    seed: int
    _evaluations: dict[Hashable, Evaluation] = field(default_factory=dict)
    _late: dict[Hashable, Bounded] = field(default_factory=dict)
    _set_aside: dict[Hashable, Floats] = field(default_factory=dict)

    def has_formulas(self, entrant: Entrant, storm: Storm | None = None) -> bool:
        """Tell whether the policy has formulas, and they hold under this condition."""
        is_optimal = entrant.policy.needs_schedules and entrant.policy.name == OPTIMAL
        if not is_optimal and entrant.whole_order(len(self.scenario.classes)) is None:
            return False
        return formulas_hold(self.scenario, storm=storm, trace=self.trace is not None)

    def formulas_suffice(self, entrant: Entrant) -> bool:
        """Tell whether the formulas can judge the policy under every condition."""
        return self.has_formulas(entrant) and not self.scenario.storms

    def evaluate(self, entrant: Entrant, candidate: Candidate) -> Evaluation:
        """Settle what can be settled of a candidate, and leave the other cells unsure."""
        key = (entrant.name, candidate.key)
        if key not in self._evaluations:
            for cache in (self._evaluations, self._late, self._set_aside):
                if len(cache) * self.scenario.traffic.size > _MOST_REMEMBERED:
                    cache.clear()
            if self.trace is not None:
                conditions = [self._replayed(entrant, candidate, self.trace)]
            else:
                storms = (None, *self.scenario.storms)
                conditions = [self._condition(entrant, candidate, storm) for storm in storms]
            self._evaluations[key] = Evaluation(candidate, conditions)
        return self._evaluations[key]

    def set_aside(
        self, entrant: Entrant, candidate: Candidate, storm: Storm | None, wanted: Flags
    ) -> Floats:
        """Return the seconds of each `wanted` class's deadline that suffice for the server."""
        key = (entrant.name, candidate.key, storm, wanted.tobytes())
        if key not in self._set_aside:
            policy = entrant.build(candidate.scenario, candidate.rates)
            self._set_aside[key] = links.set_aside(candidate, policy, storm, wanted)
        return self._set_aside[key]

    def with_late_shares(self, entrant: Entrant, evaluation: Evaluation) -> Evaluation:
        """Add the formulas' late shares of classes that are judged by their means."""
        if not self.has_formulas(entrant):
            return evaluation
        normal, *stormy = evaluation.conditions
        figures = self._paths(entrant, evaluation.candidate).latency()
        normal = normal.with_cells(normal.sources == Source.FORMULAS, figures, Source.FORMULAS)
        return replace(evaluation, conditions=[normal, *stormy])

    def by_formulas(self, entrant: Entrant, candidate: Candidate) -> ConditionLatency:
        """Return the formulas' figures for normal traffic, whether or not they hold.

        Late shares are dear, so a class that is judged by its mean gets none.
        """
        scenario = candidate.scenario
        paths = self._paths(entrant, candidate)
        order = entrant.whole_order(len(scenario.classes))
        late = np.full((len(Bounded._fields), *scenario.traffic.shape), np.nan)
        for index in np.flatnonzero(_by_late_share(scenario)).tolist():
            rows = np.flatnonzero(scenario.traffic[:, index])
            # A class fares alike under all orders that have the same classes ahead of it.
            ahead = entrant.name if order is None else frozenset(order[: order.index(index)])
            key = (candidate.key, index, ahead, entrant.forgoes_preemption)
            if key not in self._late:
                self._late[key] = paths.late(index, rows)
            late[:, rows, index] = self._late[key]
        figures = SiteLatency(scenario.traffic, paths.mean, Bounded(*late), paths.at_server)
        return ConditionLatency(None, figures, np.full(scenario.traffic.shape, Source.FORMULAS))

    def _paths(self, entrant: Entrant, candidate: Candidate) -> Paths:
        schedules = entrant.schedules(candidate.scenario, candidate.rates)
        assert schedules is not None
        return Paths.of(candidate.scenario, candidate.rates, schedules)

    def _replayed(
        self, entrant: Entrant, candidate: Candidate, trace: Arrivals
    ) -> ConditionLatency:
        policy = entrant.build(candidate.scenario, candidate.rates)
        statistics, _ = replay(candidate.scenario, candidate.rates, policy, trace, self.seed)
        figures = statistics.site_latency()
        sources = np.full(figures.traffic.shape, Source.REPLAY)
        return ConditionLatency(None, figures, sources, packets=len(trace.time))

    def _condition(
        self, entrant: Entrant, candidate: Candidate, storm: Storm | None
    ) -> ConditionLatency:
        """Offer the cells of one condition to each method in turn."""
        scenario = candidate.scenario
        classes = scenario.classes
        has_formulas = self.has_formulas(entrant, storm)
        if has_formulas:
            latency = self.by_formulas(entrant, candidate)
        else:
            figures = _past_carrying(candidate, storm)
            latency = ConditionLatency(storm, figures, np.full(figures.traffic.shape, Source.BOUND))

        used = verdict.judged(classes, latency.figures).value / verdict.limits(classes)
        wanted = _unsure(scenario, latency) & ~(used > _ROOM_FOR_THE_BOUND)
        if wanted.any():
            policy = entrant.build(scenario, candidate.rates)
            bound = proven(entrant.applied(scenario), candidate.rates, policy, storm, wanted=wanted)
            met = wanted & (verdict.site_verdicts(classes, bound) == MET)
            latency = latency.with_cells(met, _capped(latency.figures, bound), Source.BOUND)

        if storm is None and not has_formulas:
            latency = self._with_link_formulas(entrant, candidate, latency)
        return latency

    def _with_link_formulas(
        self, entrant: Entrant, candidate: Candidate, latency: ConditionLatency
    ) -> ConditionLatency:
        """Settle the open cells of the Poisson classes at the head of an order."""
        scenario = candidate.scenario
        order = entrant.whole_order(len(scenario.classes))
        whole_packets = scenario.lossless and not scenario.fragmented.any()
        if order is None or not scenario.aggregators or not whole_packets:
            return latency
        exact = np.zeros(len(order), bool)
        exact[list(order)] = ~np.logical_or.accumulate(scenario.timed[list(order)])
        cells = _unsure(scenario, latency) & exact
        if not cells.any():
            return latency

        # What the link alone makes late is late, whatever the server does.
        figures = _on_links(entrant, candidate, cells, seconds=np.zeros(len(order)))
        least = verdict.judged(scenario.classes, figures).low
        hopeful = cells & (least <= verdict.limits(scenario.classes))
        wanted = np.asarray(hopeful.any(axis=0))
        seconds = self.set_aside(entrant, candidate, storm=None, wanted=wanted)
        has_time = seconds < verdict.deadlines(scenario.classes)
        shortened = _on_links(
            entrant, candidate, hopeful & has_time, np.where(has_time, seconds, 0)
        )
        figures = figures._replace(late=figures.late._replace(high=shortened.late.high))
        figures = links.from_end_to_end(figures, scenario, seconds)
        return latency.with_cells(cells, figures, Source.BOUND)


def _by_late_share(scenario: Scenario) -> Flags:
    """Tell which classes send, and are judged by their late shares."""
    return ~np.isnan(verdict.allowed_late(scenario.classes)) & (scenario.totals > 0)


def _unsure(scenario: Scenario, latency: ConditionLatency) -> Flags:
    return np.asarray(verdict.site_verdicts(scenario.classes, latency.figures) == UNSURE)


def _capped(figures: SiteLatency, bound: SiteLatency) -> SiteLatency:
    """Return the bound's figures, with whatever estimates the others have below it."""

    def capped(known: Bounded, high: Floats) -> Bounded:
        value = np.where(known.value > high, high, known.value)
        return Bounded(value, np.zeros(high.shape), high)

    return bound._replace(
        mean=capped(figures.mean, bound.mean.high),
        late=capped(figures.late, bound.late.high),
        at_server=figures.at_server,
    )


def _on_links(entrant: Entrant, candidate: Candidate, cells: Flags, seconds: Floats) -> SiteLatency:
    """Work out the formulas on the links alone, with deadlines that are `seconds` shorter."""
    scenario = links.with_no_server(candidate.scenario, candidate.rates, seconds)
    as_random = replace(scenario, classes=replace(scenario.classes, timing=None), storms=())
    schedules = entrant.schedules(as_random, candidate.rates)
    assert schedules is not None
    paths = Paths.of(as_random, candidate.rates, schedules)
    figures = unknown_figures(scenario.traffic)._replace(mean=paths.mean)
    for index in np.flatnonzero(cells.any(axis=0) & _by_late_share(scenario)).tolist():
        rows = np.flatnonzero(cells[:, index])
        for whole, part in zip(figures.late, paths.late(index, rows), strict=True):
            whole[rows, index] = part
    return figures


def _past_carrying(candidate: Candidate, storm: Storm | None) -> SiteLatency:
    """Find the cells that must miss under any policy, and leave all other figures unknown.

    The packets of a burst are born within some time w. Those that are on time have all crossed
    their link within w + deadline, so their bytes are at most what it carries in that time.
    """
    scenario = candidate.scenario
    classes = scenario.classes
    figures = unknown_figures(scenario.traffic)
    burst = np.zeros(scenario.traffic.shape)
    within = np.zeros(len(classes))
    if storm is None:
        aligned = scenario.sending("aligned")
        if aligned.any() and scenario.devices is not None:
            burst = scenario.devices * aligned.astype(float)
            within = within if classes.spread is None else classes.spread
    elif not classes.timed[storm.class_index]:
        # A timed class's own packets need not fall in the storm, and could water its share down.
        own = storm.class_index
        burst[:, own] = storm_packets(scenario, storm) + scenario.traffic[:, own] * storm.over
        within[own] = storm.over

    rates = candidate.rates if scenario.aggregators else np.array([scenario.server_rate])
    carried = rates[:, np.newaxis] * (within + verdict.deadlines(classes))
    varies = classes.cv > 0
    sent = burst * np.where(varies, classes.size, classes.link_size)
    by_bytes = carried / np.maximum(sent, carried)
    # Where sizes vary, the most packets get through if they are the smallest. Sizes are gamma.
    shape = 1 / np.where(varies, classes.cv, 1) ** 2
    on_time = np.where(varies, gammainc(shape, gammaincinv(shape + 1, by_bytes)), by_bytes)

    late = 1 - on_time
    must_miss = late > verdict.allowed_late(classes)
    figures.late.value[must_miss] = late[must_miss]
    figures.late.low[must_miss] = late[must_miss]
    return figures
