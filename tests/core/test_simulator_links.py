"""Headers, fragments and delays, against a plain simulator that holds every fragment by itself."""

from fractions import Fraction

import numpy as np
import plain_simulator as plain
import pytest

from m2msched import make_scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator import runs, traffic
from m2msched.core.simulator.network import Network
from m2msched.core.simulator.policies import accumulating, baseline, ordered, scheduled
from m2msched.core.simulator.state import Arrivals, Marks
from m2msched.policies.named_policy import resolve_policy

RATES = (0.5, 1.0, 0.25)
SERVER_RATE = 2.0
WEIGHTS = np.array([2.0, 1.0, 4.0])
LINKS = {
    "header": {"header": 0.5},
    "mtu": {"mtu": 1},
    "delay": {"delay": [3, 0, 40.5]},
    "all": {"header": 0.25, "mtu": 1.25, "delay": [2, 7, 0]},
}


def network(rates=RATES, **keys):
    return make_scenario(
        np.full((len(rates), 3), 1e-3),
        size=2,
        size_cv=0,
        a=[0.5, 4, 1],
        b=[4, 2, 3],  # Deadlines of 12, 3 and 7.
        server_rate=SERVER_RATE,
        rates=rates,
        classes=list("abc"),
        **keys,
    )


def arrivals(time, kind, entry, size):
    return Arrivals(*map(np.array, (time, kind, entry, size), (float, int, int, float)))


