"""The whole judgement of a network by packets, in normal traffic or in one storm.

`runs.measure` gives averages: over the phases of periodic devices, and over the moments at which a
storm may strike. A planner builds one network, and the storm comes when it will. So `judge` adds:

1. **The worst moment.** Where some class is aligned, the storm is also made to strike at a few
   fixed moments of the burst. Its own class is judged at each site by the worst of them.
2. **Deployments.** A class that waits for periodic devices must be on time in all but a few draws
   of their phases. See `deployments`.
3. **The bound.** Where the packets leave a verdict open, the proof of `core.bound` may settle it.
   It allows for both of the above by itself.
"""

import math
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.network import Bound
from m2msched.core.bound.roles import Precedence
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.deployments import missing_deployments
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.runs import OnChunk, measure
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.statistics import Estimates, Statistics
from m2msched.core.simulator.time_scales import TimeScales
from m2msched.core.simulator.timetable import FEWEST_BATCHES, fits_in_memory, packets_for
from m2msched.core.verdict import (
    MISSING_DEPLOYMENTS,
    UNSURE,
    Bounded,
    allowed_late,
    deadlines,
    judged,
    limits,
    site_verdicts,
)

_STEPS_A_STORM = 4
_SLIGHT_BLOCKING = 0.1
"""A burst that only blocks the storm's class, for this share of its deadline, gets one moment."""


