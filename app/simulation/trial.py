"""One policy's trial: from what the simulator counted to a utility, verdicts and tables.

The utility V is the paper's, taken at each class's measured mean latency over all sites. The
verdict is by site, and a small site may see too few packets of a class to settle it. Three things
can then stand in for them. The simulator sends *probes*, which are extra packets of a rare class,
and lets the bound prove what it can. And where the queueing formulas hold for the run,
`SiteFigures` takes their figures for the cells (a cell is one class at one site) that they settle
and the packets did not. A result says for each cell which of the four it rests on.

`make_trial` puts all this together, and the last two functions write it as CSV.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.late import Paths
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.policies import ordered
from m2msched.core.simulator.probes import enough_packets
from m2msched.core.simulator.statistics import Series, Statistics, half_width
from m2msched.core.simulator.theory import ranked_latency
from m2msched.core.utility import Utility
from m2msched.core.verdict import (
    MET,
    UNSURE,
    Bounded,
    SiteLatency,
    allowed_late,
    merge_cells,
    site_verdicts,
)
from m2msched.results.verdicts import SITES_FILE, Judgement
from m2msched.simulation.experiment import Contender, Experiment
from m2msched.simulation.results import (
    ClassLatency,
    Columns,
    PolicyOutcome,
    SimulatedSites,
    TimeSeries,
    TrafficKind,
)
from m2msched.storage.files import write_csv

LATENCY_FILE = "latency.csv"
MOST_LISTED_SITES = 10_000
"""With more sites than this, only `sites.csv` has the figures of each."""
FEWEST_TELLING = 30
"""A share or a mean of fewer random packets than this would be only noise."""


def _json_list(values: Floats) -> list[Any]:
    """Return an array as nested lists, with None for what is not finite: JSON has no NaN."""
    nullable = np.where(np.isfinite(values), values.astype(object), np.array(None))
    listed: list[Any] = nullable.tolist()
    return listed


def interval(deviations: Floats) -> float | None:
    """Return the half-width of a 95% interval, or None if the batches are too few for one."""
    width = float(half_width(deviations))
    return width if math.isfinite(width) else None


def _with_formulas(
    experiment: Experiment, contender: Contender, statistics: Statistics
) -> tuple[SiteLatency, Flags]:
    """Let the formulas stand in where too few packets leave a verdict unsure and they settle it.

    Returns each site's figures, and the cells in which those are the formulas'.
    """
    scenario = experiment.scenario
    classes = scenario.classes
    measured = statistics.site_latency()
    sites = len(measured.traffic)

    scarce = (statistics.sites.packets < enough_packets(classes)) | (statistics.shortfall > 1)
    unsure = site_verdicts(classes, measured) == UNSURE
    if statistics.bounded is not None:
        # The bound gives only a limit, and the formulas an estimate too.
        unsure |= statistics.bounded[:sites]
    unsure &= scarce[:sites]
    judged_by_late_share = np.isfinite(allowed_late(classes))
    if not contender.has_late_formula:
        unsure &= ~judged_by_late_share
    if contender.orders is None or not unsure.any():
        return measured, np.zeros_like(unsure)

    # Late shares are dear to work out, so only those are that a verdict or an empty cell needs.
    paths = Paths.of(scenario, experiment.link_rates, contender.orders)
    late = Bounded(*map(np.copy, measured.late))
    wanted = unsure & (judged_by_late_share | np.isnan(late.value)) & contender.has_late_formula
    for index in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = np.flatnonzero(wanted[:, index])
        for whole, part in zip(late, paths.late(index, rows), strict=True):
            whole[rows, index] = part

    modelled = SiteLatency(measured.traffic, paths.mean, late, paths.at_server)
    verdicts = site_verdicts(classes, modelled)
    settled = unsure & (verdicts != UNSURE)
    if statistics.bounded is not None:
        settled &= ~statistics.bounded[:sites] | (verdicts == MET)  # A proof outranks a margin.
    return merge_cells(settled, modelled, measured), settled


@dataclass(frozen=True, eq=False)
class SiteFigures:
    """A run's figures for each site: the verdict, the result's `sites`, and `sites.csv`."""

    statistics: Statistics
    judgement: Judgement
    by_formula: Flags
    """Sites × classes: the cells whose figures are the formulas'."""

    @classmethod
    def of(
        cls, experiment: Experiment, contender: Contender, statistics: Statistics, modelled: bool
    ) -> "SiteFigures":
        """Judge each site. `modelled` says whether the formulas hold for the run's traffic."""
        scenario = experiment.scenario
        if not modelled:
            contender = contender._replace(orders=None)
        figures, by_formula = _with_formulas(experiment, contender, statistics)
        if scenario.aggregators and len(figures.traffic) > len(scenario.aggregators):
            # Some of a trace's packets enter at the server, which so is one more site.
            scenario = replace(scenario, aggregators=(*scenario.aggregators, SERVER))
        return cls(statistics, Judgement(scenario, figures), by_formula)

    @property
    def _count(self) -> int:
        """The number of sites. `statistics` may have one more row, for the server."""
        return len(self.by_formula)

    @property
    def by_bound(self) -> Flags:
        """The cells whose verdict rests on the bound."""
        bounded = self.statistics.bounded
        if bounded is None:
            return np.zeros_like(self.by_formula)
        return bounded[: self._count] & ~self.by_formula

    @property
    def _stood_in(self) -> Flags:
        """The cells in which probes or formulas took the place of the run's own packets."""
        return self.by_formula | self.statistics.probed[: self._count]

    def late(self) -> dict[str, float | None]:
        """Return each class's late share over all sites.

        It is the share that was counted, unless something stood in at some site. It is then the
        mean of the sites' shares, weighted by their traffic.
        """
        counted = _json_list(self.statistics.classes.late)
        stood_in = np.asarray(self._stood_in.any(axis=0))
        shares: dict[str, float | None] = {}
        for index, (name, weighted) in enumerate(self.judgement.late.items()):
            if stood_in[index] and weighted is not None:
                shares[name] = min(weighted, 1.0)
            else:
                shares[name] = counted[index]
        return shares

    def worst_late(self) -> float | None:
        """Return the largest late share of a class, overall or at a site with packets enough."""
        enough = self.statistics.sites.packets[: self._count] >= FEWEST_TELLING
        telling = self.statistics.exact | self.by_formula | enough
        by_site = self.judgement.figures.late.value[telling]
        overall = [share for share in self.late().values() if share is not None]
        shares = np.append(by_site, overall)
        return float(np.nanmax(shares)) if np.isfinite(shares).any() else None

    def _columns(self) -> dict[str, list[list[Any]]]:
        """Return the figures that a simulation adds to those of `solve`, a list for each class."""
        figures = self.judgement.figures
        counts = self.statistics.sites
        basis = np.full(figures.traffic.shape, "packets", dtype=object)
        basis[self._stood_in] = "probes"
        basis[self.by_bound] = "bound"
        basis[self.by_formula] = "formula"
        basis[~(figures.traffic > 0)] = None
        return {
            "mean_low": _json_list(figures.mean.low.T),
            "mean_high": _json_list(figures.mean.high.T),
            "late_low": _json_list(figures.late.low.T),
            "late_high": _json_list(figures.late.high.T),
            "packets": counts.packets[: self._count].T.tolist(),
            "dropped": counts.dropped[: self._count].T.tolist(),
            "basis": basis.T.tolist(),
        }

    def listed(self) -> SimulatedSites:
        """Return the result's `sites`."""
        names = self.judgement.scenario.classes.names
        more: dict[str, Columns] = {
            key: dict(zip(names, columns, strict=True)) for key, columns in self._columns().items()
        }
        return {**self.judgement.sites, **more}  # type: ignore[typeddict-item]

    def table(self, subcarriers: Ints | Floats | None) -> tuple[list[str], Iterator[Sequence[Any]]]:
        """Return the header and rows of `sites.csv`.

        They are those of `solve`, followed by the peak backlog and each class's intervals.
        """
        held: Any = None
        if subcarriers is not None:
            # Where some packets enter at the server, it is a last site, with no subcarriers.
            held = np.pad(subcarriers, (0, 1))[: self._count]
        header, common = self.judgement.table(held)

        header.append("peak backlog (B)")
        columns = [self.statistics.peak_backlog[: self._count].tolist()]
        figures = self._columns()
        for index, name in enumerate(self.judgement.scenario.classes.names):
            for key, by_class in figures.items():
                unit = " (s)" if key.startswith("mean") else ""
                header.append(f"{name} {key.replace('_', ' ')}{unit}")
                columns.append(by_class[index])
        rows = ((*row, *more) for row, *more in zip(common, *columns, strict=True))
        return header, rows


