"""Whole runs: `measure` for a scenario's own traffic, and `replay` for a trace.

`measure` estimates what the network does in the long run, or in a storm:

1. It plans a timetable from the network's time scales.
2. It feeds the traffic to a network, and tallies the departures by batch.
3. It works out whether the run was long enough, and raises the upper bounds where it was not.
   Where it has not met enough of what can cause delay, as `unseen` decides, it gives none.
4. Where a class is too rare at a site, it runs once more with probes, whose figures stand in.

`replay` needs none of that. Its figures are facts about the packets that it was given.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.bound.roles import Precedence
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.deployments import DeploymentTally
from m2msched.core.simulator.lookahead import made_ahead
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.probes import plan_probes
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.state import NONE, Arrivals, Marks, Structs
from m2msched.core.simulator.statistics import (
    RARE,
    Estimates,
    Statistics,
    batch_ratio,
    estimate,
    widening,
)
from m2msched.core.simulator.tally import LatencyTally, SeriesTally
from m2msched.core.simulator.theory import SettingTable
from m2msched.core.simulator.time_scales import RunLength, TimeScales
from m2msched.core.simulator.timetable import (
    BATCHES,
    MOST_BYTES,
    Timetable,
    fits_in_memory,
    timetable,
)
from m2msched.core.simulator.traffic import Chunk, chunk_slices, poisson, timed, warm_up
from m2msched.core.simulator.unseen import Unseen, unseen
from m2msched.core.verdict import deadlines

OnChunk: TypeAlias = Callable[[int], None]
"""Is told after each chunk how many of a run's packets are done."""

# A trace that starts later than so many seconds is taken to have a calendar's times.
_LATEST_START = 1e6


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
    moment: float | None = None,
    two_threads: bool = False,
) -> Statistics:
    """Simulate a scenario's traffic. Memory follows the longest backlog, not `packets`.

    Args:
        scenario: The network and its traffic.
        link_rates: The bytes a second of each MA's link.
        policy: How every node chooses what to serve.
        packets: How long to run. Poisson traffic counts exactly so many, and any other about.
        seed: Fixes the packets, whatever the policy, and the orders that nodes draw.
        on_chunk: Is told of progress. Signals are handled between chunks too.
        storm: A storm to repeat. Only the packets that are born while it lasts are counted.
        probe: Whether rare classes may get a second run.
        confidence: The chance that each interval holds the true value.
        moment: The seconds after the aligned classes' mark at which every storm starts. By default
            the storms are spread evenly over the period.
        two_threads: Whether a second thread makes the packets. It changes no figure.

    Raises:
        InputError: The packets of one period or storm would not fit in memory.
    """
    scales = TimeScales(scenario, link_rates, storm)
    if not fits_in_memory(scales):
        raise InputError(
            "the devices that send on a timer or in a storm are too many: their packets would take "
            f"over {MOST_BYTES / 1e9:g} GB. Simulate some of the aggregators, or use `solve`."
        )
    table = timetable(scales, packets, moment)
    is_poisson = storm is None and not scenario.timed.any()
    batches = BATCHES if is_poisson else table.batches
    expected = _expected_packets(scenario, table, storm)
    due = deadlines(scenario.classes)

    def run(chunks: Iterator[Chunk], more: _MoreTallies = _NO_MORE) -> _FinishedRun:
        if two_threads:
            chunks = made_ahead(chunks)
        network = Network.of(scenario, link_rates, policy, seed)
        tally = LatencyTally(due, nodes=len(link_rates) + 1, batches=batches)
        return _run(network, chunks, tally, more, lambda share: on_chunk(int(share * packets)))

    series = None
    if table.cycle and moment is None:
        slowest_to_clear = int(scales.clearing[:-1].argmax()) if len(link_rates) else NONE
        delays = np.append(scenario.link_delays, 0.0)
        series = SeriesTally(due, table, worst_site=slowest_to_clear, delays=delays)
    by_turn = DeploymentTally.of(scenario, table, storm, expected)
    chunks = poisson(scenario, packets, seed) if is_poisson else timed(scenario, table, seed, storm)
    main = run(chunks, _MoreTallies(series, by_turn))
    sent = main.sent

    not_met = unseen(scales, Precedence(scenario, policy), table, confidence)
    doubts = _doubts(RunLength(scales, SettingTable.of(policy)), table, not_met)
    sites = _site_estimates(main.tally, doubts, confidence)
    probed = np.zeros(doubts.shortfall.shape, bool)
    if probe and (probes := plan_probes(scales, table, expected, seed)):
        second = run(timed(scenario, table, seed, storm, probes.packets))
        sent += second.sent
        probed[: len(expected)] = probes.cells
        sites = sites.where(probed, _site_estimates(second.tally, doubts, confidence))

    # Behind MAs, the server's row is empty, as no packet enters there.
    traffic = np.pad(expected, ((0, bool(scenario.aggregators)), (0, 0)))
    by_class = main.tally.by_class
    class_shortfall, scarcity = _class_shortfall(doubts, traffic, by_class["served"].sum(axis=0))
    classes = estimate(by_class, main.tally.first, confidence, class_shortfall)
    _, deviations = batch_ratio(by_class["excess"], by_class["served"])
    return Statistics(
        classes=classes,
        sites=sites,
        traffic=traffic,
        probed=probed,
        shortfall=np.max([doubts.shortfall, not_met.shortfall, scarcity * (traffic > 0)], axis=0),
        p99=main.tally.p99(),
        deviations=deviations * widening(class_shortfall) * (classes.variance != 0),
        peak_backlog=main.peak_backlog,
        uncounted=warm_up(packets) if is_poisson else main.arrived - main.tally.counted,
        repetitions=table.repetitions,
        series=None if series is None else series.series(),
        sent=sent,
        too_few=not_met.culprit,
        deployments=None if by_turn is None else by_turn.deployments(),
    )


