"""The bound for any timing: never below the truth, and not far above it where that is known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import comb
from timed_networks import timed_network

from m2msched import make_scenario
from m2msched.core.bound import network
from m2msched.core.bound.network import Bound, proven, server_seconds
from m2msched.core.simulator.policies import ordered
from m2msched.core.simulator.runs import measure


def with_deadlines(scenario, deadline, on_time):
    deadline = np.broadcast_to(deadline, len(scenario.classes)).astype(float)
    on_time = np.full(len(deadline), on_time)
    classes = replace(scenario.classes, a=8 / deadline, b=deadline / 2, on_time=on_time)
    return replace(scenario, classes=classes)


def late_bound(scenario, deadline, order=(), own=0, on_time=0.999, **more):
    """The bound at the first site. By default it is that over all deployments together."""
    scenario = with_deadlines(scenario, deadline, on_time)
    policy = ordered(order, scenario)
    return proven(scenario, scenario.links, policy, **{"tolerated": 1} | more).late.high[0, own]


def node(**keys):
    return make_scenario(**{"size": 1, "size_cv": 0, "server_rate": 1, "deadline": 1} | keys)


def n_d_d_1(others, period, wait):
    """Beneš's formula for the chance that so many periodic devices leave over `wait` of work."""
    n = np.arange(math.floor(wait) + 1, others + 1)
    part = (n - wait) / period
    terms = comb(others, n) * part**n * (1 - part) ** (others - n)
    return (terms * (period - others + wait) / (period - n + wait)).sum()


@pytest.mark.parametrize("load", [0.1, 0.5, 0.8, 0.95])
def test_it_meets_one_in_a_thousand_within_twice_the_deadline_of_mm1(load):
    scenario = node(arrivals=[load], size_cv=1)
    exact = math.log(1000) / (1 - load)
    assert late_bound(scenario, exact) >= 1e-3
    factor = brentq(lambda factor: late_bound(scenario, factor * exact) - 1e-3, 1, 5, xtol=0.01)
    print(f"M/M/1 at {load}: {factor:.2f}")
    assert factor < 2


@pytest.mark.parametrize(("devices", "period"), [(10, 50), (30, 60), (100, 125), (1000, 1100)])
def test_it_meets_one_in_a_thousand_within_1_6_times_the_deadline_of_n_d_d_1(devices, period):
    scenario = node(devices=[devices], every=period, timing="periodic")
    exact = 1 + brentq(lambda wait: n_d_d_1(devices - 1, period, wait) - 1e-3, 0.01, devices - 1.1)
    assert late_bound(scenario, exact) >= 1e-3
    factor = brentq(lambda factor: late_bound(scenario, factor * exact) - 1e-3, 1, 5, xtol=0.01)
    print(f"N·D/D/1 of {devices} in {period}: {factor:.2f}")
    assert factor < 1.6


def test_a_burst_is_on_time_as_soon_as_its_last_packet_is():
    scenario = node(devices=[50], every=1000, timing="aligned")
    assert late_bound(scenario, 49.9) == 1
    assert late_bound(scenario, 50.5) < 1e-3


def test_a_rare_large_packet_counts_for_the_time_that_it_blocks():
    # It takes 100 s once in 10^6 s, so packets wait over 20 s in 80 s of those.
    scenario = node(
        devices=[1, 1],
        every=[1000, 1e6],
        timing=["random", "periodic"],
        size=[1e-3, 100],
        preemption="never",
    )
    assert 1 < late_bound(scenario, 20, order=(0, 1), on_time=0.9999) / 8e-5 < 1.1


def test_an_urgent_packet_waits_for_a_fragment_and_not_for_a_whole_packet():
    def bound(**links):
        keys = {"size": [10, 10_000], "rates": 100, "server_rate": 1e9}
        return late_bound(node(arrivals=[[0.01, 0.005]], **keys, **links), 3, order=(0, 1))

    assert bound() > 0.45
    assert bound(mtu=100, header=10) < 1e-3
    assert bound(mtu=100, header=10, delay=2.5) > 0.3


def test_a_storm_is_placed_on_the_burst():
    storm = {"name": "s", "class": "c1", "share": 1, "over": 1}
    scenario = node(
        devices=[10, 100], every=[1e9, 1e6], timing=["random", "aligned"], storms=[storm]
    )
    [storm] = scenario.storms
    assert late_bound(scenario, 105, storm=storm) == 1
    assert late_bound(scenario, 112, storm=storm) < 1e-3


