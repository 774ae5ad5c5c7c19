"""The paper's centralized method where arrivals at the AS are not Poisson, as with constant sizes.

No formula gives a G/D/1 queue's latencies, so each priority order of the AS is simulated, all on
the same packets, and SSO mixes what was measured. The MAs' arrivals are Poisson, so their formula
stands. What they send on depends a little on their own schedules: they run the model's optimum.
"""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.queueing.latency import Queues, end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.solvers import exact, sso
from m2msched.core.solvers.frank_wolfe import Vertex
from m2msched.core.solvers.orders import ServerQueue
from m2msched.text.formatting import some_names
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.progress import OnProgress

PACKETS = 200_000
"""How many packets each order is measured on, unless the user says otherwise."""

_MOST_CLASSES = 6
"""They have 720 orders."""


def check_measurable(scenario: Scenario, where: str) -> None:
    """Refuse a scenario with too many orders to simulate."""
    classes = len(scenario.classes)
    if classes > _MOST_CLASSES:
        raise InputError(
            f"{where}: {classes} classes, but --method simulated holds at most {_MOST_CLASSES}. It "
            f"would simulate {math.factorial(classes):,} orders. Use --method exact."
        )


def measured_schedules(
    scenario: Scenario, link_rates: Floats, packets: int, seed: int, progress: OnProgress
) -> tuple[Schedules, Floats]:
    """Return the best schedules, and each class's latency with the AS's part as measured."""
    # Here, so that no other method waits for the simulator and SciPy to load.
    from m2msched.core.simulator.policies import scheduled
    from m2msched.core.simulator.runs import measure
    from m2msched.core.simulator.statistics import RARE

    server = ServerQueue.of(scenario)
    queues = Queues.aggregators(scenario, link_rates)
    modelled = exact.joint_schedules(server, queues)

    # The method is the paper's, and so is its traffic: no timers, and no packet is dropped.
    classes = replace(scenario.classes, timing=None)
    poisson = replace(scenario, classes=classes, buffers=None, server_buffer=None)

    orders = list(permutations(range(len(scenario.classes))))
    rules = [(order, preemptive) for preemptive in server.disciplines for order in orders]
    measured = {}
    for done, (order, preemptive) in enumerate(rules):
        progress("Simulating each order at the server", done, len(rules))
        alone = (Share(order, 1.0, preemptive),)
        policy = scheduled(replace(modelled, server=alone))
        seen = measure(poisson, link_rates, policy, packets, seed, probe=False)
        by_formula = server.latency(alone)
        measured[order, preemptive] = np.where(seen.rare, by_formula, seen.classes.at_server)

    # All orders had the same packets, so the same classes were rare in each.
    rare = np.flatnonzero(seen.rare & (scenario.totals > 0))
    if len(rare):
        names = [quoted(scenario.classes.names[index]) for index in rare]
        note(
            f"Fewer than {RARE} packets of {some_names(names)} came, so the formula stands in for "
            "their latency at the server. Raise --packets to measure it."
        )

    vertices = [Vertex(rule, latency) for rule, latency in measured.items()]
    schedules = sso.joint_schedules(server, queues, vertices)
    at_server = sum(
        share * measured[order, preemptive] for order, share, preemptive in schedules.server
    )
    at_aggregators = end_to_end(scenario, link_rates, replace(schedules, server=()))
    return schedules, np.asarray(at_server + at_aggregators)
