"""Small random networks of every timing, with a policy each, for testing upper limits."""

from dataclasses import replace

import numpy as np

from m2msched import make_scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator import policies


def timed_network(seed):
    """Up to three links, at times with headers, fragments, delays and a storm."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 4)
    links = rng.integers(0, 4)
    size = np.round(50 * 10 ** rng.uniform(0, 1.5, count))
    timing = rng.choice(["random", "periodic", "aligned"], count).tolist()
    every = rng.choice([2.0, 4.0, 12.0], count)
    devices = rng.integers(1, 25, (max(links, 1), count))
    spread = every * rng.choice([0, 0.05, 0.5, 1], count) * np.equal(timing, "aligned")
    storms = []
    if rng.random() < 0.35:
        shape = rng.choice(["beta", "uniform"]).item()
        storms = [{"name": "s", "class": "c0", "share": 0.9, "over": 0.5, "shape": shape}]
    framing = {}
    if links and rng.random() < 0.5:
        framing = {"header": 20, "mtu": 200, "delay": rng.uniform(0, 0.02, links)}
    scenario = make_scenario(
        devices=devices if links else devices[0],
        every=every,
        timing=timing,
        spread=spread,
        size=size,
        size_cv=rng.choice([0, 0, 0.3, 1, 1.5], count),
        deadline=1.0,
        on_time=0.9,
        storms=storms,
        classes=[f"c{index}" for index in range(count)],
        rates=np.full(links, 1e9) if links else None,
        server_rate=1e9,
        preemption=rng.choice(["always", "never"]).item(),
        **framing,
    )
    whole = scenario.classes.offered(scenario.totals)
    scenario = replace(
        scenario,
        rates=scenario.offered / rng.uniform(0.05, 0.8, links),
        server_rate=whole / rng.choice([0.01, 0.1, 0.4, 0.7]),
    )
    return scenario, _policy(scenario, rng)


def _policy(scenario, rng):
    count = len(scenario.classes)
    name = rng.choice(["order", "order", "mix", "accumulating", "fcfs", "edf", "drr"]).item()
    if name == "order":
        return policies.ordered(rng.permutation(count).tolist(), scenario)
    if name not in ("mix", "accumulating"):
        return policies.baseline(name, scenario)

    def mix(preemptive):
        orders = [tuple(rng.permutation(count).tolist()) for _ in range(2)]
        return Share(orders[0], 0.7, preemptive), Share(orders[1], 0.3, preemptive)

    links = [mix(False) for _ in scenario.aggregators]
    schedules = Schedules.of(mix(scenario.preemption != "never"), links)
    if name == "mix":
        return policies.scheduled(schedules)
    return policies.accumulating(scenario, scenario.links, schedules)
