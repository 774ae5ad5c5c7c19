import json
import math
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Empty

import numpy as np
import pytest

import m2msched
from m2msched import Dispatcher, InputError
from m2msched.core.queueing.latency import end_to_end
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import scheduled
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.traffic import sample
from m2msched.policies.named_policy import policy_names, resolve_policy

EXAMPLE = Path(__file__).parents[2] / "examples" / "shortest_first.py"
SCENARIO = m2msched.make_scenario(
    [0.1, 0.15, 0.3],
    size=[2, 1, 0.8],
    size_cv=0.5,
    deadline=[9, 2, 4],
    server_rate=1,
    classes=list("abc"),
)


def record(*mix):
    """A result whose server has these (order, share, preemptive) entries."""
    keys = ("order", "share", "preemptive")
    entries = [dict(zip(keys, (list(order), *rest), strict=True)) for order, *rest in mix]
    return {"schedules": [{"nodes": ["server"], "mix": entries}]}


def schedules(*mix):
    shares = (Share(tuple(map("abc".index, order)), *rest) for order, *rest in mix)
    return Schedules.shared(tuple(shares), (), 0)


def traffic(packets):
    return sample(SCENARIO, packets, 0)


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def send(dispatcher, trace, clock=None, on_event=lambda: None):
    """Play a link of one byte a second, and tell when each packet was done."""
    left, times = np.zeros(len(trace.time)), [*trace.time.tolist(), math.inf]
    coming, number, finish = 0, None, math.inf
    while (now := min(times[coming], finish)) < math.inf:
        if clock:
            clock.now = now
        on_event()
        if now == finish:
            left[number], number = now, None
        else:
            size = trace.size[coming]
            dispatcher.put((coming, size), "abc"[trace.kind[coming]], size=size)
            coming += 1
            if dispatcher.outranked:
                dispatcher.put_back((number, finish - now))
                number = None
        if number is None:
            try:
                number, unsent = dispatcher.get(timeout=0)
                finish = now + unsent
            except Empty:
                finish = math.inf
    return left


def drained(dispatcher):
    return [dispatcher.get(timeout=0) for _ in range(sum(dispatcher.waiting.values()))]


@pytest.mark.parametrize(("stored", "honoured"), [(False, None), (True, True), (True, False)])
def test_a_pure_order_gives_the_simulators_departures(stored, honoured):
    trace, policy = traffic(2000), scheduled(schedules(("bca", 1.0, bool(honoured))))
    _, expected = replay(SCENARIO, SCENARIO.links, policy, trace, 0)
    dispatcher = Dispatcher(record(("bca", 1.0, stored)), preemptive=honoured)
    assert send(dispatcher, trace) == pytest.approx(expected, rel=1e-12)


@pytest.mark.soak
def test_a_mix_gives_the_models_means():
    mix, trace = [("abc", 0.3, True), ("cba", 0.5, True), ("bca", 0.2, False)], traffic(250_000)
    latency = send(Dispatcher(record(*mix), preemptive=True, seed=0), trace) - trace.time
    means = np.bincount(trace.kind, latency) / np.bincount(trace.kind)
    assert means == pytest.approx(end_to_end(SCENARIO, SCENARIO.links, schedules(*mix)), rel=0.025)


class Alternating:
    """It keeps state, stamps packets and preempts, so it shows every call that it gets."""

    preemptive = True
    calls = 0

    def stamp(self, node, queues, kind, size):
        return node.busy_for + size + node.packets

    def choose(self, node, queues):
        self.calls += 1 + node.choices
        best, least = 0, math.inf
        for kind, queue in enumerate(queues):
            key = queue.tag + queue.waited * (self.calls % 3) - queue.packets + node.now % 1 * kind
            if queue.packets and key < least:
                best, least = kind, key
        return best


@pytest.mark.parametrize(
    "policy", [*policy_names("abc")[1:-2], "order:c,a", f"{EXAMPLE}:policy", Alternating], ids=str
)
def test_every_policy_gives_the_simulators_departures(policy):
    mix, trace, clock = [("abc", 0.7, False), ("cba", 0.3, False)], traffic(1000), Clock()
    weights = np.array([1.0, 3.0, 2.0]) if policy == "drr" else None
    named = resolve_policy(policy, "abc")
    built = named.build(SCENARIO, SCENARIO.links, schedules(*mix), weights)
    _, expected = replay(SCENARIO, SCENARIO.links, built, trace, 0)
    options = {"scenario": SCENARIO, "weights": weights, "preemptive": True, "clock": clock}
    dispatcher = Dispatcher(record(*mix), policy=named, **options)
    assert send(dispatcher, trace, clock) == pytest.approx(expected, rel=1e-12)


