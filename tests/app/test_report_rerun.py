"""A report's "Run it again" gives the same answer, for every command that has a report."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from pages import Page, blank_plots

import m2msched

CASES = Path(__file__).parents[1] / "cases"
EXAMPLES = Path(__file__).parents[2] / "examples"
CLOCKED = re.compile("seconds|wall|processor_time|^options$|^code$|^path$")
"""Keys that may differ between two runs, or between two folders."""

COMMANDS = [
    "size plain.toml --for devices --packets 2000",
    "size either.toml --headroom 10% --packets 2000 --time-limit 1h",
    "size four-aggregators --policy shortest_first.py:policy --packets 2000 --seed 3",
    "size trace-proven --trace trace-proven/trace.csv",
    "solve four-aggregators --method io --allocation greedy",
    "run four-aggregators --backend local --exchange price --loss 0.1 --seed 2",
    "simulate four-aggregators --policy wrr --weights 4,3,2,1 --packets 2000 --seed 1",
    "simulate four-aggregators --schedule plan --packets 2000",
    "compare trace-proven --policy fcfs --policy edf --trace trace-proven/trace.csv",
    "sweep plain.toml --vary class.reading.deadline --values 0.1s..3s --workers 1",
    "track four-aggregators --backend local --blocks 3 --drift 0.01 --seed 4",
]


def answer_of(value):
    if isinstance(value, dict):
        return {key: answer_of(each) for key, each in value.items() if not CLOCKED.search(key)}
    if isinstance(value, str):
        return value.replace("../", "")
    return list(map(answer_of, value)) if isinstance(value, list) else value


@pytest.mark.parametrize(
    "command",
    [pytest.param(each, marks=[pytest.mark.soak] * (" four-" in each)) for each in COMMANDS],
)
def test_the_reports_command_gives_the_same_answer(cli, tmp_path, monkeypatch, command):
    shutil.copy(CASES / "typed" / "plain.toml", tmp_path)
    shutil.copy(CASES / "either-proven" / "scenario.toml", tmp_path / "either.toml")
    shutil.copy(EXAMPLES / "shortest_first.py", tmp_path)
    shutil.copytree(CASES / "trace-proven", tmp_path / "trace-proven")
    monkeypatch.chdir(tmp_path)
    m2msched.solve("four-aggregators", allocation="greedy", out="plan")

    assert cli(*command.split(), "--out", "first").status == 0
    with blank_plots():
        page = Page(m2msched.report("first").file)
    again = re.search(r"m2msched (\w+ result.json .*?--out again)", page.text)[1]
    monkeypatch.chdir("first")
    assert cli(*shlex.split(again)).status == 0

    first, second = (
        json.loads(Path(at, "result.json").read_bytes()) for at in (Path(), Path("again"))
    )
    assert answer_of(first) == answer_of(second)
