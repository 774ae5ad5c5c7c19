"""Whole runs: a scenario's own traffic in steady state or in a storm, or a trace."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.probes import plan_probes
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.state import NONE, Arrivals, Marks, Structs
from m2msched.core.simulator.statistics import (
    RARE,
    Estimates,
    Statistics,
    estimate,
    ratio,
    widening,
)
from m2msched.core.simulator.tally import LatencyTally, SeriesTally
from m2msched.core.simulator.theory import SettingTable
from m2msched.core.simulator.time_scales import RunLength, TimeScales, buffers
from m2msched.core.simulator.timetable import BATCHES, timetable
from m2msched.core.simulator.traffic import Chunk, instants, poisson, timed, warm_up
from m2msched.core.verdict import deadlines

OnChunk: TypeAlias = Callable[[int], None]


def _run(
    network: Network,
    chunks: Iterable[Chunk],
    tally: LatencyTally,
    series: SeriesTally | None,
    on_progress: Callable[[float], None],
) -> int:
    """Feed chunks until all marked packets have left. Returns how many came by the last of them."""
    marked = arrived = 0

    def count(departed: Structs) -> None:
        tally.add(departed)
        if series:
            series.add(departed)

    for arrivals, marks, progress in chunks:
        if progress > 1 and tally.counted == marked and marks.batch.max() == NONE:
            break
        count(network.feed(arrivals, marks))
        network.move_origin(arrivals.time[-1])
        marked += int(np.count_nonzero(marks.batch != NONE))
        arrived = network.arrived if progress <= 1 else arrived
        on_progress(min(progress, 1))
    no_times, no_indices = np.empty(0), np.empty(0, np.int64)
    nothing = Arrivals(no_times, no_indices, no_indices, no_times)
    count(network.feed(nothing, Marks(no_indices, no_times), drain=True))
    return arrived


def _by_node(scenario: Scenario, values: Floats) -> Floats:
    """Rows of `scenario.traffic`, with one added for a server at which no packet enters."""
    return np.pad(values, ((0, bool(scenario.aggregators)), (0, 0)))


def measure(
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
    spaced_for: Floats | None = None,
) -> Statistics:
    """Simulate the scenario's traffic for about `packets` packets; exactly, if it is Poisson.

    With a `storm`, only the packets that are born while it lasts are counted. With `probe`, rare
    classes get a second run. The time between storms follows from the link rates `spaced_for`:
    give the slowest of a search, and all its runs see the same packets.

    Memory follows the longest backlog, not `packets`. Signals are handled between chunks.
    """
    scales, due = TimeScales(scenario, link_rates, storm), deadlines(scenario.classes)
    layout = scales if spaced_for is None else TimeScales(scenario, spaced_for, storm)
    table = timetable(layout, packets)
    plain = storm is None and not scenario.classes.timed.any()
    batches, nodes = BATCHES if plain else table.batches, len(link_rates) + 1

    def run(
        chunks: Iterable[Chunk], series: SeriesTally | None
    ) -> tuple[LatencyTally, Network, int]:
        network = Network(link_rates, scenario.server_rate, policy, seed, buffers(scenario))
        tally = LatencyTally(due, nodes, batches)
        arrived = _run(network, chunks, tally, series, lambda done: on_chunk(int(done * packets)))
        return tally, network, arrived

    series = SeriesTally(due, table, int(scales.clearing[:-1].argmax()) if nodes > 1 else NONE)
    chunks = poisson(scenario, packets, seed) if plain else timed(scenario, table, seed, storm)
    tally, network, arrived = run(chunks, series if table.cycle else None)

    expected = scenario.traffic * table.seconds
    if storm is not None:
        expected = scenario.traffic * storm.over
        expected[:, storm.class_index] += storm_packets(scenario, storm)
        expected *= table.repetitions or 0
    length = RunLength(scales, SettingTable.of(policy))
    shortfall, needed, untried = length.seconds() / table.seconds, length.packets(), np.zeros(1)
    if table.repetitions:
        for unseen, lacking in (f(table.repetitions) for f in (length.untried, length.unmet)):
            untried, shortfall = untried + unseen, np.maximum(shortfall, lacking)

    def by_site(counted: LatencyTally) -> Estimates:
        sites = estimate(counted.by_site, counted.first, confidence, shortfall, needed)
        return replace(sites, late_high=np.minimum(sites.late_high + untried, 1))

    sites, probed = by_site(tally), np.zeros(shortfall.shape, bool)
    if probe and (probes := plan_probes(scales, table, expected, seed)):
        second, _, _ = run(timed(scenario, table, seed, storm, probes.packets), None)
        probed[: len(expected)] = probes.cells
        sites = sites.where(probed, by_site(second))

    traffic, served = _by_node(scenario, expected), tally.by_class["served"]
    shares, count = traffic / np.maximum(traffic.sum(axis=0), 1e-300), served.sum(axis=0)
    scarcity = np.where(count < RARE, 0, (shares * needed).sum(axis=0) / np.maximum(count, 1))
    overall = np.maximum((shares * shortfall).sum(axis=0), scarcity)
    classes = estimate(tally.by_class, tally.first, confidence, overall)
    _, deviations = ratio(tally.by_class["excess"], served)
    return Statistics(
        classes=classes,
        sites=sites,
        traffic=traffic,
        probed=probed,
        shortfall=np.maximum(shortfall, scarcity * (traffic > 0)),
        p99=tally.p99(),
        deviations=deviations * widening(overall) * (classes.variance != 0),
        peak_backlog=network.peak_backlog,
        uncounted=warm_up(packets) if plain else arrived - tally.counted,
        repetitions=table.repetitions,
        series=series.series() if table.cycle else None,
    )


def replay(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    trace: Arrivals,
    seed: int,
    on_chunk: OnChunk = lambda counted: None,
) -> tuple[Statistics, Floats]:
    """Count every packet of a trace, and tell when each left the server: never, if dropped."""
    # A calendar's times would use up the digits that short services need. Small times stay as
    # they are, since a subtraction's rounding could part two events that were meant to tie.
    time = trace.time - (0.0 if 0 <= trace.time[0] < 1e6 else trace.time[0])
    network = Network(link_rates, scenario.server_rate, policy, seed, buffers(scenario))
    tally = LatencyTally(deadlines(scenario.classes), len(link_rates) + 1, 1)
    departures = np.full(len(time), np.nan)
    for part in instants(time):
        chunk = Arrivals._make(column[part] for column in (time, *trace[1:]))
        marks = Marks(np.zeros(len(chunk.time), np.int64), np.full(len(chunk.time), np.nan))
        departed = network.feed(chunk, marks, drain=part.stop == len(time))
        tally.add(departed)
        number = departed["number"]
        departures[number] = departed["left"] + (trace.time[number] - departed["born"])
        on_chunk(tally.counted)
    sites = estimate(tally.by_site, tally.first).exact()
    statistics = Statistics(
        classes=estimate(tally.by_class, tally.first).exact(),
        sites=sites,
        traffic=sites.packets.astype(float),
        probed=np.zeros(sites.packets.shape, bool),
        shortfall=np.zeros(sites.packets.shape),
        p99=tally.p99(),
        deviations=np.zeros((2, len(scenario.classes))),
        peak_backlog=network.peak_backlog,
        exact=True,
    )
    return statistics, departures
