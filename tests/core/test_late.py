"""Late shares by transforms, against closed forms and the simulator."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import m2msched
from m2msched.core.queueing import inversion
from m2msched.core.queueing.late import Paths, predicted
from m2msched.core.queueing.latency import end_to_end
from m2msched.core.schedule import Schedules, Share, merged
from m2msched.core.simulator.policies import scheduled
from m2msched.core.simulator.runs import measure


def alone(arrivals, deadline, cv, preemptive=False, size=1.0, rate=1.0):
    """The late shares at a server alone that serves the classes in their listed order."""
    scenario = m2msched.make_scenario(
        arrivals, size=size, server_rate=rate, deadline=deadline, size_cv=cv, preemption="either"
    )
    mix = (Share(tuple(range(len(arrivals))), 1.0, preemptive),)
    late = predicted(scenario, scenario.links, Schedules.shared(mix, (), 0)).late
    return late._make(row[0] for row in late)


@pytest.mark.parametrize(
    ("preemptive", "deadline", "on_time"),
    [
        (False, 1, (0.270256, 0.175721)),
        (False, 5, (0.907164, 0.537695)),
        (False, 10, (0.995088, 0.736639)),
        (True, 1, (0.451188, 0.157770)),
        (True, 5, (0.950213, 0.492193)),
        (True, 10, (0.997521, 0.706192)),
    ],
)
def test_two_exponential_classes_have_the_known_distributions(preemptive, deadline, on_time):
    late = alone([0.4, 0.4], deadline, 1, preemptive)
    assert 1 - late.value == pytest.approx(on_time, abs=1e-6)
    assert (late.high - late.low < 1e-5).all()


def erlang(load, wait):
    """P(wait ≤ this) in M/D/1 with unit services."""
    return (1 - load) * math.fsum(
        (load * (k - wait)) ** k / math.factorial(k) * math.exp(load * (wait - k))
        for k in range(math.floor(wait) + 1)
    )


@pytest.mark.parametrize("deadline", [0.5, 0.999, 1, 1.001, 1.5, 1.99, 2, 2.01, 3, 4.5, 16, 17])
def test_constant_sizes_follow_erlangs_formula_across_its_step_and_kinks(deadline):
    expected, late = 1 - erlang(0.7, deadline - 1), alone([0.7], deadline, 0)
    assert late.value[0] == pytest.approx(expected, abs=2e-5 if deadline == 2 else 2e-6)
    assert late.low[0] <= expected <= late.high[0]


@pytest.mark.parametrize("deadline", [1.5, 1.98, 2, 2.02, 3, 3.5])
def test_the_steps_that_preemption_makes_are_handled_or_bounded(deadline):
    """Work w takes w + n to clear, where n others of one unit overtake it (Borel and Tanner)."""
    load, on_time = 0.3, 0.0
    for n in range(math.floor(deadline)):
        found = np.linspace(0, deadline - 1 - n, 2001)
        chances = np.diff([0, *(erlang(load, work) for work in found)])
        work = 1 + np.append(0, (found[1:] + found[:-1]) / 2)
        on_time += chances @ (work / (work + n) * stats.poisson.pmf(n, load * (work + n)))
    late = alone([load, 1e-9], deadline, 0, True)
    assert late.low[1] - 1e-7 <= 1 - on_time <= late.high[1] + 1e-7
    if deadline != int(deadline):
        assert late.value[1] == pytest.approx(1 - on_time, abs=1e-5)


@pytest.mark.parametrize("cv", [1e-3, 0.05, 0.5, 3])
@pytest.mark.parametrize("deadline", [0.9, 1.002, 2])
def test_an_idle_server_shows_the_gamma_distribution_of_sizes(cv, deadline):
    late = alone([1e-9], deadline, cv)
    expected = stats.gamma.sf(deadline, cv**-2, scale=cv**2)
    assert late.low[0] - 1e-8 <= expected <= late.high[0] + 1e-8
    assert late.value[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("load", [0.9, 0.999999])
def test_a_queue_near_overload_keeps_its_digits(load):
    assert alone([load], 3 / (1 - load), 1).value[0] == pytest.approx(math.exp(-3), abs=1e-5)


@pytest.mark.parametrize("cv", [0, 0.5, 1])
def test_a_deadline_of_a_billion_services_is_not_lost_to_rounding(cv):
    assert (alone([3e5, 3e5], 1e3, cv, True, rate=1e6).high < 1e-8).all()


def random_network(seed, aggregators):
    """Random loads, sizes and mixes, with deadlines of a few times the mean latency."""
    random = np.random.default_rng(seed)
    classes = random.integers(1, 5)
    size = np.exp(random.uniform(0, random.choice([1, 3]), classes))
    arrivals = random.uniform(0.1, 1, (aggregators or 1, classes)) / np.sqrt(size)
    arrivals *= np.exp(random.uniform(0, 2, (len(arrivals), 1)))
    offered = arrivals @ size
    loads = random.choice([0.05, 0.3, 0.6, 0.8]) * random.uniform(0.8, 1.1, len(offered))
    preemption = ("always", "never", "either")[seed % 3]
    scenario = m2msched.make_scenario(
        arrivals if aggregators else arrivals[0],
        size=size,
        server_rate=offered.sum() / random.choice([0.1, 0.4, 0.7, 0.85]),
        deadline=1,
        size_cv=random.choice([0, 0, 0.5, 1, 1, 2], random.choice([1, classes])) * np.ones(classes),
        preemption=preemption,
        **({"rates": offered / loads} if aggregators else {}),
    )

    def mix(*disciplines):
        return merged(
            Share(
                tuple(random.permutation(classes).tolist()), share, bool(random.choice(disciplines))
            )
            for share in random.dirichlet(np.ones(random.integers(1, 4)))
        )

    server = mix(*{"always": [True], "never": [False], "either": [True, False]}[preemption])
    schedules = Schedules.of(server, [mix(False) for _ in range(aggregators)])
    deadline = end_to_end(scenario, scenario.links, schedules) * random.uniform(1, 5, classes)
    classes = replace(scenario.classes, a=8 / deadline, b=deadline / 2)
    return replace(scenario, classes=classes), schedules


def test_the_sites_means_add_up_to_the_networks():
    scenario, schedules = random_network(4, 5)
    means = Paths.of(scenario, scenario.links, schedules).mean.value
    whole = (means * scenario.arrivals).sum(axis=0) / scenario.totals
    assert whole == pytest.approx(end_to_end(scenario, scenario.links, schedules), rel=1e-12)


def test_a_sites_late_share_does_not_depend_on_the_chunk_it_is_in(monkeypatch):
    scenario, schedules = random_network(4, 7)
    whole = predicted(scenario, scenario.links, schedules).late.value
    monkeypatch.setattr(inversion, "_VALUES_AT_A_TIME", 3 * inversion._TERMS[0])
    assert predicted(scenario, scenario.links, schedules).late.value == pytest.approx(
        whole, abs=1e-9
    )


def both(seed, aggregators, packets):
    """The figures by the formulas, and by simulation with intervals of 99.9%."""
    scenario, schedules = random_network(seed, aggregators)
    policy = scheduled(schedules)
    found = measure(scenario, scenario.links, policy, packets, seed, probe=False, confidence=0.999)
    return predicted(scenario, scenario.links, schedules), found.site_latency()


def apart(one, other):
    return (one.low > other.high) | (one.high < other.low)


@pytest.mark.parametrize("seed", range(9))
def test_a_single_nodes_late_shares_are_within_the_simulators_intervals(seed):
    model, simulated = both(seed, 0, 300_000)
    assert np.isfinite(simulated.late.high).all()
    assert not apart(model.late, simulated.late).any()


@pytest.mark.soak
def test_on_random_networks_the_error_is_what_the_manual_says():
    ratios, outside, cells = [], 0, 0
    for seed in range(1000, 1090):
        model, simulated = both(seed, (1, 2, 4, 8, 20)[seed % 5], 600_000)
        outside += (apart(model.late, simulated.late) | apart(model.mean, simulated.mean)).sum()
        cells += model.traffic.size
        late = simulated.late
        sharp = (late.value > 0.002) & (late.high - late.low < late.value / 2)
        ratios += (model.late.value[sharp] / late.value[sharp]).tolist()
    assert outside <= cells / 200  # Two intervals of 99.9% for each leave out 1 in 500 by chance.
    low, high = np.quantile(ratios, [0.05, 0.95])
    assert 0.87 <= low < high <= 1.1


@pytest.mark.parametrize("cv", [0, 0.5, 1])
@pytest.mark.parametrize("preemptive", [False, True])
def test_a_header_shifts_the_sizes_distribution(cv, preemptive):
    scenario = m2msched.make_scenario(
        [0.1, 0.2],
        size=[1.5, 0.5],
        size_cv=cv,
        header=1,
        deadline=[4.2, 7.3],
        server_rate=1,
        preemption="either",
    )
    schedules = Schedules.shared((Share((0, 1), 1.0, preemptive),), (), 0)
    sites = predicted(scenario, scenario.links, schedules)
    seen = measure(scenario, scenario.links, scheduled(schedules), 1_000_000, 0).classes
    assert sites.late.value[0] == pytest.approx(seen.late, rel=0.02)
    assert sites.mean.value[0] == pytest.approx(seen.mean, rel=0.01)


@pytest.mark.parametrize("cv", [0, 1])
def test_a_delay_comes_off_the_deadline(cv):
    def sites(deadline, **links):
        scenario = m2msched.make_scenario(
            np.full((3, 2), 0.2),
            size=1,
            size_cv=cv,
            header=0.25,
            deadline=deadline,
            rates=1,
            server_rate=20,
            **links,
        )
        mix = (Share((0, 1), 1.0),)
        return predicted(scenario, scenario.links, Schedules.shared(mix, mix, 3))

    delays = np.array([0, 2.5, 6])
    delayed = sites(6, delay=delays)
    assert delayed.mean.value == pytest.approx(sites(6).mean.value + delays[:, np.newaxis])
    assert delayed.late.value[0] == pytest.approx(sites(6).late.value[0])
    assert delayed.late.value[1] == pytest.approx(sites(3.5).late.value[1])
    assert delayed.late.low[2].tolist() == [1, 1]