def test_edf_counts_the_time_that_a_packet_spent_on_its_way():
    dispatcher = Dispatcher(record(("abc", 1, True)), policy="edf", scenario=SCENARIO)
    for name, age in [("b", 0), ("c", 1), ("a", 8)]:  # They have 2, 3 and 1 seconds left.
        dispatcher.put(name, name, age=age)
    assert drained(dispatcher) == list("abc")


@pytest.mark.parametrize("preemptive", [False, True])
def test_updates_with_an_unchanged_plan_change_nothing(preemptive):
    plan, trace = record(("abc", 0.8, preemptive), ("cba", 0.2, preemptive)), traffic(1000)
    left_alone, updated = (Dispatcher(plan, preemptive=True, seed=0) for _ in range(2))
    left = send(updated, trace, on_event=lambda: updated.update(plan))
    assert left.tolist() == send(left_alone, trace).tolist()


def test_new_shares_start_with_the_next_busy_period():
    rare = 1e-12
    dispatcher = Dispatcher(record(("ab", 1 - rare, True), ("ba", rare, True)), preemptive=True)
    dispatcher.put("b1", "b")
    dispatcher.get()
    dispatcher.put("a1", "a")
    dispatcher.update(record(("ab", rare, True), ("ba", 1 - rare, True)))
    assert dispatcher.outranked
    dispatcher.put_back("b1")
    assert drained(dispatcher) == ["a1", "b1"]
    with pytest.raises(Empty):
        dispatcher.get(timeout=0)
    for name in "ab":
        dispatcher.put(name, name)
    assert drained(dispatcher) == ["b", "a"]


@pytest.mark.soak
def test_frequent_updates_between_two_plans_give_the_means_of_their_average():
    plans = [record(("abc", share, False), ("cba", 1 - share, False)) for share in (0.95, 0.65)]
    dispatcher, trace, lots = Dispatcher(plans[0], seed=0), traffic(150_000), random.Random(1)
    left = send(dispatcher, trace, on_event=lambda: dispatcher.update(lots.choice(plans)))
    means = np.bincount(trace.kind, left - trace.time) / np.bincount(trace.kind)
    average = schedules(("abc", 0.8, False), ("cba", 0.2, False))
    assert means == pytest.approx(end_to_end(SCENARIO, SCENARIO.links, average), rel=0.025)


def test_an_entry_of_the_schedules_is_enough():
    result = m2msched.solve(m2msched.generate(3, spare=4))
    entry = json.loads(json.dumps(result.schedules[1]))
    node, names, rates = entry["nodes"][0], result.scenario.classes.names, []

    def spy(seen, queues):
        rates.append(seen.rate)
        return 1

    plain = Dispatcher(entry)
    plain.update(entry)
    plain.update(result)
    for name in names:
        plain.put(name, name)
    assert drained(plain) in [share["order"] for share in entry["mix"]]

    with pytest.raises(InputError, match="Pass scenario="):
        Dispatcher(entry, policy="edf")
    with pytest.raises(InputError, match="Pass rate="):
        Dispatcher(entry, policy="accumulating", scenario=result.scenario)
    for dispatcher in (
        Dispatcher(entry, policy=spy, scenario=result.scenario, rate=7),
        Dispatcher(result.to_dict(), node, policy=spy),
    ):
        dispatcher.put("packet", names[1])
        dispatcher.get()
    index = result.scenario.aggregators.index(node)
    assert rates == [7, result.scenario.link_rates(result.plan.subcarriers)[index]]


def test_a_sized_plan_runs_its_own_policy_and_never_loads_code(tmp_path):
    scenario = m2msched.make_scenario(
        [0.2, 0.2], size=1, deadline=[30, 6], server_rate=1, classes=["slow", "fast"]
    )
    sized = m2msched.size(scenario, "server", policy="edf", out=tmp_path)
    for source in (sized, tmp_path):
        dispatcher = Dispatcher(source, clock=Clock())
        dispatcher.put("fresh", "fast")
        dispatcher.put("stale", "slow", age=25)
        assert drained(dispatcher) == ["stale", "fresh"]
    with pytest.raises(InputError, match="for optimal, and this dispatcher runs edf"):
        dispatcher.update(m2msched.solve(scenario))
    with pytest.raises(InputError, match="holds no plan"):
        Dispatcher(sized.to_dict() | {"amount": None})
    assert m2msched.simulate(scenario, schedule=sized, packets=100).policy == "edf"
    for name in (f"{EXAMPLE}:policy", "<Mine>"):
        with pytest.raises(InputError, match="a stored file never loads code"):
            Dispatcher(sized.to_dict() | {"policy": name})


