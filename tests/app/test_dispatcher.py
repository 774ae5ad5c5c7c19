import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import Empty

import numpy as np
import pytest

import m2msched
from m2msched import Dispatcher, InputError
from m2msched.core.latency import end_to_end
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import scheduled
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.traffic import sample

SCENARIO = m2msched.make_scenario(
    [0.1, 0.15, 0.3], size=[2, 1, 0.8], size_cv=0.5, a=1, b=1, server_rate=1, classes=list("abc")
)


def record(*mix):
    """A result whose server has these (order, share, preemptive) entries."""
    keys = ("order", "share", "preemptive")
    entries = [dict(zip(keys, (list(order), *rest), strict=True)) for order, *rest in mix]
    return {"schedules": [{"nodes": ["server"], "mix": entries}]}


def schedules(*mix):
    shares = (Share(tuple(map("abc".index, order)), *rest) for order, *rest in mix)
    return Schedules.shared(tuple(shares), (), 0)


def traffic(chunks):
    return sample(SCENARIO, 8192 * chunks, 0)


def send(dispatcher, trace):
    """Play a link of one byte a second, and tell when each packet was done."""
    left, times = np.zeros(len(trace.time)), [*trace.time.tolist(), math.inf]
    coming, number, finish = 0, None, math.inf
    while (now := min(times[coming], finish)) < math.inf:
        if now == finish:
            left[number], number = now, None
        else:
            dispatcher.put((coming, trace.size[coming]), "abc"[trace.kind[coming]])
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
    trace, policy = traffic(1), scheduled(schedules(("bca", 1.0, bool(honoured))))
    _, expected = replay(SCENARIO, SCENARIO.links, policy, trace, 0)
    dispatcher = Dispatcher(record(("bca", 1.0, stored)), preemptive=honoured)
    assert send(dispatcher, trace) == pytest.approx(expected, rel=1e-12)


def test_a_mix_gives_the_models_means():
    mix, trace = [("abc", 0.3, True), ("cba", 0.5, True), ("bca", 0.2, False)], traffic(30)
    latency = send(Dispatcher(record(*mix), preemptive=True, seed=0), trace) - trace.time
    means = np.bincount(trace.kind, latency) / np.bincount(trace.kind)
    assert means == pytest.approx(end_to_end(SCENARIO, SCENARIO.links, schedules(*mix)), rel=0.025)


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
        f"import sys, m2msched; queue = m2msched.Dispatcher(sys.argv[1], {node!r});"
        "queue.put(7, 'c1'); print(queue.get(), 'ray' in sys.modules, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path]) == b"7 False False\n"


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
    with pytest.raises(InputError, match="no packet is out"):
        dispatcher.put_back(1)
    assert dispatcher.waiting == {"a": 0, "b": 0}
