"""`central` and `sums` against enumeration of all orders."""

import json
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from enumeration import (
    all_allocations,
    certified_range,
    listed_latency,
    log_value,
    tables,
)
from fault_schedules import loss_of_the_others
from networks import contested, run_locally, with_classes

import m2msched
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.subsets import SubsetLatencies
from m2msched.results.frame_log import read_frames

WAYS = {
    "central": {"exchange": "central"},
    "sums": {"exchange": "sums"},
    "relayed": {"exchange": "sums", "fan_in": 2},
}
each_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def assert_optimal(result):
    value, ceiling = certified_range(result)
    assert result.converged and ceiling - value <= 1e-9
    assert result.log_utility == pytest.approx(value, abs=1e-12)
    assert result.history[-1] == pytest.approx(value, abs=1e-12)


def thinned(scenario, factors):
    """The scenario with fewer packets of some classes, which matter as much as before."""
    return replace(scenario, arrivals=scenario.arrivals * factors)


@pytest.mark.parametrize("factors", [1, [1, 1e-6, 1, 1, 1], [1e-30, 1, 1e-15, 0, 1e-15]])
def test_the_sums_give_every_latency_to_the_last_digits_however_rare_a_class(factors):
    scenario = thinned(contested(3, 7, 5, cv=0.5), factors)
    subsets = SubsetLatencies(scenario.classes, scenario.totals)
    numbers = subsets.of_queues(Queues.aggregators(scenario, scenario.rates))
    assert numbers.shape == (7, 2**5 - 1)
    found = [subsets.latency(numbers.sum(axis=0), order) for order in permutations(range(5))]
    np.testing.assert_allclose(found, sum(tables(scenario)[1:]), rtol=1e-14, atol=0)


@each_way
@pytest.mark.parametrize(
    ("cv", "preemption", "classes"),
    [(1, "always", 4), (0, "always", 4), (0, "either", 3), (2, "never", 5), (1, "always", 1)],
)
def test_one_round_reaches_the_optimum(way, cv, preemption, classes):
    for seed in range(3):
        scenario = contested(seed, 7, classes, cv=cv, preemption=preemption)
        result = run_locally(scenario, **way)
        assert_optimal(result)
        assert result.rounds == 1
        start = run_locally(scenario, exchange="price", max_rounds=1).history[0]
        assert result.history[0] == pytest.approx(start, abs=1e-12)


@each_way
@pytest.mark.parametrize("rare", [1e-6, 1e-15, 0])
def test_a_rare_class_costs_no_digits(way, rare):
    scenario = thinned(contested(1, 6, 4), [1, rare, 1, 1])
    best = m2msched.solve(scenario)
    # Deadlines at the optimum's latencies make every class count, the rare one too.
    latency = np.array([value or 1.0 for value in best.latency.values()])
    scenario = with_classes(scenario, b=latency, a=8 / latency)
    assert_optimal(run_locally(scenario, **way))


@each_way
@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_with_a_spectrum_each_stage_2_takes_one_round(way, allocation):
    scenario = contested(2, 5, 3, cv=0, spare=7)
    result = run_locally(scenario, allocation=allocation, **way)
    assert_optimal(result)
    assert result.rounds == result.messages["done"]["frames"]
    by_price = run_locally(scenario, exchange="price", local="exact", allocation=allocation)
    assert result.subcarriers == by_price.subcarriers


@pytest.mark.parametrize("exchange", ["central", "sums"])
def test_with_the_exact_allocation_no_other_does_better(exchange):
    scenario = contested(4, 3, 3, spare=4)
    result = run_locally(scenario, exchange=exchange, allocation="exact")
    assert_optimal(result)
    bits = scenario.spectrum.bandwidth * np.log2(1 + scenario.gains * scenario.spectrum.snr)
    others = [
        m2msched.solve(replace(scenario, spectrum=None, gains=None, rates=counts * bits / 8))
        for counts in all_allocations(scenario.fewest, 4)
    ]
    assert result.log_utility == pytest.approx(max(each.log_utility for each in others), abs=1e-9)


