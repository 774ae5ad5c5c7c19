import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from pages import REPORTED, SAMPLES, Page, blank_plots, record_of

import m2msched
from m2msched.protocol.codec import MESSAGES
from m2msched.results.headline import headline
from m2msched.views.findings import loss_in_percent
from m2msched.views.protocol import messages_section

REFERENCE, CASES = SAMPLES.parents[1] / "reference", SAMPLES.parents[1] / "cases"


@pytest.fixture(autouse=True)
def words_only():
    with blank_plots():
        yield


def queue(deadline, **more):
    """M/M/1 at a load of one half: its mean latency is 1/(μ − λ) = 2 s."""
    return m2msched.make_scenario([0.5], size=100, server_rate=100, deadline=deadline, **more)


def tandem(**changes):
    """Two links at loads of 0.5 and 0.8, and a server at 0.2. Class c2 has no traffic."""
    given = {"size": 100, "server_rate": 1000, "deadline": 100, "rates": [200, 125]} | changes
    return m2msched.make_scenario([[1, 0], [1, 0]], **given)


def opened(folder):
    report = m2msched.report(folder)
    return report, Page(report.file), {each["topic"]: each for each in report.findings}


@pytest.mark.parametrize(
    ("deadline", "on_time", "row", "tone"),
    [
        # Latency is exponential, so a share of exp(−deadline / 2 s) is late.
        (20, None, ["Met on average", "mean 20 s", "2 s", "0.00454%"], "good"),
        (2.5, None, ["Met on average", "mean 2.5 s", "2 s", "28.7%"], "plain"),
        (1.6, None, ["Missed", "mean 1.6 s", "2 s", "44.9%"], "bad"),
        (10, 0.99, ["Met", "99% in 10 s", "2 s", "0.674%"], "good"),
        (9, 0.99, ["Missed", "99% in 9 s", "2 s", "1.11%"], "bad"),
    ],
)
def test_it_opens_with_the_results_own_verdict(tmp_path, deadline, on_time, row, tone):
    result = m2msched.solve(queue(deadline, on_time=on_time), out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert page.row("c1") == row
    assert report.headline == headline(result.worst_site)
    assert f'class="headline {tone}"' in (tmp_path / "report.html").read_text()
    assert page.text.index(report.headline) < page.text.index("The network")


def test_one_slow_site_is_not_hidden_by_the_average(tmp_path):
    m2msched.solve(CASES / "slow-site", out=tmp_path)
    report, page, found = opened(tmp_path)
    assert report.headline.startswith("Class alarm misses its deadline at Ridge")
    assert page.row("alarm")[:5] == ["Missed", "mean 20 s", "Ridge", "81.2 s", "43%"]
    assert (page.row("Ridge")[:2], page.row("Town")[0]) == (["Missed", "alarm"], "Met on average")
    assert found["Bottleneck"]["answer"] == "Ridge"


@pytest.mark.parametrize("subcarriers", [27, 72])
def test_the_bottleneck_is_where_the_delay_is_and_not_where_the_load_is(tmp_path, subcarriers):
    valley = m2msched.load_scenario(CASES / "valley")
    valley = replace(valley, spectrum=replace(valley.spectrum, subcarriers=subcarriers))
    result = m2msched.solve(valley, out=tmp_path)
    _, page, found = opened(tmp_path)
    slowest = valley.aggregators[np.argmax(result.sites["mean"]["alarm"])]
    busiest = re.search(r"The (?:link of )?(\w+) is the busiest", page.text)[1]
    assert found["Bottleneck"]["answer"] == slowest != busiest
    assert busiest == {27: "C18", 72: "server"}[subcarriers]


@pytest.mark.parametrize(
    ("server_rate", "words"),
    [(1000, "link of ma2 .* 80.0%.*grew by 25.0%"), (225, "server .* 88.9%.*grew by 12.5%")],
)
def test_it_names_the_first_node_to_overflow(tmp_path, server_rate, words):
    m2msched.solve(tandem(server_rate=server_rate), out=tmp_path)
    _, page, _ = opened(tmp_path)
    assert re.search(words, page.text)
    assert page.row("c2")[0] == "No traffic"


def test_the_delay_is_split_between_link_and_server(tmp_path):
    m2msched.solve(tandem(), out=tmp_path)
    # The slower link takes 1/(1.25 − 1) s, and the server 1/(10 − 2) s.
    assert ["c1", "ma2", "4 s", "125 ms", "97.0%"] in opened(tmp_path)[1].rows


@pytest.mark.parametrize("command", REPORTED)
def test_every_page_states_its_assumptions(tmp_path, command):
    text = Page(m2msched.report(SAMPLES / command, out=tmp_path).file).text
    for words in ("Poisson traffic", "Shannon's rate", "gamma distributed for reading"):
        assert words in text
    assert ("Rayleigh fading" in text) == (command == "track")


def test_tracking_gives_no_verdict_where_the_formulas_do_not_hold(tmp_path):
    record = record_of(SAMPLES / "track")
    record["scenario"]["server"]["buffer"] = 5000
    (tmp_path / "result.json").write_text(json.dumps(record))
    report, page, _ = opened(tmp_path)
    assert "every class is unsure" in report.headline
    assert page.row("alarm")[0] == "Unsure"


def test_the_formulas_give_no_verdict_on_timed_traffic(tmp_path):
    m2msched.solve("power-outage", out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert page.row("alarm")[0] == "Unsure"
    assert "not Poisson" in report.warnings[0]
    assert report.findings[2]["answer"] == "Not known"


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
    assert loss_in_percent(-math.log1p(-share)) == text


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


def test_a_sweep_says_at_which_values_the_deadline_is_met(tmp_path):
    # 1/(μ − λ) is inside 3 s from 83.3 B/s on, and the queue is stable above 50 B/s.
    rates = "40, 60, 80, 90, 200 B/s"
    m2msched.sweep(queue(3), vary="server.rate", values=rates, workers=1, out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert "with server.rate from 90 B/s to 200 B/s, but not at the other" in report.headline
    assert page.row("40 B/s")[:2] == ["Infeasible", "Needs over 50 B/s at the server"]
    assert page.row("80 B/s")[:2] == ["Missed by c1", "server"]


def test_a_long_sweeps_table_keeps_both_sides_of_a_change_of_verdict(tmp_path):
    options = {"vary": "server.rate", "values": "51..150 B/s", "points": 100, "workers": 1}
    m2msched.sweep(queue(3), **options, out=tmp_path)
    _, page, _ = opened(tmp_path)
    assert (page.row("83 B/s")[0], page.row("84 B/s")[0]) == ("Missed by c1", "All met on average")
    assert sum(row[0].endswith(" B/s") for row in page.rows) <= 25


def test_a_sweep_says_how_many_subcarriers_an_infeasible_value_needs(tmp_path):
    options = {"vary": "spectrum.subcarriers", "values": "25..27", "workers": 1}
    m2msched.sweep(CASES / "valley", **options, out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert page.row("26")[:2] == ["Infeasible", "Needs 27 subcarriers"]
    assert report.warnings[0].endswith("It needs 27 subcarriers.")


def test_a_swept_deadline_is_judged_at_each_of_its_values(tmp_path):
    m2msched.sweep(queue(9), vary="class.c1.deadline", values="1, 3 s", workers=1, out=tmp_path)
    assert opened(tmp_path)[1].row("c1")[:3] == [
        "Met on average at 3 s",
        "mean 1 s to mean 3 s",
        "2 s",
    ]


def test_tracking_counts_the_blocks_in_which_a_deadline_is_met(tmp_path):
    # At these rates of ma2 the latency is 2.6 s, 50.6 s, without end, and 1.1 s.
    rows = "".join(f"{n},ma2,{rate} B/s\n" for n, rate in enumerate([125, 101, 90, 200]))
    (measured := tmp_path / "measured.csv").write_text(f"time,aggregator,rate\n{rows}")
    m2msched.track(tandem(deadline=10), conditions=measured, backend="local", out=tmp_path)
    report, page, found = opened(tmp_path)
    assert re.search("overloaded in 25.0%.*class c1 misses its deadline at ma2", report.headline)
    assert page.row("c1")[-1] == "50.0%"
    assert found["Bottleneck"]["answer"] == "ma2"


def test_tracking_does_not_hide_a_slow_site_behind_the_average(tmp_path):
    m2msched.track(CASES / "track-verdict", blocks=3, drift=0.001, backend="local", out=tmp_path)
    report, page, _ = opened(tmp_path)
    assert "misses its deadline at small" in report.headline
    row = next(row for row in page.rows if "small" in row)
    assert (row[1:4], row[-1]) == (["Missed", "mean 500 ms", "small"], "0.0%")


def test_a_run_through_relays_shows_who_heard_what_and_who_did_the_work(tmp_path):
    options = {"exchange": "price", "fan_in": 3, "actors": 3, "backend": "local"}
    result = m2msched.run(m2msched.generate(9), **options, out=tmp_path)
    page = opened(tmp_path)[1]
    assert f"The server received {result.server_heard['frames']} messages" in page.text
    assert "more than 3 others" in page.text and "--fan-in 3" in page.text
    assert page.row("relay")[1] == str(result.messages["relay"]["frames"])
    assert page.row("ma1, ma2 and 2 more")[0] == "local"
    assert page.row("coordinator")

    drawn = m2msched.trace(tmp_path, lanes=2)
    assert drawn.lanes[2:] == ["3 relays", "server"]
    arrows = [arrow for turn in drawn.turns for arrow in turn.arrows]
    routes = {(arrow.source, lane) for arrow in arrows for lane in arrow.receivers(4)}
    assert {route for route in routes if 3 in route} == {(2, 3), (3, 2)}
    up = [arrow.frames for arrow in arrows if arrow.source != 3 and 3 in arrow.receivers(4)]
    assert sum(up) == result.server_heard["frames"]


def test_a_runs_page_has_its_counts_and_its_diagram(tmp_path):
    page = Page(m2msched.report(SAMPLES / "run", out=tmp_path).file)
    hello = record_of(SAMPLES / "run")["messages"]["hello"]
    assert page.row("hello")[1:] == [f"{count:,}" for count in hello.values()]
    assert ["plantsuburbharbourserver", "Turn and message"] in page.rows


def test_a_diagram_of_many_stages_loses_its_middle_and_counts_what_it_left_out(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("m2msched.reporting.appendices._MOST_TURNS", 4)
    page = Page(m2msched.report(SAMPLES / "run", out=tmp_path).file)
    left_out = sum(map(int, re.findall(r"(\d+) turns? left out", page.text)))
    assert left_out == len(m2msched.trace(SAMPLES / "run", turns=1000).turns) - 4


def test_every_kind_of_message_is_explained():
    tally = dict.fromkeys(("frames", "values", "bytes", "deliveries"), 1)
    table = messages_section({message.kind: tally for message in MESSAGES.values()}, None).parts[1]
    assert [row[0] for row in table.rows if "your own" in row[1]] == []


@pytest.mark.parametrize("command", REPORTED)
def test_the_order_of_a_results_keys_changes_no_answer(tmp_path, command):
    (tmp_path / "result.json").write_text(json.dumps(record_of(SAMPLES / command), sort_keys=True))
    shuffled, usual = m2msched.report(tmp_path), m2msched.report(SAMPLES / command, out=tmp_path)
    assert (shuffled.headline, shuffled.findings) == (usual.headline, usual.findings)
