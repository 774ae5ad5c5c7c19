"""The verdict of `solve` and `run`, and its words."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from networks import CASES

import m2msched
from m2msched.core.verdict import Bounded, SiteLatency
from m2msched.results import verdicts
from m2msched.results.headline import bottleneck, headline, summary
from m2msched.results.verdicts import Judgement, tone


def with_on_time(scenario, share):
    return replace(
        scenario, classes=replace(scenario.classes, on_time=np.full(len(scenario.classes), share))
    )


def test_one_slow_site_fails_a_class_whose_overall_mean_is_fine(cli, tmp_path):
    done = cli("solve", CASES / "slow-site", "--out", tmp_path)
    assert "Class alarm misses its deadline at Ridge" in done.stdout
    solved = m2msched.load_result(tmp_path)
    assert solved.latency["alarm"] == pytest.approx(2.263, abs=1e-3)
    assert solved.verdict == {"alarm": "missed", "log": "met"}
    with (tmp_path / "sites.csv").open() as file:
        town, ridge = csv.DictReader(file)
    assert (town["verdict"], ridge["verdict"]) == ("met", "missed")
    assert float(ridge["alarm mean (s)"]) == pytest.approx(81.2, abs=0.05)
    assert float(ridge["alarm late share"]) == pytest.approx(0.4303, abs=5e-5)
    assert float(town["alarm late share"]) < 1e-6


def test_run_gives_the_same_verdict():
    ran = m2msched.run(CASES / "slow-site", backend="local")
    assert ran.verdict == {"alarm": "missed", "log": "met"}
    assert ran.worst_site["alarm"]["aggregator"] == "Ridge"


def test_the_valley_is_met_only_on_average():
    solved = m2msched.solve(CASES / "valley")
    late = dict(zip(solved.sites["aggregator"], solved.sites["late"]["alarm"], strict=True))
    assert solved.late["alarm"] == pytest.approx(0.0158, abs=5e-5)
    assert (late["Ridge"], late["C16"]) == pytest.approx((0.1355, 0.075), abs=2e-4)
    assert "on average" in headline(solved.worst_site)
    assert "of the packets of alarm are late at Ridge" in headline(solved.worst_site)
    assert m2msched.solve(with_on_time(solved.scenario, 0.99)).verdict["alarm"] == "missed"


def test_the_bottleneck_is_where_the_delay_is_though_the_server_is_the_busiest():
    valley = m2msched.load_scenario(CASES / "valley")
    roomy = replace(valley, spectrum=replace(valley.spectrum, subcarriers=72))
    assert (
        bottleneck(m2msched.solve(roomy, allocation="priced").worst_site).node in valley.aggregators
    )
    assert bottleneck(m2msched.solve("single-server").worst_site).node == "server"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"timing": "aligned"}, "not Poisson"),
        ({"timing": "periodic"}, "not Poisson"),
        ({"storms": [{"name": "x", "class": "c1", "share": 0.5, "over": 1}]}, "not Poisson"),
        ({"server_buffer": 1e9}, "drops packets"),
    ],
)
def test_no_verdict_rests_on_formulas_that_do_not_hold(change, words):
    options = {"devices": [30], "every": 100, "size": 100, "server_rate": 100, "deadline": 10}
    assert m2msched.solve(m2msched.make_scenario(**options)).verdict == {"c1": "met"}
    solved = m2msched.solve(m2msched.make_scenario(**options, **change))
    assert solved.verdict == {"c1": "unsure"}
    assert words in solved.caveats[0]


def test_a_limit_inside_the_formulas_error_is_unsure():
    scenario = m2msched.make_scenario([[4.0]] * 2, size=1, rates=6, server_rate=10, deadline=3)
    late = m2msched.solve(scenario).late["c1"]
    found = [m2msched.solve(with_on_time(scenario, 1 - late * by)) for by in (0.05, 0.98, 1.02, 5)]
    assert [each.verdict["c1"] for each in found] == ["missed", "unsure", "unsure", "met"]
    assert "could be from" in headline(found[1].worst_site)


def test_a_large_network_lists_its_sites_only_on_request(monkeypatch, tmp_path):
    rates = np.linspace(1.2, 3, 150)
    scenario = m2msched.make_scenario(
        np.ones((150, 1)), size=1, rates=rates, server_rate=1e6, deadline=20, on_time=0.99
    )
    monkeypatch.setattr("m2msched.results.plans.MOST_SITES", 149)
    brief, whole = m2msched.solve(scenario, out=tmp_path), m2msched.solve(scenario, sites=True)
    assert (brief.sites, brief.late, (tmp_path / "sites.csv").exists()) == (
        None,
        {"c1": None},
        False,
    )
    assert "--sites" in brief.caveats[0]
    assert whole.sites["late"]["c1"] == pytest.approx(np.exp(-20 * (rates - 1)), abs=1e-6)
    assert brief.worst_site["c1"] == whole.worst_site["c1"] | {"unsure": 50}


def judgement(late, traffic, on_time=0.9):
    count = len(late)
    options = {"size": 1, "rates": 9, "server_rate": 1e6, "deadline": 1, "on_time": on_time}
    scenario = m2msched.make_scenario(np.ones((count, 1)), **options)
    late, traffic = (np.array(column, float).reshape(-1, 1) for column in (late, traffic))
    return Judgement(
        scenario, SiteLatency(traffic, Bounded.exact(late), Bounded.exact(late), np.zeros(1))
    )


def test_exactly_the_allowed_share_is_met_and_a_site_with_no_traffic_is_not_judged():
    judged = judgement([1 / 10, 1], [10, 0])
    assert (judged.sites["verdict"], judged.late) == ({"c1": ["met", None]}, {"c1": 0.1})
    assert summary(judged.worst_site) == "All met"
    assert summary(judgement([11 / 100], [100]).worst_site) == "Missed by c1"
    assert judgement([1], [0]).verdict == {"c1": None}


@pytest.mark.parametrize("count", [3, 4, 5, 8])
def test_the_table_of_sites_is_whole_at_the_edges_of_its_chunks(count, monkeypatch):
    monkeypatch.setattr(verdicts, "_ROWS_AT_A_TIME", 4)
    late = np.arange(count) / 16
    _, rows = judgement(late, np.ones(count)).table(np.arange(count))
    assert [(row[1], row[4]) for row in rows] == list(enumerate(late))


def test_a_deadline_met_on_average_is_not_good_news_while_many_packets_are_late():
    site = m2msched.solve(CASES / "green-terminal").worst_site["reading"]
    # M/M/1: the share past the deadline is exp(−(μ − λ)·0.21 s).
    assert (site["verdict"], site["late"]) == ("met", pytest.approx(np.exp(-5 * 0.21), rel=1e-3))
    assert tone([site]) == "plain"
    assert tone([site | {"late": 0.01}]) == "plain"
    assert tone([site | {"late": 0.0099}, None]) == "good"
    assert tone([site | {"on_time": 0.5}]) == "good"
    assert tone([site, site | {"verdict": "unsure"}]) == "doubt"
    assert tone([site | {"verdict": "missed"}, site | {"verdict": "unsure"}]) == "bad"
