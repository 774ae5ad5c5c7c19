from itertools import permutations

import numpy as np
import pytest
from enumeration import queue_latency, tables
from networks import contested

from m2msched.core.solvers import lattice as lat
from m2msched.core.solvers.lattice import mix_from_flow
from m2msched.core.solvers.orders import ServerQueue


def random_flow(seed, classes):
    lattice = lat.lattice_of(classes)
    gamma = np.random.default_rng(seed).dirichlet(np.ones(len(lat.all_orders(classes))))
    return lattice, gamma, lat.flow_from_paths(lattice, lat.all_paths(classes), gamma[None])


def test_gamma_is_the_product_of_alpha_along_each_order():
    lattice, _, flow = random_flow(0, 4)
    alpha = lat.alpha_from_flow(lattice, flow)
    by_edge = dict(zip(zip(lattice.subset, lattice.leader, strict=True), alpha[0], strict=True))
    expected = [
        np.prod([by_edge[sum(1 << j for j in order[place:]), i] for place, i in enumerate(order)])
        for order in permutations(range(4))
    ]
    assert lat.gamma_from_alpha(lattice, alpha)[0] == pytest.approx(expected)


@pytest.mark.parametrize("classes", [1, 2, 3, 5])
def test_alpha_keeps_the_latencies_of_any_gamma(classes):
    scenario = contested(classes, 0, classes, cv=0.0)
    lattice, gamma, flow = random_flow(classes, classes)
    again = lat.flow_from_alpha(lattice, lat.alpha_from_flow(lattice, flow))
    latency = lat.flow_latency(lattice, ServerQueue.of(scenario).queues, again, True)
    assert latency[0] == pytest.approx(gamma @ tables(scenario)[0], rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_any_mix_is_listed_as_at_most_r_plus_one_orders(seed):
    s = contested(seed, 0, 5, cv=0.0)
    lattice, gamma, flow = random_flow(seed, 5)
    table = lat.edge_latency(lattice, ServerQueue.of(s).queues, 0, True)
    mix = mix_from_flow(lattice, flow[0], table, True)
    listed = sum(p * queue_latency(s.classes, s.totals, s.server_rate, o, True) for o, p, _ in mix)
    assert len(mix) <= 6
    assert listed == pytest.approx(gamma @ tables(s)[0], rel=1e-11)