def replay(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    trace: Arrivals,
    seed: int,
    on_chunk: OnChunk = lambda counted: None,
) -> tuple[Statistics, Floats]:
    """Send a trace through the network, and count every packet. The rest is as for `measure`.

    Returns:
        The statistics, and when each packet left the server, on the trace's clock. That time is
        infinite for a packet that was dropped.
    """
    # A calendar's times would use up the digits that short services need. Small times stay as
    # they are, since a subtraction's rounding could part two events that were meant to tie.
    origin = 0.0 if 0 <= trace.time[0] < _LATEST_START else trace.time[0]
    time = trace.time - origin
    network = Network.of(scenario, link_rates, policy, seed)
    tally = LatencyTally(deadlines(scenario.classes), nodes=len(link_rates) + 1, batches=1)
    departures = np.full(len(time), np.nan)

    for part in chunk_slices(time):
        chunk = Arrivals(time[part], trace.kind[part], trace.entry[part], trace.size[part])
        count = len(chunk.time)
        marks = Marks(batch=np.zeros(count, np.int64), phase=np.full(count, np.nan))
        departed = network.feed(chunk, marks, drain=part.stop == len(time))
        tally.add(departed)
        number = departed["number"]
        clock_shift = trace.time[number] - departed["born"]
        departures[number] = departed["left"] + clock_shift
        on_chunk(tally.counted)

    sites = estimate(tally.by_site, tally.first).exact()
    statistics = Statistics(
        classes=estimate(tally.by_class, tally.first).exact(),
        sites=sites,
        traffic=sites.packets.astype(float),
        probed=np.zeros(sites.packets.shape, bool),
        shortfall=np.zeros(sites.packets.shape),
        p99=tally.p99(),
        deviations=np.zeros((2, len(scenario.classes))),  # An interval takes two batches.
        peak_backlog=network.peak_backlog,
        exact=True,
        sent=len(time),
    )
    return statistics, departures


class _FinishedRun(NamedTuple):
    """What is kept of a network once its packets have left."""

    tally: LatencyTally
    peak_backlog: Floats
    arrived: int
    """How many packets came until the end of the last batch, whether or not they count."""
    sent: int
    """How many came in all."""


class _MoreTallies(NamedTuple):
    """The tallies that only some runs have."""

    series: SeriesTally | None = None
    by_turn: DeploymentTally | None = None


