"""Runs prove their optimum where the AS adds next to nothing to the latency, as in a large network.

Its schedule then hardly changes log V. But left rough, it tilts the prices that the proof rests on.
"""

import numpy as np
import pytest
from enumeration import certified_range
from networks import run_locally

import m2msched


def uneven(seed, aggregators, speed=1.0):
    """Links of unlike traffic and loads, with deadlines near their latencies, and a fast AS."""
    random = np.random.default_rng(seed)
    classes = 2 + seed % 4
    arrivals = random.lognormal(0, 1, (aggregators, classes))
    size = random.uniform(50, 200, classes)
    offered = arrivals @ size
    rates = offered / random.uniform(0.5, 0.9, aggregators)
    typical = np.average(size.mean() / (rates - offered), weights=arrivals.sum(axis=1))
    b = typical * random.uniform(0.7, 1.2, classes)
    return m2msched.make_scenario(
        arrivals,
        size=size,
        size_cv=[1.0, 0.0][seed % 5 == 0],
        a=random.uniform(4, 12, classes) / b,
        b=b,
        rates=rates,
        server_rate=speed * offered.sum() / random.uniform(0.3, 0.9),
        preemption=["always", "never", "either"][seed % 3],
    )


@pytest.mark.parametrize("fan_in", [None, 100])
def test_two_hundred_thousand_mas_converge_in_three_rounds(fan_in):
    random = np.random.default_rng(0)
    arrivals = random.uniform(1, 8, (200_000, 3))
    size = np.array([60, 100, 140])
    offered = arrivals @ size
    network = m2msched.make_scenario(
        arrivals,
        size=size,
        a=[25, 30, 20],
        b=[0.3, 0.25, 0.35],
        rates=offered / random.uniform(0.6, 0.9, 200_000),
        server_rate=offered.sum() / 0.4,
    )
    result = run_locally(network, exchange="price", fan_in=fan_in, max_rounds=10)
    assert (result.converged, result.rounds) == (True, 3)
    assert result.log_utility == pytest.approx(-1.4829643818, abs=1e-10)


@pytest.mark.parametrize("speed", [1e2, 1e4, 1e6, 1e8])
def test_the_proof_holds_up_by_enumeration_however_fast_the_server(speed):
    for seed in range(12):
        result = run_locally(uneven(seed, 5, speed), exchange="price", max_rounds=30)
        value, ceiling = certified_range(result)
        assert result.converged, seed
        assert ceiling - value <= 1e-9, seed


@pytest.mark.soak
@pytest.mark.parametrize("fan_in", [None, 100])
@pytest.mark.parametrize("seed", range(20))
def test_large_uneven_networks_converge_on_the_optimum(seed, fan_in):
    network = uneven(seed, 100_000)
    result = run_locally(network, exchange="price", fan_in=fan_in, max_rounds=30)
    assert result.converged
    assert result.log_utility == pytest.approx(m2msched.solve(network).log_utility, abs=1e-9)
