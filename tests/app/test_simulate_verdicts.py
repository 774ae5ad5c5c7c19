"""`simulate` and `compare` at each site, with timers and storms, and on traces."""

import csv
import hashlib
import json
import math
from pathlib import Path

import pytest

import m2msched
from m2msched import InputError, compare, make_scenario, simulate
from m2msched.core.simulator.traffic import sample

CASES = Path(__file__).parents[1] / "cases"


def on_its_trace(command, case, **options):
    return command(CASES / case, trace=CASES / case / "trace.csv", **options)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def two_sites(**more):
    """M/M/1 links, whose packets are late with the chances e^−9 and e^−2."""
    more = {"size": 1, "deadline": 10, "rates": [1, 0.21], "server_rate": 1e9} | more
    return make_scenario([[0.1], [0.01]], **more)


def test_one_slow_site_misses_the_deadline_that_the_network_would_meet(cli, tmp_path):
    result = simulate(two_sites(on_time=0.95), packets=100_000, out=tmp_path)
    assert result.late["c1"] == pytest.approx(0.0124, abs=0.002)
    assert (result.verdict, result.sites["verdict"]) == (
        {"c1": "missed"},
        {"c1": ["met", "missed"]},
    )
    assert result.worst_late == result.sites["late"]["c1"][1] == pytest.approx(0.1353, abs=0.015)
    rows = read_rows(tmp_path / "sites.csv")
    assert [float(row["c1 late high"]) for row in rows] == result.sites["late_high"]["c1"]
    assert [float(row["peak backlog (B)"]) for row in rows] == result.peak_backlog["bytes"][:2]
    shown = cli("simulate", tmp_path, "--packets", 20_000).stdout
    assert shown.splitlines()[1].startswith("Class c1 misses its deadline at ma2")


def test_a_share_at_its_limit_is_unsure_and_the_formulas_do_not_overrule_ample_packets():
    result = simulate(two_sites(on_time=1 - 0.1345), packets=100_000)
    assert (result.verdict["c1"], result.sites["basis"]["c1"]) == ("unsure", ["packets"] * 2)


def test_nine_packets_in_a_million_get_a_verdict_at_each_site_under_any_policy():
    result = simulate("smart-metering", policy="edf", packets=300_000)
    assert result.classes["on-demand"].packets < 10 < 100 < result.classes["on-demand"].probes
    assert result.sites["verdict"]["on-demand"] == ["met"] * 4
    assert result.sites["basis"]["on-demand"] == ["probes"] * 4


def test_formulas_settle_what_a_short_run_cannot_but_only_where_they_hold():
    def basis(policy, **more):
        result = simulate(
            two_sites(on_time=0.999, deadline=100, **more), policy=policy, packets=500
        )
        return result.verdict["c1"], result.sites["basis"]["c1"][1]

    assert basis("optimal") == basis("order:c1") == ("met", "formula")
    assert basis("edf") == basis("accumulating") == ("met", "bound")
    assert basis("optimal", buffers=1e6) == ("unsure", "packets")


def test_the_formulas_settle_a_mean_under_accumulating_priority_but_no_late_share():
    result = simulate(two_sites(deadline=6), policy="accumulating", packets=100)
    assert (result.verdict["c1"], result.sites["basis"]["c1"][1]) == ("met", "formula")
    assert result.sites["mean"]["c1"][1] == pytest.approx(1 / (0.21 - 0.01))
    assert result.sites["late"]["c1"][1] != pytest.approx(math.exp(-6 / 5), abs=1e-3)


def test_a_mean_cannot_be_met_while_packets_are_dropped():
    lossy = {"size": 1, "size_cv": 0, "deadline": 10, "server_rate": 1, "server_buffer": 0}
    result = simulate(make_scenario([0.5], **lossy), packets=20_000)
    assert (result.verdict["c1"], result.late["c1"]) == ("unsure", pytest.approx(1 / 3, abs=0.02))
    assert "Give on_time" in result.notes[-1]
    for on_time, verdict in ((0.6, "met"), (0.7, "missed")):
        scenario = make_scenario([0.5], on_time=on_time, **lossy)
        assert simulate(scenario, packets=20_000).verdict["c1"] == verdict


def test_a_heavy_tail_with_small_shares_gets_a_note():
    scenario = make_scenario(
        [3, 2, 1], size=[10, 20, 30], size_cv=3, server_rate=100 / 0.95, deadline=[4, 5, 6]
    )
    assert "too short" in simulate(scenario).notes[0]