def judge(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    packets: int,
    seed: int,
    on_chunk: OnChunk = lambda done: None,
    *,
    storm: Storm | None = None,
    probe: bool = True,
    confidence: float = 0.95,
    tolerated: float = MISSING_DEPLOYMENTS,
    two_threads: bool = False,
) -> Statistics:
    """Simulate a scenario's traffic, so that the verdicts on `site_latency` hold for a deployment.

    A storm's moments share as many `packets` again. `tolerated` is the share of deployments that
    may miss at these sites, which is less than usual if they are only a part of a network. The
    other arguments are those of `measure`.
    """
    moments = [] if storm is None else storm_moments(scenario, link_rates, policy, storm)
    main_share = 0.5 if moments else 1.0

    def run(packets: int, before: float, share: float, moment: float | None = None) -> Statistics:
        return measure(
            scenario,
            link_rates,
            policy,
            packets,
            seed,
            lambda done: on_chunk(int(before + share * done)),
            storm=storm,
            moment=moment,
            probe=probe and moment is None,
            confidence=confidence,
            two_threads=two_threads,
        )

    statistics = run(packets, before=0, share=main_share)
    if storm is not None and moments:
        each = max(packets // len(moments), 1)
        runs = [
            run(each, before=(packets + index * each) / 2, share=0.5, moment=moment)
            for index, moment in enumerate(moments)
        ]
        statistics = _at_worst_moment(scenario, storm, statistics, moments, runs)
    bound = Bound(scenario, link_rates, policy, storm, tolerated)
    return _settled(statistics, bound, confidence)


def least_packets(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    storm: Storm | None = None,
    batches: int = FEWEST_BATCHES,
) -> float:
    """The `packets` with which `judge` has so many batches of whole periods or storms.

    By default that is the least for any upper limit. It builds no traffic, and is infinite where
    the traffic would not fit in memory.
    """
    scales = TimeScales(scenario, link_rates, storm)
    if not fits_in_memory(scales):
        return math.inf
    least = packets_for(scales, batches)
    if storm is not None and (moments := storm_moments(scenario, link_rates, policy, storm)):
        at_a_moment = packets_for(scales, min(batches, FEWEST_BATCHES), moments[0])
        least = max(least, len(moments) * at_a_moment)
    return least


# A storm's worst moment


def storm_moments(
    scenario: Scenario, link_rates: Floats, policy: Policy, storm: Storm
) -> list[float]:
    """List the moments at which a storm may be worst, in seconds from the mark to its start.

    A burst's backlog grows until its spread ends, and then only falls. So the storm is worst if it
    is under way at that time. If the burst can overtake it, it may also be worst a deadline before.
    """
    classes = scenario.classes
    own = storm.class_index
    deadline = float(deadlines(classes)[own])
    rivals = Precedence(scenario, policy).rivals[own]
    slowest = min(link_rates.min(initial=np.inf), scenario.server_rate)
    blocking = classes.link_size * (1 + classes.link_cv**2) / slowest

    moments: set[float] = set()
    for index in np.flatnonzero(scenario.sending("aligned")).tolist():
        spread = 0.0 if classes.spread is None else float(classes.spread[index])
        if not rivals[index] and blocking[index] < _SLIGHT_BLOCKING * deadline:
            moments.add(max(spread - storm.over, (spread - storm.over) / 2))
            continue
        steps = np.linspace(0, storm.over, _STEPS_A_STORM + 1)
        moments.update((spread - steps).tolist())
        if rivals[index] and spread > storm.over:
            moments.add(max(spread - storm.over - deadline, 0.0))
    return sorted(moments)


def _at_worst_moment(
    scenario: Scenario,
    storm: Storm,
    main: Statistics,
    moments: list[float],
    runs: list[Statistics],
) -> Statistics:
    """Give the storm's class, at each site that it strikes, the figures of its worst moment."""
    own = storm.class_index
    struck = np.zeros(main.traffic.shape, bool)
    struck[: len(scenario.traffic), own] = storm_packets(scenario, storm) > 0

    means = np.nan_to_num([run.sites.mean for run in runs], nan=-1.0)
    lates = np.nan_to_num([run.sites.late for run in runs], nan=-1.0)
    if np.isnan(allowed_late(scenario.classes)[own]):
        worst = means.argmax(axis=0)
    else:
        # Late shares often tie, at 0 or at 1, and the mean then decides.
        worst = np.where(lates == lates.max(axis=0), means, -np.inf).argmax(axis=0)
    sites = runs[0].sites
    for index, run in enumerate(runs):
        sites = sites.where(worst == index, run.sites)

    # An upper limit must hold at every moment.
    sites = replace(
        sites,
        mean_high=np.max([run.sites.mean_high for run in runs], axis=0),
        late_high=np.max([run.sites.late_high for run in runs], axis=0),
    )
    shortfall = np.max([run.shortfall for run in runs], axis=0)
    return replace(
        main,
        sites=main.sites.where(struck, sites),
        probed=main.probed & ~struck,
        shortfall=np.where(struck, shortfall, main.shortfall),
        moment=np.where(struck, np.array(moments)[worst], np.nan),
        sent=main.sent + sum(run.sent for run in runs),
    )


# Deployments, and the bound


def _settled(statistics: Statistics, bound: Bound, confidence: float) -> Statistics:
    """Apply the rule on deployments, and let the bound settle what it can of the rest."""
    scenario = bound.scenario
    classes = scenario.classes
    limit = limits(classes)
    measured = statistics.site_latency()
    sites = len(measured.traffic)

    exposed = bound.exposed
    if bound.storm is not None:
        # A storm strikes anywhere in the devices' cycle, so in one deployment the other classes
        # meet many arrangements of phases. A periodic class always meets its own.
        exposed = exposed & scenario.sending("periodic")
    asked = (measured.traffic > 0) & exposed
    by_markov = judged(classes, measured).high / limit

    def with_deployments(statistics: Statistics, asked: Flags, spent: float) -> Statistics:
        if not asked.any():
            return replace(statistics, missing=None)
        shares = missing_deployments(statistics.deployments, asked, by_markov, spent, confidence)
        # These sites stand for a whole network of such sites.
        scale = MISSING_DEPLOYMENTS / bound.tolerated
        missing = Bounded(*(np.minimum(scale * each, 1) for each in shares))
        return replace(statistics, missing=missing)

    statistics = with_deployments(statistics, asked, spent=0.0)
    unsure = site_verdicts(classes, statistics.site_latency()) == UNSURE
    high = np.full(statistics.traffic.shape, np.inf)
    for own in np.flatnonzero(unsure.any(axis=0)).tolist():
        rows = np.flatnonzero(unsure[:, own])
        high[rows, own] = bound.judged(own, rows)
    settled = high <= limit
    if not settled.any():
        return statistics

    on_average = np.isnan(allowed_late(classes))
    proved = _with_limits(statistics.sites, high, settled & on_average, settled & ~on_average)
    # By Markov's inequality, a bound that is far under the limit uses little of its risk.
    spent = float((bound.risk * np.where(settled, high, 0) / np.maximum(limit, 1e-300)).sum())
    statistics = replace(statistics, sites=proved, bounded=settled)
    return with_deployments(statistics, asked & ~settled[:sites], spent)


def _with_limits(sites: Estimates, high: Floats, means: Flags, lates: Flags) -> Estimates:
    """Put proven upper limits in the place of a run's, for these means and late shares."""
    return replace(
        sites,
        mean_high=np.where(means, np.fmax(high, sites.mean_low), sites.mean_high),
        late_high=np.where(lates, np.fmax(high, sites.late_low), sites.late_high),
    )
