import json
import math
from dataclasses import replace

import numpy as np
import pytest
from networks import CASES, contested, reference

import m2msched
from m2msched.core.conditions import Conditions
from m2msched.core.fading import rayleigh
from m2msched.tracking.blocks import Blocks
from m2msched.tracking.outage import OutageCount

EXACT = {"local": "exact", "allocation": "exact"}


def track(scenario, **options):
    return m2msched.track(scenario, **{"backend": "local", "baselines": False} | options)


def best_values(result):
    """log V of a fresh `solve` of each block; None where that finds it infeasible."""
    o = result.options
    drawn = o["blocks"], o["seed"], o["fading"], o["correlation"], o["drift"]
    for _, block in Blocks(result.scenario, *drawn, None):
        try:
            yield m2msched.solve(block).log_utility
        except m2msched.InfeasibleError:
            yield None


def test_fading_has_exponential_gains_and_the_given_correlation():
    fades = rayleigh(np.full(20_000, 3.0), 0.8, np.random.default_rng(0))
    first, second = next(fades), next(fades)
    assert (second < 3 * 0.5).mean() == pytest.approx(1 - math.exp(-0.5), abs=0.01)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.8**2, abs=0.02)


def test_a_seed_fixes_the_blocks():
    first, again, other = (track("smart-metering", blocks=20, seed=s).blocks for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("exchange", ["alpha", "price"])
def test_with_no_threshold_each_block_equals_a_fresh_solve(exchange):
    options = {"blocks": 40, "threshold": 0, "drift": 0.02, "exchange": exchange, **EXACT}
    result = track(contested(0, 3, 3, cv=0.0, spare=5), **options)
    assert 0 < result.outage.probability < 1
    for block, best in zip(result.blocks, best_values(result), strict=True):
        assert block.outage == (best is None)
        assert (
            block.utility == 0
            if block.outage
            else block.log_utility == pytest.approx(best, abs=1e-6)
        )


@pytest.mark.parametrize("spare", [None, 20])
@pytest.mark.parametrize("with_table", [False, True])
def test_no_block_loses_more_than_the_threshold(spare, with_table, tmp_path):
    scenario, options = contested(1, 3, 3, spare=spare), {"drift": 0.01, "threshold": 0.003}
    options |= {"correlation": 0.999} if spare and not with_table else {"fading": False}
    if with_table:
        m2msched.lookup(scenario, gain=(1, 1), points=60, out=tmp_path)
        options["lookup"] = tmp_path / "lookup.json"
    result = track(scenario, blocks=70, **options, **EXACT)
    for block, best in zip(result.blocks, best_values(result), strict=True):
        if best is not None:
            assert best - block.log_utility - 1e-9 <= block.loss <= 0.003
    assert 0 < sum(block.resolved or block.looked_up for block in result.blocks) < 60
    assert any(block.looked_up for block in result.blocks) == with_table


def test_no_plan_is_kept_that_the_same_methods_would_beat_by_the_threshold():
    result = track(CASES / "stale-plan", blocks=60, correlation=0.999, baselines=True)
    kept, afresh = (
        np.array(result.strategies[s].utility_by_block) for s in ("on-change", "afresh")
    )
    assert kept[49] == pytest.approx(0.0999, abs=2e-4)
    assert (kept >= afresh * math.exp(-1e-3)).all()


def test_a_gap_that_solving_cannot_close_is_not_solved_for_again():
    result = track(CASES / "needless-solves", blocks=50, drift=1e-6, baselines=True)
    change, afresh = (result.strategies[name] for name in ("on-change", "afresh"))
    assert change.mean_loss > 1e-3 and change.solves == 1 and change.bytes < afresh.bytes / 2


def test_a_table_that_is_not_good_enough_is_passed_over(tmp_path):
    scenario = contested(1, 3, 3)
    m2msched.lookup(scenario, traffic=(0.3, 0.3), points=1, out=tmp_path)
    result = track(scenario, blocks=5, drift=0.01, threshold=1e-9, lookup=tmp_path)
    assert [(block.resolved, block.looked_up) for block in result.blocks] == [(True, False)] * 5


LONE = contested(0, 1, 2, spare=1)


def outage_chance(subcarriers):
    """P(gain < g) = 1 − exp(−g/mean), where g is the gain at which the link is just full."""
    bits_a_hertz = 8 * LONE.offered[0] / (subcarriers * LONE.spectrum.bandwidth)
    return 1 - math.exp(-(2**bits_a_hertz - 1) / LONE.spectrum.snr / LONE.gains[0])


def counted(blocks):
    count = OutageCount(blocks)
    for _, block in blocks:
        count.add(Conditions.of(block))
    return count.summary()


def test_the_outage_of_one_ma_matches_the_closed_form():
    expected = outage_chance(LONE.spectrum.subcarriers)
    outage = counted(Blocks(LONE, 20_000, 0, True, 0.0, 0.0, None))
    standard_error = math.sqrt(expected * (1 - expected) / 20_000)
    assert outage.probability == pytest.approx(expected, abs=3 * standard_error)
    assert np.diff(outage.interval) == pytest.approx(2 * 1.96 * standard_error, rel=0.1)
    for name, target in (("10%", 0.1), ("1%", 0.01)):
        fewest = next(n for n in range(1, 1000) if outage_chance(n) <= target)
        assert outage.subcarriers_needed[name] == pytest.approx(fewest, rel=0.07)
    assert track(LONE, blocks=50).outage == counted(Blocks(LONE, 50, 0, True, 0.0, 0.0, None))


def test_the_interval_allows_for_correlated_blocks(monkeypatch):
    monkeypatch.setattr("m2msched.tracking.outage._DRAWS", 100)
    expected = outage_chance(LONE.spectrum.subcarriers)
    outages = [counted(Blocks(LONE, 600, seed, True, 0.97, 0.0, None)) for seed in range(60)]
    assert sum(low <= expected <= high for low, high in (o.interval for o in outages)) >= 55


def test_outage_is_a_finding_and_the_strategies_share_their_blocks(cli, tmp_path):
    arguments = "--blocks", 150, "--backend", "local", "--out", tmp_path, "--json"
    done = cli("track", "smart-metering", *arguments)
    result = json.loads(done.stdout)
    low, high = result["outage"]["interval"]
    assert done.status == 0 and low < 0.72 < high
    assert sum(result["outage"]["causes"].values()) == sum(b["outage"] for b in result["blocks"])
    never, change, afresh = result["strategies"].values()
    assert never["mean_utility"] < change["mean_utility"]
    assert change["utility_by_block"] == pytest.approx(afresh["utility_by_block"], abs=0.01)
    assert change["bytes"] == sum(tally["bytes"] for tally in result["messages"].values())
    assert {p.name for p in tmp_path.glob("[!.]*")} == {"result.json", "blocks.csv", "timeline.png"}


def test_a_bad_network_changes_no_block_and_a_lost_ma_is_named():
    scenario, options = contested(1, 3, 3), {"blocks": 60, "drift": 0.01}
    clean, bad = track(scenario, **options), track(scenario, loss=0.3, **options)
    assert [block.utility for block in bad.blocks] == [block.utility for block in clean.blocks]
    assert track(scenario, silence=["ma2@30"], **options).lost == ["ma2"]


def test_measured_conditions_change_what_they_name_and_only_then_are_reported(tmp_path):
    scenario, path = reference("greedy-loses"), tmp_path / "conditions.csv"
    path.write_text(
        "time,aggregator,gain,c2\n0,ma1,,\n5,ma2,2.5,\n5,ma3,,1500\n6,ma3,,1500\n9,ma1,0,\n"
    )
    result = track(scenario, conditions=path, threshold=0, **EXACT)
    gains, arrivals = scenario.gains.copy(), scenario.arrivals.copy()
    gains[1], arrivals[2, 1] = 2.5, 1500
    changed = m2msched.solve(replace(scenario, gains=gains, arrivals=arrivals)).utility
    utilities = [m2msched.solve(scenario).utility, changed, changed, 0]
    assert [block.utility for block in result.blocks] == pytest.approx(utilities, abs=1e-7)
    assert result.blocks[0].latency == pytest.approx(m2msched.solve(scenario).latency)
    assert [block.time for block in result.blocks] == [0, 5, 6, 9]
    assert (result.blocks[2].frames, result.messages["change"]["frames"]) == (0, 3)
    assert result.outage.causes == {"ma1": 1}

    path.write_text("time;aggregator;class;arrivals;snr\n0;ma3;c2;1500;\n0;ma2;;;13,9794001 dB\n")
    assert track(scenario, conditions=path, **EXACT).blocks[0].utility == pytest.approx(changed)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,aggregator,gain\n0,ma1,1\n1,ma9,1\n", ["row 3", "ma9"]),
        ("time,aggregator,class,arrivals\n0,ma1,c1,1\n1,ma1,c7,1\n", ["row 3", "c7"]),
        ("time,aggregator,gain,c7\n0,ma1,1,2\n", ["row 1", "c7"]),
        ("time,aggregator,gain\n5,ma1,1\n4,ma1,1\n", ["row 3", "backwards"]),
        ("time,aggregator,gain\n0,ma1,-1\n", ["row 2", "negative"]),
        ("time,aggregator,rate\n0,ma1,1 kbps\n", ["row 2", "gain"]),
        ("time,aggregator\n0,ma1\n", ["row 1", "nothing is measured"]),
    ],
)
def test_a_bad_conditions_file_is_refused_by_row(cli, tmp_path, text, words):
    (path := tmp_path / "conditions.csv").write_text(text)
    scenario = m2msched.solve(reference("greedy-loses"), out=tmp_path) and tmp_path / "result.json"
    done = cli("track", scenario, "--conditions", path)
    assert done.status == 2 and all(word in done.stderr for word in [path.name, *words])