def test_a_policys_mistake_loses_no_packet():
    answers = [0, 1]
    plan = record(("abc", 1, False))
    dispatcher = Dispatcher(plan, policy=lambda node, queues: answers.pop(0), scenario=SCENARIO)
    dispatcher.put("packet", "b")
    with pytest.raises(
        InputError, match=r"test_dispatcher\.py, line \d+: .* 0 \(a\), which is empty"
    ):
        dispatcher.get()
    assert dispatcher.get() == "packet"


def test_an_order_lasts_until_a_get_finds_nothing():
    dispatcher, firsts = Dispatcher(record(("ab", 0.25, False), ("ba", 0.75, False)), seed=1), []
    for _ in range(2000):
        served = []
        for _ in range(3):  # The queue empties, but more comes while the last is being sent.
            dispatcher.put("a", "a")
            dispatcher.put("b", "b")
            served += drained(dispatcher)
        assert "".join(served) in ("ababab", "bababa")
        firsts.append(served[0])
        with pytest.raises(Empty):
            dispatcher.get(timeout=0)
    assert firsts.count("a") / 2000 == pytest.approx(0.25, abs=0.03)


def test_a_new_schedule_takes_over_the_waiting_packets():
    dispatcher = Dispatcher(record(("ab", 1.0, False)))
    for packet in ("a1", "a2", "b1", "b2"):
        dispatcher.put(packet, packet[0])
    assert dispatcher.get() == "a1"
    dispatcher.update(record(("ba", 1.0, False)))
    for refused in (record(("abc", 1.0, False)), record(("ab", 1.0, True))):
        with pytest.raises(InputError):
            dispatcher.update(refused)
    assert drained(dispatcher) == ["b1", "b2", "a2"]


def test_threads_lose_nothing_and_keep_each_class_in_order():
    results = record(("abc", 0.5, False), ("cba", 0.5, False)), record(("bac", 1.0, False))
    dispatcher = Dispatcher(results[0])

    def produce(name):
        for number in range(3000):
            dispatcher.put((name, number), name)
            if number % 100 == 0:
                dispatcher.update(results[number // 100 % 2])

    with ThreadPoolExecutor(4) as pool:
        sent = pool.submit(lambda: [dispatcher.get(timeout=30) for _ in range(9000)])
        list(pool.map(produce, "abc"))
    for name in "abc":
        assert [number for kind, number in sent.result() if kind == name] == list(range(3000))


def test_it_loads_a_node_from_an_object_a_folder_or_a_file(tmp_path):
    result = m2msched.solve("four-aggregators", out=tmp_path)
    node = result.scenario.aggregators[1]
    [mix] = [schedule["mix"] for schedule in result.schedules if node in schedule["nodes"]]
    for source in (result, result.to_dict(), tmp_path, str(tmp_path / "result.json")):
        dispatcher = Dispatcher(source, node)
        for name in result.latency:
            dispatcher.put(name, name)
        assert drained(dispatcher) in [entry["order"] for entry in mix]

    program = (
        "import sys, m2msched\n"
        "for policy in sys.argv[2:]:\n"
        f"    queue = m2msched.Dispatcher(sys.argv[1], {node!r}, policy=policy)\n"
        "    queue.put(7, 'c1'); print(queue.get(), 'ray' in sys.modules, 'numba' in sys.modules)"
    )
    policies = "optimal", "accumulating", "wfs", f"{EXAMPLE}:policy"
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path, *policies])
    assert printed == b"7 False False\n" * 4


@pytest.mark.parametrize(
    ("source", "node", "message"),
    [
        (record(("ab", 1.0, True)), "server", "preemptive=True or False"),
        (record(("ab", 1.0, False)), "sever", "Did you mean 'server'"),
        (record(("ab", 0.5, False)), "server", "sum to 1"),
        (record(("ab", 0.5, False), ("a", 0.5, False)), "server", "damaged"),
        ({}, "server", "missing"),
        (7, "server", "missing"),
        ("no-such-folder", "server", "no-such-folder"),
    ],
)
def test_a_schedule_that_cannot_be_followed_is_refused(source, node, message):
    with pytest.raises(InputError, match=message):
        Dispatcher(source, node)


def test_an_unknown_class_and_a_stray_put_back_are_refused():
    dispatcher = Dispatcher(record(("ab", 1.0, False)))
    with pytest.raises(InputError, match="no class is named 'z'"):
        dispatcher.put(1, "z")
    for wrong in ({"size": -1}, {"size": "8"}, {"age": math.nan}):
        with pytest.raises(InputError, match="not a finite number"):
            dispatcher.put(1, "a", **wrong)
    with pytest.raises(InputError, match="no packet is out"):
        dispatcher.put_back(1)
    assert dispatcher.waiting == {"a": 0, "b": 0}
