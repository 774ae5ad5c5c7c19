"""Whole runs: a scenario's own traffic in steady state, or a trace from first packet to last."""

from collections.abc import Callable

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.events import SAME_INSTANT
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.state import Arrivals, Marks
from m2msched.core.simulator.tally import BATCHES, Statistics, Tally
from m2msched.core.simulator.traffic import CHUNK, poisson


def _unmarked(arrivals: Arrivals) -> Marks:
    return Marks(np.zeros(len(arrivals.time), np.int64), np.zeros(len(arrivals.time)))


def warm_up(packets: int) -> int:
    """The packets that are dropped before `packets` are counted: one batch."""
    return packets // BATCHES


def measure(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    packets: int,
    seed: int,
    on_chunk: Callable[[int], None] = lambda done: None,
) -> Statistics:
    """Simulate the scenario's traffic, and count `packets` packets after a warm-up.

    Memory follows the longest backlog, not `packets`. Signals are handled between chunks.
    """
    network = Network(link_rates, scenario.server_rate, policy, seed)
    tally = Tally(len(scenario.classes), warm_up(packets), packets)
    # Later arrivals can overtake the last counted packets, so they go on for up to a batch more.
    horizon = packets + 2 * warm_up(packets)
    for arrivals in poisson(scenario, seed):
        tally.add(network.feed(arrivals, _unmarked(arrivals), drain=network.arrived >= horizon))
        # The warm-up takes time too, so progress is the share of all packets that have come.
        on_chunk(min(network.arrived * packets // (packets + warm_up(packets)), packets))
        if tally.counted == packets:
            break
    return tally.statistics()


def replay(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    trace: Arrivals,
    seed: int,
    on_chunk: Callable[[int], None] = lambda counted: None,
) -> tuple[Statistics, Floats]:
    """Count every packet of a trace, and tell when each left the server."""
    # A calendar's times would use up the digits that short services need. Small times stay as
    # they are, since a subtraction's rounding could part two events that were meant to tie.
    origin = 0.0 if 0 <= trace.time[0] < 1e6 else trace.time[0]
    time, packets = trace.time - origin, len(trace.time)
    network = Network(link_rates, scenario.server_rate, policy, seed)
    tally = Tally(len(scenario.classes), 0, packets)
    departures = np.full(packets, np.nan)
    while (start := network.arrived) < packets:
        # All packets of one instant must be in one chunk.
        last = time[min(start + CHUNK, packets) - 1] * SAME_INSTANT**2
        stop = int(np.searchsorted(time, last, "right"))
        chunk = Arrivals._make(column[start:stop] for column in (time, *trace[1:]))
        departed = network.feed(chunk, _unmarked(chunk), drain=stop == packets)
        tally.add(departed)
        departures[departed["number"]] = departed["left"] + (
            trace.time[departed["number"]] - departed["born"]
        )
        on_chunk(tally.counted)
    return tally.statistics(), departures
