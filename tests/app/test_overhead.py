import csv
import json
from pathlib import Path

import pytest

import m2msched

OWN = Path(__file__).parents[1] / "cases" / "own-exchanges"


def by_exchange(result):
    return {cost.exchange: cost for cost in result.costs}


def test_a_round_costs_what_the_paper_says():
    costs = m2msched.overhead(classes="2..8").costs
    expected = {
        "alpha": [1, 5, 17, 49, 129, 321, 769],
        "gamma": [1, 5, 23, 119, 719, 5039, 40319],
        "price": [2, 3, 4, 5, 6, 7, 8],
    }
    for exchange, a_frame in expected.items():
        own = [cost for cost in costs if cost.exchange == exchange]
        assert [cost.round_values for cost in own] == [5 * values for values in a_frame]
        assert [cost.formula_values for cost in own] == [5 * values for values in a_frame]
        # msgpack gives a float 9 bytes, the header 6, and a list 1 or 3.
        assert [cost.round_bytes for cost in own] == [
            5 * (9 * values + (7 if values < 16 else 9)) for values in a_frame
        ]


def test_the_cost_to_a_gap_is_that_of_the_shortest_run_that_reaches_it():
    network = m2msched.generate(16)
    cost, best = by_exchange(m2msched.overhead(network))["price"], m2msched.solve(network)
    short, enough = (
        m2msched.run(network, exchange="price", backend="local", max_rounds=rounds)
        for rounds in (cost.gap_rounds - 1, cost.gap_rounds)
    )
    assert best.log_utility - short.log_utility > 1e-6 >= best.log_utility - enough.log_utility
    assert cost.gap_bytes == sum(tally["bytes"] for tally in enough.messages.values())
    assert cost.gap_bytes < cost.run_bytes


def test_each_turn_waits_for_the_delay():
    quick, slow = (by_exchange(m2msched.overhead(classes=[3], delay=d)) for d in (0, "1 min"))
    for exchange, cost in slow.items():
        turns = 3 + 3 * cost.run_rounds
        assert 30 * turns < cost.run_seconds - quick[exchange].run_seconds < 90 * turns
        assert cost.run_bytes == quick[exchange].run_bytes


def test_a_gap_that_io_never_closes_is_not_reported_as_reached():
    result = m2msched.overhead(Path(__file__).parents[1] / "reference" / "io-loses.toml")
    assert by_exchange(result)["alpha"].gap_bytes is None
    assert by_exchange(result)["price"].gap_bytes > 0
    assert "alpha ends with a gap" in result.notes[0]


def test_an_exchange_is_judged_by_its_schedules_and_not_by_what_it_claims(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    result = m2msched.overhead(OWN, exchange=f"{OWN}/coarse.py:exchange")
    assert by_exchange(result)["coarse"].gap_rounds is None
    claimed = m2msched.run(OWN, exchange=f"{OWN}/coarse.py:exchange", backend="local")
    best = m2msched.solve(OWN).log_utility
    assert max(claimed.history) > best - 1e-6
    assert f"coarse ends with a gap of {best - claimed.log_utility:.3g} " in result.notes[0]


def test_two_settings_of_one_exchange_are_two_rows():
    given = [f"{OWN}/two.py:{name}" for name in ("fine", "rough", "fine")]
    result = m2msched.overhead(OWN, exchange=["sums", *given])
    assert list(by_exchange(result))[3:] == ["sums", "rounded(steps=255)", "rounded(steps=3)"]
    assert [code["settings"] for code in result.code] == [{"steps": 255}, {"steps": 3}]
    assert "rounded" in by_exchange(m2msched.overhead(OWN, exchange=given[0]))


def test_a_wire_adds_ip_bytes_and_time_and_leaves_the_papers_counts(cli):
    ideal, mqtt = (by_exchange(m2msched.overhead(OWN, wire=wire)) for wire in ("ideal", "mqtt"))
    for exchange, cost in mqtt.items():
        alone = m2msched.run(OWN, exchange=exchange, wire="mqtt", backend="local")
        assert (cost.run_wire_bytes, cost.run_seconds) == (alone.wire["bytes"], alone.emulated_time)
        assert cost.gap_bytes < cost.gap_wire_bytes < cost.run_wire_bytes
        assert cost.round_values == ideal[exchange].round_values
        assert ideal[exchange].run_wire_bytes is None
    assert "IP bytes and times are over udp" in cli("overhead", OWN, "--wire", "udp").stdout


def test_the_command_writes_a_table_and_marks_what_cannot_fit(cli, tmp_path):
    done = cli("overhead", "--classes", "2,20", "--aggregators", 7, "--out", tmp_path)
    assert done.status == 0
    assert "gamma was not run" in done.stderr
    with (tmp_path / "overhead.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["round_values"] for row in rows] == [
        *("5.0", "5.0", "10.0", "", "", "100.0", "136.0", "184.0", "32.0")
    ]
    assert len(json.loads((tmp_path / "result.json").read_text())["costs"]) == 9
    assert (tmp_path / "overhead.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.ray
@pytest.mark.cluster
def test_ray_meters_the_same(ray_cluster):
    on_ray, local = (m2msched.overhead("single-server", backend=b) for b in ("ray", "local"))
    assert on_ray.costs == local.costs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--classes", "0..3"], "from 1 to 64"),
        (["--classes", "2.5"], "not whole"),
        (["--gap", "nan"], "--gap"),
        (["--delay", "5 B"], "unknown unit"),
        (["single-server", "--classes", "3"], "Give no scenario"),
    ],
)
def test_bad_options_are_refused(cli, arguments, message):
    done = cli("overhead", *arguments)
    assert (done.status, message in done.stderr) == (2, True)