class Trial(NamedTuple):
    """One policy's run: its outcome, and what tables, notes and comparisons are made from."""

    outcome: PolicyOutcome
    sites: SiteFigures
    deviations: Floats
    """How far each batch's log V is from the whole run's."""

    @property
    def statistics(self) -> Statistics:
        return self.sites.statistics


def make_trial(
    experiment: Experiment,
    contender: Contender,
    statistics: Statistics,
    traffic: TrafficKind,
    *,
    modelled: bool,
    model_late: Floats | None = None,
) -> Trial:
    """Judge a finished run.

    Args:
        experiment: The network that the packets crossed.
        contender: The policy that served them.
        statistics: What the simulator counted.
        traffic: The kind of the packets.
        modelled: Whether the formulas hold for these packets, and so may stand in for them.
        model_late: The model's late share of each class, to show beside a replay's.
    """
    scenario = experiment.scenario
    names = scenario.classes.names
    unknown = np.full(len(names), np.nan)
    sending = statistics.traffic.any(axis=0)

    latency = _latency_for_utility(experiment, contender, statistics)
    counted = sending & np.isfinite(latency)
    latency = np.where(counted, latency, 0)
    utility = Utility.of(scenario.classes, counted.astype(float))
    log_utility = utility.log_value(latency)
    # To first order, a batch's log V is off by the price of how far its latencies are off.
    deviations = -np.nan_to_num(statistics.deviations) @ utility.price(latency)
    if statistics.rare.all():
        deviations[:] = np.nan

    model = unknown
    model_log_utility = None
    if contender.model is not None:
        model = np.where(sending & (scenario.totals > 0), contender.model, np.nan)
        if np.isfinite(model[counted]).all():
            model_log_utility = utility.log_value(np.nan_to_num(model))

    weights = None
    if contender.weights is not None:
        weights = dict(zip(names, contender.weights.tolist(), strict=True))
    classes = _class_latencies(statistics, model, unknown if model_late is None else model_late)
    sites = SiteFigures.of(experiment, contender, statistics, modelled)
    nodes = [*scenario.aggregators, SERVER]
    outcome = PolicyOutcome(
        policy=contender.named.name,
        weights=weights,
        utility=math.exp(log_utility),
        log_utility=log_utility,
        log_utility_ci95=interval(deviations),
        model_log_utility=model_log_utility,
        classes=dict(zip(names, classes, strict=True)),
        verdict=sites.judgement.verdict,
        late=sites.late(),
        worst_late=sites.worst_late(),
        worst_site=sites.judgement.worst_site,
        sites=sites.listed() if len(scenario.aggregators) <= MOST_LISTED_SITES else None,
        peak_backlog={"node": nodes, "bytes": statistics.peak_backlog.tolist()},
        series=_time_series(scenario, statistics.series, traffic) if statistics.series else None,
        code=contender.named.code,
    )
    return Trial(outcome, sites, deviations)


