import csv
import json
import math
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import m2msched
from m2msched import InputError, InputNote, compare, simulate


def two_classes(arrivals=(0.1, 0.2), **more):
    more = {"size": [2, 1], "a": 1, "b": 3, "server_rate": 1, "classes": ["x", "y"]} | more
    return m2msched.make_scenario(arrivals, **more)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["single-server", "four-aggregators"])
def test_packets_confirm_the_exact_solution(name):
    solved, result = m2msched.solve(name), simulate(name, packets=1_000_000)
    for label, row in result.classes.items():
        assert row.model_mean == pytest.approx(solved.latency[label])
        assert row.mean == pytest.approx(row.model_mean, rel=0.02)
    assert result.model_log_utility == pytest.approx(solved.log_utility)
    assert result.utility == pytest.approx(solved.utility, rel=0.02)
    assert result.notes == []


def test_the_command_prints_and_writes_one_record(cli, tmp_path):
    done = cli("simulate", "single-server", "--packets", 5000, "--json", "--out", tmp_path)
    record = json.loads(done.stdout)
    assert done.status == 0
    assert record == json.loads((tmp_path / "result.json").read_text())
    assert (record["format"], record["policy"], record["seed"]) == (1, "optimal", 0)
    assert sum(row["packets"] for row in record["classes"].values()) == 5000
    means = {row["class"]: float(row["mean"]) for row in read_rows(tmp_path / "latency.csv")}
    assert means == {name: row["mean"] for name, row in record["classes"].items()}
    assert simulate(tmp_path, **record["options"]).to_dict() == record


def test_a_seed_fixes_the_result():
    first, again, other = (simulate(two_classes(), packets=3000, seed=s) for s in (1, 1, 2))
    assert first.classes == again.classes
    assert first.utility != other.utility


def test_a_class_that_sent_nothing_is_flagged_and_counts_at_the_models_mean():
    scenario = two_classes([0.25, 1e-12], b=[3, 0.1])
    result = simulate(scenario, policy="wfs", packets=20_000)
    silent = result.classes["y"]
    assert (silent.packets, silent.mean, silent.p99, silent.rare) == (0, None, None, True)
    assert "'y' is too rare" in result.notes[0]

    def log_u(latency, b):
        return math.log1p(math.exp(-b)) - math.log1p(math.exp(latency - b))

    # Pollaczek and Khinchine: a wait of 0.25·8/2/(1 − 0.5), and then y's own second.
    assert result.log_utility == pytest.approx(log_u(result.classes["x"].mean, 3) + log_u(3, 0.1))


def test_a_class_with_no_traffic_is_not_rare_and_not_counted():
    result = simulate(two_classes([0.25, 0]), packets=20_000)
    assert result.classes["y"] == m2msched.ClassLatency(0, *[None] * 6, rare=False)
    assert result.notes == []
    assert result.log_utility == pytest.approx(result.model_log_utility, abs=0.3)


def test_smart_meterings_rare_class_is_flagged(cli):
    done = cli("simulate", "smart-metering", "--packets", 200_000)
    assert [line.split()[0] for line in done.stdout.splitlines() if " rare " in line] == [
        "on-demand"
    ]
    assert "'on-demand' is too rare" in done.stderr


def test_a_run_too_short_for_its_load_says_so():
    remark = simulate(two_classes([0.25, 0.49]), packets=20_000).notes[0]
    assert "too short" in remark


def test_a_saved_schedule_and_its_subcarriers_are_used(tmp_path):
    scenario = m2msched.load_scenario("smart-metering")
    record = m2msched.solve(scenario).to_dict()
    order = ["regular", "on-demand", "pricing", "esm"]
    for schedule in record["schedules"]:
        schedule["mix"] = [schedule["mix"][0] | {"order": order, "share": 1.0}]
    record["subcarriers"] = dict(zip(scenario.aggregators, scenario.fewest.tolist(), strict=True))
    (tmp_path / "result.json").write_text(json.dumps(record))
    result = simulate(scenario, schedule=tmp_path, packets=200_000)
    assert result.subcarriers == record["subcarriers"]
    regular = result.classes["regular"]
    assert regular.mean == pytest.approx(regular.model_mean, rel=0.15)
    assert regular.mean < result.classes["esm"].mean / 5
    with pytest.raises(InputError, match="does not fit"):
        simulate("single-server", schedule=tmp_path)


