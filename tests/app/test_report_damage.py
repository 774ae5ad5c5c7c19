import json
import shutil
from unittest.mock import MagicMock

import pytest
from pages import REPORTED, SAMPLES, Page, record_of

import m2msched


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(SAMPLES / "run", tmp_path / "run")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: '{"name": "left-pad"}', "not a result of m2msched"),
        (lambda text: text.replace('"format": 1', '"format": 2', 1), "Upgrade"),
        (lambda text: text.replace('"run"', '"overhead"'), "written by overhead"),
        (lambda text: text.replace('"rounds": ', '"rounds": -'), "damaged at 'rounds'"),
        (lambda text: text.replace('"history": [', '"history": [NaN, '), "at 'history.0'"),
        (lambda text: text.replace('"latency": {"alarm"', '"latency": {"bell"'), "'alarm'"),
    ],
)
def test_a_damaged_or_foreign_result_is_refused_and_an_old_page_kept(run, cli, damage, message):
    (run / "report.html").write_text("old")
    (run / "result.json").write_text(damage((run / "result.json").read_text()))
    done = cli("report", run)
    assert (done.status, done.stdout) == (2, "")
    assert f"{run / 'result.json'}: " in done.stderr
    assert message in done.stderr
    assert (run / "report.html").read_text() == "old"


def test_a_folder_with_no_result_is_refused(tmp_path, cli):
    assert cli("report", tmp_path).status == cli("report", tmp_path / "none").status == 2
    assert not list(tmp_path.iterdir())


def test_missing_frames_are_mentioned_but_wrong_ones_are_refused(run):
    frames = (run / "frames.msgpack").read_bytes()
    for wrong, message in (
        (frames[:-9], "not a whole"),
        (frames.replace(b"plant", b"other"), "another"),
    ):
        (run / "frames.msgpack").write_bytes(wrong)
        with pytest.raises(m2msched.InputError, match=message):
            m2msched.report(run)
    (run / "frames.msgpack").unlink()
    assert "frames.msgpack, which was not at hand" in Page(m2msched.report(run).file).text


def places(value):
    """Each (container, key) in a record, short of its scenario. One row stands for all."""
    rows = value if isinstance(value, list) else value.values()
    alike = isinstance(value, list) or all(isinstance(row, dict) for row in rows)
    keys = range(len(value)) if isinstance(value, list) else list(value)
    for key in keys[-1:] if alike else keys:
        yield value, key
        if key != "scenario" and isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("command", REPORTED)
def test_no_wrong_value_anywhere_gives_a_traceback(tmp_path, monkeypatch, command):
    monkeypatch.setattr("m2msched.reporting.plots._image", lambda draw: "")
    monkeypatch.setattr("m2msched.reporting.report.writing", MagicMock())
    monkeypatch.setattr("m2msched.reporting.report.write_text", lambda path, text: None)
    record, refused = record_of(SAMPLES / command), 0
    scenario = record["scenario"] if command == "solve" else {}  # All commands read it alike.
    for container, key in (*places(record), *places(scenario)):
        kept = container[key]
        for container[key] in (None, -1e308 if isinstance(kept, float) else type(kept)()):
            (tmp_path / "result.json").write_text(json.dumps(record))
            try:
                m2msched.report(tmp_path)
            except m2msched.InputError:
                refused += 1
        container[key] = kept
    assert refused > len(record)
