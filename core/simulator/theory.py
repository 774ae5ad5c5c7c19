"""What queueing theory expects of a run: the baselines' means, and how long queues remember."""

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.simulator.policies import Policy, Setting
from m2msched.core.simulator.schedulers import RANKED
from m2msched.core.simulator.tally import BATCHES

_RELAXATIONS_A_BATCH = 10


def _ranked(classes: Classes, arrivals: Floats, rates: Floats, setting: Setting) -> Floats:
    """The formulas of `core.latency`, for ranks that classes may share. One node a row."""
    ranks, rate = setting.weights, rates[:, np.newaxis]
    ahead, ahead_or_level = ranks[:, np.newaxis] < ranks, ranks[:, np.newaxis] <= ranks
    load, residual = arrivals * classes.size, arrivals * classes.half_square
    free = rate - load @ ahead
    waited_out = ahead_or_level if setting.preemptive else np.ones_like(ahead)
    waiting = residual @ waited_out / (free * (rate - load @ ahead_or_level))
    return np.asarray(classes.size / (free if setting.preemptive else rate) + waiting)


def baseline_latency(scenario: Scenario, link_rates: Floats, policy: Policy) -> Floats | None:
    """The model's means under `fcfs` or `priority:NAME`. Other baselines have no formula."""
    if policy.scheduler != RANKED:
        return None
    classes, totals = scenario.classes, scenario.totals
    server_rate = np.array([scenario.server_rate])
    at_server = _ranked(classes, totals[np.newaxis], server_rate, policy.server[0])[0]
    at_links = _ranked(classes, scenario.arrivals, link_rates, policy.mixes[0][0])
    shares = scenario.arrivals / np.where(totals > 0, totals, 1.0)
    return np.asarray(at_server + (shares * at_links).sum(axis=0))


def packets_to_settle(scenario: Scenario, link_rates: Floats) -> int:
    """The packets at which the warm-up, and each batch, far outlast every node's memory.

    A queue forgets its past in about λ·E[x²]/(1 − ρ)² seconds, its relaxation time.
    """
    arrivals = np.vstack([scenario.arrivals, scenario.totals])
    spare = np.append(link_rates, scenario.server_rate) - scenario.classes.offered(arrivals)
    relaxation = arrivals @ (2 * scenario.classes.half_square) / spare**2
    return int(relaxation.max() * scenario.totals.sum() * _RELAXATIONS_A_BATCH * BATCHES)