def test_a_result_object_serves_as_a_schedule():
    solved = m2msched.solve("four-aggregators")
    given = simulate("four-aggregators", schedule=solved, packets=5000)
    assert given.classes == simulate("four-aggregators", packets=5000).classes
    assert given.to_dict()["options"]["schedule"] == "<result of solve>"


@pytest.mark.parametrize("policy", ["wrr", "drr", "wfs"])
def test_more_weight_gives_a_class_less_latency(policy):
    light, heavy = (
        simulate(two_classes([0.2, 0.4]), policy=policy, weights=weights, packets=30_000)
        for weights in (np.array([1, 20]), {"y": 1, "x": 20})
    )
    assert heavy.weights == {"x": 20, "y": 1}
    assert heavy.classes["x"].mean < light.classes["x"].mean
    assert heavy.classes["y"].mean > light.classes["y"].mean


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "wfq"}, "Did you mean 'wfs'"),
        ({"policy": "priority:z"}, "unknown"),
        ({"packets": 0}, "--packets"),
        ({"packets": math.nan}, "--packets"),
        ({"seed": -1}, "--seed"),
        ({"weights": [1, 2]}, "only wrr, drr, wfs"),
        ({"policy": "wfs", "weights": [1]}, "one for each class"),
        ({"policy": "wfs", "weights": {"x": 1, "z": 1}}, "one for each class"),
        ({"policy": "wfs", "weights": [1, math.nan]}, "above 0"),
        ({"policy": "drr", "weights": [1, 0]}, "above 0"),
        ({"policy": "wrr", "weights": [1, 0.5]}, "whole numbers"),
        ({"departures": "left.csv"}, "Give a trace"),
        ({"trace": "trace.csv", "packets": 5}, "either packets or a trace"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(two_classes(), **options)


def replayed(tmp_path, text, scenario=None, **options):
    trace, left = tmp_path / "trace.csv", tmp_path / "left.csv"
    trace.write_text(text, encoding="utf-8")
    result = simulate(scenario or two_classes(), trace=trace, departures=left, **options)
    return result, read_rows(left)


def test_a_trace_comes_back_with_its_departures(tmp_path):
    with pytest.warns(InputNote, match="device"):
        result, rows = replayed(
            tmp_path, "time,class,size,device\n0,x,4,=A1\n1,y,,b\n", policy="priority:y"
        )
    assert rows == [
        {"time": "0", "class": "x", "size": "4", "device": "'=A1", "departure": "5.0"},
        {"time": "1", "class": "y", "size": "1.0", "device": "b", "departure": "2.0"},
    ]
    assert [row.mean for row in result.classes.values()] == [5, 1]
    assert (result.packets, result.warm_up, result.log_utility_ci95) == (2, 0, 0)


@pytest.mark.parametrize(
    "text",
    [
        "time,class,size\n0,x,2.5\n0.5,y,1\n",
        "\ufeffMy trace\n Time (ms) ;CLASS;Size (bits)\n0;X;20\n\n500,0;y;8\n",
        "time,class,size\n2026-03-01 10:00:00,x,2.5 B\n2026-03-01 10:00:00.5,y,1 B\n",
        "departure,time,class,size\n77,0,x,2.5\n77,0.5,y,1\n",
    ],
    ids=["clean", "spreadsheet", "dates", "its own output"],
)
def test_a_trace_reads_the_same_however_it_was_saved(tmp_path, text):
    _, rows = replayed(tmp_path, text, policy="fcfs")
    numbers = [[float(row[key]) for key in ("time", "size", "departure")] for row in rows]
    assert numbers == [[0, 2.5, 2.5], [0.5, 1, 3.5]]


def test_a_trace_passes_its_mas_or_the_server_alone(tmp_path):
    scenario = two_classes([[0.01, 0.01]] * 2, rates=[0.5, 0.25])
    text = "time,class,aggregator\n0,x,ma2\n0,x,ma1\n0,y,server\n"
    result, rows = replayed(tmp_path, text, scenario)
    assert [float(row["departure"]) for row in rows] == [10, 6, 1]
    assert result.classes["x"].at_server == 2
    with pytest.warns(InputNote, match="server alone"):
        result, rows = replayed(tmp_path, "time,class\n0,x\n", scenario)
    assert float(rows[0]["departure"]) == 2
    assert "no packet of class 'y'" in result.notes[0]


def test_a_trace_needs_no_stable_scenario_under_a_baseline(tmp_path):
    overloaded = two_classes([5, 5], feasible=False)
    assert replayed(tmp_path, "time,class\n0,x\n", overloaded, policy="fcfs")[0].packets == 1


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,c9,1,server", "'c9' is unknown"),
        ("2,c1,-1,server", "negative"),
        ("0.5,c1,1,server", "backwards"),
        ("nan,c1,1,server", "time"),
        ("2,c1,1e99,server", "too large"),
        ("2,c1,1,nowhere", "'nowhere' is unknown"),
    ],
)
def test_a_bad_trace_exits_2_and_names_the_row(cli, tmp_path, row, message):
    trace, left = tmp_path / "trace.csv", tmp_path / "left.csv"
    trace.write_text(f"time,class,size,aggregator\n1,c1,1,server\n{row}\n")
    done = cli("simulate", "single-server", "--trace", trace, "--departures", left)
    assert (done.status, done.stdout) == (2, "")
    assert "trace.csv, row 3" in done.stderr
    assert message in done.stderr
    assert not left.exists()


