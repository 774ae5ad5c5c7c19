import json
import shutil

import pytest
from pages import SAMPLES, Page, record_of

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


def try_every_wrong_value(record, folder, monkeypatch):
    """Each must be refused in words, or give a page."""
    monkeypatch.setattr("m2msched.reporting.page._data_uri", lambda plot: "")
    monkeypatch.setattr("m2msched.reporting.report._write", lambda *given, source: folder)
    scenario = record["scenario"] if record["command"] == "solve" else {}  # All read it alike.
    refused = 0
    for container, key in (*places(record), *places(scenario)):
        kept = container[key]
        for container[key] in (None, -1e308 if isinstance(kept, float) else type(kept)()):
            (folder / "result.json").write_text(json.dumps(record))
            try:
                m2msched.report(folder)
            except m2msched.InputError:
                refused += 1
        container[key] = kept
    assert refused > len(record)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("command", ["run", "solve", "simulate"])
def test_no_wrong_value_anywhere_gives_a_traceback(tmp_path, monkeypatch, command):
    try_every_wrong_value(record_of(SAMPLES / command), tmp_path, monkeypatch)


@pytest.mark.soak
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::m2msched.InputNote")
@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("solve", {}),
        ("size", {"packets": 20_000}),
        ("simulate", {"storm": "outage", "packets": 1000}),
        ("compare", {"policies": ["optimal", "edf"], "packets": 1000}),
        ("sweep", {"vary": "traffic", "values": "9, 0.1", "workers": 1}),
        ("track", {"blocks": 3, "backend": "local"}),
    ],
)
def test_nor_does_one_in_a_result_with_every_key(tmp_path, monkeypatch, command, options):
    record = getattr(m2msched, command)("power-outage", **options).to_dict()
    try_every_wrong_value(json.loads(json.dumps(record)), tmp_path, monkeypatch)
