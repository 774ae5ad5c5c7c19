"""A run's figures for each site: the verdict, the result's `sites`, and the rows of `sites.csv`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from m2msched.core import verdict as rule
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.late import Paths
from m2msched.core.scenario import SERVER
from m2msched.core.simulator.probes import enough_packets
from m2msched.core.simulator.statistics import Statistics
from m2msched.core.verdict import Bounded, SiteLatency
from m2msched.results.verdicts import Judgement
from m2msched.simulation.experiment import Contender, Experiment
from m2msched.simulation.results import Columns, SimulatedSites, SiteBasis

_BASES: tuple[SiteBasis | None, ...] = None, "packets", "probes", "formula"


def known(values: Floats) -> list[Any]:
    """As nested lists, with None for what is not finite: JSON has no NaN."""
    listed: list[Any] = np.where(
        np.isfinite(values), values.astype(object), np.array(None)
    ).tolist()
    return listed


def _with_formulas(
    experiment: Experiment, contender: Contender, statistics: Statistics
) -> tuple[SiteLatency, Flags]:
    """Where too few packets leave a verdict unsure and the formulas settle it, they stand in."""
    scenario, measured = experiment.scenario, statistics.site_latency()
    classes, rows = scenario.classes, len(measured.traffic)
    scarce = (statistics.sites.packets < enough_packets(classes)) | (statistics.shortfall > 1)
    open_cells = scarce[:rows] & (rule.site_verdicts(classes, measured) == rule.UNSURE)
    by_share = np.isfinite(rule.allowed_late(classes))
    open_cells &= contender.has_late_formula | ~by_share
    if contender.orders is None or not open_cells.any():
        return measured, np.zeros_like(open_cells)

    paths = Paths.of(scenario, experiment.link_rates, contender.orders)
    late = Bounded(*map(np.copy, measured.late))
    wanted = open_cells & (by_share | np.isnan(late.value)) & contender.has_late_formula
    for own in np.flatnonzero(wanted.any(axis=0)).tolist():
        sites = np.flatnonzero(wanted[:, own])
        for whole, part in zip(late, paths.late(own, sites), strict=True):
            whole[sites, own] = part
    modelled = SiteLatency(measured.traffic, paths.mean, late, paths.at_server)
    settled = open_cells & (rule.site_verdicts(classes, modelled) != rule.UNSURE)

    def merged(new: Bounded, old: Bounded) -> Bounded:
        return Bounded(*(np.where(settled, *pair) for pair in zip(new, old, strict=True)))

    at_server = np.where(settled, paths.at_server, measured.at_server)
    figures = merged(paths.mean, measured.mean), merged(late, measured.late)
    return SiteLatency(measured.traffic, *figures, at_server), settled


@dataclass(frozen=True, eq=False)
class SiteFigures:
    statistics: Statistics
    judgement: Judgement
    by_formula: Flags

    @classmethod
    def of(
        cls, experiment: Experiment, contender: Contender, statistics: Statistics, poisson: bool
    ) -> "SiteFigures":
        """`poisson` says whether the run's traffic was that of the formulas."""
        scenario = experiment.scenario
        if not (poisson and scenario.lossless):
            contender = contender._replace(orders=None)
        figures, by_formula = _with_formulas(experiment, contender, statistics)
        if scenario.aggregators and len(figures.traffic) > len(scenario.aggregators):
            # Some of a trace's packets enter at the server, which so is one more site.
            scenario = replace(scenario, aggregators=(*scenario.aggregators, SERVER))
        return cls(statistics, Judgement(scenario, figures), by_formula)

    @property
    def stood_in(self) -> Flags:
        """Where probes or formulas took the place of the run's own packets."""
        return self.by_formula | self.statistics.probed[: len(self.by_formula)]

    def late(self) -> dict[str, float | None]:
        """Each class's late share over all sites: as counted, unless something stood in."""
        counted = known(self.statistics.classes.late)
        weighted = self.judgement.late.items()
        return {
            name: min(share, 1.0) if stood_in and share is not None else own
            for (name, share), own, stood_in in zip(
                weighted, counted, np.asarray(self.stood_in.any(axis=0)), strict=True
            )
        }

    def worst_late(self) -> float | None:
        """Of any class at any site. A share of a handful of random packets would be only noise."""
        statistics, late = self.statistics, self.judgement.figures.late.value
        telling = statistics.exact | self.by_formula | (statistics.sites.packets >= 30)[: len(late)]
        shares = np.append(late[telling], [s for s in self.late().values() if s is not None])
        return float(np.nanmax(shares)) if np.isfinite(shares).any() else None

    def _columns(self) -> dict[str, list[list[Any]]]:
        """Each figure beside those of `Sites`, as a list for each class."""
        figures, rows = self.judgement.figures, len(self.by_formula)
        bases = (1 + self.stood_in.astype(int) + self.by_formula) * (figures.traffic > 0)
        return {
            "mean_low": known(figures.mean.low.T),
            "mean_high": known(figures.mean.high.T),
            "late_low": known(figures.late.low.T),
            "late_high": known(figures.late.high.T),
            "packets": self.statistics.sites.packets[:rows].T.tolist(),
            "dropped": self.statistics.sites.dropped[:rows].T.tolist(),
            "basis": np.array(_BASES, object)[bases.T].tolist(),
        }

    def listed(self) -> SimulatedSites:
        names = self.judgement.scenario.classes.names
        more: dict[str, Columns] = {
            key: dict(zip(names, columns, strict=True)) for key, columns in self._columns().items()
        }
        return {**self.judgement.sites, **more}  # type: ignore[typeddict-item]

    def table(self, subcarriers: Ints | Floats | None) -> tuple[list[str], Iterator[Sequence[Any]]]:
        """The `sites.csv` of `solve`, with the peak backlog and each class's intervals after it."""
        rows, names = len(self.by_formula), self.judgement.scenario.classes.names
        # Where some packets enter at the server, it is a last site, with no subcarriers.
        held: Any = None if subcarriers is None else np.pad(subcarriers, (0, 1))[:rows]
        header, common = self.judgement.table(held)
        header.append("peak backlog (B)")
        columns, figures = [self.statistics.peak_backlog[:rows].tolist()], self._columns()
        for index, name in enumerate(names):
            for key, of_classes in figures.items():
                header.append(f"{name} {key.replace('_', ' ')}{' (s)' * key.startswith('mean')}")
                columns.append(of_classes[index])
        return header, ((*row, *more) for row, *more in zip(common, *columns, strict=True))
