import numpy as np
import pytest
from enumeration import queue_latency
from networks import contested

from m2msched.core.queueing.latency import aggregator_latency, server_latency
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import Classes
from m2msched.core.utility import Utility


def classes(size, cv):
    ones = np.ones(len(size))
    return Classes(tuple("abcd"[: len(size)]), np.array(size), cv * ones, ones, ones, ones)


@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize(("cv", "expected"), [(1, 1 / (2 - 1.5)), (0, 0.5 + 0.75 / (2 * 2 * 0.25))])
def test_one_class_is_an_mm1_or_md1_queue(preemptive, cv, expected):
    latency = server_latency(classes([5.0], cv), np.array([1.5]), 10.0, (0,), preemptive)
    assert latency == pytest.approx([expected])


def test_two_preemptive_classes_with_equal_sizes_share_an_mm1_queue():
    high, low = server_latency(classes([1.0, 1.0], 1), np.array([0.3, 0.5]), 1.0, (0, 1), True)
    assert high == pytest.approx(1 / (1 - 0.3))
    assert (0.3 * high + 0.5 * low) / 0.8 == pytest.approx(1 / (1 - 0.8))


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_waiting_obeys_kleinrocks_conservation_law(order):
    table, arrivals = classes([1.0, 2.0, 3.0], 0.5), np.array([[0.2, 0.1, 0.1]])
    waiting = aggregator_latency(table, arrivals, np.ones(1), order)[0] - table.size
    residual = (arrivals[0] * table.size**2 * 1.25 / 2).sum()
    assert (arrivals[0] * table.size) @ waiting == pytest.approx(0.7 * residual / 0.3)


@pytest.mark.parametrize("preemptive", [True, False])
def test_the_kernel_matches_the_formula_in_loads(preemptive):
    s = contested(1, 0, 4, cv=[0, 1, 0.5, 2])
    arguments = s.classes, s.totals, s.server_rate, (2, 0, 3, 1), preemptive
    assert server_latency(*arguments) == pytest.approx(queue_latency(*arguments), rel=1e-12)


def test_utility_is_the_papers_sigmoid_and_price_is_its_slope():
    a, b, beta, latency = np.array([0.7]), np.array([1.0]), np.array([0.8]), np.array([1.9])
    c, d = (1 + np.exp(a * b)) / np.exp(a * b), 1 / (1 + np.exp(a * b))
    paper = 1 - c * (1 / (1 + np.exp(-a * (latency - b))) - d)
    utility = Utility(a, b, beta)
    assert np.exp(utility.log_value(latency)) == pytest.approx(paper**beta)
    slope = (utility.log_value(latency - 1e-6) - utility.log_value(latency + 1e-6)) / 2e-6
    assert utility.price(latency) == pytest.approx([slope])


def test_relative_prices_survive_where_prices_underflow():
    utility = Utility(np.ones(2), np.array([2000.0, 2001.0]), np.ones(2))
    assert not utility.price(np.zeros(2)).any()
    assert utility.relative_price(np.zeros(2)) == pytest.approx([1, np.exp(-1)])


def test_a_load_of_exactly_one_needs_one_more_subcarrier():
    offered, rates = np.array([0.0, 29.0, 30.0, 0.3]), np.array([10.0, 10.0, 10.0, 0.1])
    assert fewest_subcarriers(offered, rates).tolist() == [1, 3, 4, 4]
