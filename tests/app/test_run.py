import json
import math
import subprocess
import sys
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from enumeration import certified_range, counts_of, listed_latency, log_value
from networks import (
    CASES,
    REFERENCE,
    VALUES,
    contested,
    reference,
    run_locally,
    smart_metering,
    untimed,
    with_classes,
)

import m2msched
from m2msched.actors.backend import LocalBackend
from m2msched.results.frame_log import read_frames

EXCHANGES = ["alpha", "gamma", "price"]


def assert_optimal(result):
    value, ceiling = certified_range(result)
    assert result.converged
    assert result.log_utility == pytest.approx(value, abs=1e-9)
    assert ceiling - value <= 1e-6


def test_smart_metering_goes_as_in_the_paper(cli):
    done = cli("run", "smart-metering", "--backend", "local", "--json")
    result = json.loads(done.stdout)
    assert done.status == 0
    assert result["subcarriers"] == {"ma1": 16, "ma2": 3, "ma3": 10, "ma4": 11}
    assert result["grants"] == ["ma3", "ma1", "ma4", "ma2", "ma1"]
    assert result["utility"] == pytest.approx(0.978034, abs=5e-7)
    values = {kind: tally["values"] for kind, tally in result["messages"].items()}
    assert (values["assignment"], values["grant"], values["bid"]) == (4, 5, 8)
    assert result["messages"]["grant"]["deliveries"] == 20
    assert not {"ack", "repeat"} & set(values)


def test_every_share_of_enhanced_meters_gets_the_known_grants():
    (metering,) = (known for name, known in VALUES.items() if name.startswith("smart"))
    for percent, known in metering.items():
        result = run_locally(smart_metering(int(percent)))
        assert result.grants == [f"ma{k}" for k in known["greedy"]["grants"]]
        assert result.log_utility == pytest.approx(known["greedy"]["log_utility"], abs=1e-8)


def test_four_aggregators_reach_the_optimum_in_one_simultaneous_round():
    result = run_locally("four-aggregators", update="simultaneous")
    known = VALUES["four-aggregators"]["exponential"]["log_utility"]
    assert result.history[0] < result.history[1]
    assert result.history[1] == pytest.approx(known, abs=1e-8)


def test_simultaneous_rounds_oscillate_and_the_message_points_to_mixed(cli):
    arguments = "--update", "simultaneous", "--backend", "local", "--json"
    done = cli("run", REFERENCE / "oscillating.toml", *arguments)
    assert (done.status, json.loads(done.stdout)["converged"]) == (3, False)
    assert "--update mixed" in done.stderr


@pytest.mark.parametrize("update", ["mixed", "sequential"])
def test_other_updates_settle_where_simultaneous_ones_oscillate(update):
    result = run_locally(reference("oscillating"), update=update)
    assert result.converged
    assert result.log_utility == pytest.approx(VALUES["oscillating"]["log_utility"], abs=1e-8)


@pytest.mark.parametrize("aggregators", [3, 10, 30, 100])
@pytest.mark.parametrize("seed", range(4))
def test_the_default_run_is_optimal_within_ten_rounds(aggregators, seed):
    result = run_locally(contested(seed, aggregators, 4 + seed % 2))
    assert_optimal(result)
    assert result.rounds <= 10
    assert any(len(schedule["mix"]) > 1 for schedule in result.schedules)


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("preemption", ["always", "either"])
@pytest.mark.parametrize("seed", range(3))
def test_exact_local_solves_are_optimal_at_any_server(exchange, preemption, seed):
    scenario = contested(seed, 3, 4, cv=[0, 0, 2, 0.5], preemption=preemption)
    assert_optimal(run_locally(scenario, exchange=exchange, local="exact"))


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_small_steps_are_not_taken_for_convergence(exchange):
    result = run_locally(CASES / "early-stop", exchange=exchange, local="exact")
    assert_optimal(result)
    assert result.log_utility == pytest.approx(-14.038408, abs=1e-6)


