"""A search for a false "met": a network on which an upper limit lies below the true late share.

Hypothesis is told how near each network comes, and climbs. The truth is the lower end of a long
run's interval. Three limits are attacked: the formulas', the bound's and that of a short run.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, example, given, seed, settings, target
from hypothesis import strategies as st

from m2msched import make_scenario
from m2msched.core.bound.network import proven
from m2msched.core.queueing.late import predicted
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.judging import judge
from m2msched.core.simulator.policies import ordered
from m2msched.core.simulator.runs import measure

WEEK = 7 * 86400
SURE = 0.9999
SHORT_RUN = 10_000
# The formulas' inversion is good to about this share.
FINEST = 1e-4


def between(low, high):
    """Numbers that are spread evenly on a logarithmic scale."""
    return st.integers(0, 60).map(lambda step: low * (high / low) ** (step / 60))


@st.composite
def networks(draw, timed):
    """Small frequent packets and large rare ones, on one to three links. Returns an order too."""
    links = draw(st.integers(1, 3))
    count = draw(st.integers(2, 3))
    size = np.array([20.0] + [20 * draw(between(1, 1000)) for _ in range(count - 1)])
    load = np.array([1.0] + [draw(between(0.003, 2)) for _ in range(count - 1)])
    timings = ["random", "periodic", "aligned"] if timed else ["random"]
    timing = [draw(st.sampled_from(timings)) for _ in range(count)]
    devices = np.array([draw(st.integers(1, 40))] + [draw(st.integers(1, 4))] * (count - 1))

    # Each class's period follows from its load. The longest lies between seconds and a week.
    every = devices * size / load
    every = every.min() * np.round(every / every.min())
    assume((devices / every).sum() * every.max() * links < 40_000)
    every *= draw(between(2, WEEK)) / every.max()
    spread = every * draw(st.sampled_from([0, 0.02, 0.5])) * np.equal(timing, "aligned")
    offered = devices / every @ size
    rate = offered / draw(between(0.1, 0.8))
    server_rate = rate * draw(between(0.2, 30))
    assume(offered * links < 0.85 * server_rate)

    # A deadline is some share of the time that the largest packet takes, beside its own.
    seconds_a_byte = 1 / rate + 1 / server_rate
    deadline = [(own + draw(between(0.2, 40)) * size.max()) * seconds_a_byte for own in size]
    storms = []
    if timed and draw(st.booleans()):
        over = deadline[0] * draw(between(0.1, 3))
        storms = [{"name": "storm", "class": "c1", "share": 1, "over": over}]
    scenario = make_scenario(
        devices=np.tile(devices, (links, 1)),
        every=every,
        timing=timing,
        spread=spread,
        size=size,
        size_cv=draw(st.sampled_from([0, 0, 0.5, 1])),
        deadline=deadline,
        on_time=0.99,
        storms=storms,
        rates=np.full(links, rate),
        server_rate=server_rate,
        preemption=draw(st.sampled_from(["never", "always"])),
    )
    return scenario, tuple(draw(st.permutations(range(count))))


def a_close_call(timed):
    """A network on which some packets are late, so that even a brief search has a limit to test."""
    scenario = make_scenario(
        devices=[[20, 2]],
        every=[1, 4],
        timing=["random", "aligned" if timed else "random"],
        spread=[0, 2 if timed else 0],
        size=[20, 80],
        size_cv=0,
        deadline=[0.16, 2],
        on_time=0.99,
        rates=[800],
        server_rate=20_000,
    )
    return scenario, (1, 0)


def upper_limits(scenario, order, storm):
    """Each method's upper limit on the late share. It is NaN where the method gives none."""
    rates = scenario.links
    policy = ordered(order, scenario)
    at_server = Share(order, 1.0, scenario.preemption != "never")
    schedules = Schedules.shared((at_server,), (Share(order, 1.0),), len(rates))
    short = judge(scenario, rates, policy, SHORT_RUN, seed=1, storm=storm, confidence=SURE)
    # With 5% allowed, the bound works its figure out over the whole range that a run can check.
    lenient = replace(
        scenario, classes=replace(scenario.classes, on_time=np.full(len(order), 0.95))
    )
    return {
        "formulas": predicted(scenario, rates, schedules).late.high,
        "bound": proven(lenient, rates, policy, storm).late.high,
        "short run": short.site_latency().late.high,
    }


def hunt(timed, examples, packets):
    nearest = {}

    @seed(22)
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.explicit, Phase.generate, Phase.target],
        suppress_health_check=list(HealthCheck),
    )
    @example(a_close_call(timed))
    @given(networks(timed))
    def attack(network):
        scenario, order = network
        storm = next(iter(scenario.storms), None)
        policy = ordered(order, scenario)
        truth = measure(
            scenario, scenario.links, policy, packets, 0, storm=storm, probe=False, confidence=SURE
        )
        late = truth.site_latency().late
        for method, high in upper_limits(scenario, order, storm).items():
            # A limit near 1 shows nothing to be met, so coming close to it is no feat.
            telling = high < 0.2
            if telling.any():
                high = np.maximum(high, FINEST)
                nearness = float(np.nan_to_num(late.value / high)[telling].max())
                nearest[method] = max(nearest.get(method, 0), nearness)
                target(nearness, label=method)
                assert not (late.low > high)[telling].any(), (method, late.low, high)

    attack()
    print(nearest)
    return nearest


@pytest.mark.parametrize("timed", [False, True])
def test_a_brief_search_finds_no_upper_limit_below_the_truth(timed):
    assert max(hunt(timed, examples=10, packets=100_000).values()) > 0.1


@pytest.mark.soak
@pytest.mark.parametrize(
    ("timed", "examples", "packets"), [(False, 110, 400_000), (True, 70, 250_000)]
)
def test_a_long_search_finds_no_upper_limit_below_the_truth(timed, examples, packets):
    assert max(hunt(timed, examples, packets).values()) > 0.5