def test_a_table_answers_the_fades_that_it_covers_and_the_rest_are_solved(tmp_path):
    m2msched.lookup("smart-metering", traffic=(1, 1), points=400, out=tmp_path)
    result = track("smart-metering", blocks=80, lookup=tmp_path)
    actions = {(block.looked_up, block.resolved) for block in result.blocks if not block.outage}
    assert {(True, False), (False, True)} <= actions
    for block, best in zip(result.blocks, best_values(result), strict=True):
        assert not block.looked_up or best - block.log_utility <= 1e-3


def test_a_table_of_another_scenario_or_a_damaged_one_is_refused(cli, tmp_path):
    assert cli("lookup", "smart-metering", "--points", 9, "--out", tmp_path).status == 0
    with pytest.raises(m2msched.InputError, match="another scenario"):
        track(reference("greedy-loses"), lookup=tmp_path)
    table = json.loads((tmp_path / "lookup.json").read_text())
    table["entries"][0]["subcarriers"][0] += 1
    (tmp_path / "lookup.json").write_text(json.dumps(table))
    with pytest.raises(m2msched.InputError, match="damaged"):
        track("smart-metering", lookup=tmp_path)


def test_a_network_in_which_nothing_changes_is_refused_with_the_remedy(cli):
    done = cli("track", "four-aggregators")
    assert done.status == 2 and "--drift" in done.stderr


