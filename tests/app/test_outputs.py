"""The rules by which every command writes, on small files."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from m2msched.core.errors import InputError
from m2msched.scenarios.sources import scenario_files
from m2msched.starters.init import init
from m2msched.storage.manifest import MANIFEST
from m2msched.storage.outputs import writing
from m2msched.text.notes import InputNote

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parents[1] / "samples" / "format-1"
NAMES = ["result.json", "*.csv"]


def write(out, text, names=("result.json", "a.csv"), command="solve", inputs=(), files=()):
    with writing(command, out, NAMES, inputs=inputs, files=files) as output:
        for path in [output.folder / name for name in names] + list(map(output.file, files)):
            path.write_text(text)


def report(out):
    with writing("report", out, ["report.html"], inputs=[out], describes=out) as output:
        (output.folder / "report.html").write_text("page")


def content(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {str(path.relative_to(folder)): path.read_text("latin-1") for path in paths}


def moved():
    return pytest.warns(InputNote, match="moved .* to .*backup-")


def test_own_output_is_replaced_and_nothing_stale_stays(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "1")
    report(tmp_path)
    report(tmp_path)
    write(tmp_path, "2", ["result.json", "b.csv"])
    assert content(tmp_path) == {"result.json": "2", "b.csv": "2", "notes.txt": "mine"}
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("edited", ["result.json", "a.csv", "report.html"])
def test_an_edit_moves_the_whole_set_aside(tmp_path, edited):
    write(tmp_path, "1")
    report(tmp_path)
    (tmp_path / edited).write_text("edited")
    before = content(tmp_path)
    with moved():
        write(tmp_path, "2", ["result.json"])
    assert content(tmp_path / "backup-1") == before
    assert len(content(tmp_path)) == 4


def test_other_commands_and_users_files_move_aside(tmp_path):
    (tmp_path / "result.json").write_text("mine")
    (tmp_path / "report.html").write_text("my page")
    with moved():
        write(tmp_path, "1", ["result.json"])
    with moved():
        write(tmp_path, "2", ["result.json"], command="run")
    assert content(tmp_path) == {
        "backup-1/result.json": "mine",
        "backup-2/result.json": "1",
        "report.html": "my page",
        "result.json": "2",
    }


def test_a_folder_without_a_manifest_loses_nothing(tmp_path):
    shutil.copytree(SAMPLES / "run", tmp_path, dirs_exist_ok=True)
    (tmp_path / "report.html").write_text("page")
    before = content(tmp_path)
    with moved():
        write(tmp_path, "new", ["result.json"], command="run")
    assert content(tmp_path / "backup-1") == before
    assert len(content(tmp_path)) == len(before) + 1


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2, "files": {}}', '{"format": 1}'])
def test_a_damaged_or_newer_manifest_vouches_for_nothing(tmp_path, text):
    write(tmp_path, "1")
    (tmp_path / MANIFEST).write_text(text)
    with moved():
        write(tmp_path, "2")
    assert content(tmp_path / "backup-1") == {"result.json": "1", "a.csv": "1"}
    assert (tmp_path / "backup-1" / MANIFEST).read_text() == text
    assert json.loads((tmp_path / MANIFEST).read_text())["format"] == 1


def test_an_input_is_refused_at_once_by_any_name(tmp_path):
    town = init(tmp_path / "town").parent
    write(tmp_path / "a", "plan")
    (tmp_path / "link.csv").symlink_to(town / "aggregators.csv")
    (tmp_path / "hard.csv").hardlink_to(town / "aggregators.csv")
    inputs, before = [*scenario_files(town), tmp_path / "a", None], content(tmp_path)
    for out, file in [
        (town / ".." / "a", None),
        (town, None),
        (None, town / "scenario.toml"),
        (None, tmp_path / "link.csv"),
        (None, tmp_path / "hard.csv"),
    ]:
        with pytest.raises(InputError, match="reads this file"):
            writing("solve", out, NAMES, inputs=inputs, files=[file]).__enter__()
    assert content(tmp_path) == before


def test_a_named_file_must_be_free_to_be_a_file(tmp_path):
    for file, problem in [(tmp_path, "is a folder"), (tmp_path / "b" / "x.csv", "another file")]:
        with pytest.raises(InputError, match=problem):
            write(tmp_path / "b", "1", files=[file])
    assert list(tmp_path.iterdir()) == []


def test_out_is_the_path_of_a_folder(tmp_path):
    with pytest.raises(InputError, match="5 is not a path"):
        write(5, "1")
    with pytest.warns(InputNote, match="names a folder"):
        write(tmp_path / "plan.json", "1")


def test_a_named_file_is_replaced_but_never_dropped(tmp_path):
    for text in "12":
        write(tmp_path, text, ["result.json"], files=[tmp_path / "left.tsv"])
    with moved():
        write(tmp_path, "3", ["result.json"])
    assert content(tmp_path / "backup-1") == {"result.json": "2", "left.tsv": "2"}


def test_an_input_in_the_earlier_set_stays(tmp_path):
    write(tmp_path, "1", ["result.json"], files=[tmp_path / "left.tsv"])
    write(tmp_path, "2", ["result.json"], inputs=[tmp_path / "left.tsv"])
    assert content(tmp_path) == {"result.json": "2", "left.tsv": "1"}


@pytest.mark.parametrize("step", range(5))
def test_an_interruption_at_any_move_leaves_the_earlier_set(tmp_path, monkeypatch, step):
    write(tmp_path, "1")
    report(tmp_path)
    before, steps, rename = content(tmp_path), iter(range(99)), Path.rename

    def interrupted(source, target):
        rename(source, target)
        if next(steps) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "2")
    assert content(tmp_path) == before


def test_live_files_outlast_a_failure_and_are_continued_only_on_request(tmp_path):
    def run(text, resume=None, fail=False):
        with writing("run", tmp_path, NAMES, inputs=[]) as output:
            with (output.live("steps", resume=resume) / "steps").open("a") as file:
                file.write(text)
            (output.folder / "result.json").write_text(text)
            if fail:
                raise TimeoutError

    with pytest.raises(TimeoutError):
        run("1", fail=True)
    with moved(), pytest.raises(TimeoutError):
        run("2", fail=True)
    run("3", resume=tmp_path)
    assert content(tmp_path) == {"backup-1/steps": "1", "steps": "23", "result.json": "3"}
    write(tmp_path, "4", ["result.json"], command="run")
    assert content(tmp_path) == {"backup-1/steps": "1", "result.json": "4"}


def test_only_a_dead_commands_drafts_are_cleared(tmp_path):
    script = (
        "import os, sys; from m2msched.storage.outputs import writing\n"
        "with writing('solve', sys.argv[1], ['a'], inputs=[]): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    assert len(list(tmp_path.iterdir())) == 1
    with writing("simulate", inputs=[], files=[tmp_path / "x"]) as output:
        output.file(tmp_path / "x").write_text("x")
        write(tmp_path, "1", ["result.json"])
    assert sorted(path.name for path in tmp_path.iterdir()) == [MANIFEST, "result.json", "x"]
    assert json.loads((tmp_path / MANIFEST).read_text())["files"].keys() == {"result.json", "x"}
