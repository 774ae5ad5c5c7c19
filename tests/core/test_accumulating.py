"""Accumulating priority keeps a mix's means: by Kleinrock's formula, and on packets."""

from dataclasses import replace

import numpy as np
import pytest
from enumeration import queue_latency
from networks import contested

import m2msched
from m2msched.core.queueing.latency import end_to_end
from m2msched.core.schedule import Share
from m2msched.core.simulator.accumulating_rates import fit_rates
from m2msched.core.simulator.policies import accumulating, scheduled
from m2msched.core.simulator.runs import measure


def kleinrock(loads, tiers, rates, residual):
    """The mean waits, solved forwards. A lower tier's rate is nothing beside a higher one's."""
    waits, done = np.zeros(len(loads)), []
    for i in np.lexsort((rates, -tiers)):
        ratio = np.where(tiers == tiers[i], np.minimum(rates / rates[i], rates[i] / rates), 0)
        passed = sum(loads[j] * waits[j] * (1 - ratio[j]) for j in done)
        done.append(i)
        passing = sum(loads[j] * (1 - ratio[j]) for j in range(len(loads)) if j not in done)
        waits[i] = (residual / (1 - loads.sum()) - passed) / (1 - passing)
    return waits


@pytest.mark.parametrize("count", [1, 2, 3, 5, 16])
def test_the_rates_have_the_means_of_any_mix(count):
    rng = np.random.default_rng(count)
    classes = m2msched.make_scenario(np.ones(count), size=1, deadline=1, server_rate=99).classes
    for _ in range(40):
        # Loads from idle to nearly full, with classes that are rare or absent, and slight shares.
        loads = rng.dirichlet(np.full(count, rng.choice([0.1, 1])), 3) * rng.choice(
            [0.01, 0.7, 0.999]
        )
        loads[1, rng.integers(count)] *= count == 1
        base, shares = rng.permutation(count), rng.dirichlet(np.full(rng.integers(1, 5), 0.3))
        cut = rng.integers(count)
        mix = [
            Share((*rng.permutation(base[:cut]), *rng.permutation(base[cut:])), share)
            for share in shares
        ]
        for load, tiers, rates in zip(loads, *fit_rates(loads, mix), strict=True):
            wanted = sum(s * queue_latency(classes, load, 1, o, False) for o, s, _ in mix) - 1
            waits = kleinrock(load, tiers, rates, load @ classes.half_square)
            assert waits == pytest.approx(wanted, rel=1e-5, abs=1e-12)
            assert (rates >= 1).all()


def test_a_class_that_is_always_ahead_gets_a_tier_of_its_own():
    mix = Share((2, 0, 1, 3), 0.5), Share((2, 1, 0, 3), 0.5)
    [tiers], [rates] = fit_rates(np.array([[0.2, 0.2, 0.1, 0.3]]), mix)
    assert tiers.tolist() == [1, 1, 0, 2]
    assert rates[0] == pytest.approx(rates[1])


def both(scenario, packets, seed):
    links, schedules = scenario.links, m2msched.solve(scenario).plan.schedules
    policies = scheduled(schedules), accumulating(scenario, links, schedules)
    mixed, fitted = (measure(scenario, links, policy, packets, seed) for policy in policies)
    return end_to_end(scenario, links, schedules), mixed, fitted


def test_a_preempting_server_keeps_its_mix():
    _, mixed, fitted = both(contested(0, 0), 20_000, 0)
    assert fitted.classes.mean.tolist() == mixed.classes.mean.tolist()


@pytest.mark.parametrize(
    ("networks", "packets"), [(4, 300_000), pytest.param(20, 2_000_000, marks=pytest.mark.soak)]
)
def test_on_contested_networks_the_means_stay_and_the_tails_shrink(networks, packets):
    ratios, errors = [], []
    for seed in range(networks):
        scenario = contested(seed, 0, 4, preemption="never")
        if seed % 2:
            scenario = replace(m2msched.generate(4, seed=seed), preemption="never")
        model, mixed, fitted = both(scenario, packets, seed)
        # The model is exact at one node. Behind links it is not, and the mix's own run stands in.
        wanted, spread = (mixed.classes.mean, mixed.ci95) if seed % 2 else (model, 0)
        errors += list(abs(fitted.classes.mean - wanted) / np.hypot(fitted.ci95, spread))
        ratios += list(fitted.p99 / mixed.p99)
    print(f"p99: median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")
    assert np.mean(np.array(errors) <= 1) >= 0.85
    assert max(errors) < 2
    assert np.median(ratios) <= 0.75