@each_way
def test_loss_and_packing_change_nothing(way):
    scenario = contested(5, 9, 4, spare=3)
    clean = run_locally(scenario, actors=1, **way)
    for actors in (2, 9):
        bad = run_locally(scenario, actors=actors, loss=0.3, duplicate=0.1, corrupt=0.1, **way)
        assert (bad.schedules, bad.history, bad.rounds) == (clean.schedules, clean.history, 1)


@each_way
@pytest.mark.parametrize("turn", [1, 2, 3, 4, 5])
def test_the_others_do_their_best_around_a_lost_ma(way, turn):
    scenario = contested(6, 5, 3)
    result = run_locally(scenario, silence=[f"ma2@{turn}", f"ma4@{turn + 2}"], **way)
    assert "ma2" in result.lost and result.rounds == 1
    value = log_value(scenario, listed_latency(result))
    assert result.history[-1] == pytest.approx(value, abs=1e-12)
    assert loss_of_the_others(result) <= 1e-9


def test_central_asks_nobody_and_sums_asks_each_ma_once(tmp_path):
    scenario = contested(0, 6, 4)
    central = run_locally(scenario, exchange="central")
    assert list(central.messages) == ["hello", "setup", "roster", "schedule", "done"]
    assert central.server_heard["frames"] == 6

    sums = run_locally(scenario, exchange="sums", fan_in=3, out=tmp_path)
    assert (sums.messages["sums"]["frames"], sums.messages["sums"]["values"]) == (6, 6 * 15)
    assert "survey" not in sums.messages and sums.server_heard["frames"] == 2 * 3
    assert {turn.round for turn in read_frames(tmp_path)[1]} == {0, 1}


@each_way
def test_a_run_is_drawn_and_resumed(way, tmp_path):
    scenario = contested(0, 4, 3, spare=2)
    result = run_locally(scenario, out=tmp_path, **way)
    assert "schedule: " in m2msched.trace(tmp_path).text
    assert run_locally(scenario, resume=tmp_path).schedules == result.schedules


@pytest.mark.parametrize("exchange", ["central", "sums"])
def test_it_tracks_a_changing_network(exchange):
    options = {"blocks": 4, "drift": 0.05, "fading": False, "backend": "local", "threshold": 1e-4}
    tracked = m2msched.track(contested(0, 4, 3), exchange=exchange, **options)
    assert all(block.loss <= 1e-4 for block in tracked.blocks)
    assert tracked.messages["schedule"]["frames"] > 1


def test_a_server_with_no_mas_solves_alone():
    for exchange in ("central", "sums"):
        assert_optimal(run_locally(contested(0, 0, 3), exchange=exchange))


def test_what_does_not_fit_is_refused_with_the_way_out(cli):
    with pytest.raises(m2msched.InputError, match=r"at most 21.*4,194,303 values.*price"):
        run_locally(m2msched.generate(2, classes=22), exchange="sums")
    with pytest.raises(m2msched.InputError, match=r"of memory.*--exchange price"):
        run_locally(m2msched.generate(100_000, classes=20), exchange="sums", fan_in=100)
    assert run_locally(m2msched.generate(2, classes=22), exchange="central").gap < 1e-9

    run = "run", "smart-metering", "--backend", "local", "--fan-in", 2, "--exchange"
    assert json.loads(cli(*run, "sums", "--json").stdout)["rounds"] == 1
    refused = cli(*run, "central")
    assert refused.status == 2 and "price or sums" in refused.stderr


def test_a_stored_log_of_sums_is_still_drawn():
    folder = Path(__file__).parents[1] / "samples" / "format-1-of-0.3.0" / "sums-run"
    arrows = [arrow for turn in m2msched.trace(folder).turns for arrow in turn.arrows]
    assert sum(arrow.values for arrow in arrows if arrow.kind == "sums") == 4 * (2**4 - 1)