def _latency_for_utility(
    experiment: Experiment, contender: Contender, statistics: Statistics
) -> Floats:
    """Return the mean latencies that the utility is taken at.

    A class that happened to send nothing still has a latency. The policy's formula gives it, or
    else that of FCFS. A trace is no sample, so a class that it lacks stays unknown.
    """
    mean = statistics.classes.mean
    if statistics.exact or not np.isnan(mean).any():
        return mean
    stand_in = contender.model
    if stand_in is None:
        fcfs = ordered((), experiment.scenario)
        stand_in = ranked_latency(experiment.scenario, experiment.link_rates, fcfs)
    return np.where(np.isnan(mean), stand_in, mean)


def _class_latencies(
    statistics: Statistics, model_mean: Floats, model_late: Floats
) -> list[ClassLatency]:
    """Return each class's figures over all sites, with the model's beside them."""
    seen = statistics.classes
    sending = statistics.traffic.any(axis=0)
    columns = {
        "packets": seen.packets.tolist(),
        "mean": _json_list(seen.mean),
        "ci95": _json_list(np.where(np.isnan(seen.mean), np.nan, statistics.ci95)),
        "variance": _json_list(seen.variance),
        "p99": _json_list(statistics.p99),
        "model_mean": _json_list(model_mean),
        "at_server": _json_list(seen.at_server),
        "rare": (statistics.rare & sending).tolist(),
        "late": _json_list(seen.late),
        "late_low": _json_list(seen.late_low),
        "late_high": _json_list(seen.late_high),
        "model_late": _json_list(np.where(sending, model_late, np.nan)),
        "dropped": seen.dropped.tolist(),
        "probes": (statistics.sites.packets * statistics.probed).sum(axis=0).tolist(),
    }
    return [
        ClassLatency(**{key: column[index] for key, column in columns.items()})
        for index in range(len(model_mean))
    ]


def _time_series(scenario: Scenario, series: Series, traffic: TrafficKind) -> TimeSeries:
    """Return the course of an average period or storm, as a result holds it."""
    names = scenario.classes.names
    return {
        "kind": "storm" if traffic == "storm" else "period",
        "time": series.time.tolist(),
        "backlog": {
            "links": series.links.tolist(),
            "worst_link": series.worst_link.tolist(),
            "server": series.server.tolist(),
        },
        "worst_link": scenario.aggregators[series.worst_site] if scenario.aggregators else None,
        "latency": dict(zip(names, _json_list(series.latency.T), strict=True)),
        "late": dict(zip(names, _json_list(series.late.T), strict=True)),
    }


def write_latencies(folder: Path, trials: Sequence[Trial]) -> None:
    """Write `latency.csv`, with a row for each policy and class."""
    header = ["policy", "class", *(column.name for column in fields(ClassLatency))]
    rows = (
        (trial.outcome.policy, name, *astuple(row))
        for trial in trials
        for name, row in trial.outcome.classes.items()
    )
    write_csv(folder / LATENCY_FILE, header, rows)


def write_sites_by_policy(
    folder: Path, trials: Sequence[Trial], subcarriers: Ints | Floats | None
) -> None:
    """Write a comparison's `sites.csv`, with a row for each policy and site."""

    def rows() -> Iterator[Sequence[Any]]:
        for trial in trials:
            _, sites = trial.sites.table(subcarriers)
            for row in sites:
                yield trial.outcome.policy, *row

    header, _ = trials[0].sites.table(subcarriers)
    write_csv(folder / SITES_FILE, ["policy", *header], rows())
