"""The simulator, packet for packet: against traces worked out on paper, and plain schedulers."""

from fractions import Fraction

import numpy as np
import plain_simulator as plain
import pytest
from networks import with_classes

from m2msched import load_scenario, make_scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator import runs, traffic
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import (
    accumulating,
    baseline,
    default_weights,
    ordered,
    scheduled,
)
from m2msched.core.simulator.state import Arrivals, Marks

BASELINES = ["fcfs", "wrr", "drr", "wfs", "max-weight", "priority:b", "edf"]


def network(link_rates=(), server_rate=1.0, preemption="always"):
    shape = (len(link_rates), 3) if len(link_rates) else 3
    return make_scenario(
        np.full(shape, 1e-3),
        size=2,
        a=[0.5, 4, 1],
        b=[4, 2, 3],  # Deadlines of 12, 3 and 7.
        server_rate=server_rate,
        rates=link_rates,
        preemption=preemption,
        classes=list("abc"),
    )


def arrivals(time, kind, entry, size):
    return Arrivals(*map(np.array, (time, kind, entry, size), (float, int, int, float)))


def replay(scenario, trace, name, weights=None):
    policy = baseline(name, scenario, None if weights is None else np.array(weights, float))
    return runs.replay(scenario, scenario.links, policy, trace, 0)[1]


def at_server(rows):
    """From "0a4 1b2": a time, a class and a size for each packet."""
    packets = [(float(row[0]), "abc".index(row[1]), 0, float(row[2:])) for row in rows.split()]
    return arrivals(*zip(*packets, strict=True))


@pytest.mark.parametrize(
    ("name", "weights", "rows", "expected"),
    [
        ("fcfs", None, "0c2 0a1 1b1 9a1", [2, 3, 4, 10]),
        # b interrupts a, which resumes; then a and c go by arrival.
        ("priority:b", None, "0a4 1c1 2b1 2a1", [5, 6, 3, 7]),
        # a leaves at 2 before b, which comes at 2, can interrupt it.
        ("priority:b", None, "0a2 2b1", [2, 3]),
        # The choice at 2 sees the packet that comes at 2.
        ("priority:b", None, "0b2 1a1 2b1", [2, 4, 3]),
        # Visits: aa b c, a b.
        ("wrr", [2, 1, 1], "0a1 0a1 0a1 0b1 0b1 0c1", [1, 2, 5, 3, 6, 4]),
        # Quanta of 2, 4 and 2. Round 1: a saves 2, b sends 3. Round 2: a sends 3 and 1, b sends 3.
        ("drr", [1, 2, 1], "0a3 0a1 0b3 0b3", [6, 7, 3, 10]),
        # Tags: a 2 and 4; b 1, 2 and 3. The tie at 2 goes to a.
        ("wfs", [1, 2, 1], "0a2 0a2 0b2 0b2 0b2", [4, 10, 2, 6, 8]),
        # b's fluid runs dry at time 2 with V = 1, so V(4) = 3 and c's tag is 7.5, after a's 7.
        # A virtual time that missed the drying would give c the tag 6.5.
        ("wfs", [1, 1, 1], "0a6 0a1 0b1 4c4.5", [7, 8, 1, 12.5]),
        ("max-weight", None, "0a1 0b1 0b1 0c1 0c1", [3, 1, 4, 2, 5]),
        # Due at 7, 12, 13 and 11.
        ("edf", None, "0c9 0a1 6c1 8b1", [9, 11, 12, 10]),
    ],
)
def test_a_trace_leaves_as_worked_out_on_paper(name, weights, rows, expected):
    assert replay(network(), at_server(rows), name, weights).tolist() == expected


def test_priority_does_not_preempt_where_the_server_never_does():
    left = replay(network(preemption="never"), at_server("0a4 1c1 2b1"), "priority:b")
    assert left.tolist() == [4, 6, 5]


def test_an_ma_never_preempts_and_a_packet_keeps_its_size():
    trace = arrivals([0, 1], [0, 1], [0, 0], [4, 1])
    # The link sends a until 4 and b until 5. At the server, b interrupts a from 5 to 7.
    assert replay(network([1.0], 0.5), trace, "priority:b").tolist() == [14, 7]


def test_rounding_does_not_part_a_departure_from_an_arrival_at_the_same_time():
    trace = arrivals([0.1, 0.3], [0, 1], [0, 0], [0.2, 5])
    assert replay(network(), trace, "priority:b") == pytest.approx([0.3, 5.3])


