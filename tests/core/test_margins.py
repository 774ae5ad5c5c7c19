"""The formulas' upper limits, at the edges of the region in which `margins_hold` trusts them."""

import numpy as np
import pytest

from m2msched import make_scenario
from m2msched.core.queueing import assumptions
from m2msched.core.queueing import late as late_shares
from m2msched.core.queueing.assumptions import BRIEF, MOST_SIZE_RATIO, SLOW_LINK, margins_hold
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import ordered
from m2msched.core.simulator.runs import measure

FINEST = 1e-4
"""The formulas' inversion is good to about this share."""
JUST = 0.999


def at_an_edge(edge, rng, most_ratio=MOST_SIZE_RATIO):
    """Small packets and large ones, on a network that is trusted for one reason alone."""

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    ratio = JUST * most_ratio if edge == "sizes" else between(100, 1000)
    size = np.array([20, 20 * ratio])
    cv = rng.choice([0, 1])
    load = rng.uniform(0.2, 0.9)
    if edge == "slow links":
        speed = JUST * SLOW_LINK
        links = max(int(rng.uniform(0.2, 0.9) / (speed * load)), 1)
    else:
        links = rng.integers(1, 4)
        speed = rng.uniform(0.2, 0.9) / (links * load)

    server_rate = 1e4
    rate = speed * server_rate
    small_share = rng.uniform(0.2, 0.95)
    arrivals = load * rate * np.array([small_share, 1 - small_share]) / size
    largest = size[1] * (1 + cv**2)
    if edge == "brief":
        spare = server_rate - links * load * rate
        deadline = np.full(2, largest / (JUST * BRIEF * spare))
    else:
        a_large_packet = largest / rate + largest / server_rate
        deadline = a_large_packet * np.array([between(0.5, 10), between(2, 20)])
    scenario = make_scenario(
        np.tile(arrivals, (links, 1)),
        size=size,
        size_cv=cv,
        deadline=deadline,
        on_time=0.99,
        rates=np.full(links, rate),
        server_rate=server_rate,
        preemption=str(rng.choice(["never", "always"])),
    )
    return scenario, tuple(rng.permutation(2).tolist())


def nearness(scenario, order, packets):
    """The least that the late share is shown to be, over its upper limit, where that could pass."""
    rates = scenario.links
    at_server = Share(order, 1.0, scenario.preemption != "never")
    schedules = Schedules.shared((at_server,), (Share(order, 1.0),), len(rates))
    high = late_shares.predicted(scenario, rates, schedules).late.high
    telling = high < 0.2
    if not telling.any():
        return 0.0
    run = measure(
        scenario, rates, ordered(order, scenario), packets, 0, probe=False, confidence=0.9999
    )
    low = np.nan_to_num(run.site_latency().late.low)
    return float((low / np.maximum(high, FINEST))[telling].max())


@pytest.mark.parametrize("edge", ["sizes", "slow links", "brief"])
@pytest.mark.parametrize(
    ("networks", "packets"), [(3, 300_000), pytest.param(50, 1_500_000, marks=pytest.mark.soak)]
)
def test_no_upper_limit_is_below_the_truth(edge, networks, packets):
    for seed in range(networks):
        scenario, order = at_an_edge(edge, np.random.default_rng(seed))
        assert margins_hold(scenario, scenario.links).all()
        assert nearness(scenario, order, packets) <= 1, seed


def test_further_out_the_limit_would_be_below_the_truth(monkeypatch):
    scenario, order = at_an_edge("sizes", np.random.default_rng(44), most_ratio=20)
    assert nearness(scenario, order, 1_500_000) == 0
    monkeypatch.setattr(assumptions, "MOST_SIZE_RATIO", 20)
    assert nearness(scenario, order, 3_000_000) > 1
