"""What is known of one candidate network under one policy.

A candidate must be on time under every *condition*: in normal traffic and in each storm, or else on
the user's trace. A *cell* is one class at one site under one condition. Each cell's figures come
from one `Source`, so a class with room can rest on the bound while its neighbour rests on packets.

An `Evaluation` holds all the cells, and sums up each site in an `Outlook`.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m2msched.core import verdict
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Classes, Scenario, Storm
from m2msched.core.verdict import MET, MISSED, Bounded, Concern, SiteLatency, merge_cells
from m2msched.results.verdicts import Judgement
from m2msched.sizing.result import ConditionBasis


class Source(IntEnum):
    """Where a cell's figures come from."""

    BOUND = 0
    FORMULAS = 1
    LINK_PACKETS = 2
    """A simulation of the site's link by itself."""
    PACKETS = 3
    REPLAY = 4


class Outlook(IntEnum):
    """How a site or a step fares, from best to worst."""

    MET = 0
    LIKELY = 1
    """It is unsure, but its figures are within their limits or all but so."""
    UNLIKELY = 2
    """It is unsure, and its figures are past a limit or unknown."""
    MISSED = 3


_BASES: dict[int, ConditionBasis] = {
    Source.BOUND: "bound",
    Source.FORMULAS: "formulas",
    Source.LINK_PACKETS: "simulation",
    Source.PACKETS: "simulation",
    Source.REPLAY: "replay",
}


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
    figures: SiteLatency
    sources: Ints
    """The `Source` of each site and class."""
    packets: int = 0
    """How many packets were simulated for these figures, or to check them."""

    @property
    def basis(self) -> ConditionBasis:
        """Name the weakest ground on which any cell rests."""
        return _BASES[int(self.sources[self.figures.traffic > 0].max(initial=Source.BOUND))]

    def with_cells(self, cells: Flags, figures: SiteLatency, source: Source) -> "ConditionLatency":
        """Return the same, with new figures in some cells. Their traffic stays as it is."""
        merged = merge_cells(cells, figures, self.figures)._replace(traffic=self.figures.traffic)
        return self._replace(figures=merged, sources=np.where(cells, source, self.sources))


def unknown_figures(traffic: Floats) -> SiteLatency:
    """Make figures of which nothing is known yet, in arrays that may be written to."""

    def unknown() -> Floats:
        return np.full(traffic.shape, np.nan)

    return SiteLatency(
        traffic,
        mean=Bounded(unknown(), unknown(), unknown()),
        late=Bounded(unknown(), unknown(), unknown()),
        at_server=unknown(),
    )


def hopes(classes: Classes, figures: SiteLatency, sampled: Flags | bool) -> Floats:
    """Return the least that each judged figure is likely to be, or NaN where nothing is known.

    A sample's interval is far wider than its usual error, so only a quarter of it counts.
    """
    value, low, _ = verdict.judged(classes, figures)
    low = np.where(np.isnan(low), value, low)
    return np.where(sampled, value - (value - low) / 4, np.where(np.isnan(value), np.nan, low))


def too_many_deployments_miss(figures: SiteLatency) -> Flags:
    """Find the cells that seem to miss in more deployments than may."""
    if figures.deployments is None:
        return np.zeros(figures.traffic.shape, bool)
    value, low, _ = figures.deployments
    return np.asarray(value - (value - low) / 4 > verdict.MISSING_DEPLOYMENTS)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What is known of a candidate, under every condition."""

    candidate: Candidate
    conditions: list[ConditionLatency]

    @cached_property
    def verdicts(self) -> verdict.VerdictCodes:
        """The verdict by condition, site and class."""
        classes = self.candidate.scenario.classes
        return np.array([verdict.site_verdicts(classes, each.figures) for each in self.conditions])

    @cached_property
    def outlook(self) -> Ints:
        """Each site's `Outlook`, which is that of its worst cell."""
        classes = self.candidate.scenario.classes

        def likely(latency: ConditionLatency) -> Flags:
            hope = hopes(classes, latency.figures, sampled=latency.sources >= Source.LINK_PACKETS)
            return (hope <= verdict.limits(classes)) & ~too_many_deployments_miss(latency.figures)

        by_cell = np.select(
            [
                self.verdicts <= MET,
                self.verdicts == MISSED,
                np.array(list(map(likely, self.conditions))),
            ],
            [Outlook.MET, Outlook.MISSED, Outlook.LIKELY],
            default=Outlook.UNLIKELY,
        )
        return np.asarray(by_cell.max(axis=(0, 2)))

    def rests_on(self, *sources: Source) -> bool:
        """Tell whether any cell with traffic has its figures from one of these sources."""
        return any(
            np.isin(each.sources[each.figures.traffic > 0], sources).any()
            for each in self.conditions
        )

    @property
    def sampled(self) -> bool:
        """Whether packets were drawn for it, so that another seed could give another outcome."""
        return self.rests_on(Source.LINK_PACKETS, Source.PACKETS)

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
