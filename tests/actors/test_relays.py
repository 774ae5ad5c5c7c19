"""A tree of relays must change who hears what, and nothing else."""

import json
from collections import Counter
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from enumeration import certified_range, counts_of, listed_latency, log_value
from networks import contested, run_locally, untimed

import m2msched
from m2msched.protocol.tree import Tree
from m2msched.results.frame_log import read_frames


def priced(scenario, **options):
    return run_locally(scenario, exchange="price", **options)


@pytest.mark.parametrize("fan_in", [2, 3, 10])
def test_no_node_has_more_children_than_the_fan_in_and_each_has_one_parent(fan_in):
    for count in [*range(1, 130), 999, 1000, 1001]:
        tree, children = Tree(count, fan_in), Counter()
        for tier, size in enumerate(tree.sizes):
            parents = tree.parents(tier, range(size))
            children.update(parents.tolist())
            if tier < tree.top:
                above = range(tree.sizes[tier + 1])
                counts = np.diff(tree.children(tier + 1, above).bounds)
                assert (parents == tree.addresses(tier + 1, above).repeat(counts)).all()
        assert max(children.values()) <= fan_in and len(children) == tree.relays + 1
        assert (tree.relays == 0) == (count <= fan_in)
        assert children[-1] >= min(count, fan_in // 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("spare", "allocation"), [(None, "greedy"), (9, "greedy"), (0, "priced"), (70, "priced")]
)
def test_the_answer_is_the_flat_runs_whatever_the_tree_and_the_packing(seed, spare, allocation):
    scenario = contested(seed, 26, 4, cv=[1.0, 0.0, 2.0][seed], spare=spare)
    flat = priced(scenario, allocation=allocation)
    for fan_in, actors in [(2, 1), (5, 2), (13, 1), (25, 2), (6, 5)]:
        tree = priced(scenario, allocation=allocation, fan_in=fan_in, actors=actors)
        assert (tree.converged, tree.subcarriers, tree.grants) == (
            True,
            flat.subcarriers,
            flat.grants,
        )
        assert tree.log_utility == pytest.approx(flat.log_utility, abs=1e-9)
    value, ceiling = certified_range(tree)
    assert ceiling - value <= 1e-6


@pytest.mark.parametrize("allocation", ["greedy", "priced"])
@pytest.mark.parametrize("spare", [1, 11, 12, 13, 40])
def test_mas_that_are_all_alike_tie_as_in_the_flat_run(allocation, spare):
    one = contested(0, 1, 3, spare=0)
    scenario = replace(
        one,
        aggregators=tuple(f"ma{k}" for k in range(12)),
        arrivals=one.arrivals.repeat(12, axis=0),
        gains=one.gains.repeat(12),
        server_rate=12 * one.server_rate,
        spectrum=replace(one.spectrum, subcarriers=12 * one.spectrum.subcarriers + spare),
    )
    flat, tree = (priced(scenario, allocation=allocation, fan_in=k) for k in (None, 3))
    assert counts_of(tree) == counts_of(flat) and np.ptp(counts_of(tree)) <= 1


@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_the_server_hears_only_sums_from_at_most_k_relays_a_turn(tmp_path, allocation):
    result = priced(contested(0, 70, 3, spare=20), allocation=allocation, fan_in=4, out=tmp_path)
    heard = [
        [(parts[2], len(f)) for f in turn.frames if (parts := msgpack.unpackb(f))[3] == -1]
        for turn in read_frames(tmp_path)[1]
    ]
    senders, sizes = zip(*(frame for turn in heard for frame in turn), strict=True)
    assert max(map(len, heard)) <= 4 and min(senders) >= 70
    assert result.server_heard == {"frames": len(sizes), "bytes": sum(sizes)}


def test_relays_are_metered_apart_take_time_and_are_drawn(tmp_path):
    scenario = contested(0, 9, 3)
    flat, tree = priced(scenario, delay=1), priced(scenario, delay=1, fan_in=3, out=tmp_path)
    for kind in ("hello", "price"):
        assert tree.messages[kind]["values"] == flat.messages[kind]["values"]
    assert tree.emulated_time > 1.5 * flat.emulated_time
    trace = m2msched.trace(tmp_path, turns=1000)
    arrows = [arrow for turn in trace.turns for arrow in turn.arrows if arrow.kind == "relay"]
    assert trace.lanes[-2:] == ["3 relays", "server"]
    assert sum(arrow.bytes for arrow in arrows) == tree.messages["relay"]["bytes"]


@pytest.mark.parametrize("exchange", ["price", "sums"])
@pytest.mark.parametrize("faults", [{}, {"loss": 0.2, "delay": 0.1, "silence": ["ma7@9"]}])
def test_serving_a_few_relays_at_a_time_changes_nothing(monkeypatch, exchange, faults):
    scenario = contested(1, 26, 3, spare=5)
    options = {"exchange": exchange, "allocation": "priced", "fan_in": 3, "actors": 1, **faults}
    at_once = run_locally(scenario, **options).to_dict()
    monkeypatch.setattr("m2msched.actors.aggregator.AGGREGATORS_AT_ONCE", 7)
    assert untimed(run_locally(scenario, **options).to_dict()) == untimed(at_once)


def test_a_subtree_stays_on_one_host():
    nodes = [actor["nodes"] for actor in priced(contested(0, 4, 2), fan_in=2, actors=2).placement]
    assert nodes == [["server"], ["ma1", "ma2", "relay1"], ["ma3", "ma4", "relay2"]]


@pytest.mark.parametrize("turn", [1, 3, 6, 9, 12])
@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_a_lost_relay_loses_its_subtree_by_name(turn, allocation):
    scenario = contested(2, 9, 3, spare=6)
    result = priced(scenario, allocation=allocation, fan_in=3, silence=[f"relay2@{turn}"])
    assert (result.lost, result.converged) == (["ma4", "ma5", "ma6"], True)
    assert sum(counts_of(result)) == scenario.spectrum.subcarriers
    assert result.log_utility == pytest.approx(log_value(scenario, listed_latency(result)))


def test_the_command_takes_a_fan_in_and_refuses_what_sums_cannot_do(cli):
    run = "run", "smart-metering", "--backend", "local", "--fan-in"
    result = json.loads(cli(*run, 2, "--exchange", "price", "--json").stdout)
    assert list(result["subcarriers"].values()) == [16, 3, 10, 11]
    for arguments, words in [
        ([2], "--exchange price"),
        ([1, "--exchange", "price"], "--fan-in"),
        ([2, "--exchange", "price", "--allocation", "exact"], "--allocation priced"),
    ]:
        done = cli(*run, *arguments)
        assert done.status == 2 and words in done.stderr