_NO_MORE = _MoreTallies()


def _run(
    network: Network,
    chunks: Iterable[Chunk],
    tally: LatencyTally,
    more: _MoreTallies,
    on_progress: Callable[[float], None],
) -> _FinishedRun:
    """Feed chunks to a network until all the packets that count have left.

    The traffic goes on after the last batch. Were it to stop, the last packets would have nothing
    to overtake them, and would seem faster than they are.
    """

    def count(departed: Structs) -> None:
        tally.add(departed)
        for other in more:
            if other is not None:
                other.add(departed)

    marked = 0
    arrived = 0
    for arrivals, marks, progress, turn in chunks:
        if progress > 1 and tally.counted == marked and marks.batch.max() == NONE:
            break
        if more.by_turn is not None:
            more.by_turn.begin(turn, first=network.arrived)
        count(network.feed(arrivals, marks))
        network.move_origin(arrivals.time[-1])
        marked += int(np.count_nonzero(marks.batch != NONE))
        if progress <= 1:
            arrived = network.arrived
        on_progress(min(progress, 1))
    count(network.drain())
    return _FinishedRun(tally, network.peak_backlog, arrived, sent=network.arrived)


def _expected_packets(scenario: Scenario, table: Timetable, storm: Storm | None) -> Floats:
    """How many counted packets each site and class sends in a run, on average."""
    if storm is None:
        return scenario.traffic * table.seconds
    in_one_storm = scenario.traffic * storm.over
    in_one_storm[:, storm.class_index] += storm_packets(scenario, storm)
    return in_one_storm * (table.repetitions or 0)


class _RunDoubts(NamedTuple):
    """How far a run may be from showing the truth, for each site and class."""

    shortfall: Floats
    """How many times longer the run should have been."""
    packets_needed: Floats
    """How many packets a mean needs."""
    unseen_share: Floats
    """The share of bursts or storms of a sort that the run may not have met."""
    not_met: Unseen


def _doubts(needs: RunLength, table: Timetable, not_met: Unseen) -> _RunDoubts:
    """Compare what a run needs with what its timetable gives it."""
    shortfall = needs.seconds() / table.seconds
    unseen_share = np.zeros(1)
    if repetitions := table.repetitions:
        blind_spots = [needs.untried_orders(repetitions)]
        if table.jitter:
            blind_spots.append(needs.unmet_bursts(repetitions))
        for blind_spot in blind_spots:
            unseen_share = unseen_share + blind_spot.share
            shortfall = np.maximum(shortfall, blind_spot.shortfall)
    return _RunDoubts(shortfall, needs.packets(), unseen_share, not_met)


def _site_estimates(tally: LatencyTally, doubts: _RunDoubts, confidence: float) -> Estimates:
    """Estimate each site's figures. In what the run has not seen, every packet may be late."""
    sites = estimate(
        tally.by_site,
        tally.first,
        confidence,
        shortfall=doubts.shortfall,
        needed=doubts.packets_needed,
    )
    late_high = np.maximum(sites.late_high, sites.late + doubts.not_met.late) + doubts.unseen_share
    return replace(
        sites,
        mean_high=np.where(doubts.not_met.blind, np.nan, sites.mean_high),
        late_high=np.where(doubts.not_met.blind, np.nan, np.minimum(late_high, 1)),
    )


def _class_shortfall(doubts: _RunDoubts, traffic: Floats, served: Floats) -> tuple[Floats, Floats]:
    """Tell how many times longer a run should be for each class, with its sites weighed by traffic.

    Returns:
        That factor, and the one that the count of the class's packets would ask for by itself.
        The second is 0 for a class with under RARE packets, which is flagged as rare instead.
    """
    site_shares = traffic / np.maximum(traffic.sum(axis=0), 1e-300)
    needed = (site_shares * doubts.packets_needed).sum(axis=0)
    scarcity = np.where(served < RARE, 0, needed / np.maximum(served, 1))
    too_brief = (site_shares * doubts.shortfall).sum(axis=0)
    return np.maximum(too_brief, scarcity), scarcity
