"""`study`: its tables against single runs, and summaries that cannot be flattered."""

import csv
import itertools
import math
import os
import runpy
import shlex
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pages import SAMPLES, Page, blank_plots
from real_processes import M2MSCHED, family, finish, new_machine, survivors, wait_for
from samples.make import STUDY

import m2msched
from m2msched.studies.study_runs import _settling_round
from m2msched.studies.study_summary import band_of, gap_band, summarise
from m2msched.text.formatting import byte_count
from m2msched.views.study import study_view

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = {"aggregators": 3, "classes": 3, "workers": 1}
MINE = """
import m2msched
from my_levels import LEVELS
from quantised import exchange as quantised

class Mine(type(quantised)):
    name = "mine"

    def server(self, view, last):
        if view.aggregators == 4:
            LEVELS / 0
        return super().server(view, last)

exchange = Mine()
"""


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """An exchange that imports two modules of its own, and fails with four MAs."""
    folder = tmp_path / "code"
    folder.mkdir()
    shutil.copy(EXAMPLES / "quantised.py", folder)
    (folder / "my_levels.py").write_text("LEVELS = 255\n")
    (folder / "mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(folder)
    yield folder / "mine.py"
    for name in ("quantised", "my_levels"):
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    options = {"exchange": ["alpha", "price"], "loss": "0,0.1", "aggregators": "3,5", "classes": 3}
    options |= {"delay": "20ms", "seeds": 3, "seed": 7, "rounds": 5}
    with blank_plots():
        result = m2msched.study(**options, workers=1, out=folder)
    return result, folder


def test_each_row_is_the_run_that_its_columns_name(crossed):
    _, folder = crossed
    runs, rounds = table(folder / "runs.csv"), table(folder / "rounds.csv")
    key = ("aggregators", "loss", "exchange", "seed")
    assert [tuple(row[name] for name in key) for row in runs] == list(
        itertools.product(("3", "5"), ("0.0", "0.1"), ("alpha", "price"), "789")
    )
    assert len(rounds) == 6 * len(runs)
    for row in runs[::5]:
        seed = int(row["seed"])
        alone = m2msched.run(
            m2msched.generate(int(row["aggregators"]), classes=3, seed=seed),
            exchange=row["exchange"],
            loss=float(row["loss"]),
            seed=seed,
            delay=0.02,
            rounds=5,
            start="listed",
            backend="local",
        )
        own = [each for each in rounds if all(each[name] == row[name] for name in key)]
        assert {
            name: [float(each[name]) for each in own] for name in alone.by_round
        } == alone.by_round
        assert float(row["seconds"]) == alone.emulated_time
        first = next(each for each in own if float(each["gap"]) <= 1e-6)
        assert (row["gap_rounds"], row["gap_bytes"]) == (first["round"], first["bytes"])


def test_all_exchanges_start_alike_unless_told_otherwise():
    def starts(**options):
        result = m2msched.study(**SMALL, seeds=1, **options)
        values = [run.by_round["log_utility"][0] for run in result.runs]
        return np.ptp(values), "started from other" in " ".join(study_view(result).warnings)

    assert starts() == (pytest.approx(0, abs=1e-12), False)
    spread, warned = starts(start="own")
    assert spread > 0.01 and warned


def test_on_a_real_wire_it_is_ip_bytes_that_are_compared(tmp_path):
    with blank_plots():
        options = {"exchange": "price", "wire": "ideal,mqtt", "loss": "0,0.5", "seeds": 1}
        result = m2msched.study(**SMALL, **options, out=tmp_path)
    ideal, mqtt, _, refused = result.runs
    network = m2msched.generate(3, classes=3)
    alone = m2msched.run(network, exchange="price", wire="mqtt", start="listed", backend="local")
    assert (mqtt.wire_bytes, mqtt.wire_packets) == (alone.wire["bytes"], alone.wire["packets"])
    assert (ideal.wire_bytes, refused.status) == (None, "unsupported")
    spent = alone.by_round["wire_bytes"]
    rows = [row for row in table(tmp_path / "rounds.csv") if row["wire"] == "mqtt"]
    assert [int(row["wire_bytes"]) for row in rows] == spent
    assert gap_band([mqtt], "bytes").x.tolist() == spent
    assert byte_count(spent[mqtt.gap_rounds]) in study_view(result).deadlines.rows[1]


def test_instances_are_told_apart_by_their_settings_or_else_by_their_files(tmp_path):
    two = Path(__file__).parents[1] / "cases/own-exchanges/two.py"
    other = tmp_path / "other.py"
    other.write_text(two.read_text().replace("np.floor", "np.trunc"))
    given = [f"{two}:fine", f"{two}:rough", f"{other}:rough"]
    result = m2msched.study(exchange=given, **SMALL, seeds=1, rounds=1)
    assert [run.exchange for run in result.runs] == [
        "rounded(steps=255)",
        f"rounded(steps=3) from {two}:rough",
        f"rounded(steps=3) from {other}:rough",
    ]


def test_a_run_that_ended_keeps_its_last_figures(crossed):
    result, _ = crossed
    longer = replace(result, options=result.options | {"rounds": 7}, runs=result.runs[:1])
    rows = list(longer.round_rows())
    assert [(row["round"], row["played"]) for row in rows] == [(n, n <= 5) for n in range(8)]
    assert rows[7] | {"round": 5, "played": True} == rows[5]


def test_what_fails_or_does_not_fit_is_a_row_that_says_so(cli, mine, tmp_path):
    with blank_plots():
        done = cli(
            *("study", "--exchange", "gamma,price", "--exchange", f"{mine}:exchange"),
            *("--aggregators", 4, "--classes", "2,20", "--fan-in", "0,2", "--seeds", 1),
            *("--workers", 1, "--max-rounds", 3, "--out", tmp_path / "out"),
        )
    assert done.status == 0
    rows = {
        (row["exchange"], row["classes"], row["fan_in"]): row
        for row in table(tmp_path / "out/runs.csv")
    }
    assert len(rows) == 12
    for key, status, words in (
        (("gamma", "2", "0"), "ok", ""),
        (("price", "20", "2"), "ok", ""),
        (("gamma", "20", "0"), "too large", "holds at most"),
        (("gamma", "2", "2"), "unsupported", "--fan-in"),
        (("mine", "2", "0"), "failed", "mine.py, line 11: ZeroDivisionError"),
    ):
        assert (rows[key]["status"], words in rows[key]["note"]) == (status, True)
        assert (rows[key]["bytes"] == "") == (status != "ok")
    assert "1 failed and 2 did not fit" in done.stdout and "ZeroDivisionError" in done.stdout


@pytest.mark.soak
def test_a_study_with_no_figures_at_all_still_draws_and_exits_with_3(cli, tmp_path):
    line = "study --exchange gamma --classes 20,21 --seeds 2 --workers 1 --out"
    assert cli(*line.split(), tmp_path).status == 3
    assert table(tmp_path / "rounds.csv") == []


@pytest.mark.parametrize(
    ("costs", "median"),
    [([1, 2, None], 2), ([1, 2, None, None], None), ([1, 2, 3, None], 3), ([1, None, None], None)],
)
@pytest.mark.parametrize("fate", ["ok", "failed"])
def test_runs_that_never_got_there_stay_in_the_median(crossed, costs, median, fate):
    result, _ = crossed
    runs = [
        replace(result.runs[0], gap_rounds=cost, gap_bytes=cost, gap_seconds=cost, seed=seed)
        for seed, cost in enumerate(costs)
    ]
    runs = [run if run.gap_rounds else replace(run, status=fate) for run in runs]
    (row,) = summarise(runs)
    assert (row.gap_rounds, row.gap_bytes, row.gap_seconds) == (median,) * 3
    assert (row.runs, row.reached) == (len(costs), len(costs) - costs.count(None))

    # Nor can it win, however cheap it was when it did get there.
    rival = [
        replace(result.runs[0], exchange="price", gap_bytes=10**9, seed=run.seed) for run in runs
    ]
    view = study_view(replace(result, runs=runs + rival))
    assert [finding.answer for finding in view.findings] == ["price"] * 3
    assert view.headline.tone == "doubt"


def test_a_dip_below_the_gap_that_does_not_last_is_not_reaching_it():
    assert _settling_round([1, 0, 1, 0, 0], 0.5) == 3
    assert _settling_round([1, 0, 0, 1], 0.5) is None
    assert _settling_round([0, None, 0], 0.5) == 2


def test_a_band_holds_each_runs_gap_between_its_rounds_and_counts_failed_runs(crossed):
    result, _ = crossed

    def run(spent, gaps):
        return replace(result.runs[0], by_round={"bytes": spent, "gap": gaps})

    failed = replace(result.runs[0], by_round=None)
    band = gap_band([run([10, 30], [8, 2]), run([20, 40, 50], [9, 4, 1]), failed], "bytes")
    assert band.x.tolist() == [10, 20, 30, 40, 50]
    assert band.low.tolist() == [8, 8, 2, 2, 1]
    assert band.median.tolist() == [9, 9, 9, 4, 2]
    assert band.high.tolist() == [math.inf] * 5
    wide = band_of(np.zeros(1), np.arange(101.0)[:, None])
    assert [values[0] for values in wide[1:]] == [10, 50, 90]


def interrupt(folder, after, **options):
    def progress(stage, done=0, total=None):
        if done == after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        m2msched.study(**options, out=folder, progress=progress)
    return folder / "study.journal"


def test_it_continues_to_the_same_runs_and_redoes_only_damaged_ones(tmp_path):
    options = SMALL | {"exchange": "price", "seeds": 5, "loss": 0.1}
    journal = interrupt(tmp_path, after=4, **options)
    journal.write_bytes(journal.read_bytes()[:-40])
    with blank_plots():
        result = m2msched.study(**options, out=tmp_path)
    assert (result.resumed, journal.exists()) == (3, False)
    assert result.runs == m2msched.study(**options).runs


@pytest.mark.parametrize(
    "other", [{"loss": 0.2}, {"seed": 1}, {"start": "uniform"}, {"tolerance": 0.1}, {"gap": 0.1}]
)
def test_another_studys_journal_is_refused_and_kept(tmp_path, other):
    options = SMALL | {"exchange": "price"}
    journal = interrupt(tmp_path, after=1, **options)
    before = journal.read_bytes()
    with pytest.raises(m2msched.InputError, match=f"differs in its {next(iter(other))}\\."):
        m2msched.study(**options | other, out=tmp_path)
    assert journal.read_bytes() == before


@pytest.mark.parametrize("change", ["mine.py", "my_levels.py", "constant", "attribute", None])
def test_runs_of_changed_code_are_never_mixed_in(mine, tmp_path, change):
    given = f"{mine}:exchange"
    if change == "attribute":
        given = runpy.run_path(str(mine))["exchange"]
        given._table = np.ones(3)
    options = SMALL | {"exchange": given, "seeds": 2, "max_rounds": 2}
    interrupt(tmp_path, after=1, **options)
    if change is None:
        with blank_plots():
            assert m2msched.study(**options, out=tmp_path).resumed == 1
        return
    if change == "attribute":
        given._table[1] = 2
    elif change == "constant":
        sys.modules["quantised"].LEVELS = 3
    else:
        with (mine.parent / change).open("a") as file:
            file.write("more = 1\n")
    with pytest.raises(m2msched.InputError, match=r"differs in its .*code"):
        m2msched.study(**options, out=tmp_path)


@pytest.mark.soak
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_real_study_on_two_workers_is_stopped_and_continues(mine, stop):
    with new_machine() as machine:
        line = f"study --exchange price --exchange {mine}:exchange --loss 0.1 --seeds 100 --out"
        path = {"PYTHONPATH": str(mine.parent)}
        process = machine.start(*M2MSCHED, *line.split(), "cut", "--workers", 2, **path)
        journal = machine.home / "cut/study.journal"
        wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 20, "some runs")
        processes = family(process.pid)
        os.killpg(process.pid, stop)
        assert "Traceback" not in finish(process).stderr
        wait_for(lambda: not survivors(processes), "the worker to end")

        assert "Took " in machine.m2msched(*line.split(), "cut", "--workers", 2, **path).stderr
        machine.m2msched(*line.split(), "whole", "--workers", 1, **path)
        for name in ("runs.csv", "rounds.csv"):
            assert table(machine.home / "cut" / name) == table(machine.home / "whole" / name)


