"""Whole runs: a scenario's own traffic in steady state, or a trace from first packet to last."""

from collections.abc import Callable

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.state import Arrivals
from m2msched.core.simulator.tally import BATCHES, Statistics, Tally
from m2msched.core.simulator.traffic import poisson


def warm_up(packets: int) -> int:
    """The packets that are dropped before `packets` are counted: one batch."""
    return packets // BATCHES


def measure(
    scenario: Scenario,
    link_rates: Floats,
    policy: Policy,
    packets: int,
    seed: int,
    on_chunk: Callable[[int], None] = lambda counted: None,
) -> Statistics:
    """Simulate the scenario's traffic, and count `packets` packets after a warm-up.

    Memory follows the longest backlog, not `packets`. Signals are handled between chunks.
    """
    network = Network(link_rates, scenario.server_rate, policy, seed)
    tally = Tally(len(scenario.classes), warm_up(packets), packets)
    # Later arrivals can overtake the last counted packets, so they go on for up to a batch more.
    horizon = packets + 2 * warm_up(packets)
    for arrivals in poisson(scenario, seed):
        tally.add(network.feed(arrivals, drain=network.arrived >= horizon))
        on_chunk(tally.counted)
        if tally.counted == packets:
            break
    return tally.statistics()


def replay(
    scenario: Scenario, link_rates: Floats, policy: Policy, trace: Arrivals, seed: int
) -> tuple[Statistics, Floats]:
    """Count every packet of a trace, and tell when each left the server."""
    # Counting from the first packet spares the digits that a calendar's times would use up.
    start = trace.time[0]
    network = Network(link_rates, scenario.server_rate, policy, seed)
    departed = network.feed(trace._replace(time=trace.time - start), drain=True)
    tally = Tally(len(scenario.classes), 0, network.arrived)
    tally.add(departed)
    departures = np.full(network.arrived, np.nan)
    departures[departed["number"]] = start + departed["left"]
    return tally.statistics(), departures
