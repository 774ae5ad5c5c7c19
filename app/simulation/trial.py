"""From a run's statistics to its outcome: the utility, each class's figures and the verdict."""

import math
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.policies import ordered
from m2msched.core.simulator.statistics import Series, Statistics, half_width
from m2msched.core.simulator.theory import ranked_latency
from m2msched.core.utility import Utility
from m2msched.simulation.experiment import Contender, Experiment
from m2msched.simulation.results import ClassLatency, PolicyOutcome, TimeSeries, TrafficKind
from m2msched.simulation.sites import SiteFigures, known

MOST_LISTED_SITES = 10_000
"""With more, only `sites.csv` has the figures of each."""


class Trial(NamedTuple):
    """One policy's run: its outcome, and what tables, notes and comparisons are made from."""

    outcome: PolicyOutcome
    sites: SiteFigures
    deviations: Floats
    """How far each batch's log V is from the whole run's."""

    @property
    def statistics(self) -> Statistics:
        return self.sites.statistics


def interval(deviations: Floats) -> float | None:
    """The half-width of a 95% interval, where there are packets enough for one."""
    width = float(half_width(deviations))
    return width if math.isfinite(width) else None


def _classes(statistics: Statistics, model: Floats, model_late: Floats) -> list[ClassLatency]:
    seen, present = statistics.classes, statistics.traffic.any(axis=0)
    columns = {
        "packets": seen.packets.tolist(),
        "mean": known(seen.mean),
        "ci95": known(np.where(np.isnan(seen.mean), np.nan, statistics.ci95)),
        "variance": known(seen.variance),
        "p99": known(statistics.p99),
        "model_mean": known(model),
        "at_server": known(seen.at_server),
        "rare": (statistics.rare & present).tolist(),
        "late": known(seen.late),
        "late_low": known(seen.late_low),
        "late_high": known(seen.late_high),
        "model_late": known(np.where(present, model_late, np.nan)),
        "dropped": seen.dropped.tolist(),
        "probes": (statistics.sites.packets * statistics.probed).sum(axis=0).tolist(),
    }
    rows = zip(*columns.values(), strict=True)
    return [ClassLatency(**dict(zip(columns, row, strict=True))) for row in rows]


def _series(scenario: Scenario, series: Series, traffic: TrafficKind) -> TimeSeries:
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
        "latency": dict(zip(names, known(series.latency.T), strict=True)),
        "late": dict(zip(names, known(series.late.T), strict=True)),
    }


def _latency(experiment: Experiment, contender: Contender, statistics: Statistics) -> Floats:
    """The means that the utility is taken at. A class that sent nothing still has a latency."""
    mean, stand_in = statistics.classes.mean, contender.model
    if statistics.exact or not np.isnan(mean).any():
        return mean
    if stand_in is None:
        fcfs = ordered((), experiment.scenario)
        stand_in = ranked_latency(experiment.scenario, experiment.link_rates, fcfs)
    return np.where(np.isnan(mean), stand_in, mean)


def trial(
    experiment: Experiment,
    contender: Contender,
    statistics: Statistics,
    traffic: TrafficKind,
    model_late: Floats | None = None,
) -> Trial:
    scenario, weights = experiment.scenario, contender.weights
    names, unknown = scenario.classes.names, np.full(len(scenario.classes), np.nan)
    latency = _latency(experiment, contender, statistics)
    present = statistics.traffic.any(axis=0) & np.isfinite(latency)
    latency = np.where(present, latency, 0)
    utility = Utility.of(scenario.classes, present.astype(float))
    log_utility = utility.log_value(latency)
    # To first order, a batch's log V is off by the price of how far its latencies are off.
    deviations = -np.nan_to_num(statistics.deviations) @ utility.price(latency)
    if statistics.rare.all():
        deviations[:] = np.nan

    model = unknown if contender.model is None else contender.model
    model = np.where(statistics.traffic.any(axis=0) & (scenario.totals > 0), model, np.nan)
    modelled = bool(np.isfinite(model[present]).all()) and contender.model is not None
    classes = _classes(statistics, model, unknown if model_late is None else model_late)
    sites = SiteFigures.of(experiment, contender, statistics, traffic == "poisson")
    nodes = [*scenario.aggregators, SERVER]
    outcome = PolicyOutcome(
        policy=contender.named.name,
        weights=None if weights is None else dict(zip(names, weights.tolist(), strict=True)),
        utility=math.exp(log_utility),
        log_utility=log_utility,
        log_utility_ci95=interval(deviations),
        model_log_utility=utility.log_value(np.nan_to_num(model)) if modelled else None,
        classes=dict(zip(names, classes, strict=True)),
        verdict=sites.judgement.verdict,
        late=sites.late(),
        worst_late=sites.worst_late(),
        worst_site=sites.judgement.worst_site,
        sites=sites.listed() if len(scenario.aggregators) <= MOST_LISTED_SITES else None,
        peak_backlog={"node": nodes, "bytes": statistics.peak_backlog.tolist()},
        series=_series(scenario, statistics.series, traffic) if statistics.series else None,
        code=contender.named.code,
    )
    return Trial(outcome, sites, deviations)