@pytest.mark.ray
def test_ray_tasks_give_the_same_runs_without_the_users_files(mine, ray_cluster):
    options = {"exchange": ["price", f"{mine}:exchange"], "aggregators": "3,4", "loss": 0.1}
    options |= {"seeds": 2, "workers": 1, "max_rounds": 3}
    here = m2msched.study(**options)

    def progress(stage, done=0, total=None):
        shutil.rmtree(mine.parent, ignore_errors=True)

    there = m2msched.study(**options, address="auto", progress=progress)
    assert there.runs == here.runs
    assert [run.status for run in there.runs] == ["ok"] * 6 + ["failed"] * 2


@pytest.mark.ray
@pytest.mark.soak
def test_a_run_that_kills_every_worker_is_a_row_that_says_so(mine, ray_cluster):
    mine.write_text(MINE.replace("LEVELS / 0", "__import__('os')._exit(1)"))
    result = m2msched.study(exchange=f"{mine}:exchange", aggregators="3,4", seeds=1, address="auto")
    assert [run.status for run in result.runs] == ["ok", "failed"]
    assert "its worker died 4 times" in result.runs[1].note


def test_the_report_has_the_medians_and_a_command_that_repeats_the_study(crossed, cli, monkeypatch):
    result, folder = crossed
    assert m2msched.load_study(folder).to_dict() == result.to_dict()
    with blank_plots():
        page = Page(m2msched.report(folder).file)
        assert page.tags.count("img") == 2
        assert page.row("3")[:4] == ["0%", "alpha", "3/3", f"{result.summary[0].gap_rounds:g}"]
        command = page.text[page.text.index("m2msched study") :].partition(" again ")[0]
        monkeypatch.chdir(folder)
        assert cli(*shlex.split(command)[1:], "again", "--workers", 1).status == 0
    assert table(folder / "again/rounds.csv") == table(folder / "rounds.csv")


