"""The simulator's statistics, against queueing formulas and against Ciw."""

import math
import tracemalloc

import ciw
import numpy as np
import pytest
from ciw_peer import ciw_server

from m2msched import make_scenario
from m2msched.core.queueing.latency import end_to_end
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import baseline, scheduled
from m2msched.core.simulator.runs import measure, replay
from m2msched.core.simulator.theory import ranked_latency
from m2msched.core.simulator.traffic import sample

RATES, SIZES = np.array([0.1, 0.15, 0.3]), np.array([2.0, 1.0, 0.8])
MIX = [((0, 1, 2), 0.2), ((2, 0, 1), 0.5), ((1, 2, 0), 0.3)]


def network(arrivals=RATES, server_rate=1.0, **more):
    return make_scenario(arrivals, size=SIZES, a=1, b=1, server_rate=server_rate, **more)


def assert_agrees(statistics, expected):
    """Within two half-widths, which is four standard errors, and those under 2%."""
    assert (statistics.ci95 < 0.02 * expected).all()
    assert (abs(statistics.classes.mean - expected) < 2 * statistics.ci95).all()


@pytest.mark.parametrize("cv", [0, 1, (0, 0.5, 2)], ids=["constant", "exponential", "gamma"])
@pytest.mark.parametrize(
    "mix",
    [
        [Share((1, 2, 0), 1.0, True)],
        [Share((1, 2, 0), 1.0, False)],
        [Share(*entry, True) for entry in MIX],
        [Share(*entry, False) for entry in MIX],
        [Share((0, 1, 2), 0.4, True), Share((2, 1, 0), 0.6, False)],
    ],
    ids=["pure preemptive", "pure", "mixed preemptive", "mixed", "either"],
)
def test_means_at_one_node_are_the_formulas(mix, cv):
    scenario, schedules = network(size_cv=cv), Schedules.shared(tuple(mix), (), 0)
    statistics = measure(scenario, scenario.links, scheduled(schedules), 1_000_000, 1)
    assert_agrees(statistics, end_to_end(scenario, scenario.links, schedules))


def test_means_at_mas_with_their_own_mixes_are_the_formulas():
    scenario = network([RATES, RATES[::-1] / 2, RATES], 1e6, rates=[1.0, 0.8, 1.5])
    mixes = [tuple(Share(*entry) for entry in MIX), (Share((2, 1, 0), 1.0),)]
    schedules = Schedules.of(mixes[1], [mixes[0], mixes[1], mixes[0]])
    statistics = measure(scenario, scenario.links, scheduled(schedules), 1_500_000, 1)
    assert_agrees(statistics, end_to_end(scenario, scenario.links, schedules))
    assert statistics.classes.at_server == pytest.approx(SIZES / 1e6, rel=0.01)


@pytest.mark.parametrize("name", ["fcfs", "priority:c2"])
@pytest.mark.parametrize(
    "scenario",
    [
        network(),
        network(preemption="never", size_cv=0),
        network([RATES, RATES[::-1] / 2], 1e6, rates=[1.0, 0.8]),
    ],
    ids=["preemptive", "non-preemptive", "MAs"],
)
def test_the_baselines_with_formulas_follow_them(scenario, name):
    policy = baseline(name, scenario)
    statistics = measure(scenario, scenario.links, policy, 1_000_000, 2)
    assert_agrees(statistics, ranked_latency(scenario, scenario.links, policy))


def test_variance_and_p99_are_those_of_mm1():
    # The time in an M/M/1 queue is exponential, here with mean 1/(1 − 0.5).
    scenario = make_scenario([0.5], size=1, a=1, b=1, server_rate=1)
    statistics = measure(scenario, scenario.links, baseline("fcfs", scenario), 2_000_000, 0)
    assert statistics.classes.variance[0] == pytest.approx(4, rel=0.03)
    assert statistics.p99[0] == pytest.approx(2 * math.log(100), rel=0.02)


def test_about_95_percent_of_intervals_cover_the_true_mean():
    scenario = network()
    schedules = Schedules.shared(tuple(Share(*entry, True) for entry in MIX), (), 0)
    truth, policy = end_to_end(scenario, scenario.links, schedules), scheduled(schedules)
    runs = [measure(scenario, scenario.links, policy, 30_000, seed) for seed in range(300)]
    covered = np.mean([abs(run.classes.mean - truth) <= run.ci95 for run in runs], axis=0)
    # Three standard errors of a share of 95% among 300.
    assert covered == pytest.approx([0.95] * 3, abs=0.038)


def test_each_stream_has_its_rate_and_each_class_its_sizes():
    rates = np.array([[0.1, 0, 0.3], [0, 0, 0], [0.05, 0.2, 0]])
    scenario = network(rates, 9.0, rates=9.0, size_cv=(0, 1, 0.3))
    time, kind, entry, size = sample(scenario, 500_000, 0)
    counts = np.bincount(3 * entry + kind, minlength=9).reshape(3, 3)
    assert counts / time[-1] == pytest.approx(rates, rel=0.02)
    for index, cv in enumerate((0, 1, 0.3)):
        assert size[kind == index].mean() == pytest.approx(SIZES[index], rel=0.01)
        assert size[kind == index].std() == pytest.approx(SIZES[index] * cv, rel=0.02)


@pytest.mark.parametrize("packets", [1, 19, 8192, 50_001])
def test_exactly_the_packets_asked_for_are_counted(packets):
    scenario = network(server_rate=0.5901)  # So loaded that the last ones wait for the drain.
    statistics = measure(scenario, scenario.links, baseline("priority:c1", scenario), packets, 0)
    assert statistics.classes.packets.sum() == packets


def test_memory_does_not_grow_with_the_run():
    scenario = network()

    def peak(packets):
        tracemalloc.start()
        measure(scenario, scenario.links, baseline("fcfs", scenario), packets, 0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # Compiling is not the run's.
    assert peak(2_000_000) < 1.1 * peak(100_000)


@pytest.mark.parametrize(
    ("name", "ranks", "preemptive"),
    [
        ("fcfs", [0, 0, 0], False),
        ("priority:c2", [1, 0, 1], False),
        ("priority:c2", [1, 0, 1], True),
        ("order", [2, 0, 1], False),
        ("order", [2, 0, 1], True),
    ],
)
def test_ciw_gives_the_same_departures(name, ranks, preemptive):
    scenario = network(preemption="always" if preemptive else "never")
    trace = sample(scenario, 1500, 4)
    if name == "order":
        policy = scheduled(Schedules.shared((Share((1, 2, 0), 1.0, preemptive),), (), 0))
    else:
        policy = baseline(name, scenario)
    _, left = replay(scenario, scenario.links, policy, trace, 0)

    masks = [trace.kind == kind for kind in range(3)]
    gaps = [[*np.diff(trace.time[mask], prepend=0).tolist(), math.inf] for mask in masks]
    services = [trace.size[mask].tolist() for mask in masks]
    sequences = ([ciw.dists.Sequential(each) for each in both] for both in (gaps, services))
    peer = ciw_server(*sequences, ranks, preemptive)
    peer.simulate_until_max_time(left.max() + 1)
    records = sorted(peer.get_all_records(only=["service"]), key=lambda record: record.id_number)
    assert left == pytest.approx([record.exit_date for record in records], rel=1e-9)