def test_a_calendars_times_do_not_blur_short_services():
    trace = arrivals([1.7e9] * 100, [0] * 100, [0] * 100, [1] * 100)
    scenario = network(server_rate=1e8)
    statistics, _ = runs.replay(scenario, scenario.links, baseline("fcfs", scenario), trace, 0)
    assert statistics.classes.mean[0] == pytest.approx(50.5e-8)


def test_drr_does_not_turn_a_round_for_each_quantum_of_a_huge_packet():
    trace = arrivals([0, 0, 0], [0, 1, 2], [0, 0, 0], [3e25, 1e25, 0])
    assert replay(network(), trace, "drr", [1, 1, 1]) == pytest.approx([4e25, 1e25, 0])


def test_default_weights_are_the_papers():
    classes = load_scenario("single-server").classes
    assert default_weights("wrr", classes) == pytest.approx([52, 76, 112, 223], abs=1)
    shares = np.array([745, 840, 936, 1489]) / 4010
    assert default_weights("wfs", classes) == pytest.approx(shares, rel=1e-3)


def random_trace(seed, aggregators, packets=120, whole=False):
    """With `whole`, times and sizes are small integers, so that many events tie."""
    rng = np.random.default_rng(seed)
    gaps, sizes = rng.exponential(2.4, packets), rng.exponential(2.0, packets)
    if whole:
        gaps, sizes = np.floor(gaps) * (rng.random(packets) < 0.8) * 2, np.ceil(sizes)
    kinds, entries = rng.integers(3, size=packets), rng.integers(aggregators + 1, size=packets)
    return arrivals(np.cumsum(gaps), kinds, entries, sizes)


PLAIN = {
    "fcfs": lambda rate: plain.by_rank([0, 0, 0]),
    "priority:b": lambda rate: plain.by_rank([1, 0, 1]),
    "edf": lambda rate: plain.earliest_deadline([12, 3, 7]),
    "max-weight": lambda rate: plain.max_weight(),
    "wrr": lambda rate: plain.rounds([2, 1, 4], lambda packet: 1),
    "drr": lambda rate: plain.rounds([4, 2, 8], lambda packet: packet.size),
    "wfs": lambda rate: plain.fair_queueing([Fraction(2), Fraction(1), Fraction(4)], rate),
}


@pytest.mark.parametrize("link_rates", [(), (0.5,), (0.25, 0.5, 0.25)])
@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_matches_its_plain_version(name, link_rates, monkeypatch):
    monkeypatch.setattr(traffic, "CHUNK", 7)  # Queues must outlive the end of a chunk.
    # Fluid times are seldom exact in floats, so wfs is not asked to break ties as fractions do.
    for seed in range(2 if name == "wfs" else 12):
        trace = random_trace(seed, len(link_rates), 60 if name == "wfs" else 120, seed > 3)
        expected = plain.departures(trace, link_rates, 1, PLAIN[name], name == "priority:b")
        left = replay(network(link_rates), trace, name, [2, 1, 4])
        assert left == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("preemptive", [False, True])
def test_each_node_follows_its_own_order(preemptive):
    rates, orders = (0.25, 0.5), {1.0: (2, 0, 1), 0.25: (1, 2, 0), 0.5: (0, 2, 1)}
    schedules = Schedules.of(
        (Share(orders[1.0], 1.0, preemptive),), [(Share(orders[rate], 1.0),) for rate in rates]
    )
    scenario, trace = network(rates), random_trace(5, 2, 300, whole=True)
    _, left = runs.replay(scenario, scenario.links, scheduled(schedules), trace, 0)

    def policy_at(rate):
        return plain.by_rank([orders[rate].index(kind) for kind in range(3)])

    assert left.tolist() == plain.departures(trace, rates, 1, policy_at, preemptive)


@pytest.mark.parametrize(("order", "ranks"), [((2, 0, 1), [1, 2, 0]), ((1, 2), [2, 0, 1])])
@pytest.mark.parametrize("preemption", ["always", "never"])
def test_a_fixed_order_holds_at_every_node(order, ranks, preemption):
    scenario, trace = network((0.25, 0.5), preemption=preemption), random_trace(6, 2, whole=True)
    _, left = runs.replay(scenario, scenario.links, ordered(order, scenario), trace, 0)
    pick, preemptive = plain.by_rank(ranks), preemption == "always"
    assert left.tolist() == plain.departures(trace, (0.25, 0.5), 1, lambda rate: pick, preemptive)