def test_sparse_traffic_takes_exactly_its_service_time():
    alarm = simulate(CASES / "sparse-traffic", packets=100_000).classes["alarm"]
    assert (alarm.mean, alarm.variance, alarm.ci95) == (pytest.approx(5.12e-6, rel=1e-9), 0, 0)


def test_aligned_timing_alone_gives_what_the_trace_of_it_gives(tmp_path):
    text = (CASES / "all-at-once" / "scenario.toml").read_text()
    text = text.replace('arrivals = { meter = "30 devices, every 100 s" }', "devices = 30")
    (tmp_path / "scenario.toml").write_text(f'{text}every = "100 s"\ntiming = "aligned"\n')
    result = simulate(tmp_path, packets=3000)
    assert (result.traffic, result.repetitions, result.series["kind"]) == (
        "periodic",
        100,
        "period",
    )
    assert (result.classes["meter"].mean, result.verdict["meter"]) == (
        pytest.approx(15.5),
        "missed",
    )

    replayed = on_its_trace(simulate, "all-at-once")
    meter = replayed.classes["meter"]
    assert (meter.mean, meter.model_mean) == pytest.approx((15.5, 1.214), abs=1e-3)
    assert (meter.late, meter.model_late) == pytest.approx((2 / 3, 0), abs=1e-5)
    assert "'meter' comes in bursts" in replayed.notes[0]
    assert "15.5 s against 1.214 s" in replayed.notes[1]


def test_a_storm_that_seldom_meets_the_aligned_reads_is_judged_where_it_does():
    # The reads fill the queue for 2% of their period, and any alarm that comes then is late.
    scenario = make_scenario(
        devices=[100, 2000],
        every=[1e12, 1e5],
        timing=["random", "aligned"],
        size=1,
        size_cv=0,
        server_rate=1,
        deadline=[200, 1e5],
        on_time=0.99,
        storms=[{"name": "outage", "class": "c1", "share": 1, "over": 100}],
    )
    result = simulate(scenario, policy="fcfs", storm="outage", packets=200_000)
    assert result.classes["c1"].late == pytest.approx(0.018, abs=0.004)
    alarm = result.worst_site["c1"]
    assert (alarm["verdict"], alarm["late"], alarm["moment"]) == ("missed", 1, 0)


@pytest.mark.filterwarnings("error")
def test_a_site_with_no_devices_gets_no_probes_and_no_verdict():
    scenario = make_scenario(
        devices=[[40], [0]], every=900, size=15, deadline=60, on_time=0.99, server_rate=3, rates=40
    )
    assert simulate(scenario, policy="fcfs", packets=500).sites["verdict"]["c1"][1] is None


def test_a_storm_is_judged_only_when_it_is_named(cli):
    calm, stormy = (
        json.loads(cli("simulate", "power-outage", "--packets", 1e5, "--json", *more).stdout)
        for more in (["--policy", "edf"], ["--policy", "edf", "--storm", "outage"])
    )
    assert "--storm outage" in calm["notes"][-1]
    assert (stormy["storm"], stormy["series"]["kind"]) == ("outage", "storm")
    assert stormy["classes"]["alarm"]["packets"] >= 2800 * stormy["repetitions"]
    assert stormy["verdict"]["alarm"] == "missed"


@pytest.mark.parametrize("command", [simulate, compare])
@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("power-outage", {"storm": "outrage"}, "Did you mean 'outage'"),
        ("power-outage", {"storm": "outage", "trace": "t.csv"}, "either a storm or a trace"),
        ("single-server", {"storm": "outage"}, "has no storm"),
        ("single-server", {"columns": {"time": "t"}}, "Give a trace"),
    ],
)
def test_options_that_do_not_fit_are_refused(command, scenario, options, message):
    with pytest.raises(InputError, match=message):
        command(scenario, **options)


def test_a_replay_is_exact_however_few_its_packets():
    result = on_its_trace(simulate, "replayed-storm")
    alarm = result.classes["alarm"]
    assert result.verdict == {"alarm": "missed", "read": None}
    assert alarm.late == alarm.late_low == alarm.late_high == 330 / 540
    content = (CASES / "replayed-storm" / "trace.csv").read_bytes()
    assert result.trace["sha256"] == hashlib.sha256(content).hexdigest()
    assert not on_its_trace(simulate, "overloaded-trace").classes["meter"].rare


def test_a_trace_that_is_not_the_scenarios_traffic_is_named_as_such():
    result = on_its_trace(simulate, "overloaded-trace")
    assert (result.trace["load"], result.trace["scenario_load"]) == pytest.approx((2, 0.1))
    assert "a load of 2 at the server, where the scenario says 0.1" in result.notes[0]


