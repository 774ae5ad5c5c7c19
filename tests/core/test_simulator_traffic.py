"""Timers, storms, buffers and the clock, against closed forms and against Ciw."""

import math
import tracemalloc
from dataclasses import replace

import ciw
import numpy as np
import pytest
from scipy import stats

from m2msched import InputError, load_scenario, make_scenario
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import baseline
from m2msched.core.simulator.runs import measure, replay
from m2msched.core.simulator.sources import pick_streams
from m2msched.core.simulator.state import NONE, Arrivals, Marks
from m2msched.core.simulator.time_scales import TimeScales
from m2msched.core.simulator.timetable import CHUNK, timetable
from m2msched.core.simulator.traffic import joined, sample, timed

UNIT = {"size": 1, "size_cv": 0, "deadline": 10, "server_rate": 1, "preemption": "never"}


def network(arrivals=None, **more):
    return make_scenario(arrivals, **UNIT | more)


def run(scenario, packets=20_000, seed=0, policy="fcfs", **more):
    storm = next(iter(scenario.storms), None)
    policy = baseline(policy, scenario)
    return measure(scenario, scenario.links, policy, packets, seed, storm=storm, **more)


def packets_of(scenario, packets):
    storm = next(iter(scenario.storms), None)
    table = timetable(TimeScales(scenario, scenario.links, storm), packets)
    return table, *joined(timed(scenario, table, 0, storm))


def outage(share=1.0, over=10.0, **more):
    return [{"name": "outage", "class": "c1", "share": share, "over": over} | more]


@pytest.mark.parametrize("devices", [1, 30, CHUNK - 1, CHUNK, CHUNK + 1, 4 * CHUNK + 1])
def test_aligned_devices_with_no_spread_queue_behind_each_other(devices):
    every = 0.37 * devices  # A period that no float holds.
    seen = run(
        network(devices=[devices], every=every, timing="aligned", server_rate=10),
        20_000 + 20 * devices,
    )
    assert seen.classes.mean[0] == pytest.approx(0.1 * (devices + 1) / 2, rel=1e-8)
    assert seen.ci95[0] < 1e-8 * devices
    assert seen.classes.packets[0] == devices * seen.repetitions
    assert seen.repetitions >= 20
    assert seen.classes.late[0] == pytest.approx(max(devices - 100, 0) / devices)
    assert seen.peak_backlog[0] == devices - 1


def test_classes_that_share_a_mark_arrive_at_one_instant():
    # Every third mark of c1 is one of c2, which then goes first.
    scenario = network(devices=[1, 1], every=[0.1, 0.3], timing="aligned", server_rate=100)
    seen = run(scenario, 100_000, policy="priority:c2")
    assert seen.classes.mean == pytest.approx([0.01 + 0.01 / 3, 0.01], rel=1e-7)
    assert seen.classes.packets[0] == 3 * seen.classes.packets[1]


def test_each_aligned_device_sends_once_a_period_at_a_uniform_moment_of_the_spread():
    counts = [[40], [0], [7]]
    scenario = network(devices=counts, every=100, timing="aligned", spread=20, rates=1)
    _, (time, _, entry, _), marks = packets_of(scenario, 50_000)
    period, delay = np.divmod(time, 100)
    sent = np.bincount(3 * period.astype(int) + entry).reshape(-1, 3)
    assert (sent == [40, 0, 7]).all()
    assert stats.kstest(delay[entry == 2], stats.uniform(0, 20).cdf).pvalue > 0.001
    counted = marks.batch != NONE
    assert marks.phase[counted] == pytest.approx(delay[counted], abs=1e-6)


@pytest.mark.parametrize(("devices", "every"), [(1, 1.5), (3, 4.0), (30, 40.0), (10**6, 2e6)])
def test_periodic_devices_wait_as_in_the_n_d_d_1_queue(devices, every):
    # Over all phases the mean wait is ½·Σ (n − 1)·…·(n − k) / period^k. For many it is M/D/1's.
    terms = np.cumprod((devices - np.arange(1, min(devices, 100))) / every)
    seen = run(network(devices=[devices], every=every, timing="periodic"), 1_000_000)
    assert seen.ci95[0] < 0.15
    assert abs(seen.classes.mean[0] - 1 - terms.sum() / 2) <= 1.5 * seen.ci95[0] + 1e-9


def test_a_periodic_device_keeps_its_phase():
    scenario = network(devices=[[1], [1]], every=7, timing="periodic", rates=1)
    table, (time, _, entry, _), marks = packets_of(scenario, 20_000)
    in_a_turn = int(table.counted / 7)
    assert in_a_turn > 5
    assert np.diff(time[(entry == 1) & (marks.batch == 3)][:in_a_turn]) == pytest.approx(7)


