from dataclasses import replace

import numpy as np
import pytest
from enumeration import certified_range, cvxpy_optimum, listed_latency, log_value
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import VALUES, contested, reference, with_classes

import m2msched
from m2msched.core.queueing.latency import Queues
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import worth
from m2msched.core.utility import Utility

METHODS = ["exact", "sso", "io"]

small_networks = st.builds(
    contested,
    st.integers(0, 2**32),
    st.integers(0, 4),
    st.integers(1, 5),
    cv=st.sampled_from([0.0, 0.5, 1.0, 2.0]),
    preemption=st.sampled_from(["always", "never", "either"]),
    steep=st.sampled_from([0.01, 2, 8, 100, 3000]),
)


def assert_known(result, known):
    assert result.log_utility == pytest.approx(known["log_utility"], abs=1e-8)
    assert list(result.latency.values()) == pytest.approx(known["latency"], rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_single_server_has_the_known_optimum_at_every_rate(method):
    scenario = m2msched.load_scenario("single-server")
    for rate, known in VALUES["single-server, constant sizes, by the rate of class 1"].items():
        arrivals = np.array([float(rate), *scenario.totals[1:]])
        result = m2msched.solve(replace(scenario, server_arrivals=arrivals), method=method)
        assert_known(result, known)


@pytest.mark.parametrize("method", METHODS)
def test_networks_have_the_known_optimum(method):
    four = m2msched.load_scenario("four-aggregators")
    constant = with_classes(four, cv=np.zeros(4))
    assert_known(m2msched.solve(four, method=method), VALUES["four-aggregators"]["exponential"])
    assert_known(m2msched.solve(constant, method=method), VALUES["four-aggregators"]["constant"])
    assert_known(m2msched.solve(reference("oscillating"), method=method), VALUES["oscillating"])


@pytest.mark.parametrize("method", ["exact", "sso"])
@pytest.mark.parametrize(
    ("preemption", "case"),
    [("always", "optimum"), ("never", "preemption never"), ("either", "preemption either")],
)
def test_every_preemption_setting_has_the_known_optimum(method, preemption, case):
    scenario = replace(reference("io-loses"), preemption=preemption)
    assert_known(m2msched.solve(scenario, method=method), VALUES["io-loses"][case])


def test_io_reports_its_own_lower_value_and_a_gap_that_covers_the_loss():
    known, result = VALUES["io-loses"], m2msched.solve(reference("io-loses"), method="io")
    assert result.log_utility == pytest.approx(known["io"]["log_utility"], abs=1e-6)
    assert result.log_utility + result.gap == pytest.approx(
        known["optimum"]["log_utility"], abs=1e-8
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_cvxpys(seed):
    preemption = ["always", "never", "either"][seed % 3]
    scenario = contested(seed, 5, 4, cv=float(seed % 2), preemption=preemption)
    assert m2msched.solve(scenario).log_utility == pytest.approx(cvxpy_optimum(scenario), abs=1e-6)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(small_networks)
def test_exact_matches_enumeration_and_no_gap_is_false(scenario):
    best, ceiling = certified_range(m2msched.solve(scenario))
    assert ceiling - best <= 1e-7
    for method in METHODS:
        result = m2msched.solve(scenario, method=method)
        assert result.log_utility == pytest.approx(
            log_value(scenario, listed_latency(result)), abs=1e-9
        )
        assert result.gap >= 0
        assert result.log_utility + result.gap >= best - 1e-9
        if method != "io" or scenario.preemption == "never":
            assert result.log_utility == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_an_mas_compiled_solver_meets_its_own_certificate(seed):
    scenario = contested(seed, 1, 5, cv=0.0)
    result, c = m2msched.solve(scenario), scenario.classes
    queues = Queues.aggregators(scenario, scenario.links)
    own = queues.mixed(result.plan.schedules.mixes[0])
    offsets = listed_latency(result) - own
    utility, ranks = Utility.of(c, scenario.totals), worth(c, scenario.totals)
    *_, latency = exact.aggregator_responses(utility, queues, offsets, ranks)
    assert latency == pytest.approx(own, rel=1e-7)


def test_sixteen_classes_of_constant_size_need_no_table():
    result = m2msched.solve(contested(0, 1, 16, cv=0.0))
    assert result.gap <= 1e-9
    assert 1 < len(result.schedules[0]["mix"]) <= 17