def test_steady_polling_with_one_burst_is_called_bursty(tmp_path):
    times = sorted([*range(3000), *(1500 + n / 2 + 0.25 for n in range(600))])
    (tmp_path / "trace.csv").write_text("time\n" + "".join(f"{time}\n" for time in times))
    scenario = make_scenario([1.2], size=1, size_cv=0, deadline=10, server_rate=10)
    [note] = simulate(scenario, trace=tmp_path / "trace.csv").notes
    assert "traffic: 'c1' comes in bursts, not at random." in note
    assert "init --from" not in note


@pytest.mark.parametrize("packets", [5, 60, 3000])
def test_the_scenarios_own_packets_draw_no_such_note(tmp_path, packets):
    scenario = two_sites()
    for seed in range(5):
        time, _, entry, size = sample(scenario, packets, seed)
        rows = (f"{t},ma{e + 1},{s}\n" for t, e, s in zip(time, entry, size, strict=True))
        (tmp_path / "trace.csv").write_text("at,gateway no,size\n" + "".join(rows))
        columns = {"time": "at", "aggregator": "gateway no"}
        result = simulate(scenario, policy="fcfs", trace=tmp_path / "trace.csv", columns=columns)
        assert (result.notes, result.options["columns"]) == ([], columns)


def test_compare_finds_the_best_order_for_a_trace(cli, tmp_path):
    result = on_its_trace(compare, "best-on-trace", out=tmp_path)
    utility = {name: row.utility for name, row in result.policies.items()}
    assert utility["optimal"] == pytest.approx(0.8534, abs=5e-5)
    assert utility["order:meter,status"] == pytest.approx(0.8724, abs=5e-5)
    assert utility[result.ranking["utility"][0]] == max(utility.values())
    assert [row["policy"] for row in read_rows(tmp_path / "sites.csv")] == list(utility)


@pytest.mark.parametrize(("classes", "orders"), [(5, 120), (6, 0)])
def test_every_order_is_tried_for_up_to_five_classes(tmp_path, classes, orders):
    scenario = make_scenario([1] * 6, size=1, deadline=1, server_rate=1, feasible=False)
    trace = tmp_path / "trace.csv"
    trace.write_text("time,class\n" + "".join(f"0,c{i + 1}\n" for i in range(classes)))
    result = compare(scenario, trace=trace)
    assert sum(name.startswith("order:") for name in result.policies) == orders
    assert any("only for up to 5" in note for note in result.notes) == (not orders)
    assert "no optimal schedule" in result.notes[-1]


def test_the_ranking_by_late_packets_is_not_that_by_utility():
    scenario = make_scenario([0.4, 0.4], size=1, deadline=[12, 16], beta=[1, 0.01], server_rate=1)
    result = compare(scenario, policies=["order:c1,c2", "edf"], packets=30_000)
    assert result.ranking == {"utility": ["order:c1,c2", "edf"], "late": ["edf", "order:c1,c2"]}


def test_a_policy_object_runs_and_two_of_one_name_are_refused():
    def first(node, queues):
        return 0

    assert simulate(two_sites(), policy=first, packets=200).classes["c1"].packets == 200
    with pytest.raises(InputError, match="two are named"):
        compare(two_sites(), policies=[lambda node, queues: 0, lambda node, queues: 1])


def test_no_output_replaces_an_input(tmp_path):
    m2msched.solve("single-server", out=tmp_path)
    plan = (tmp_path / "result.json").read_bytes()
    for command in (simulate, compare):
        with pytest.raises(InputError, match="reads this file"):
            command("single-server", schedule=tmp_path, out=tmp_path)
    assert (tmp_path / "result.json").read_bytes() == plan

    m2msched.init(tmp_path / "town")
    with pytest.raises(InputError, match="reads this file"):
        simulate(tmp_path / "town", trace="t.csv", departures=tmp_path / "town" / "aggregators.csv")


def test_a_timed_class_with_no_devices_leaves_the_traffic_poisson():
    case = Path(__file__).parents[1] / "cases" / "idle-timed-class"
    result = m2msched.simulate(case, packets=50_000)
    assert result.traffic == "poisson"
    assert result.series is None
    assert result.repetitions is None
    # M/M/1, whose mean latency is 1 / (μ − λ).
    assert result.classes["reading"].mean == pytest.approx(1 / (10 - 5), rel=0.03)
