"""Every way to an answer counts headers and delays, and so they all agree."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import m2msched
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing

SAMPLES = Path(__file__).parents[1] / "samples" / "format-1-of-0.3.0"
HEADER = 4
DELAYS = np.array([0.0, 0.004, 0.0005, 0.0, 0.02, 0.002])


@pytest.fixture(scope="module")
def ideal():
    return m2msched.generate(len(DELAYS), classes=3, seed=2, spare=8)


@pytest.fixture(scope="module")
def real(ideal):
    return replace(with_framing(ideal, Framing(header=HEADER)), delays=DELAYS)


@pytest.fixture(scope="module")
def best(real):
    return m2msched.solve(real)


@pytest.mark.parametrize("method", ["exact", "io", "sso"])
def test_a_header_shifts_the_size_and_a_delay_the_latency(ideal, real, method):
    classes = ideal.classes
    mean_delay = DELAYS @ ideal.arrivals / ideal.totals
    size = classes.size + HEADER
    shifted = replace(classes, size=size, cv=classes.size / size, b=classes.b - mean_delay)
    expected = m2msched.solve(replace(ideal, classes=shifted), method=method)
    result = m2msched.solve(real, method=method)
    assert result.subcarriers == expected.subcarriers
    added = [result.latency[name] - expected.latency[name] for name in classes.names]
    assert added == pytest.approx(mean_delay, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"exchange": "alpha"},
        {"exchange": "gamma"},
        {"exchange": "price"},
        {"exchange": "price", "fan_in": 2},
        {"exchange": "price", "loss": 0.2},
        {"exchange": "central"},
        {"exchange": "sums", "fan_in": 2},
    ],
    ids=str,
)
def test_the_nodes_agree_on_the_optimum_and_know_its_utility(real, best, options):
    result = m2msched.run(real, allocation="priced", backend="local", **options)
    assert result.subcarriers == best.subcarriers
    assert result.log_utility == pytest.approx(best.log_utility, abs=1e-6)
    assert result.history[-1] == pytest.approx(result.log_utility, abs=1e-9)


@pytest.mark.parametrize("fan_in", [None, 2])
@pytest.mark.parametrize("turn", [1, 12])
def test_a_lost_aggregator_keeps_its_delay(real, fan_in, turn):
    options = {"exchange": "price", "fan_in": fan_in, "silence": [f"ma5@{turn}"]}
    result = m2msched.run(real, backend="local", **options)
    assert result.lost == ["ma5"]
    assert result.history[-1] == pytest.approx(result.log_utility, abs=1e-9)


def test_only_an_aggregator_with_a_delay_says_so(ideal, real):
    without, with_delays = (
        m2msched.run(scenario, exchange="price", backend="local").to_dict()["messages"]["hello"]
        for scenario in (ideal, real)
    )
    delayed = np.count_nonzero(DELAYS)
    assert with_delays["values"] == without["values"] + delayed
    assert with_delays["bytes"] == without["bytes"] + 9 * delayed


@pytest.mark.parametrize(
    ("path", "values", "changed"),
    [
        ("links.header", "0 B, 4 B", lambda real: replace(real, delays=None)),
        ("links.delay", "0 s, 2 ms", lambda real: replace(real, delays=np.full(6, 0.002))),
    ],
)
def test_a_sweep_varies_the_links(ideal, real, path, values, changed):
    base = ideal if path == "links.header" else real
    first, last = m2msched.sweep(base, vary=path, values=values).points
    assert last.log_utility == pytest.approx(m2msched.solve(changed(real)).log_utility)
    assert first.log_utility > last.log_utility


def test_tracking_counts_the_delays(real, best):
    options = {"exchange": "price", "allocation": "priced", "backend": "local"}
    tracked = m2msched.track(real, blocks=2, fading=False, drift=1e-9, baselines=False, **options)
    assert tracked.blocks[-1].latency == pytest.approx(best.latency, rel=1e-4)


def test_a_stored_result_keeps_its_links():
    stored = m2msched.load_result(SAMPLES / "solve-with-links")
    assert stored.scenario.framing == Framing(header=28, mtu=1500)
    assert stored.scenario.delays.tolist() == [0.02, 0.3]
