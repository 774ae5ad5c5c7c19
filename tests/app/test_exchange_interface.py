"""What an exchange may change: who is asked, who is waited for, when to stop, and relays."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from enumeration import certified_range, listed_latency, log_value
from networks import CASES, contested, run_locally

import m2msched

EXAMPLES = Path(__file__).parents[2] / "examples"
Admm = runpy.run_path(str(EXAMPLES / "admm.py"))["Admm"]
Sampled = runpy.run_path(str(EXAMPLES / "sampled.py"))["Sampled"]
NETWORK = contested(0, 4, 3, spare=3)


def with_server(exchange, **methods):
    """The same exchange, with some methods of the AS's side replaced."""

    class Changed(type(exchange)):
        def server(self, view, last):
            side = super().server(view, last)
            vars(side).update(methods)
            return side

    changed = Changed()
    vars(changed).update(vars(exchange))
    return changed


def assert_the_server_knows_the_truth(result):
    value = log_value(result.scenario, listed_latency(result))
    assert result.history[-1] == pytest.approx(value, abs=1e-9)


# A stopping rule.


@pytest.mark.parametrize("allocation", ["greedy", "priced"])
def test_admm_reaches_the_optimum_and_stops_by_its_own_rule(allocation):
    result = run_locally(NETWORK, exchange=Admm(), allocation=allocation, tolerance=0)
    best = run_locally(NETWORK, exchange="central", allocation=allocation)
    assert result.converged and result.subcarriers == best.subcarriers
    assert certified_range(result)[0] == pytest.approx(best.log_utility, abs=1e-7)
    assert run_locally(NETWORK, exchange=Admm(residual=1e-2)).rounds < result.rounds


def test_a_round_in_which_no_ma_moves_is_no_convergence():
    scenario = m2msched.load_scenario(CASES / "own-exchanges")
    result = run_locally(scenario, exchange=Sampled(0.2), tolerance=0)
    assert (np.diff(result.history)[:-1] == 0).any()
    best = m2msched.solve(scenario).log_utility
    assert result.converged and result.log_utility == pytest.approx(best, abs=1e-6)
    for fan_in in (None, 2):
        stuck = run_locally(scenario, exchange=Sampled(0.0), fan_in=fan_in, max_rounds=5)
        assert (stuck.converged, stuck.rounds) == (False, 5)


# Asking only some.


def test_sampling_a_fifth_costs_a_fifth_of_the_answers_and_the_others_send_nothing():
    scenario = contested(0, 100, 3)
    some, everyone = (run_locally(scenario, exchange=Sampled(s), rounds=10) for s in (0.2, 1.0))
    sampled = sum((np.random.default_rng(seed).random(100) < 0.2).sum() for seed in range(1, 11))
    assert some.server_heard["frames"] == 100 + sampled
    assert everyone.server_heard["frames"] == 100 + 1000
    assert sampled == pytest.approx(200, rel=0.15)
    assert_the_server_knows_the_truth(some)


@pytest.mark.parametrize(
    "options",
    [
        {"actors": 3},
        {"fan_in": 3, "actors": 2},
        {"loss": 0.3, "duplicate": 0.1},
        {"fan_in": 2, "loss": 0.3},
        {"update": "sequential"},
    ],
    ids=str,
)
def test_a_sample_is_the_same_through_relays_loss_and_any_packing(options):
    scenario = contested(1, 11, 3, spare=4)
    same = {"exchange": Sampled(0.3), "rounds": 6, "start": "uniform"}
    plain = run_locally(scenario, **same)
    other = run_locally(scenario, **same, **options)
    assert other.messages["sampled"]["frames"] == plain.messages["sampled"]["frames"]
    assert_the_server_knows_the_truth(other)
    # Once the AS mixes orders, prices tie, and the rounding of another sum may break the tie.
    alike = 3 if options.keys() & {"fan_in", "update"} else None
    np.testing.assert_allclose(other.history[:alike], plain.history[:alike], rtol=0, atol=1e-12)


def test_mas_that_hear_each_other_can_be_sampled_too():
    class EvenOnly(m2msched.AlphaExchange):
        def whom_to_ask(self, question, aggregators):
            return aggregators % 2 == 0

    clean, lossy = (
        run_locally(NETWORK, exchange=EvenOnly, rounds=3, loss=loss, actors=3) for loss in (0, 0.3)
    )
    assert clean.messages["alpha"]["frames"] == 3 * (2 + 1) and lossy.history == clean.history
    assert_the_server_knows_the_truth(lossy)


# A quorum.


