"""Late shares and means by site, probes, and whether intervals cover what they claim to."""

import math

import numpy as np
import pytest

from m2msched import make_scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator import tally
from m2msched.core.simulator.policies import baseline, scheduled
from m2msched.core.simulator.runs import measure
from m2msched.core.simulator.theory import ranked_latency


def server(arrivals, **more):
    return make_scenario(arrivals, **{"size": 1, "deadline": 10, "server_rate": 1} | more)


def mixing(*shares):
    return scheduled(Schedules.shared(tuple(Share(*share) for share in shares), (), 0))


def needed(scenario, policy):
    """The fewest packets that get no note."""
    seen = measure(scenario, scenario.links, policy, 20_000, 0, probe=False)
    return math.ceil(20_000 * seen.shortfall.max())


def inside(value, low, high):
    return (low <= value) & (value <= high)


def test_each_site_has_the_late_share_and_mean_of_its_own_mm1_queue():
    # The time in an M/M/1 queue is exponential, with rate μ − λ.
    scenario = server([[0.5], [0.3], [0.0]], rates=[1, 0.5, 1], server_rate=1e9, deadline=6)
    seen = measure(
        scenario, scenario.links, baseline("fcfs", scenario), 400_000, 0, confidence=0.999
    )
    sites, rates = seen.sites, np.array([0.5, 0.2])
    assert inside(np.exp(-6 * rates), sites.late_low[:2, 0], sites.late_high[:2, 0]).all()
    assert inside(1 / rates, sites.mean_low[:2, 0], sites.mean_high[:2, 0]).all()
    assert (sites.late_high - sites.late_low)[:2].max() < 0.04
    assert seen.site_latency().traffic[:, 0] == pytest.approx([250_000, 150_000, 0])


@pytest.mark.parametrize("name", ["fcfs", "priority:c2", "priority:c1"])
def test_probes_measure_a_class_that_never_comes_and_disturb_no_other(name):
    scenario = server([0.6, 1e-12], size=[1, 2], size_cv=[1, 0], preemption="always")
    policy = baseline(name, scenario)
    probed, plain = (
        measure(scenario, scenario.links, policy, 200_000, 0, probe=probe)
        for probe in (True, False)
    )
    assert probed.probed.tolist() == [[False, True]]
    assert (probed.classes.packets[1], probed.sites.mean[0, 0]) == (0, plain.sites.mean[0, 0])
    assert probed.sites.packets[0, 1] > 3000
    truth = ranked_latency(scenario, scenario.links, policy)[1]
    assert probed.sites.mean[0, 1] == pytest.approx(truth, rel=0.05)


def test_probes_are_born_within_a_storm():
    # 200 packets come evenly in 100 s, so the backlog grows to 100 s, and is 50 s on average.
    storms = [{"name": "s", "class": "c1", "share": 1, "over": 100, "shape": "uniform"}]
    scenario = server(None, devices=[200, 1], every=1e12, size_cv=0, deadline=76, storms=storms)
    policy = baseline("fcfs", scenario)
    seen = measure(scenario, scenario.links, policy, 200_000, 0, storm=scenario.storms[0])
    assert seen.sites.packets[0, 1] == 2 * seen.repetitions  # One for each 100 of the storm.
    assert seen.sites.mean[0, 1] == pytest.approx(seen.sites.mean[0, 0], rel=0.06)
    assert seen.sites.late[0, 1] == pytest.approx(0.25, abs=0.05)


def test_no_late_packet_is_no_proof_that_none_would_be():
    scenario = server([0.8], deadline=1000)
    sites = measure(scenario, scenario.links, baseline("fcfs", scenario), 50_000, 0).sites
    assert (sites.late[0, 0], sites.late_low[0, 0]) == (0, 0)
    assert 10 * 3 / 50_000 < sites.late_high[0, 0] < 0.03  # Late ones would come in clumps.


def test_a_hopelessly_short_run_bounds_nothing_from_above():
    scenario = server([0.999], deadline=1e6)
    sites = measure(scenario, scenario.links, baseline("fcfs", scenario), 20_000, 0).sites
    assert np.isnan([sites.late_high, sites.mean_high]).all()
    assert sites.mean_low[0, 0] > 0


