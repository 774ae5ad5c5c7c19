"""The pages of `simulate`, `compare` and `size`."""

import hashlib
import math
import re
from dataclasses import replace

import pytest
from pages import SAMPLES, Page, blank_plots

import m2msched

CASES = SAMPLES.parents[1] / "cases"

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")


@pytest.fixture
def opened(tmp_path):
    def open_page(result):
        with blank_plots():
            report = m2msched.report(result, out=tmp_path)
        return report, Page(report.file)

    return open_page


def queue(deadline):
    return m2msched.make_scenario([0.5], size=100, server_rate=100, deadline=deadline)


def replay(command, case, **options):
    return command(CASES / case, trace=CASES / case / "trace.csv", **options)


def test_a_mean_whose_interval_holds_the_deadline_is_unsure(opened):
    mean = m2msched.simulate(queue(10), policy="edf", packets=5000).classes["c1"].mean
    report, page = opened(m2msched.simulate(queue(mean * 1.001), policy="edf", packets=5000))
    assert "is unsure" in report.headline
    assert page.row("c1")[0] == "Unsure"


def test_a_replay_is_exact_however_few_its_packets(opened):
    report, page = opened(replay(m2msched.simulate, "replayed-storm"))
    assert page.row("alarm")[0] == "Missed"
    assert f"{330 / 540:.1%}" in page.row("alarm")
    assert (
        hashlib.sha256((CASES / "replayed-storm" / "trace.csv").read_bytes()).hexdigest()
        in page.text
    )
    assert report.findings[2]["answer"] == "Not known"
    assert "does not hold what --trace named" in page.text


def test_an_older_replay_gives_no_verdict_on_a_class_that_the_trace_lacks(opened):
    older = replace(replay(m2msched.simulate, "replayed-storm"), worst_site=None, sites=None)
    _, page = opened(older)
    assert (page.row("alarm")[0], page.row("read")[0]) == ("Missed", "No traffic")


def test_a_replay_stands_beside_the_model(opened):
    _, page = opened(replay(m2msched.simulate, "all-at-once"))
    assert any(row[1:3] == ["15.5 s", "1.214 s"] for row in page.rows)


def test_a_full_buffers_drops_and_its_peak_are_given(opened, tmp_path):
    # Of five packets at one instant, one is served, two wait and two are dropped.
    (trace := tmp_path / "trace.csv").write_text("time,class\n" + "0,c1\n" * 5)
    _, page = opened(m2msched.simulate(replace(queue(20), server_buffer=250.0), trace=trace))
    assert "Full buffers dropped 2 packets: 2 of c1." in page.text
    assert page.row("server") == ["250 B", "200 B"]


@pytest.mark.parametrize(("storm", "kind"), [(None, "period"), ("outage", "storm")])
def test_timed_traffic_and_a_storm_are_plotted_and_described(tmp_path, storm, kind):
    result = m2msched.simulate("power-outage", storm=storm, packets=1000)
    report = m2msched.report(result, out=tmp_path)
    page = Page(report.file)
    assert page.tags.count("img") == 1 and f"through an average {kind}" in page.text
    assert "Each device of reading sends every 15 min" in page.text
    assert report.headline.startswith("In the storm outage") == bool(storm)
    assert ("The storm outage is left out" in page.text) != bool(storm)


def test_a_users_code_is_named_with_its_hash_and_never_run(tmp_path):
    example = SAMPLES.parents[2] / "examples" / "shortest_first.py"
    (code := tmp_path / "mine.py").write_bytes(example.read_bytes())
    m2msched.simulate(queue(20), policy=f"{code}:policy", packets=100, out=tmp_path / "out")
    code.write_text("raise SystemExit('the report ran this')")
    page = Page(m2msched.report(tmp_path / "out").file)
    assert (
        f"from {code}, whose SHA-256 is {hashlib.sha256(example.read_bytes()).hexdigest()}"
        in page.text
    )


def test_a_comparison_answers_for_the_best_policy_and_admits_a_tie(opened):
    def headline(scenario, policies, packets):
        return opened(m2msched.compare(scenario, policies=policies, packets=packets))[0].headline

    best = headline("single-server", ["fcfs", "optimal"], 20_000)
    assert best.startswith("Of the 2 policies, optimal scores highest.")
    assert "fcfs scores highest, level with wrr." in headline(queue(20), ["fcfs", "wrr"], 5000)
    assert headline("single-server", ["fcfs", "optimal"], 9).startswith("Too few packets")


def test_a_comparison_prefers_the_policy_that_meets_the_deadlines(opened, tmp_path):
    # Each takes 1 s. Class c1 is late if it waits, but c2 has far more weight in the score.
    options = {"size": 100, "server_rate": 100, "deadline": [1.5, 2.5], "beta": [0.01, 1]}
    network = m2msched.make_scenario([0.1, 0.1], **options, preemption="never")
    (trace := tmp_path / "trace.csv").write_text("time,class\n0,c1\n0,c2\n")
    result = m2msched.compare(network, policies=["order:c2,c1", "order:c1,c2"], trace=trace)
    report, page = opened(result)
    assert re.search("c2,c1 scores highest. But it misses .* for order:c1,c2.", report.headline)
    ranked = [row[0] for row in page.rows if row[0].startswith("order:")]
    assert ranked[:4] == ["order:c2,c1", "order:c1,c2", "order:c1,c2", "order:c2,c1"]
    assert page.row("c1")[0] == "Met on average"


def test_a_size_opens_with_its_answer_and_what_binds(tmp_path, opened):
    # A share exp(−(μ − λ)·deadline) is late, which is 1% at μ = 0.5 + ln(100)/10 a second.
    network = m2msched.make_scenario([0.5], size=100, server_rate=200, deadline=10, on_time=0.99)
    result = m2msched.size(network, "server", policy="order:c1", out=tmp_path / "size")
    report, page = opened(tmp_path / "size")
    assert report.headline == result.answer
    needed = float(re.search(r"([\d.]+) bit/s", report.findings[0]["answer"])[1])
    assert needed == pytest.approx(800 * (0.5 + math.log(100) / 10), rel=0.02)
    slower = f"With a slightly slower server: {result.one_step_less[0]['explanation']}"
    assert report.findings[2]["detail"] == slower
    assert page.row("c1")[:2] == ["Met", "99% in 10 s"]
    assert all(claim in page.text for claim in result.proven + result.measured)
    assert "m2msched size result.json --for server --policy order:c1" in page.text


@pytest.mark.parametrize(("server_rate", "tone"), [(200, "good"), (60, "plain")])
def test_a_size_is_green_only_if_the_network_will_do_as_it_is(tmp_path, opened, server_rate, tone):
    network = m2msched.make_scenario(
        [0.5], size=100, server_rate=server_rate, deadline=10, on_time=0.99
    )
    opened(m2msched.size(network, "server", policy="order:c1"))
    assert f'class="headline {tone}"' in (tmp_path / "report.html").read_text()


def test_a_size_that_nothing_can_reach_says_why(tmp_path, opened):
    options = {"size": 100, "server_rate": 200, "deadline": 1, "rates": 60}
    result = m2msched.size(m2msched.make_scenario([[0.5]], **options), "server")
    report, _ = opened(result)
    assert (report.headline, report.findings[0]["answer"]) == (result.answer, "Nothing suffices")
    assert 'class="headline bad"' in (tmp_path / "report.html").read_text()
