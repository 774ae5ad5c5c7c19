"""The terminal and the report show one view of a result, so they cannot disagree."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pages import SAMPLES, Page, blank_plots
from rich.console import Console

import m2msched
from m2msched.cli import terminal
from m2msched.views.network import largest
from m2msched.views.parts import ViewTable

CASES = SAMPLES.parents[1] / "cases"
STYLES = {"good": "1;32", "doubt": "1;33", "bad": "1;31", "plain": "1"}
ESCAPE = re.compile(r"\x1b\[[\d;]*m")

pytestmark = pytest.mark.filterwarnings("ignore::m2msched.InputNote")


@pytest.fixture
def both(cli, tmp_path, monkeypatch):
    """Run a command on a wide colour terminal, and make the report of what it wrote."""

    def show(*arguments):
        screen = io.StringIO()
        console = Console(
            file=screen,
            force_terminal=True,
            color_system="standard",
            no_color=False,
            markup=False,
            highlight=False,
            width=2000,
            height=50,
        )
        monkeypatch.setattr(terminal, "_stdout", console)
        with blank_plots():
            done = cli(*arguments, "--out", tmp_path / "out")
            assert done.status in (0, 3), done.stderr
            report = m2msched.report(tmp_path / "out")
        return screen.getvalue(), done.stderr, report

    return show


def headline_tone(report):
    return re.search(r'class="headline (\w+)"', Path(report.file).read_text("utf-8"))[1]


def test_a_deadline_met_on_average_is_not_green_while_a_third_of_the_packets_are_late(both):
    # M/M/1 with a mean latency of 200 ms, so exp(−210/200) = 35% miss the deadline of 210 ms.
    screen, _, report = both("solve", CASES / "green-terminal")
    assert "Still, 35% of the packets of reading are late" in screen
    assert headline_tone(report) == "plain"
    assert f"\x1b[1m{report.headline}" in screen
    assert not re.search(r"\x1b\[(\d+;)*32m", screen)


@pytest.mark.parametrize(
    ("scenario", "tone"),
    [("smart-metering", "good"), ("power-outage", "doubt"), (CASES / "slow-site", "bad")],
)
def test_the_headline_has_the_colour_of_its_verdict(both, scenario, tone):
    screen, _, report = both("solve", scenario)
    assert headline_tone(report) == tone
    assert f"\x1b[{STYLES[tone]}m{report.headline}" in screen


@pytest.mark.parametrize(
    ("command", "scenario", "options"),
    [
        ("solve", "power-outage", ""),
        ("solve", "smart-metering", "--allocation relaxed"),
        ("run", "smart-metering", "--backend local --silence ma2@3 --deadline 100"),
        ("simulate", "smart-metering", "--packets 2000"),
        ("compare", "single-server", "--packets 2000 --policy edf --policy fcfs"),
        ("size", CASES / "green-terminal", "--policy order:reading"),
        ("sweep", CASES / "green-terminal", "--vary traffic --values 0.1..3 --workers 1"),
        ("track", CASES / "track-verdict", "--blocks 3 --drift 0.001 --backend local"),
    ],
)
def test_the_terminal_says_nothing_that_the_report_does_not(both, command, scenario, options):
    screen, stderr, report = both(command, scenario, *options.split())
    assert f"\x1b[{STYLES[headline_tone(report)]}m{report.headline}" in screen
    assert [warning for warning in report.warnings if warning not in stderr] == []

    page = Page(report.file)
    lines = [line.strip() for line in ESCAPE.sub("", screen).splitlines()]
    lines = [line for line in lines if line.strip("─") and not line.startswith("Wrote")]
    findings = [f"{each['topic']}: {each['answer']}. {each['detail']}" for each in report.findings]
    assert findings[0] in lines
    for line in lines[2:]:
        cells = re.split(r" {2,}", line.replace(" > ", ""))
        if len(cells) > 1:
            assert any(is_among(cells, row) for row in page.rows), line
        elif line not in findings:
            assert line.removeprefix("- ") in page.text


def is_among(cells, row):
    """Whether the cells come in this order in the row, which may have further columns."""
    remaining = iter(row)
    return all(cell in remaining for cell in cells)


def test_the_terminal_builds_nothing_that_only_the_report_shows(cli, monkeypatch):
    for slow in ("plan.sites_section", "plan.network_section", "findings.solve_on"):
        monkeypatch.setattr(f"m2msched.views.{slow}", None)
    assert cli("solve", "power-outage").status == 0


def test_no_view_loads_a_plotting_library():
    views = "plan", "simulation", "comparison", "sizing", "sweep", "tracking"
    imports = "".join(f"import m2msched.views.{name}; " for name in views)
    script = f"import sys; {imports}print({{'matplotlib', 'jinja2'}} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_a_wide_table_wraps_its_headers_before_its_cells(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(terminal, "_stdout", Console(file=screen, width=30))
    header = ["Class", "Verdict", "Late at the worst site"]
    terminal.print_table(ViewTable("Deadlines", header, [["alarm", "Met on average", "1%"]]))
    assert re.search("alarm +Met on average +1%", screen.getvalue())


def test_a_wide_table_wraps_its_phrases_before_its_names_and_figures(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(terminal, "_stdout", Console(file=screen, width=50))
    row = ["priority:on-demand", "Unsure of regular and on-demand", "0.111 ± 0.222"]
    table = ViewTable("Policies", ["Policy", "Deadlines", "Loss"], [row], text_columns=2)
    terminal.print_table(table)
    assert re.search("priority:on-demand +Unsure of +0.111 ± 0.222", screen.getvalue())


@pytest.mark.parametrize("width", [20, 30, 45, 80])
def test_no_digit_is_cut_off_however_narrow_the_terminal(monkeypatch, width):
    screen = io.StringIO()
    monkeypatch.setattr(terminal, "_stdout", Console(file=screen, width=width))
    row = ["Unsure of regular and on-demand", "0.111 ± 0.222", "3,333,333"]
    terminal.print_table(ViewTable("Policies", ["Deadlines", "Loss", "Packets"], [row]))
    assert [screen.getvalue().count(digit) for digit in "123"] == [3, 3, 7]
    assert ("0.111 ± 0.222" in screen.getvalue()) or width < 45


@pytest.mark.parametrize("size", [0, 3, 10, 11, 500])
def test_the_largest_values_are_those_of_a_stable_sort(size):
    values = np.random.default_rng(size).integers(0, 5, size)
    assert largest(values, 10) == sorted(range(size), key=lambda k: -values[k])[:10]
