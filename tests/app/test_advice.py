"""Following a run's advice, word for word, gains what it promised and costs no more time."""

import re
from pathlib import Path

import pytest
from networks import reference, run_locally

import m2msched


def followed(result):
    """The options of the run that the advice asks for."""
    (advice,) = result.advice
    return dict(re.findall(r"--(\w+) (\w+)", advice.partition("Run again with")[2]))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("io-loses", {}),
        ("greedy-loses", {"exchange": "gamma"}),
        ("greedy-loses", {"exchange": "price", "fan_in": 2}),
    ],
)
def test_the_advised_run_reaches_the_optimum_and_gets_no_advice(name, options):
    first = run_locally(reference(name), **options)
    second = run_locally(reference(name), **options | followed(first))
    assert second.log_utility == pytest.approx(m2msched.solve(reference(name)).log_utility)
    assert second.log_utility > first.log_utility + 0.01
    assert second.advice == []


@pytest.mark.parametrize("spare", [None, 200])
def test_in_a_large_network_the_advised_run_is_far_quicker_too(spare):
    network = m2msched.generate(100, spare=spare)
    first = run_locally(network)
    second = run_locally(network, **followed(first))
    assert second.log_utility >= first.log_utility - 1e-9
    assert second.emulated_time < first.emulated_time / 5
    assert second.advice == []


def test_an_exchange_that_ignores_the_start_is_found_out(tmp_path):
    text = (Path(__file__).parents[2] / "examples" / "gradient.py").read_text()
    mine = tmp_path / "mine.py"
    mine.write_text(text.replace("view.start_mix()", "[Share(tuple(range(view.classes)), 1.0)]"))
    network = m2msched.generate(3)
    (advice,) = run_locally(network, exchange=f"{mine}:exchange", start="uniform", rounds=1).advice
    assert "did not start from --start uniform" in advice
    for exchange in "alpha", "price", "central":
        assert run_locally(network, exchange=exchange, start="uniform").advice == []


def test_a_run_of_fixed_length_succeeds_and_says_that_it_has_not_converged(cli):
    done = cli("run", "smart-metering", "--backend", "local", "--rounds", 1)
    assert done.status == 0
    assert "did not converge" in " ".join(done.stderr.split())
