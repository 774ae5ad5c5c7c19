"""Ordinary networks on which an average, a short run or a fitted margin would give a false "met".

The true figures in the comments are from arithmetic, or from a simulator that shares no code with
ours.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from m2msched import InputError, InputNote, load_scenario, make_scenario, simulate, solve
from m2msched.core.scenario import scale_traffic
from m2msched.core.simulator.judging import judge, least_packets
from m2msched.core.simulator.policies import ordered
from m2msched.results.headline import headline

CASES = Path(__file__).parents[1] / "cases"


def on_subcarriers(case, counts):
    """A case with fixed links, each as fast as its subcarriers."""
    scenario = load_scenario(CASES / case)
    rates = scenario.link_rates(np.array(counts))
    return replace(scenario, rates=rates, spectrum=None, gains=None, cqi=None)


@pytest.mark.parametrize(
    ("case", "name", "truth"),
    [("small-behind-big", "alarm", 0.0199), ("big-packet-preempted", "log", 0.105)],
)
def test_the_margins_do_not_decide_where_they_were_not_tested(case, name, truth):
    result = solve(CASES / case)
    assert result.verdict[name] == "unsure"
    assert result.worst_site[name]["high"] is None
    assert "very unequal size" in result.caveats[0]

    short = simulate(CASES / case, packets=20_000)
    assert short.verdict[name] != "met"
    assert short.sites["basis"][name] != ["formula"]
    long = simulate(CASES / case, packets=1_500_000).worst_site[name]
    assert long["low"] < truth < long["high"]


def test_the_margins_still_decide_where_the_server_is_soon_over_a_large_packet():
    result = solve("smart-metering")
    assert set(result.verdict.values()) == {"met"} and not result.caveats


def test_a_run_that_holds_no_upload_gives_no_upper_limit():
    # On one subcarrier 0.137% of the telemetry is late, all of it behind the daily upload.
    result = simulate(on_subcarriers("daily-upload", [1]), packets=20_000)
    telemetry = result.worst_site["telemetry"]
    assert (telemetry["late"], telemetry["high"], telemetry["verdict"]) == (0, None, "unsure")
    assert any("behind a packet of 'log'" in note for note in result.notes)


@pytest.mark.parametrize(("subcarriers", "verdict"), [(10, "unsure"), (11, "met")])
def test_the_bound_sees_the_upload_that_no_run_can(subcarriers, verdict):
    # On 11 it holds up telemetry past its deadline for 7.9 s a day, and 8.64 s are allowed.
    scenario = on_subcarriers("daily-upload", [subcarriers])
    assert solve(scenario).verdict["telemetry"] == verdict
    result = simulate(scenario, packets=20_000)
    assert result.verdict["telemetry"] == verdict
    assert (result.sites["basis"]["telemetry"] == ["bound"]) == (verdict == "met")


def test_solve_judges_timers_and_storms_where_there_is_room():
    roomy = solve(CASES / "cells")
    assert roomy.verdict == {"alarm": "met", "reading": "met"}
    assert roomy.worst_site["alarm"]["high"] < 0.01
    # 80 subcarriers carry the normal traffic with ease, but the storm needs 94.
    spectrum = replace(roomy.scenario.spectrum, subcarriers=80)
    assert solve(replace(roomy.scenario, spectrum=spectrum)).verdict["alarm"] == "unsure"


def missing_share(scenario, draws=1500):
    """The share of deployments with a miss, by Lindley's recursion over two periods."""
    rng = np.random.default_rng(0)
    missed = np.zeros(draws, bool)
    for devices, rate in zip(scenario.devices[:, 0], scenario.links, strict=True):
        phases = np.sort(rng.uniform(0, 4, (draws, devices)))
        born = np.hstack([phases, phases + 4])
        work = np.arange(2 * devices) * 250 / rate
        left = np.maximum.accumulate(born - work, axis=1) + work + 250 / rate
        missed |= (left - born > 0.2)[:, devices:].mean(axis=1) > 0.01
    return missed.mean()


@pytest.mark.parametrize(("least", "verdict"), [(1.5, "missed"), (3.5, "met")])
def test_met_holds_for_one_draw_of_the_phases(least, verdict):
    scenario = on_subcarriers("polled-feeders", 1)
    packets_in_time = least + 0.085 * scenario.devices[:, 0]
    scenario = replace(scenario, rates=packets_in_time * 250 / 0.2)
    result = simulate(scenario, packets=400_000)
    status = result.worst_site["status"]
    assert status["verdict"] == verdict
    assert max(result.sites["late"]["status"]) < 0.01  # The average would call both met.
    assert status["deployments"]["low"] <= missing_share(scenario) <= status["deployments"]["high"]
    assert ("deadline for good in" in headline(result.worst_site)) == (verdict == "missed")


def test_a_storm_is_judged_at_its_worst_moment(tmp_path, cli):
    # Over 90% of alarms are late in the 6.5% of storms that meet the reads.
    scenario = on_subcarriers("storm-at-the-mark", [1])
    result = simulate(scenario, policy="fcfs", storm="outage", packets=100_000, out=tmp_path)
    alarm = result.worst_site["alarm"]
    assert result.classes["alarm"].late < 0.1
    assert (alarm["verdict"], alarm["late"] > 0.9, 0 <= alarm["moment"] <= 10) == ("missed", 1, 1)
    cli("report", tmp_path)
    assert "after the mark" in (tmp_path / "report.html").read_text()

    first = simulate(scenario, policy="order:alarm", storm="outage", packets=100_000)
    assert first.verdict["alarm"] == "met"


def long_period(devices):
    return make_scenario(
        devices=[devices, 10],
        every=[10, 3600],
        timing=["random", "aligned"],
        size=200,
        deadline=2,
        server_rate=1e5,
    )


def test_a_run_keeps_to_its_packets():
    with warnings.catch_warnings(action="error"):
        result = simulate(long_period(10), packets=10_000)
    assert result.packets <= 17_500 and result.repetitions == 4
    assert any("too few for an upper limit" in note for note in result.notes)


def test_a_run_says_first_if_one_period_takes_more():
    # As an error, the note stops the run before it has sent 8.6 million packets.
    with warnings.catch_warnings(action="error"), pytest.raises(InputNote, match="8,641,000"):
        simulate(CASES / "long-period", packets=10_000)
    with pytest.warns(InputNote, match="about 36,010 packets"):
        assert simulate(long_period(100), packets=1000).repetitions == 1


def test_the_least_packets_are_enough_for_upper_limits():
    scenario = on_subcarriers("storm-at-the-mark", [1])
    policy = ordered((), scenario)
    [storm] = scenario.storms
    packets = int(least_packets(scenario, scenario.links, policy, storm))
    statistics = judge(scenario, scenario.links, policy, packets, seed=0, storm=storm)
    assert np.isfinite(statistics.site_latency().late.high[0, 0])
    assert packets < statistics.sent < 4 * packets


def test_a_burst_that_would_not_fit_in_memory_is_never_built():
    scenario = scale_traffic(on_subcarriers("daily-devices", [40, 40, 40]), 4000)
    assert least_packets(scenario, scenario.links, ordered((), scenario)) == np.inf
    with pytest.raises(InputError, match="would take over 4 GB"):
        simulate(scenario, policy="fcfs")
