import csv
import hashlib
import json
import math
import re
import shutil
from pathlib import Path

import pytest

import m2msched
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.validity import check_form
from m2msched.studies.parameters import find_parameter
from m2msched.studies.ranges import read_scale
from m2msched.text.units import INTERVAL, RATE, TRAFFIC

BUNDLED = Path(m2msched.__file__).parent / "scenarios" / "bundled"
ALONE, FIXED, SHARED = "single-server", "four-aggregators", "smart-metering"
TIMED, VALLEY = "power-outage", Path(__file__).parents[1] / "cases" / "valley"


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "path", "value", "old", "new"),
    [
        (ALONE, "server.rate", "1 kbps", '"100 B/s"', '"1 kbps"'),
        (ALONE, "server.arrivals.c2", "3/min", "c2 = 0.02", 'c2 = "3/min"'),
        (ALONE, "class.c1.traffic", "0.5", "c1 = 0.4", "c1 = 0.2"),
        (FIXED, "class.c2.size", "96 bit", '"11 B"', '"12 B"'),
        (FIXED, "class.c2.size_cv", "2", '"11 B"', '"11 B"\nsize_cv = 2'),
        (FIXED, "class.c4.a", "3", "a = 0.7", "a = 3"),
        (FIXED, "class.c2.b", "500 ms", "b = 1.9", "b = 0.5"),
        (FIXED, "class.c4.beta", "2", "beta = 0.8", "beta = 2"),
        (FIXED, "class.c2.deadline", "3 s", "a = 0.4\nb = 1.9", 'deadline = "3 s"'),
        (FIXED, "aggregator.ma2.rate", "25 B/s", '"20 B/s"', '"25 B/s"'),
        (FIXED, "aggregator.ma2.arrivals.c3", "0.3", "c3 = 0.08", "c3 = 0.3"),
        (SHARED, "aggregator.ma2.arrivals.esm", "7 meters every 1 s", '"4 meters', '"7 meters'),
        (SHARED, "aggregator.ma3.gain", "2", "gain = 1.12", "gain = 2"),
        (SHARED, "aggregator.ma3.snr", "13 dB", "gain = 1.12", 'snr = "13 dB"'),
        (SHARED, "spectrum.snr", "12 dB", '"10 dB"', '"12 dB"'),
        (SHARED, "spectrum.bandwidth", "0.02 MHz", '"15 kHz"', '"20 kHz"'),
        (SHARED, "spectrum.snr_gap", "0.3 dB", "[spectrum]", '[spectrum]\nsnr_gap = "0.3 dB"'),
        (SHARED, "aggregator.ma3.cqi", "13", "gain = 1.12", "cqi = 13"),
        (TIMED, "class.reading.every", "20 min", '"15 min"', '"20 min"'),
        (SHARED, "spectrum.subcarriers", "44", "subcarriers = 40", "subcarriers = 44"),
    ],
)
def test_a_path_does_what_editing_the_file_does(tmp_path, name, path, value, old, new):
    edited, scenario = tmp_path / "edited.toml", m2msched.load_scenario(name)
    edited.write_text((BUNDLED / f"{name}.toml").read_text("utf-8").replace(old, new), "utf-8")
    before = fingerprint(scenario)
    (point,) = m2msched.sweep(scenario, vary=path, values=[value]).points
    assert point.log_utility == pytest.approx(m2msched.solve(edited).log_utility, abs=1e-12)
    assert point.log_utility != pytest.approx(m2msched.solve(name).log_utility, abs=1e-9)
    assert fingerprint(scenario) == before


def test_one_class_follows_the_mm1_formula_until_it_overloads():
    queue = m2msched.make_scenario([1.0], size=10, server_rate=40, deadline=5)
    points = m2msched.sweep(queue, vary="traffic", values="1..5", points=5).points
    assert [p.classes["c1"]["mean"] for p in points[:3]] == pytest.approx([1 / 3, 1 / 2, 1])
    assert [p.status for p in points] == ["ok"] * 3 + ["infeasible"] * 2
    assert "load of 1.25" in points[-1].notes[0]