def test_all_but_one_deployment_in_twenty_are_within_it():
    sites, devices, period, deadline = 5, 12, 40.0, 4.5
    scenario = node(
        devices=np.full((sites, 1), devices),
        every=period,
        timing="periodic",
        rates=1,
        server_rate=1e9,
    )
    limit = late_bound(scenario, deadline, on_time=0.5, tolerated=0.05)

    # Each deployment repeats itself, so Lindley's recursion over two periods gives its late share.
    phases = np.sort(np.random.default_rng(0).uniform(0, period, (2000, sites, devices)))
    born = np.concatenate([phases, phases + period], axis=2)
    left = np.maximum.accumulate(born - np.arange(2 * devices), axis=2) + np.arange(2 * devices) + 1
    late = (left - born > deadline)[..., devices:].mean(axis=2)
    assert 0 < late.mean() < limit < 1
    assert (late > limit).any(axis=1).mean() < 0.05


def test_a_fast_link_cannot_hide_a_burst_from_the_server():
    scenario = node(devices=[[30], [30]], every=1000, timing="aligned", rates=1e3)
    assert late_bound(scenario, 59) == 1
    assert late_bound(scenario, 200) < 1e-3
    scenario = with_deadlines(scenario, 400, 0.99)
    policy = ordered((), scenario)
    assert 60 < server_seconds(scenario, scenario.links, policy, None, np.array([1e-3]))[0] < 200


@pytest.mark.parametrize("keys", [{"buffers": 1e9}, {"rates": 0.1}, {"server_rate": 0.1}])
def test_it_says_nothing_of_buffers_or_of_an_overload(keys):
    scenario = node(**{"arrivals": [[0.1]], "rates": 1, "feasible": False} | keys)
    assert late_bound(scenario, 1e6) == 1


def test_sites_that_share_a_bound_get_no_lower_one_than_their_own(monkeypatch):
    rng = np.random.default_rng(0)
    scenario = node(
        devices=rng.integers(5, 40, (60, 2)),
        every=100,
        timing=["random", "aligned"],
        spread=[0, 50],
        rates=rng.uniform(2, 4, 60),
        server_rate=1000,
        delay=rng.uniform(0, 0.2, 60),
        deadline=2.5,
        on_time=0.9,
    )
    policy = ordered((0, 1), scenario)
    apart = proven(scenario, scenario.links, policy).late.high
    monkeypatch.setattr(network, "_MOST_APART", 10)
    monkeypatch.setattr(network, "_BINS", 4)
    together = proven(scenario, scenario.links, policy).late.high
    telling = apart > 1e-3
    assert telling.sum() > 10 and (together < 0.1).sum() > 30
    assert (together >= 0.9 * apart)[telling].all()


def check_against_simulation(seed, packets):
    """Return how near a run comes to the bound, at deadlines where that is about a third."""
    scenario, policy = timed_network(seed)
    storm = next(iter(scenario.storms), None)
    rows = np.arange(len(scenario.traffic))
    classes = range(len(scenario.classes))

    def bounds(deadline, on_time):
        changed = with_deadlines(scenario, deadline, on_time)
        cells = np.count_nonzero(scenario.traffic) * (1 + len(scenario.storms))
        bound = Bound(changed, scenario.links, replace(policy, deadlines=deadline), storm, cells)
        return bound, np.column_stack([bound.judged(own, rows) for own in classes])

    low, high = np.full((2, len(classes)), [[1e-3], [1e3]])
    for _ in range(8):
        middle = np.sqrt(low * high)
        enough = bounds(middle, 0.9)[1].min(axis=0) < 0.3
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    bound, late = bounds(high, 0.9)
    _, mean = bounds(high * 2, np.nan)

    run = measure(bound.scenario, scenario.links, bound.policy, packets, seed, storm=storm)
    figures = run.site_latency()
    assert not (figures.late.low > late).any()
    assert not (figures.mean.low > mean).any()
    return np.nanmax(figures.mean.value / mean)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_never_below_a_simulation(seed):
    check_against_simulation(seed, 20_000)


@pytest.mark.soak
def test_it_is_never_below_a_simulation_of_many_networks():
    assert max(check_against_simulation(seed, 50_000) for seed in range(100, 150)) > 0.5