@pytest.mark.soak
@pytest.mark.parametrize("update", ["mixed", "sequential", "simultaneous"])
def test_with_exact_local_solves_converged_means_a_gap_within_the_tolerance(update):
    for seed in range(300):
        preemption, cv = ["always", "either"][seed % 2], [0, 0, 2, 0.5][: 3 + seed // 2 % 2]
        scenario = contested(seed, 2 + seed % 3, len(cv), cv=cv, preemption=preemption)
        result = run_locally(scenario, local="exact", update=update, max_rounds=30)
        value, ceiling = certified_range(result)
        assert (ceiling - value <= 2e-8) if result.converged else update != "mixed", seed


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_no_node_lists_more_orders_than_one_more_than_the_classes(exchange):
    result = run_locally(CASES / "many-orders", exchange=exchange)
    assert max(len(schedule["mix"]) for schedule in result.schedules) <= 4
    assert result.log_utility == pytest.approx(log_value(result.scenario, listed_latency(result)))


def test_where_the_papers_method_loses_the_run_names_the_loss_and_the_flag():
    known, lossy = VALUES["io-loses"], run_locally(reference("io-loses"))
    assert lossy.log_utility == pytest.approx(known["io"]["log_utility"], abs=1e-6)
    assert "0.0178" in lossy.advice[0] and "--local exact" in lossy.advice[0]
    assert run_locally(reference("io-loses"), local="exact").advice == []

    greedy = run_locally(reference("greedy-loses"))
    assert counts_of(greedy) == [30, 9, 7, 10]
    assert "0.0871" in greedy.advice[0] and "--allocation priced" in greedy.advice[0]


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("allocation", ["priced", "exact"])
def test_bids_at_end_to_end_prices_find_the_best_allocation(exchange, allocation):
    result = run_locally(reference("greedy-loses"), exchange=exchange, allocation=allocation)
    best = VALUES["greedy-loses"]["best"]["log_utility"]
    assert (counts_of(result), result.advice) == ([29, 9, 8, 10], [])
    assert [result.log_utility, result.bound] == pytest.approx([best, best], abs=1e-8)


@pytest.mark.parametrize("update", ["mixed", "simultaneous"])
@pytest.mark.parametrize(
    ("classes", "alpha", "gamma"), [(2, 1, 1), (3, 5, 5), (4, 17, 23), (8, 769, 40_319)]
)
def test_a_round_is_m_plus_one_frames_of_the_papers_size(update, classes, alpha, gamma):
    for exchange, size in (("alpha", alpha), ("gamma", gamma)):
        result = run_locally(
            contested(0, 2, classes), exchange=exchange, update=update, max_rounds=2
        )
        tally = result.messages[exchange]
        assert (tally["frames"], tally["values"]) == (3 * result.rounds, 3 * result.rounds * size)


def test_a_round_of_prices_is_m_plus_one_frames_of_r_values():
    result = run_locally(contested(0, 5, 14), exchange="price")
    tally = result.messages["price"]
    assert (tally["frames"], tally["values"]) == (6 * result.rounds, 6 * result.rounds * 14)
    assert result.gap <= 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_depends_on_neither_the_exchange_nor_the_packing(seed):
    scenario = contested(seed, 7, 4, spare=9)
    results = [run_locally(scenario, exchange=exchange) for exchange in EXCHANGES]
    for result in results:
        assert result.latency == pytest.approx(results[0].latency, rel=1e-7)
        for actors in (3, 7):
            packed = run_locally(scenario, exchange=result.options["exchange"], actors=actors)
            assert (packed.schedules, packed.messages) == (result.schedules, result.messages)


def without(scenario, where):
    arrivals = scenario.arrivals.copy()
    arrivals[where] = 0
    return replace(scenario, arrivals=arrivals)


def rescaled(scenario, factor):
    """The same network with time in another unit."""
    slower = {"arrivals": scenario.arrivals / factor, "rates": scenario.rates / factor}
    scenario = replace(scenario, server_rate=scenario.server_rate / factor, **slower)
    return with_classes(scenario, a=scenario.classes.a / factor, b=scenario.classes.b * factor)


STEEP, SHARED = contested(0, 3, 4, steep=3000), contested(0, 3, 3, spare=4)
EDGES = {
    "one class": contested(0, 3, 1, spare=2),
    "one MA": contested(0, 1, 3, spare=2),
    "a server alone": contested(0, 0, 3),
    "no spare subcarriers": contested(0, 3, 3, spare=0),
    "a class absent at one MA": without(SHARED, (1, 0)),
    "a class with no traffic": without(SHARED, (slice(None), 1)),
    "an MA with no traffic": without(SHARED, 1),
    "a·b in the thousands": STEEP,
    "prices that underflow": with_classes(STEEP, b=STEEP.classes.b * 3),
    "deadlines long past": with_classes(STEEP, b=STEEP.classes.b / 3),
    "nearly flat utilities": with_classes(SHARED, a=SHARED.classes.a * 1e-12),
    "microseconds": rescaled(contested(0, 3, 4), 1e-4),
    "hours": rescaled(contested(0, 3, 4), 1e6),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("edge", EDGES)
def test_edges_work_in_every_mode(edge):
    scenario = EDGES[edge]
    for exchange, allocation in zip(EXCHANGES, ["greedy", "exact", "priced"], strict=True):
        result = run_locally(scenario, exchange=exchange, allocation=allocation)
        assert_optimal(result)
        json.dumps(result.to_dict(), allow_nan=False)
    for method, allocation in [("exact", "relaxed"), ("sso", "exact"), ("io", "greedy")]:
        solved = m2msched.solve(scenario, method=method, allocation=allocation)
        value, ceiling = certified_range(solved)
        assert ceiling - value <= 1e-6
        assert solved.bound is None or solved.bound >= result.log_utility - 1e-9
        assert [v is None for v in solved.latency.values()] == list(scenario.totals == 0)


def test_the_unit_of_time_changes_nothing():
    values = [run_locally(EDGES[edge]).log_utility for edge in ("microseconds", "hours")]
    assert values[0] == pytest.approx(values[1], abs=1e-10)


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_a_bad_network_costs_time_and_repeats_but_not_the_answer(exchange, allocation):
    options = {"exchange": exchange, "allocation": allocation}
    clean = run_locally(reference("greedy-loses"), **options)
    faults = {"loss": 0.3, "duplicate": 0.1, "delay": "20 ms", "seed": 5}
    bad, again = (run_locally(reference("greedy-loses"), **options, **faults) for _ in range(2))
    assert (bad.subcarriers, bad.log_utility) == (clean.subcarriers, clean.log_utility)
    assert set(bad.messages) - set(clean.messages) == {"ack", "repeat"}
    assert bad.emulated_time > clean.emulated_time
    assert untimed(bad.to_dict()) == untimed(again.to_dict())


def test_total_loss_ends_and_names_every_ma(cli):
    done = cli("run", "smart-metering", "--loss", 1, "--backend", "local", "--json")
    result = json.loads(done.stdout)
    assert (done.status, result["lost"]) == (3, ["ma1", "ma2", "ma3", "ma4"])
    assert list(result["subcarriers"].values()) == [14, 2, 9, 10]
    assert "ma1, ma2, ma3, ma4" in done.stderr
    assert not result["converged"] and "had not converged after" not in done.stderr


def test_a_silent_ma_keeps_the_schedule_of_its_last_round():
    scenario = reference("oscillating")
    silent, stopped = run_locally(scenario, silence=["ma2@7"]), run_locally(scenario, max_rounds=1)
    mixes = [next(s["mix"] for s in r.schedules if "ma2" in s["nodes"]) for r in (silent, stopped)]
    assert (silent.lost, silent.converged) == (["ma2"], True)
    assert [e["order"] for e in mixes[0]] == [e["order"] for e in mixes[1]]
    assert [e["share"] for e in mixes[0]] == pytest.approx([e["share"] for e in mixes[1]])
    assert silent.log_utility == pytest.approx(log_value(scenario, listed_latency(silent)))


@pytest.mark.parametrize("host", [0, 2])
def test_an_actor_that_never_comes_back_is_a_lost_ma_or_an_error(monkeypatch, cli, host):
    run, calls = LocalBackend.run, []

    def failing(backend, due, attempt):
        calls.append(1)
        return run(backend, {h: c for h, c in due.items() if h != host or len(calls) < 7}, 0)

    monkeypatch.setattr(LocalBackend, "run", failing)
    done = cli("run", "smart-metering", "--backend", "local", "--actors", 4)
    status, words = (1, "--resume") if host == 0 else (3, "Lost ma2")
    assert done.status == status and words in done.stderr


def test_the_counts_follow_from_the_logged_frames(tmp_path):
    scenario = reference("oscillating")
    result = run_locally(scenario, out=tmp_path)
    frames = [turn.frames for turn in read_frames(tmp_path)[1]]
    sizes = [len(frame) for turn in frames for frame in turn]
    assert len(sizes) == sum(tally["frames"] for tally in result.messages.values())
    assert sum(sizes) == sum(tally["bytes"] for tally in result.messages.values())
    heard = [f for turn in frames for f in turn if msgpack.unpackb(f)[2] >= 0]
    assert result.server_heard == {"frames": len(heard), "bytes": sum(map(len, heard))}
    assert m2msched.load_result(tmp_path).to_dict() == result.to_dict()
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_a_result_opens_whatever_the_order_of_its_keys(tmp_path):
    result = m2msched.solve("smart-metering")
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict(), sort_keys=True))
    assert m2msched.load_result(tmp_path).to_dict() == result.to_dict()