def test_each_point_has_its_verdict_in_every_file_and_on_the_terminal(cli, tmp_path):
    # In M/M/1 a share exp(−(μ − λ)·deadline) is late, which is 1% at μ − λ = 0.92 a second.
    queue = m2msched.make_scenario([1.0], size=10, server_rate=40, deadline=5, on_time=0.99)
    m2msched.solve(queue, out=tmp_path / "queue")
    done = cli(
        "sweep",
        tmp_path / "queue",
        "--vary",
        "server.rate",
        "--values",
        "8, 19, 20 B/s",
        "--workers",
        1,
        "--out",
        tmp_path,
    )
    assert re.search(r"8 .*Needs over 10 B/s.*\n.*19 .*Missed by c1.*\n.*20 .*All met", done.stdout)
    points = json.loads((tmp_path / "result.json").read_text())["points"]
    assert [p["verdict"] for p in points] == [None, {"c1": "missed"}, {"c1": "met"}]
    assert points[0]["needs"] == {"server_rate": 10}
    assert [row["verdict"] for row in rows_of(tmp_path / "sweep.csv")] == ["missed"] * 2 + ["met"]
    late = [float(row["late"]) for row in rows_of(tmp_path / "latency.csv")]
    assert late == pytest.approx([math.exp(-4.5), math.exp(-5)], rel=1e-4)


def test_an_infeasible_point_needs_just_what_makes_it_feasible():
    points = m2msched.sweep(VALLEY, vary="spectrum.subcarriers", values="25..27", workers=1).points
    assert [point.needs for point in points] == [{"subcarriers": 27}] * 2 + [None]
    links = m2msched.make_scenario([[1], [2], [3]], size=10, rates=40, server_rate=99, deadline=9)
    (point,) = m2msched.sweep(links, vary="traffic", values=[2]).points
    assert point.needs == {"server_rate": 120, "link_rates": {"ma3": 60, "ma2": 40}, "links": 2}


@pytest.mark.parametrize(
    ("path", "value", "read"),
    [
        ("class.alarm.on_time", 0.5, lambda s: s.classes.on_time[0]),
        ("class.reading.spread", 5, lambda s: s.classes.spread[2]),
        ("storm.outage.share", 0.1, lambda s: s.storms[0].share),
        ("storm.outage.over", 99, lambda s: s.storms[0].over),
        ("server.buffer", 5000, lambda s: s.server_buffer),
        ("aggregator.{}.buffer", 5000, lambda s: s.buffers[0]),
        ("aggregator.{}.devices.reading", 90, lambda s: s.arrivals[0, 2] * 900),
        ("aggregator.{}.arrivals.reading", 0.1, lambda s: s.devices[0, 2] / 900),
    ],
)
def test_the_keys_of_real_networks_can_be_varied(path, value, read):
    network = m2msched.load_scenario(TIMED)
    changed = find_parameter(network, path.format(network.aggregators[0])).change(network, value)
    check_form(changed, path)
    assert read(changed) == pytest.approx(value)


def test_a_users_policy_runs_in_the_workers_and_is_named_by_its_hash(tmp_path):
    code = Path(shutil.copy(Path(__file__).parents[2] / "examples" / "shortest_first.py", tmp_path))
    options = {"vary": "traffic", "values": "0.5, 1", "packets": 2000, "workers": 1}
    result = m2msched.sweep(ALONE, policies=[f"{code}:policy", "edf"], **options)
    alone = m2msched.simulate(ALONE, policy=f"{code}:policy", packets=2000)
    own = result.points[-2]
    assert (own.log_utility, own.verdict) == (alone.log_utility, alone.verdict)
    assert own.code["sha256"] == hashlib.sha256(code.read_bytes()).hexdigest()


def test_names_may_hold_dots():
    names = {"classes": ["x.size", "x"], "aggregators": ["a", "a.b"]}
    network = m2msched.make_scenario(
        [[1, 1], [1, 1]], size=1, rates=9, server_rate=9, deadline=1, **names
    )
    changed = find_parameter(network, "aggregator.a.b.arrivals.x.size").change(network, 2)
    assert changed.arrivals.tolist() == [[1, 1], [2, 1]]


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ("20..60 B/s", {"points": 3}, ([20, 40, 60], "B/s", 1)),
        ("500 kbps .. 2 Mbps", {"points": 4}, ([0.5, 1, 1.5, 2], "Mbps", 125_000)),
        ("1..100 kB/s", {"points": 3, "log": True}, ([1, 10, 100], "kB/s", 1000)),
        ("3,1,2,3 B/s", {}, ([1, 2, 3], "B/s", 1)),
        ("0,5; 1,5 B/s", {}, ([0.5, 1.5], "B/s", 1)),
        ([1.234, 0.1], {}, ([0.1, 1.234], "B/s", 1)),
    ],
)
def test_values_are_read_in_the_users_unit(values, options, expected):
    assert read_scale("values", values, RATE, "B/s", **options) == expected


