import json
import math
import re

import pytest
from pages import REPORTED, SAMPLES, Page, blank_plots, record_of

import m2msched
from m2msched.protocol.messages import MESSAGES
from m2msched.reporting.sections.findings import shortfall
from m2msched.reporting.sections.protocol import messages_section

REFERENCE = SAMPLES.parents[1] / "reference"


@pytest.fixture(autouse=True)
def words_only():
    with blank_plots():
        yield


def queue(deadline):
    """M/M/1 at a load of one half: its mean latency is 1/(μ − λ) = 2 s."""
    return m2msched.make_scenario([0.5], size=100, server_rate=100, deadline=deadline)


def tandem(**changes):
    """Two links at loads of 0.5 and 0.8, and a server at 0.2. Class c2 has no traffic."""
    given = {"size": 100, "server_rate": 1000, "deadline": 100, "rates": [200, 125]} | changes
    return m2msched.make_scenario([[1, 0], [1, 0]], **given)


def opened(folder):
    report = m2msched.report(folder)
    return report, Page(report.file), {each["topic"]: each for each in report.findings}


@pytest.mark.parametrize(
    ("deadline", "headline", "verdict"),
    [
        (20, "Every class meets its deadline.", ["Met", "2 s", "20 s", "10.0%"]),
        (2.5, "Every class meets its deadline. But c1 is slow.", ["Met, but slow", "2 s"]),
        (1.6, "Class c1 misses its deadline.", ["Missed", "2 s", "1.6 s", "125.0%"]),
    ],
)
def test_it_says_whether_a_deadline_is_met(tmp_path, deadline, headline, verdict):
    m2msched.solve(queue(deadline), out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert report.headline == headline
    assert page.row("c1")[: len(verdict)] == verdict
    assert page.text.index(headline) < page.text.index("The network")


@pytest.mark.parametrize(
    ("server_rate", "node", "load", "room"), [(1000, "ma2", 80, 25), (225, "server", 88.9, 12.5)]
)
def test_the_bottleneck_is_the_first_node_to_overflow(tmp_path, server_rate, node, load, room):
    m2msched.solve(tandem(server_rate=server_rate), out=tmp_path)
    _, page, found = opened(tmp_path)
    assert found["Bottleneck"]["answer"] == node
    assert re.search(f"in use {load:.1f}%.*grew by {room:.1f}%", found["Bottleneck"]["detail"])
    assert page.row("c2")[0] == "No traffic"


def test_the_delay_is_split_between_links_and_server(tmp_path):
    m2msched.solve(tandem(), out=tmp_path)
    # The links take 1/(2 − 1) and 1/(1.25 − 1) s, and the server 1/(10 − 2) s.
    assert ["c1", "2.5 s", "125 ms", "95.2%"] in opened(tmp_path)[1].rows


def test_the_distance_from_the_best_covers_what_greedy_allocation_loses(tmp_path):
    best = m2msched.solve(REFERENCE / "greedy-loses.toml", out=tmp_path)
    assert opened(tmp_path)[2]["Distance from the best"]["answer"] == "Optimal"
    greedy = m2msched.solve(REFERENCE / "greedy-loses.toml", allocation="greedy", out=tmp_path)
    stated = re.search(r"([\d.]+)%", opened(tmp_path)[2]["Distance from the best"]["answer"])
    assert 0 < 1 - greedy.utility / best.utility <= float(stated[1]) / 100 < 1


@pytest.mark.parametrize(
    ("share", "text"), [(0, "0.0001%"), (1.21e-5, "0.0013%"), (0.1201, "13%"), (0.999, "100.0%")]
)
def test_a_bound_is_rounded_up(share, text):
    assert shortfall(-math.log1p(-share)) == text


@pytest.mark.filterwarnings("ignore::m2msched.InputNote")
@pytest.mark.parametrize(
    ("command", "scenario", "options", "words"),
    [
        ("run", "oscillating", {"update": "simultaneous", "max_rounds": 4}, "did not converge"),
        ("run", "oscillating", {"silence": ["ma2@3"], "deadline": 100}, "lost with ma2"),
        ("solve", "greedy-loses", {"allocation": "relaxed"}, "fractions of subcarriers"),
        ("simulate", "oscillating", {"packets": 100}, "too rare to judge"),
        ("sweep", "oscillating", {"vary": "traffic", "values": "1, 2, 3"}, "from ×2 to ×3"),
        ("track", "greedy-loses", {"blocks": 6, "baselines": False}, "Outage in"),
    ],
)
def test_what_went_wrong_is_said_at_the_top(tmp_path, command, scenario, options, words):
    local = {"run": {"backend": "local"}, "track": {"backend": "local"}, "sweep": {"workers": 1}}
    make = getattr(m2msched, command)
    make(REFERENCE / f"{scenario}.toml", **options, **local.get(command, {}), out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert words in " ".join(report.warnings)
    assert page.text.index(words) < page.text.index("Bottleneck")


def test_a_search_that_stopped_early_says_so(tmp_path):
    record = record_of(SAMPLES / "solve")
    cut = record | {"stopped_early": True, "bound": record["log_utility"] - math.log(0.8005)}
    (tmp_path / "result.json").write_text(json.dumps(cut))
    report, _, found = opened(tmp_path)
    assert "stopped early" in report.warnings[0]
    assert found["Distance from the best"]["answer"] == "Up to 20% below"


def test_a_simulated_mean_whose_interval_holds_the_deadline_gets_no_verdict(tmp_path):
    mean = m2msched.simulate(queue(10), packets=5000).classes["c1"].mean
    m2msched.simulate(queue(mean * 1.001), packets=5000, out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert "cannot be judged" in report.headline
    assert page.row("c1")[0] == "Too close to call"


def test_a_replayed_trace_is_not_measured_against_the_model(tmp_path):
    (tmp_path / "trace.csv").write_text("time,class\n0,c1\n0.5,c1\n")
    m2msched.simulate(queue(20), trace=tmp_path / "trace.csv", out=tmp_path)
    _, page, found = opened(tmp_path)
    assert found["Distance from the best"]["answer"] == "Not known"
    assert "not the trace's" in found["Bottleneck"]["detail"]
    assert "does not hold what --trace named" in page.text


def test_a_comparison_answers_for_the_best_policy_and_admits_a_tie(tmp_path):
    m2msched.compare("single-server", policies=["fcfs", "optimal"], packets=20_000, out=tmp_path)
    assert opened(tmp_path)[0].headline.startswith("Of the 2 policies, optimal scores highest.")
    m2msched.compare(queue(20), policies=["fcfs", "wrr"], packets=5000, out=tmp_path)
    assert "fcfs does best, level with wrr." in opened(tmp_path)[0].headline
    m2msched.compare("single-server", policies=["fcfs", "optimal"], packets=9, out=tmp_path)
    assert opened(tmp_path)[0].headline.startswith("Too few packets were sent to rank")


def test_a_sweep_says_at_which_values_the_deadline_is_met(tmp_path):
    # 1/(μ − λ) is inside 3 s from 83.3 B/s on, and the queue is stable above 50 B/s.
    rates = "40, 60, 80, 90, 200 B/s"
    m2msched.sweep(queue(3), vary="server.rate", values=rates, workers=1, out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert "with server.rate from 90 B/s to 200 B/s, but not at the other" in report.headline
    assert page.row("40 B/s")[:3] == ["Infeasible", "server", "125.0%"]
    assert page.row("80 B/s")[:3] == ["Missed by c1", "server", "62.5%"]


def test_a_swept_deadline_is_judged_at_each_of_its_values(tmp_path):
    m2msched.sweep(queue(9), vary="class.c1.deadline", values="1, 3 s", workers=1, out=tmp_path)
    assert opened(tmp_path)[1].row("c1") == ["Met at 3 s", "2 s", "1 s to 3 s"]


def test_tracking_counts_the_blocks_in_which_a_deadline_is_met(tmp_path):
    # At these rates of ma2 the latency is 2.6 s, 50.6 s, without end, and 1.1 s.
    rows = "".join(f"{n},ma2,{rate} B/s\n" for n, rate in enumerate([125, 101, 90, 200]))
    (measured := tmp_path / "measured.csv").write_text(f"time,aggregator,rate\n{rows}")
    m2msched.track(tandem(deadline=10), conditions=measured, backend="local", out=tmp_path)
    report, page, found = opened(tmp_path)
    assert re.search("traffic in 75.0%.*deadline in 50.0%", report.headline)
    assert page.row("c1")[-1] == "50.0%"
    assert found["Bottleneck"]["answer"] == "ma2"


def test_a_runs_page_has_its_counts_and_its_diagram(tmp_path):
    page = Page(m2msched.report(SAMPLES / "run", out=tmp_path).file)
    hello = record_of(SAMPLES / "run")["messages"]["hello"]
    assert page.row("hello")[1:] == [f"{count:,}" for count in hello.values()]
    assert ["plantsuburbharbourserver", "Turn and message"] in page.rows


def test_a_diagram_of_many_stages_loses_its_middle_and_counts_what_it_left_out(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("m2msched.reporting.sections.protocol._MOST_TURNS", 4)
    page = Page(m2msched.report(SAMPLES / "run", out=tmp_path).file)
    left_out = sum(map(int, re.findall(r"(\d+) turns? left out", page.text)))
    assert left_out == len(m2msched.trace(SAMPLES / "run", turns=1000).turns) - 4


def test_every_kind_of_message_is_explained():
    tally = dict.fromkeys(("frames", "values", "bytes", "deliveries"), 1)
    table = messages_section({message.kind: tally for message in MESSAGES}, None).parts[1]
    assert "–" not in [row[1] for row in table.rows]


@pytest.mark.parametrize("command", REPORTED)
def test_the_order_of_a_results_keys_changes_no_answer(tmp_path, command):
    (tmp_path / "result.json").write_text(json.dumps(record_of(SAMPLES / command), sort_keys=True))
    shuffled, usual = m2msched.report(tmp_path), m2msched.report(SAMPLES / command, out=tmp_path)
    assert (shuffled.headline, shuffled.findings) == (usual.headline, usual.findings)