def random_trace(seed, packets=100, ties=False):
    """With `ties`, times and sizes are small integers, so that many events fall together."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(2.0, packets)
    sizes = rng.exponential(2.0, packets)
    if ties:
        gaps = np.floor(gaps) * (rng.random(packets) < 0.8) * 2
        sizes = np.ceil(sizes)
    entries = rng.integers(len(RATES), size=packets)
    return arrivals(np.cumsum(gaps), rng.integers(3, size=packets), entries, sizes)


def replay(scenario, policy, trace):
    return runs.replay(scenario, scenario.links, policy, trace, 0)[1]


def plainly(scenario, trace, policy_at, preemptive=False):
    framing = scenario.framing
    links = {"header": framing.header, "mtu": framing.mtu, "delays": scenario.delays}
    return plain.departures(trace, RATES, SERVER_RATE, policy_at, preemptive, **links)


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(traffic, "CHUNK", 7)  # Fragments and flights must outlive a chunk.


def test_an_urgent_packet_overtakes_between_fragments():
    scenario = network([1.0], header=1, mtu=5, delay=10)
    trace = arrivals([0, 1], [0, 1], [0, 0], [10, 2])
    # a goes as 5 + 5 + 3 bytes. b waits out the first, and leaves the link at 8, and a at 16.
    left = replay(scenario, ordered([1], scenario), trace)
    assert left.tolist() == [16 + 10 + 13 / 2, 8 + 10 + 3 / 2]


def plain_baseline(name, scenario):
    fragments, whole = scenario.framing.cut(2)

    def policy_at(rate):
        quanta = WEIGHTS * (whole if rate == SERVER_RATE else whole / fragments)
        return {
            "fcfs": plain.by_rank([0, 0, 0]),
            "priority:b": plain.by_rank([1, 0, 1]),
            "edf": plain.earliest_deadline([12, 3, 7]),
            "max-weight": plain.max_weight(),
            "wrr": plain.rounds(WEIGHTS, lambda packet: 1),
            "drr": plain.rounds(list(map(Fraction, quanta)), lambda packet: packet.size),
            "wfs": plain.fair_queueing(list(map(Fraction, WEIGHTS)), rate),
        }[name]

    return policy_at


@pytest.mark.parametrize("links", LINKS)
@pytest.mark.parametrize("name", ["fcfs", "priority:b", "edf", "max-weight", "wrr", "drr", "wfs"])
def test_a_baseline_matches_its_plain_version(name, links):
    scenario = network(**LINKS[links])
    # Fluid times are seldom exact in floats, so wfs is not asked to break ties as fractions do.
    for seed in range(1 if name == "wfs" else 4):
        trace = random_trace(seed, packets=30 if name == "wfs" else 100, ties=seed > 1)
        expected = plainly(scenario, trace, plain_baseline(name, scenario), name == "priority:b")
        left = replay(scenario, baseline(name, scenario, WEIGHTS), trace)
        assert left == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("ties", [False, True])
def test_each_node_follows_its_own_order(ties):
    scenario = network(**LINKS["all"])
    orders = {SERVER_RATE: (2, 0, 1), 0.25: (1, 2, 0), 0.5: (0, 2, 1), 1.0: (2, 1, 0)}
    mixes = [(Share(orders[rate], 1.0),) for rate in RATES]
    schedules = Schedules.of((Share(orders[SERVER_RATE], 1.0, True),), mixes)
    trace = random_trace(5, ties=ties)
    expected = plainly(scenario, trace, lambda rate: plain.by_rank(np.argsort(orders[rate])), True)
    assert replay(scenario, scheduled(schedules), trace) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("ties", [False, True])
def test_accumulating_priority_matches_its_plain_version(ties):
    scenario = network(**LINKS["all"])
    mix = Share((0, 1, 2), 0.6), Share((2, 1, 0), 0.3), Share((1, 0, 2), 0.1)
    policy = accumulating(scenario, scenario.links, Schedules.of(mix, [mix] * 3))
    mixes = [*(policy.mixes[index] for index in policy.mix_of), policy.server]
    settings = {rate: each for rate, [each] in zip((*RATES, SERVER_RATE), mixes, strict=True)}
    trace = random_trace(6, ties=ties)
    expected = plainly(scenario, trace, lambda rate: plain.accumulating(*settings[rate][:2]))
    assert replay(scenario, policy, trace) == pytest.approx(expected, rel=1e-12)


def shortest_first(node, queues):
    best = -1
    for kind in range(len(queues)):
        if queues[kind].packets and (best < 0 or queues[kind].size < queues[best].size):
            best = kind
    return best


def shortest_first_in_python(node, queues):
    sizes = {kind: queue.size for kind, queue in enumerate(queues) if queue.packets}
    return min(sizes, key=sizes.get)


@pytest.mark.parametrize("choose", [shortest_first, shortest_first_in_python])
def test_a_users_policy_sees_fragments(choose):
    scenario = network(**LINKS["all"])
    policy = resolve_policy(choose, "abc").build(scenario, scenario.links, None)
    trace = random_trace(7)
    expected = plainly(scenario, trace, lambda rate: plain.least(lambda packet, now: packet.size))
    assert replay(scenario, policy, trace) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("size", [0, 1472, 1472 * (1 + 1e-15), 1473, 3 * 1472, 500_000])
def test_a_packet_alone_takes_its_bytes_on_the_link(size):
    scenario = network([1000.0], header=28, mtu=1500, delay=0.25)
    _, on_link = scenario.framing.cut(size)
    left = replay(scenario, baseline("drr", scenario), arrivals([0], [0], [0], [size]))
    assert left == pytest.approx([on_link / 1000 + 0.25 + on_link / SERVER_RATE], rel=1e-12)


def test_a_buffer_holds_all_but_the_fragment_in_service():
    scenario = network([1.0], header=1, mtu=5, buffers=10)
    # The first leaves 10 of its 15 bytes waiting, and after 5 s has made room for 5 more.
    trace = arrivals([0, 1, 6, 6.5, 100], [0, 1, 1, 1, 0], [0] * 5, [12, 1, 4, 1, 13])
    statistics, left = runs.replay(scenario, scenario.links, baseline("fcfs", scenario), trace, 0)
    assert np.isinf(left).tolist() == [False, True, False, True, True]
    assert statistics.peak_backlog[0] == 10


def test_packets_in_flight_keep_their_times_as_the_clock_is_set_back():
    scenario = network([1e9], delay=5)
    uplink = Network.of(scenario, scenario.links, baseline("fcfs", scenario), 0)
    marks = Marks(np.zeros(2, int), np.zeros(2))
    departed = []
    for _ in range(20):
        departed.append(uplink.feed(arrivals([1, 2], [0, 0], [0, 0], [1, 1]), marks))
        uplink.move_origin(2)
    departed = np.concatenate([*departed, uplink.drain()])
    assert departed["born"].max() < 20
    assert departed["left"] - departed["born"] == pytest.approx([5.5] * 40)
