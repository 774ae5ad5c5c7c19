"""From the command line, no command destroys a file or leaves a stale one."""

import json
import shutil
from pathlib import Path

import pytest
import typer.main

from m2msched.cli.main import app
from m2msched.storage.manifest import MANIFEST

RUN = Path(__file__).parents[1] / "samples" / "format-1" / "run"
LATER_PLAN = RUN.parents[1] / "format-1-of-0.2.0" / "node-aggregator"
LOCAL = "--backend local"

# Each line may read `stored`, a finished run's folder from before there were manifests.
COMMANDS = {
    "run": f"stored {LOCAL}",
    "solve": "stored",
    "simulate": "stored --packets 2000",
    "compare": "stored --packets 2000 --policy fcfs",
    "size": "stored --for server --policy edf --packets 20000",
    "sweep": "stored --vary traffic --values 0.5,0.6 --workers 1",
    "track": f"stored --blocks 2 {LOCAL}",
    "study": "stored --exchange price --seeds 1 --workers 1",
    "overhead": "stored",
    "lookup": "stored --points 2",
    "trace": "stored",
    "report": "stored",
    "export": f"{LATER_PLAN} --device eth0",
    "generate": "2",
    "init": "",
    "paper": "--packets 10000",
}
REGISTERED = typer.main.get_command(app).commands


def content(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def cases(*left_out):
    return [
        pytest.param(name, marks=[pytest.mark.soak] if name == "paper" else [])
        for name in COMMANDS
        if name not in left_out
    ]


@pytest.fixture
def command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # It is slow.
    shutil.copytree(RUN, "stored")
    return lambda name, out: cli(name, *COMMANDS[name].split(), "--out", out)


def test_every_command_that_writes_is_in_the_table():
    writers = {name for name, one in REGISTERED.items() if "out" in {p.name for p in one.params}}
    assert writers == COMMANDS.keys()


@pytest.mark.parametrize("name", cases())
def test_a_users_files_move_aside_and_own_output_is_replaced(command, name):
    first = command(name, "out")
    assert first.status == 0, first.stderr
    names = content("out").keys() - {MANIFEST}
    assert names
    assert json.loads(Path("out", MANIFEST).read_text())["files"].keys() == names

    second = command(name, "out")
    assert (second.status, "backup" in second.stderr) == (0, False)
    assert {path.name for path in Path("out").iterdir()} == names | {MANIFEST}

    for file in [*names, "notes.txt"]:
        Path("out", file).write_text("mine")
    third = command(name, "out")
    assert (third.status, "out/backup-1" in third.stderr) == (0, True)
    assert content("out/backup-1") == dict.fromkeys(names, b"mine")
    assert [file for file, data in content("out").items() if data == b"mine"] == ["notes.txt"]


@pytest.mark.parametrize(
    "name", cases("init", "generate", "paper", "lookup", "trace", "report", "export")
)
def test_a_result_that_is_read_is_not_written_over(command, name):
    done = command(name, "stored")
    assert (done.status, "reads this file" in done.stderr) == (2, True)
    assert content("stored") == content(RUN)


@pytest.mark.parametrize("name", ["lookup", "trace", "report"])
def test_what_is_written_beside_a_result_leaves_it_alone(command, name):
    assert command(name, "stored").status == 0
    assert content("stored").items() > content(RUN).items()


def test_no_other_input_is_written_over(cli, command):
    for line in ("init --out town", "solve town --out a", "report a"):
        assert cli(*line.split()).status == 0
    Path("b").mkdir()
    for path in ("packets.csv", "b/latency.csv"):
        Path(path).write_text("never read")
    Path("b/blocks.csv").write_text("time,aggregator,snr (dB)\n0,plant,15\n")
    before = [content(folder) for folder in (".", "town", "a", "b")]
    for line in (
        "simulate town --schedule a --out a",
        "compare town --schedule a --out a",
        "simulate town --trace packets.csv --departures town/aggregators.csv",
        "simulate town --trace packets.csv --departures packets.csv",
        "simulate town --trace b/latency.csv --out b",
        "compare town --trace b/latency.csv --out b",
        f"track town --conditions b/blocks.csv {LOCAL} --out b",
    ):
        done = cli(*line.split())
        assert (done.status, "reads this file" in done.stderr) == (2, True), (line, done.stderr)
    assert [content(folder) for folder in (".", "town", "a", "b")] == before


def test_what_explains_a_result_goes_with_it(cli, command):
    assert command("run", "out").status == 0
    names = content("out").keys()
    for line in ("report out", "trace out --out out"):
        assert cli(*line.split()).status == 0
    assert content("out").keys() - names == {"report.html", "trace.txt", "trace.mmd"}
    assert cli("run", "stored", "--resume", "out", *LOCAL.split()).status == 0
    assert {path.name for path in Path("out").iterdir()} == names