def test_an_interval_may_be_a_word():
    assert read_scale("values", "daily, 30 min, hourly", INTERVAL, "s") == ([0.5, 1, 24], "h", 3600)


def test_where_the_formulas_give_no_verdict_it_says_how_to_get_one():
    (point,) = m2msched.sweep(TIMED, vary="traffic", values=[1], workers=1).points
    assert point.notes[-1].endswith("add --policy optimal.")


def test_devices_can_be_counted():
    scale = read_scale("values", "100..300 meters every 10 s", TRAFFIC, "packets/s", points=3)
    assert scale == ([100, 200, 300], "meters every 10 s", 0.1)


def test_the_files_are_tidy_and_agree_with_solve_and_simulate(cli, tmp_path):
    done = cli(
        *("sweep", SHARED, "--vary", "spectrum.subcarriers", "--values", "30,40"),
        *("--method", "exact", "--method", "io", "--allocation", "greedy"),
        *("--allocation", "relaxed", "--policy", "wfs", "--packets", 5000, "--seed", 2),
        *("--workers", 1, "--out", tmp_path, "--json"),
    )
    assert json.loads(done.stdout) == json.loads((tmp_path / "result.json").read_text())
    rows = rows_of(tmp_path / "sweep.csv")
    assert [row["status"] for row in rows] == ["infeasible"] * 6 + ["ok"] * 6
    utility = {row["curve"]: float(row["utility"]) for row in rows[6:]}
    assert utility["exact, greedy allocation"] == pytest.approx(0.978034, abs=1e-6)
    assert utility["io, relaxed allocation"] > utility["io, greedy allocation"]
    alone = m2msched.simulate(SHARED, policy="wfs", packets=5000, seed=2)
    assert utility["wfs, greedy allocation"] == alone.utility
    held = [row["subcarriers"] for row in rows_of(tmp_path / "subcarriers.csv")]
    assert held[:4] == ["16", "3", "10", "11"]
    assert len(rows_of(tmp_path / "latency.csv")) == 6 * 4
    assert not (tmp_path / "sweep.journal").exists()


def test_a_sweep_with_no_feasible_point_still_draws(cli, tmp_path):
    done = cli("sweep", ALONE, "--vary", "traffic", "--values", "5,6", "--out", tmp_path)
    assert (done.status, done.stdout.count("Infeasible")) == (0, 2)
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.parametrize(
    ("vary", "values", "more", "message"),
    [
        ("server.rat", "1,2", [], "Did you mean 'server.rate'?"),
        ("aggregator.ma1.arrivals.C1", "1", [], "Did you mean 'aggregator.ma1.arrivals.c1'?"),
        ("server.rate", "20..60", [], "the unit is missing"),
        ("server.rate", "20 B/s..60", [], "has no unit"),
        ("server.rate", "1,000,2,000 B/s", [], "Put ; between"),
        ("class.c1.b", "-1..1", [], "is negative"),
        ("class.c1.b", "1,nan", [], "not a finite number"),
        ("class.c1.b", "", [], "not a finite number"),
        ("class.c1.b", "1..2..3", [], "two ends"),
        ("class.c1.b", "0..1", ["--log"], "no logarithm"),
        ("class.c1.b", "1,2", ["--points", 5], "no --points"),
        ("class.c1.deadline", "0,1", [], "more than 0"),
        ("traffic", "1", ["--method", "exakt"], "Did you mean 'exact'?"),
        ("traffic", "1", ["--policy", "priority:c9"], "--policy"),
        ("class.c1.every", "1 min", [], "needs `every` and `devices`"),
        ("class.c1.on_time", "99, 101%", [], "not a share"),
        ("server.buffer", "1 kB", [], "Add --policy"),
        ("traffic", "1", ["--policy", "edf", "--storm", "x"], "--storm"),
        ("traffic", "1", ["--workers", 0], "--workers"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, tmp_path, vary, values, more, message):
    done = cli("sweep", FIXED, "--vary", vary, "--values", values, *more, "--out", tmp_path / "o")
    assert (done.status, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "o").exists()