@pytest.mark.parametrize(("shape", "law"), [("beta", stats.beta(3, 4)), ("uniform", stats.uniform)])
def test_a_storms_times_fit_its_shape_and_it_strikes_its_share_of_its_sites(shape, law):
    storms = outage(0.6, shape=shape, aggregators=["ma1", "ma3"])
    scenario = network(devices=[[50], [50], [4]], every=1e12, rates=1, storms=storms)
    table, (_, _, entry, _), marks = packets_of(scenario, 40_000)
    assert (marks.batch != NONE).all()
    assert stats.kstest((marks.phase - float(table.lead)) / 10, law.cdf).pvalue > 0.001
    sent = np.bincount(entry) / table.repetitions
    assert sent == pytest.approx([30, 0, 2.4], abs=0.05)


def test_a_storm_counts_every_class_that_is_born_in_it_and_finds_the_queue_recovered():
    # 100 packets come within 0.01 s, and pass those of c2, whose work is negligible.
    scenario = network(
        devices=[100, 1], every=[1e12, 0.02], size=[1, 1e-9], storms=outage(over=0.01)
    )
    seen = run(scenario, 1_000_000, policy="priority:c1", probe=False)
    assert seen.classes.packets[0] == 100 * seen.repetitions
    assert seen.classes.mean[0] == pytest.approx(50.5, abs=0.01)
    assert seen.classes.packets[1] == pytest.approx(0.5 * seen.repetitions, rel=0.4)
    assert seen.classes.late[0] == pytest.approx(0.9, abs=0.011)
    held = np.interp([-5, 25.5, 75.5, 110], seen.series.time, seen.series.server)
    assert held == pytest.approx([0, 75, 25, 0], abs=1)


def test_storms_strike_at_every_moment_of_a_period():
    # The lone alarm finds the rest of a burst of 50 s, 25 s on average, in half of the storms.
    scenario = network(
        devices=[1, 50],
        every=[1e12, 100],
        timing=["random", "aligned"],
        size=[1e-6, 1],
        storms=outage(over=1e-3),
    )
    seen = run(scenario, 100_000)
    assert seen.classes.mean[0] == pytest.approx(12.5, abs=0.3)
    assert seen.classes.late[0] == pytest.approx(0.4, abs=0.02)


def test_the_series_of_a_period_follows_its_burst_through_link_and_server():
    scenario = network(devices=[[5], [40]], every=200, timing="aligned", rates=[1e3, 1])
    series = run(scenario).series
    assert (series.worst_site, series.time[10]) == (1, 10)
    assert series.worst_link[[0, 10, 39, 40]] == pytest.approx([40, 30, 1, 0])
    # By 10 s the server has had 5 + 10 packets, and the tenth leaves at 10.001 s.
    assert series.server[[10, 100]] == pytest.approx([6, 0])
    assert series.links[0] == 45
    assert np.isnan(series.latency[1:]).all()


def test_a_run_of_huge_periods_has_fewer_batches_or_no_interval():
    scenario = network(devices=[1000], every=2000, timing="aligned", spread=1500)
    few = run(scenario, 3000)
    assert few.repetitions == 5
    assert np.isfinite(few.ci95[0]) and np.isnan(few.sites.late_high[0, 0])
    seen = run(scenario, 100)
    assert (seen.repetitions, seen.classes.packets[0]) == (1, 1000)
    assert np.isnan([seen.ci95[0], seen.sites.late_high[0, 0], seen.sites.mean_high[0, 0]]).all()


def test_a_timed_class_with_no_devices_leaves_the_run_poisson(tmp_path):
    text = """
        server = { rate = "1000 B/s", arrivals = { reading = 5 } }
        [[class]]
        name = "reading"
        size = "100 B"
        deadline = "1 s"
        [[class]]
        name = "planned"
        size = "100 B"
        deadline = "1 s"
        every = "15 min"
    """
    runs = []
    for timing in ("random", "periodic", "aligned"):
        file = tmp_path / f"{timing}.toml"
        file.write_text(f'{text}timing = "{timing}"')
        scenario = load_scenario(file)
        runs.append(measure(scenario, scenario.links, baseline("fcfs", scenario), 20_000, 0))
    for run in runs:
        assert run.classes.packets.tolist() == [20_000, 0]
        assert run.classes.mean[0] == runs[0].classes.mean[0]


def test_more_timers_than_fit_in_memory_are_refused():
    with pytest.raises(InputError, match="Simulate some of the aggregators"):
        run(network(devices=[10**9], every=1e10, timing="aligned"))


def test_memory_does_not_grow_with_a_run_of_timers_and_storms():
    timing = ["random", "periodic", "aligned"]
    scenario = network(devices=[20] * 3, every=200, timing=timing, storms=outage())

    def peak(packets):
        tracemalloc.start()
        run(scenario, packets)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    run(scenario, 1)  # Compiling is not the run's.
    assert peak(2_600_000) < 1.1 * peak(1_300_000)