def test_past_the_most_cells_sites_keep_their_figures_and_lose_their_intervals(monkeypatch):
    scenario = server([[0.2], [0.3]], rates=1)
    runs = []
    for most in (3, 2):
        monkeypatch.setattr(tally, "MOST_CELLS", most)
        runs.append(measure(scenario, scenario.links, baseline("fcfs", scenario), 20_000, 0))
    assert runs[1].sites.mean[:2] == pytest.approx(runs[0].sites.mean[:2])
    assert [np.isnan(run.sites.mean_high[0, 0]) for run in runs] == [False, True]
    assert runs[1].ci95 == runs[0].ci95


SKEWED = {
    "high load": (server([0.9], deadline=50), mixing(((0,), 1.0))),
    "heavy tail": (server([0.5], size_cv=3), mixing(((0,), 1.0))),
    "small share": (server([0.4, 0.4]), mixing(((0, 1), 0.95), ((1, 0), 0.05))),
    "huge packets": (server([0.3, 0.002], size=[1, 100], size_cv=0), mixing(((0, 1), 1.0))),
    "scarce class": (server([0.004, 0.6]), mixing(((0, 1), 0.97), ((1, 0), 0.03))),
}


def test_a_run_must_be_longer_for_each_thing_that_skews_it():
    plain = needed(server([0.5]), mixing(((0,), 1.0)))
    assert needed(*SKEWED["high load"]) > 30 * plain
    assert needed(*SKEWED["heavy tail"]) > 5 * plain
    scenario, policy = SKEWED["small share"]
    assert needed(scenario, policy) > 3 * needed(scenario, mixing(((0, 1), 1.0)))


@pytest.mark.soak
@pytest.mark.parametrize("case", SKEWED)
def test_the_shortest_run_with_no_note_covers_the_mean_about_95_times_in_100(case):
    scenario, policy = SKEWED[case]
    truth, packets = ranked_latency(scenario, scenario.links, policy), needed(scenario, policy)
    packets = max(packets, int(300 * scenario.totals.sum() / scenario.totals.min()))
    runs = [measure(scenario, scenario.links, policy, packets, s, probe=False) for s in range(300)]
    covered = np.mean([abs(run.classes.mean - truth) <= run.ci95 for run in runs], axis=0)
    print(case, covered)
    # Three standard errors of a share of 95% among 300.
    assert covered == pytest.approx(0.95, abs=0.038)


@pytest.mark.soak
@pytest.mark.parametrize("packets", [3000, 20_000, 90_000])
@pytest.mark.parametrize("late", [0.1, 0.005])
def test_even_a_short_run_seldom_bounds_a_site_below_the_truth(packets, late):
    scenario = server([0.9], deadline=-10 * math.log(late))
    policy = baseline("fcfs", scenario)
    runs = [measure(scenario, scenario.links, policy, packets, seed).sites for seed in range(200)]
    assert np.mean([run.late_high[0, 0] < late for run in runs]) <= 0.06
    assert np.mean([run.late_low[0, 0] > late for run in runs]) <= 0.06
    assert np.mean([run.mean_high[0, 0] < 10 for run in runs]) <= 0.06


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["periodic", "aligned", "storm", "storm in a period"])
def test_intervals_over_periods_and_storms_cover_the_mean_of_all_runs(kind):
    timing = [
        "random",
        "random" if kind == "storm" else kind.replace("storm in a period", "aligned"),
    ]
    storms = [{"name": "s", "class": "c1", "share": 0.5, "over": 10}] * ("storm" in kind)
    scenario = server(
        None,
        devices=[40, 20],
        every=[400, 50],
        timing=timing,
        spread=[0, 10 * (timing[1] == "aligned")],
        size_cv=[1, 0],
        storms=storms,
    )
    policy, storm = baseline("fcfs", scenario), next(iter(scenario.storms), None)
    runs = [
        measure(scenario, scenario.links, policy, 30_000, seed, storm=storm, probe=False)
        for seed in range(150)
    ]
    mean, late = (np.mean([getattr(r.classes, key) for r in runs], 0) for key in ("mean", "late"))
    assert np.mean([abs(r.classes.mean - mean) <= r.ci95 for r in runs], axis=0).min() > 0.895
    covered = [inside(late, r.sites.late_low[0], r.sites.late_high[0]) for r in runs]
    assert np.mean(covered, axis=0).min() > 0.895