def with_a_straggler():
    """Five MAs, of which the last has a thousandth of the others' traffic and link."""
    scenario = contested(0, 5, 3)
    scale = np.array([1, 1, 1, 1, 1e-3])
    return replace(
        scenario, arrivals=scenario.arrivals * scale[:, None], rates=scenario.rates * scale
    )


def test_a_round_with_a_quorum_ends_at_the_quorums_last_answer():
    scenario = replace(with_a_straggler(), server_rate=1e15)
    # The roster and the first question are left out. After them, a question and an answer each
    # take 6 bytes of header and 28 for three values, on the MA's own link.
    round_trips = np.sort((34 + 34) / scenario.rates)
    for quorum, answers in [(0.4, 2), (0.8, 4), (1.0, 5)]:
        result = run_locally(scenario, exchange=Admm(quorum=quorum), rounds=4)
        lasted = np.diff(result.by_round["seconds"])[1:]
        assert result.refused.get("stale", 0) == 4 * (5 - answers)
        if answers >= 4:
            np.testing.assert_allclose(lasted, round_trips[answers - 1], rtol=1e-6)
        else:  # The slower MAs fall further behind in each round, but are never waited for.
            assert (lasted <= round_trips[answers - 1] * (1 + 1e-6)).all()
            assert (lasted >= round_trips[answers - 1] / 2).all()


def test_on_a_bad_network_those_left_behind_catch_up_whatever_the_packing():
    scenario = contested(2, 6, 3)
    options = {"exchange": Admm(quorum=0.5), "rounds": 12, "loss": 0.3, "duplicate": 0.1}
    one, many = (run_locally(scenario, actors=actors, **options) for actors in (1, 6))
    assert (one.schedules, one.history, one.lost) == (many.schedules, many.history, [])
    assert one.messages == many.messages and one.emulated_time == many.emulated_time


def test_a_quorum_does_not_wait_for_an_ma_that_is_cut_off():
    options = {"rounds": 5, "silence": ["ma1@6+30s"]}
    scenario = contested(2, 4, 3)
    waiting, hurried = (
        run_locally(scenario, exchange=Admm(quorum=q), **options) for q in (1, 0.75)
    )
    assert hurried.by_round["seconds"][-1] < 1 < 30 < waiting.by_round["seconds"][-1]
    assert hurried.lost == [] and hurried.emulated_time > 30


# Settings, views and mistakes.


def test_settings_are_recorded_and_a_resumed_run_must_keep_them(tmp_path):
    result = run_locally(NETWORK, exchange=Sampled(np.float64(0.5)), rounds=2, out=tmp_path)
    assert m2msched.load_result(tmp_path).code["settings"] == {"share": 0.5}
    assert run_locally(NETWORK, resume=tmp_path, exchange=Sampled(0.5)).history == result.history
    with pytest.raises(m2msched.InputError, match=r"'share': 0.5.*'share': 0.6"):
        run_locally(NETWORK, resume=tmp_path, exchange=Sampled(0.6))


def test_the_unscaled_price_is_the_slope_of_log_utility():
    views = []

    class Spying(Sampled):
        def server(self, view, last):
            views.append(view)
            return super().server(view, last)

        def aggregators(self, view, last):
            views.append(view)
            return super().aggregators(view, last)

    run_locally(NETWORK, exchange=Spying(), rounds=1, actors=1)
    latency = NETWORK.classes.b * 1.1
    slope = [
        (log_value(NETWORK, latency - step) - log_value(NETWORK, latency + step)) / 2e-8
        for step in 1e-8 * np.eye(3)
    ]
    assert len(views) == 2
    for view in views:
        np.testing.assert_allclose(view.unscaled_price(latency), slope, rtol=1e-6)


class Listing(Sampled):
    def whom_to_ask(self, question, aggregators):
        return aggregators[:1]


class AddingAdmm(Admm):
    answers_add_up = True


@pytest.mark.parametrize(
    ("exchange", "options", "words"),
    [
        (Admm(), {"fan_in": 2}, "sets `answers_add_up`"),
        (AddingAdmm(), {"fan_in": 2}, "knows no aggregator's own latencies"),
        (Sampled(), {"fan_in": 2, "update": "sequential"}, "polls each aggregator alone"),
        (with_server(Sampled(1), quorum_of=lambda asked: 1), {"fan_in": 2}, "cannot have a quorum"),
        (with_server(m2msched.AlphaExchange(), quorum_of=lambda asked: 1), {}, "with `shared`"),
        (Admm(quorum=0), {}, "quorum_of gave 0"),
        (Listing(), {}, "a bool for each MA"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(exchange, options, words):
    with pytest.raises(m2msched.InputError, match=words):
        run_locally(NETWORK, exchange=exchange, **options)
