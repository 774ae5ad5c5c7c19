"""The paper's general claims, on random networks whose deadlines are near their latencies.

In its own scenarios one priority order wins nearly everywhere, which asks little of a method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.scenarios.generator import generate
from m2msched.solving.centralized import solve
from m2msched.solving.distributed import run

NETWORKS = 20
AGGREGATORS = 10
ROUNDS = 30


class Beyond(NamedTuple):
    """What each of the paper's methods loses in log V, on each network."""

    io: Floats
    preemptive: Floats
    """Against a server that may also use orders that do not preempt."""
    simultaneous: Floats
    """After ROUNDS rounds at most."""
    greedy: Floats


def _server_alone(seed: int) -> Scenario:
    """The AS's own problem in a random network, in which its MA has used up a part of each b."""
    network = generate(1, seed=seed, packet_sizes="constant")
    (mix,) = solve(network).plan.schedules.mixes
    used = Queues.aggregators(network, network.links).mixed(mix)[0]
    return replace(
        network,
        classes=replace(network.classes, b=np.maximum(network.classes.b - used, 0)),
        aggregators=(),
        arrivals=network.arrivals[:0],
        rates=network.links[:0],
        server_arrivals=network.totals,
    )


def _losses(seed: int) -> tuple[float, ...]:
    alone = _server_alone(seed)
    fixed, shared = (
        generate(AGGREGATORS, seed=seed, spare=spare) for spare in (None, 2 * AGGREGATORS)
    )
    rounds = run(fixed, update="simultaneous", max_rounds=ROUNDS, backend="local")
    pairs = (
        (solve(alone), solve(alone, method="io")),
        (solve(replace(alone, preemption="either")), solve(alone)),
        (solve(fixed), rounds),
        (solve(shared), solve(shared, allocation="greedy")),
    )
    return tuple(best.log_utility - own.log_utility for best, own in pairs)


def beyond_the_paper(seed: int) -> Beyond:
    return Beyond(*np.array([_losses(seed * NETWORKS + k) for k in range(NETWORKS)]).T)