def test_departures_never_replace_the_trace(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,class\n0,x\n")
    with pytest.raises(InputError, match="simulate reads this file"):
        simulate(two_classes(), trace=trace, departures=tmp_path / "." / "trace.csv")


def test_ctrl_c_stops_a_long_run_and_leaves_no_result(tmp_path):
    simulate("single-server", policy="fcfs", packets=1)  # So that the child has nothing to compile.
    command = [sys.executable, "-m", "m2msched", "simulate", "single-server", "--policy", "fcfs"]
    with subprocess.Popen(
        [*command, "--packets", str(10**12), "--out", tmp_path],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert child.stderr.readline() == "Simulating fcfs\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(2)
            child.send_signal(signal.SIGINT)
            _, complaints = child.communicate(timeout=30)
        finally:
            child.kill()
    assert child.returncode == 130
    assert "Traceback" not in complaints
    assert list(tmp_path.iterdir()) == []


def test_compare_gives_each_policy_what_simulate_would_on_the_same_packets():
    result = compare("smart-metering", packets=20_000, seed=3)
    assert len(result.policies) == 12
    assert result.subcarriers == m2msched.solve("smart-metering").subcarriers
    counts = {tuple(row.packets for row in p.classes.values()) for p in result.policies.values()}
    assert len(counts) == 1
    alone = simulate("smart-metering", policy="drr", packets=20_000, seed=3)
    assert result.policies["drr"].classes == alone.classes


def test_optimal_beats_every_baseline_on_the_papers_server():
    optimal, _, *baselines = compare("single-server", packets=200_000).policies.values()
    assert (optimal.policy, optimal.loss) == ("optimal", 0)
    assert all(other.loss > other.loss_ci95 > 0 for other in baselines)


def test_a_scheduler_that_reads_sizes_wins_only_where_they_vary():
    def against_wfs(packet_sizes):
        scenario = m2msched.generate(3, classes=14, packet_sizes=packet_sizes)
        result = compare(scenario, policies=["optimal", "wfs"], packets=200_000)
        return result.policies["wfs"], result.notes

    wfs, notes = against_wfs("exponential")
    assert wfs.loss < -wfs.loss_ci95
    assert notes[-1].startswith("Ahead of optimal: wfs.")
    wfs, notes = against_wfs("constant")
    assert (wfs.loss > 0, notes) == (True, [])


def test_about_95_percent_of_the_intervals_of_utility_and_loss_cover_the_truth():
    scenario, covered = two_classes(), []
    for seed in range(200):
        result = compare(scenario, policies=["priority:y", "fcfs"], packets=15_000, seed=seed)
        first, second = result.policies.values()
        true_loss = first.model_log_utility - second.model_log_utility
        covered.append(
            (
                abs(first.log_utility - first.model_log_utility) <= first.log_utility_ci95,
                abs(second.loss - true_loss) <= second.loss_ci95,
            )
        )
    # Three standard errors of a share of 95% among 200.
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.046)


def test_compare_writes_its_tables_and_plot_whatever_the_names(cli, tmp_path):
    scenario = two_classes()
    odd = replace(scenario, classes=replace(scenario.classes, names=("_$\\x{$", "=[bold]y")))
    result = compare(odd, packets=3000, out=tmp_path)
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    losses = {row["policy"]: float(row["loss"]) for row in read_rows(tmp_path / "comparison.csv")}
    assert losses == {name: row.loss for name, row in result.policies.items()}
    assert read_rows(tmp_path / "latency.csv")[1]["class"] == "'=[bold]y"
    done = cli("compare", tmp_path, "--packets", 3000, "--policy", "wfs", "--weights", "1,2")
    assert done.status == 0
    assert "=[bold]y" in done.stdout