def test_a_large_result_is_summarised_on_the_terminal(cli, tmp_path):
    m2msched.generate(300, spare=100, out=tmp_path)
    done = cli("run", tmp_path, "--backend", "local", "--out", tmp_path / "out")
    assert done.status == 0 and len(done.stdout.splitlines()) < 100
    assert len(m2msched.load_result(tmp_path / "out").subcarriers) == 300


@pytest.mark.parametrize(
    ("shape", "arguments", "words"),
    [
        ((3, 12), "run --exchange gamma", ["at most 9", "479,001,599", "--exchange price"]),
        ((3, 13), "run", ["at most 12", "--exchange price"]),
        ((10_000, 2), "run --actors 10000", ["TB", "--actors"]),
        ((600, 2), "run --loss 0.1", ["360,000", "--exchange price"]),
        ((3, 10), "solve --method sso", ["at most 9", "--method exact"]),
        ((3, 13), "solve --method io", ["at most 12", "--method exact"]),
        ((3, 21), "solve", ["at most 20", "never"]),
        ((3, 2), "run --loss 1.5", ["--loss", "0 to 1"]),
        ((3, 2), "run --tolerance nan", ["--tolerance"]),
        ((3, 2), "run --max-rounds 0", ["--max-rounds"]),
        ((3, 2), "run --actors 0", ["--actors"]),
        ((3, 2), "run --delay soon", ["--delay"]),
        ((3, 2), "run --silence ma9@2", ["--silence", "ma9"]),
        ((3, 2), "run --backend local --address a:1", ["--address"]),
    ],
)
def test_what_cannot_work_is_refused_before_ray_starts(
    cli, tmp_path, monkeypatch, shape, arguments, words
):
    monkeypatch.setattr("m2msched.deploy.ray.session.ray_session", None)
    m2msched.generate(shape[0], classes=shape[1], packet_sizes="constant", out=tmp_path)
    command, *options = arguments.split()
    done = cli(command, tmp_path, *options)
    assert (done.status, done.stdout) == (2, "")
    assert all(word in done.stderr for word in words), done.stderr


def test_the_api_names_a_wrong_option():
    with pytest.raises(TypeError, match="Did you mean 'exchange'"):
        m2msched.run("single-server", exchnage="alpha")
    with pytest.raises(m2msched.InputError, match="Did you mean 'gamma'"):
        m2msched.run("single-server", exchange="gama")
    with pytest.raises(m2msched.InputError, match="--loss"):
        m2msched.run("single-server", loss=math.nan)
    assert run_locally("single-server", seed=np.int64(3)).to_dict()["seed"] == 3


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "m2msched", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"ray", "scipy", "numba", "numpy", "matplotlib"}