def test_a_released_study_reports_and_its_journal_continues(tmp_path):
    folder = SAMPLES.with_name("format-1-of-0.3.0")
    stored = m2msched.load_study(folder / "study")
    shutil.copy(folder / "cut-study/study.journal", tmp_path)
    with blank_plots():
        assert "All 6 runs" in m2msched.report(folder / "study", out=tmp_path / "a.html").headline
        result = m2msched.study(SAMPLES / "scenario.toml", **STUDY, workers=1, out=tmp_path)
    assert (result.resumed, result.runs[:2]) == (2, stored.runs[:2])


def test_plot_draws_what_is_chosen_and_saves_it(crossed, tmp_path):
    result, _ = crossed
    drawing = result.plot(out=tmp_path / "gap.pdf", aggregators=5, loss=0, exchange="price")
    assert (tmp_path / "gap.pdf").read_bytes().startswith(b"%PDF")
    chosen = [run for run in result.runs if (run.aggregators, run.loss) == (5, 0)][3:]
    medians = np.median([run.by_round["gap"] for run in chosen], axis=0)
    assert drawing.axes[0].lines[0].get_ydata() == pytest.approx(np.maximum(medians, 1e-10))
    assert len(drawing.axes) == 3
    for wrong, message in (
        ({"loss": 0.3}, "no run has loss=0.3"),
        ({"los": 0}, "loss"),
        ({"what": "cost", "loss": 0, "aggregators": 3}, "none of them varies"),
        ({"out": tmp_path / "gap.doc"}, r"\.pdf"),
    ):
        with pytest.raises(m2msched.InputError, match=message):
            result.plot(**wrong)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("single-server --aggregators 3", "Give no scenario"),
        ("--exchange prise", "price"),
        ("--exchange alpha --fan-in 4", "--fan-in"),
        ("--fan-in 1", "0 for no relays"),
        ("--loss 0,1.5", "--loss: 1.5"),
        ("--delay 5B", "--delay"),
        ("--classes 2.5", "not whole"),
        ("--update mixed,nope", "--update"),
        ("--seeds 0", "--seeds"),
        ("--start random", "--start"),
        ("--rounds 0", "--rounds"),
        ("--seeds 100000", "at most 200,000"),
        ("--address ray://head:1", "Ray Client"),
    ],
)
def test_bad_options_are_refused_before_any_run(cli, arguments, message):
    done = cli("study", *arguments.split())
    assert (done.status, message in done.stderr, "Running" in done.stderr) == (2, True, False)