@pytest.mark.parametrize("place", ["server", "link"])
def test_with_no_waiting_room_a_third_is_lost_at_half_load(place):
    # Erlang's loss formula, ρ/(1 + ρ), holds for any service times.
    at_link = {"arrivals": [[0.5]], "rates": 1, "buffers": 0, "server_rate": 1e6}
    scenario = network([0.5], server_buffer=0) if place == "server" else network(**at_link)
    seen = run(scenario, 200_000)
    assert seen.classes.packets[0] == 200_000
    assert seen.classes.late[0] == seen.classes.dropped[0] / 200_000
    assert seen.classes.late[0] == pytest.approx(1 / 3, abs=0.004)
    assert seen.classes.mean[0] == pytest.approx(1, abs=1e-5)
    assert not seen.peak_backlog.any()


@pytest.mark.parametrize("room", [0, 1, 4])
def test_ciw_drops_the_same_packets(room):
    scenario = network([0.9], server_buffer=room)
    trace = sample(scenario, 600, 1)
    _, left = replay(scenario, scenario.links, baseline("fcfs", scenario), trace, 0)
    gaps = ciw.dists.Sequential([*np.diff(trace.time, prepend=0).tolist(), math.inf])
    peer = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[gaps],
            service_distributions=[ciw.dists.Deterministic(1.0)],
            number_of_servers=[1],
            queue_capacities=[room],
        )
    )
    peer.simulate_until_max_time(trace.time[-1] + 10)
    records = sorted(peer.get_all_records(), key=lambda record: record.id_number)
    expected = [r.exit_date if r.record_type == "service" else math.inf for r in records]
    assert math.inf in expected
    assert left == pytest.approx(expected)


def test_the_peak_backlog_is_the_least_buffer_that_drops_nothing():
    def replayed(**buffers):
        scenario = network([[0.2, 0.2]] * 2, size_cv=1, rates=0.6, **buffers)
        policy = baseline("priority:c2", scenario)
        return replay(scenario, scenario.links, policy, sample(scenario, 3000, 0), 0)[0]

    peaks = replayed().peak_backlog
    for short, dropping in [(0, False), ([1e-3, 0, 0], True), ([0, 0, 1e-3], True)]:
        *links, server = peaks - short
        assert replayed(buffers=links, server_buffer=server).classes.dropped.any() == dropping


def test_arrivals_are_served_dropped_or_waiting():
    # Of 10 packets at once, 1 is sent, 6 wait and 3 are dropped. By 2.5 s the server has sent 2.
    scenario = network([[0.1]], rates=1, server_rate=1e3)
    uplink = Network(scenario.links, 1e3, baseline("fcfs", scenario), 0, np.array([6, np.inf]))

    def feed(time, drain=False):
        zeros = np.zeros(len(time), np.int64)
        arrivals = Arrivals(np.array(time, float), zeros, zeros, np.ones(len(time)))
        left = uplink.feed(arrivals, Marks(zeros, np.zeros(len(time))), drain)["left"]
        return np.isfinite(left).sum(), np.isinf(left).sum()

    assert feed([0] * 10 + [2.5]) == (2, 3)
    assert feed([], drain=True) == (uplink.arrived - 2 - 3, 0)


@pytest.mark.parametrize("busy", [False, True], ids=["mostly empty", "never empty"])
def test_a_microsecond_stays_exact_in_a_run_of_years(busy):
    # The second site's link is slow and overloaded, so that it is never idle.
    arrivals = [[1e-5, 0], [0, 1.001e-5 * busy]]
    scenario = replace(
        network(arrivals, rates=[1e6, 1], server_rate=1e6), rates=np.array([1e6, 1e-5])
    )
    seen = run(scenario, 1_000_000, probe=False)
    if busy:
        # The run lasts 5e10 s, but the clock is set back before four chunks have passed.
        assert seen.classes.variance[0] ** 0.5 < np.spacing(4 * CHUNK / 2e-5)
        assert seen.classes.mean[0] == pytest.approx(2e-6, rel=0.05)
    else:
        assert seen.classes.mean[0] == pytest.approx(2e-6, rel=1e-8)
        assert seen.classes.variance[0] < 1e-26


def test_a_long_traces_ties_and_short_services_survive():
    # As each c1 leaves, a c2 arrives just in time to pass the c1 that waits.
    scenario = network([1e-9, 1e-9], server_rate=1e3)
    starts = np.arange(200) * 4000.1
    time = np.round(starts[:, np.newaxis] + [0, 0, 0.001], 3).ravel()
    trace = Arrivals(time, np.tile([0, 0, 1], 200), np.zeros(600, np.int64), np.ones(600))
    seen, _ = replay(scenario, scenario.links, baseline("priority:c2", scenario), trace, 0)
    assert seen.classes.mean == pytest.approx([0.002, 0.001], rel=1e-6)


@pytest.mark.parametrize("streams", [1, 2, 3, 7, 8, 9, 1000])
def test_streams_are_picked_as_numpy_would_find_them(streams):
    rates = np.random.default_rng(streams).choice([0.0, 1e-9, 1.0, 5.0], streams)
    summed = np.cumsum(rates + (np.arange(streams) == 0))
    draws = np.random.default_rng(0).random(5000) * summed[-1]
    picked = pick_streams(summed, 5000, np.random.default_rng(0))
    assert picked.tolist() == np.searchsorted(summed, draws, "right").tolist()