def test_a_slow_site_behind_a_good_average_is_missed_as_solve_has_it(tmp_path):
    case = CASES / "track-verdict"
    result = m2msched.track(case, blocks=3, drift=0.001, backend="local", out=tmp_path)
    assert all(block.latency["alarm"] < 0.5 for block in result.blocks)
    assert result.verdict == m2msched.solve(case).verdict == {"alarm": "missed"}
    assert result.block_verdicts("alarm") == {"missed": 3}
    site = result.worst_site["alarm"]
    # M/M/1 on the small site's link: 1/(μ − λ) = 1/(1.5 − 1) s.
    assert (site["aggregator"], site["mean"]) == ("small", pytest.approx(2.0, rel=0.02))
    assert result.tone == "bad"
    assert result.headline.startswith("At worst, class alarm misses its deadline at small")


@pytest.mark.parametrize("exchange", ["price", "alpha"])
@pytest.mark.parametrize("on_time", ["", 'on_time = "90%"\n'])
def test_each_block_has_the_verdict_that_solve_gives_it(tmp_path, exchange, on_time):
    text = (CASES / "track-verdict" / "scenario.toml").read_text()
    text = text.replace('"500 ms"\n', f'"500 ms"\n{on_time}')
    (tmp_path / "scenario.toml").write_text(text)
    rates = [5000, 150, 50, 1000]
    rows = "".join(f"{time},small,{rate} B/s\n" for time, rate in enumerate(rates))
    (tmp_path / "measured.csv").write_text("time,aggregator,rate\n" + rows)
    options = {"conditions": tmp_path / "measured.csv", "exchange": exchange, "backend": "local"}
    result = m2msched.track(tmp_path, **options)

    verdicts = [block.verdict["alarm"] for block in result.blocks]
    assert verdicts == ["met", "missed", "missed", "met"]
    assert result.block_verdicts("alarm") == {"met": 2, "missed": 1, "overloaded": 1}
    assert result.worst_block == {"alarm": 2}
    assert result.worst_site["alarm"] == pytest.approx(m2msched.solve(tmp_path).worst_site["alarm"])
    assert result.headline.startswith("The network is overloaded in 25")