@pytest.mark.parametrize("seed", range(6))
def test_accumulating_priority_matches_its_plain_version(seed, monkeypatch):
    monkeypatch.setattr(traffic, "CHUNK", 7)
    rates = 0.25, 0.5, 0.125
    tiered = Share((2, 0, 1), 0.7), Share((2, 1, 0), 0.3)
    level = Share((0, 1, 2), 0.6), Share((2, 1, 0), 0.3), Share((1, 0, 2), 0.1)
    scenario, trace = network(rates), random_trace(seed, 3, whole=seed > 2)
    policy = accumulating(scenario, scenario.links, Schedules.of(tiered, [level, tiered, level]))
    mixes = [*(policy.mixes[index] for index in policy.mix_of), policy.server]
    settings = {rate: setting for rate, [setting] in zip((*rates, 1), mixes, strict=True)}
    assert [each.ranks.max() for each in settings.values()] == [0, 1, 0, 1]
    expected = plain.departures(trace, rates, 1, lambda r: plain.accumulating(*settings[r][:2]))
    _, left = runs.replay(scenario, scenario.links, policy, trace, 0)
    assert left == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", BASELINES)
def test_a_policy_acts_alike_after_years_and_as_the_clock_is_set_back(name):
    trace, fast = random_trace(7, 1, whole=True), 2.0**20
    expected = replay(network([0.5]), trace, name, [2, 1, 4]) - trace.time
    # The same packets a million times as fast, and again three years later.
    scenario = network([fast / 2], fast)
    scenario = with_classes(scenario, a=scenario.classes.a * fast, b=scenario.classes.b / fast)
    policy = baseline(name, scenario, np.array([2.0, 1.0, 4.0]))
    uplink, left = Network(scenario.links, fast, policy, 0), []
    marks = Marks(np.zeros(len(trace.time), int), np.zeros(len(trace.time)))
    for _ in range(8):
        left.append(uplink.feed(trace._replace(time=trace.time / fast), marks, drain=True))
        uplink.move_origin(1e8)
    for departed in (np.sort(each, order="number") for each in left):
        assert (departed["left"] - departed["born"]) * fast == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", BASELINES)
def test_work_is_conserved_and_each_class_keeps_its_order(name):
    trace = random_trace(1, 0, 30_000)
    left = replay(network(), trace, name)
    for kind in range(3):
        assert (np.diff(left[trace.kind == kind]) > 0).all()
    # Under any policy that neither idles nor loses work, busy periods end where Lindley's do.
    done = np.cumsum(trace.size)
    emptied = done + np.maximum.accumulate(trace.time - (done - trace.size))
    ends = np.append(emptied[:-1] < trace.time[1:], True)
    assert np.maximum.accumulate(left)[ends] == pytest.approx(emptied[ends], rel=1e-10)


@pytest.mark.parametrize("name", BASELINES)
def test_every_packet_leaves_once(name):
    scenario, trace = network([0.05] * 21), random_trace(2, 21, 30_000)
    statistics, left = runs.replay(scenario, scenario.links, baseline(name, scenario), trace, 0)
    assert statistics.classes.packets.tolist() == np.bincount(trace.kind).tolist()
    least = trace.size * np.where(trace.entry < 21, 21, 1)
    assert (left - trace.time >= least - 1e-6).all()


@pytest.mark.parametrize("name", ["wfs", "drr"])
@pytest.mark.parametrize(
    ("demand", "shares"),
    [((2, 2, 2), (1 / 8, 2 / 8, 5 / 8)), ((2, 2, 0.1), (0.3, 0.6, 0.1))],
    ids=["all backlogged", "one leaves its share unused"],
)
def test_backlogged_classes_share_the_link_by_weight(name, demand, shares):
    rng, span, sizes = np.random.default_rng(0), 20_000, np.array([3.0, 1.0, 2.0])
    kind = np.repeat(range(3), (np.array(demand) * span / sizes).astype(int))
    time = np.sort(rng.uniform(0, span, len(kind)))
    kind = rng.permutation(kind)
    trace = arrivals(time, kind, np.zeros_like(kind), sizes[kind])
    sent = replay(network(), trace, name, [1, 2, 5]) <= span
    assert np.bincount(kind[sent], trace.size[sent]) / span == pytest.approx(shares, abs=0.002)


def test_statistics_are_those_of_the_departures():
    scenario, trace = network([0.3, 0.4]), random_trace(3, 2, 20_000)
    statistics, left = runs.replay(scenario, scenario.links, baseline("wfs", scenario), trace, 0)
    for kind in range(3):
        latency = (left - trace.time)[trace.kind == kind]
        assert statistics.classes.mean[kind] == pytest.approx(latency.mean())
        assert statistics.classes.variance[kind] == pytest.approx(latency.var(ddof=1))
        p99 = np.quantile(latency, 0.99, method="inverted_cdf")
        assert statistics.p99[kind] == pytest.approx(p99, rel=0.002)
