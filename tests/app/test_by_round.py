"""A run's curve is that of the schedules which the nodes hold, at the cost which the log shows."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from enumeration import log_value, nodes, queue_latency
from networks import CASES, contested, run_locally

import m2msched
from m2msched.results.frame_log import read_frames

EXAMPLES = Path(__file__).parents[2] / "examples"
GRADIENT = f"{EXAMPLES / 'gradient.py'}:exchange"
FIXED_LINKS = contested(1, 4, 4)
SPECTRUM = contested(7, 5, 3, spare=9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"update": "simultaneous", "exchange": "gamma"},
        {"update": "sequential", "loss": 0.2},
        {"exchange": "price", "fan_in": 2, "start": "uniform", "actors": 2},
        {"exchange": GRADIENT, "loss": 0.2, "actors": 3},
    ],
)
def test_each_round_is_worth_what_a_run_that_stops_there_returns(options):
    curve = run_locally(FIXED_LINKS, rounds=4, **options).by_round
    assert curve["round"] == [0, 1, 2, 3, 4]
    for rounds in (1, 2, 4):
        short = run_locally(FIXED_LINKS, rounds=rounds, **options)
        assert short.rounds == rounds
        assert curve["log_utility"][rounds] == short.log_utility
        assert curve["gap"][rounds] == pytest.approx(short.gap, abs=1e-9)


def test_an_exchange_that_misreports_its_latencies_gets_its_true_curve(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    case = CASES / "own-exchanges"
    result = run_locally(case, exchange=f"{case / 'coarse.py'}:exchange", rounds=100)
    assert result.history[8] > result.log_utility + result.gap  # It claims to beat the optimum.
    assert result.by_round["gap"][8] == pytest.approx(0.0081, abs=5e-5)
    assert result.by_round["gap"][100] == pytest.approx(0.0035, abs=5e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exchange": "price", "allocation": "priced", "fan_in": 2},
        {"allocation": "priced", "loss": 0.3, "delay": 0.02, "silence": "ma2@40", "deadline": 3},
    ],
)
def test_the_costs_are_a_recount_of_the_frame_log(options, tmp_path):
    result = run_locally(SPECTRUM, out=tmp_path, **options)
    _, turns = read_frames(tmp_path)
    frames = np.cumsum([len(t.frames) + sum(b.frames for b in t.bundles) for t in turns])
    size = np.cumsum([sum(map(len, t.frames)) + sum(b.bytes for b in t.bundles) for t in turns])
    rounds = np.array([turn.round for turn in turns])
    ends = [np.flatnonzero(rounds)[0] - 1]
    ends += [np.flatnonzero(rounds == k)[-1] for k in range(1, result.rounds + 1)]
    assert result.by_round["frames"] == frames[ends].tolist()
    assert result.by_round["bytes"] == size[ends].tolist()
    assert result.by_round["seconds"] == [turns[end].time for end in ends]
    assert result.by_round["log_utility"][-1] == result.log_utility

    stages = result.by_stage.values()
    for key in ("frames", "values", "bytes"):
        assert sum(s[key] for s in stages) == sum(kind[key] for kind in result.messages.values())
    assert sum(stage["seconds"] for stage in stages) == pytest.approx(result.emulated_time)
    assert m2msched.load_result(tmp_path).by_round == result.by_round
    assert run_locally(SPECTRUM, resume=tmp_path).by_round == result.by_round


def test_auctions_count_as_stage_1_wherever_they_come():
    result = run_locally(SPECTRUM, exchange="price", allocation="priced")
    frames = {kind: counts["frames"] for kind, counts in result.messages.items()}
    stage_2 = sum(frames[kind] for kind in ("roster", "price", "weights", "done"))
    assert frames["roster"] > 1
    assert result.by_stage["hello"]["frames"] == 5
    assert result.by_stage["stage_2"]["frames"] == stage_2


@pytest.mark.parametrize("options", [{}, {"exchange": "price", "fan_in": 2}])
@pytest.mark.parametrize("turn", range(26, 32))
def test_the_curve_does_not_depend_on_the_packing_when_an_aggregator_is_lost(options, turn):
    options = {**options, "rounds": 4, "silence": f"ma3@{turn}", "deadline": 0.3}
    together, apart = (run_locally(SPECTRUM, actors=n, **options) for n in (1, 5))
    assert together.lost == ["ma3"]
    assert together.by_round == apart.by_round
    assert together.by_round["log_utility"][-1] == together.log_utility


@pytest.mark.parametrize("rounds", [1, 3, 7, 30])
def test_a_fixed_number_of_rounds_counts_all_passes_of_a_priced_allocation(rounds):
    free = run_locally(SPECTRUM, exchange="price", allocation="priced")
    fixed = run_locally(SPECTRUM, exchange="price", allocation="priced", rounds=rounds)
    assert fixed.rounds == rounds == fixed.by_round["round"][-1]
    shared = min(rounds, free.rounds) + 1
    assert fixed.by_round["log_utility"][:shared] == free.by_round["log_utility"][:shared]
    assert fixed.converged == (rounds > free.rounds)


@pytest.mark.parametrize("preemption", ["always", "either"])
@pytest.mark.parametrize("start", ["listed", "uniform"])
def test_all_exchanges_start_alike(start, preemption):
    network = contested(2, 4, 4, preemption=preemption)
    orders = list(itertools.permutations(range(4)))[: 1 if start == "listed" else None]
    latency = 0.0
    for arrivals, rate, weights, disciplines in nodes(network, None).values():
        used = [True in disciplines] if start == "listed" else disciplines
        each = [queue_latency(network.classes, arrivals, rate, o, p) for o in orders for p in used]
        latency += weights * np.mean(each, axis=0)
    for options in ({}, {"exchange": "gamma"}, {"exchange": "price", "fan_in": 2}):
        result = run_locally(network, start=start, **options)
        assert result.by_round["log_utility"][0] == pytest.approx(log_value(network, latency))
        assert result.converged


def test_a_uniform_start_of_many_classes_is_refused():
    with pytest.raises(m2msched.InputError, match="--start uniform takes at most 10 classes"):
        run_locally(m2msched.generate(2, classes=11), exchange="price", start="uniform")


def test_an_exchange_with_no_schedule_before_its_first_round_still_runs(tmp_path):
    text = (EXAMPLES / "gradient.py").read_text()
    strict = "        assert self.step\n        return self.averages.mixes(rows)"
    mine = tmp_path / "mine.py"
    mine.write_text(
        "from m2msched import *\n"
        + text[text.index("import numpy") :].replace(
            "        return self.averages.mixes(rows)", strict
        )
    )
    result = run_locally(FIXED_LINKS, exchange=f"{mine}:exchange", rounds=2)
    assert result.by_round["log_utility"][0] is result.by_round["gap"][0] is None
    assert result.by_round["log_utility"][2] == result.log_utility


def test_progress_sees_each_rounds_figures_only_if_it_asks():
    seen = []

    def curious(stage, done=0, total=None, figures=None):
        if figures is not None:
            seen.append(figures)

    curve = run_locally(FIXED_LINKS, progress=curious).by_round
    assert curve == {key: [getattr(figures, key) for figures in seen] for key in curve}
    run_locally(FIXED_LINKS, progress=lambda *steps, **others: seen.append(others))
    assert seen[-1] == {}
