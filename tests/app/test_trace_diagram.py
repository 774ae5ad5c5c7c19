import json
import re
from collections import Counter
from dataclasses import replace

import msgpack
import pytest
from rich.cells import cell_len

import m2msched


@pytest.fixture(scope="module")
def metering(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, m2msched.run("smart-metering", backend="local", loss=0.2, out=folder)


def traced(tmp_path, scenario, run=None, **options):
    result = m2msched.run(scenario, backend="local", out=tmp_path, **(run or {}))
    return result, m2msched.trace(tmp_path, **options)


@pytest.mark.parametrize("lanes", [1, 2, 6])
def test_the_arrows_add_up_to_the_meter_however_the_lanes_are_folded(metering, lanes):
    folder, run = metering
    trace, drawn = m2msched.trace(folder, lanes=lanes), Counter()
    for turn in trace.turns:
        for arrow in turn.arrows:
            drawn.update(
                {(arrow.kind, k): getattr(arrow, k) for k in ("frames", "values", "bytes")}
            )
    repeat, ack = (run.messages[kind] for kind in ("repeat", "ack"))
    assert drawn == {
        (kind, key): tally[key]
        for kind, tally in run.messages.items()
        for key in ("frames", "values", "bytes")
        if kind not in ("repeat", "ack")
    }
    assert sum(turn.repeats for turn in trace.turns) == repeat["frames"] > 0
    assert sum(turn.acks for turn in trace.turns) == ack["frames"]
    assert sum(turn.upkeep_bytes for turn in trace.turns) == repeat["bytes"] + ack["bytes"]
    assert trace.turns[-1].time == run.emulated_time
    assert len(trace.lanes) == min(lanes, 4) + 1


def test_the_text_shows_the_stages_and_who_won_each_grant(metering):
    text = m2msched.trace(metering[0]).text
    assert re.findall(r"grant \((\w+)\)", text) == ["ma3", "ma1", "ma4", "ma2", "ma1"]
    assert re.findall(r"^S.*", text, re.MULTILINE) == [
        *("Set-up", "Stage 1: subcarriers", "Stage 2: schedules"),
        *("Stage 2, round 1", "Stage 2, round 2", "Stage 2 ends"),
    ]
    assert "│      o──────┼──────┼──────>   bid: 1 value" in text
    assert "<──────o──────>──────>──────>   alpha: 17 values" in text


def test_a_turn_has_the_number_that_silence_takes(tmp_path, metering):
    first = m2msched.trace(metering[0], round=2).turns[0].number
    _, trace = traced(tmp_path, "smart-metering", {"silence": [f"ma2@{first}"]})
    (lost,) = [turn for turn in trace.turns if turn.arrows[0].kind == "lost"]
    assert (lost.number, lost.round, lost.arrows[0].about) == (first + 1, 2, "ma2")


def test_a_long_run_of_many_aggregators_fits_a_few_screens(tmp_path):
    _, trace = traced(tmp_path, m2msched.generate(60, spare=80))
    assert trace.lanes == ["ma1", "ma2", "ma3", "ma4", "ma5", "55 more", "server"]
    assert len(trace.text.splitlines()) < 120
    assert sum(1 + turn.skipped for turn in trace.turns) == trace.turns[-1].number
    assert "141 turns left out" in trace.text  # Of one assignment, and 80 bids and grants.
    assert not any(turn.skipped for turn in m2msched.trace(tmp_path, turns=500).turns)


def test_a_server_alone_has_one_lane(tmp_path):
    _, trace = traced(tmp_path, "single-server")
    assert trace.lanes == ["server"]
    assert "n0-->>n0" in trace.mermaid


def test_names_stay_text(tmp_path):
    names = ("a;end", "<b>%%{x}#35;", "変電所の集約装置その三号", "wrap: [red]")
    _, trace = traced(
        tmp_path, replace(m2msched.load_scenario("smart-metering"), aggregators=names)
    )
    written = re.findall(r"participant n\d as (.*)", trace.mermaid)
    assert [re.sub(r"#(\d+);", lambda m: chr(int(m[1])), w) for w in written] == [*names, "server"]
    assert not re.search(r"[;<%#{]", re.sub(r"#\d+;", "", trace.mermaid))
    header, _, hello = trace.text.splitlines()[:3]
    assert hello.index(">") - cell_len(header[: header.index("server")]) in (2, 3)  # Its middle.


def test_the_command_prints_each_form_and_spares_the_runs_result(cli, metering, tmp_path):
    folder, _ = metering
    before = (folder / "result.json").read_bytes()
    assert cli("trace", folder, "--out", folder).stdout == (folder / "trace.txt").read_text("utf-8")
    assert (folder / "result.json").read_bytes() == before
    mermaid = cli("trace", folder, "--format", "mermaid", "--out", tmp_path).stdout
    assert mermaid == (tmp_path / "trace.mmd").read_text("utf-8")
    record = json.loads(cli("trace", folder, "--json").stdout)
    assert record == json.loads((tmp_path / "result.json").read_text())
    assert record["mermaid"] == mermaid


def test_a_round_that_never_was_is_refused(cli, metering):
    done = cli("trace", metering[0], "--round", 3)
    assert (done.status, "from 1 to 2" in done.stderr) == (2, True)


@pytest.mark.parametrize("frame", [b"junk", msgpack.packb([1, 4, 99, -1, 1, 0.5])])
def test_a_damaged_frame_is_refused(cli, metering, tmp_path, frame):
    with (metering[0] / "frames.msgpack").open("rb") as file:
        items = list(msgpack.Unpacker(file))
    items[1][3][0] = frame
    (tmp_path / "frames.msgpack").write_bytes(b"".join(map(msgpack.packb, items)))
    done = cli("trace", tmp_path)
    assert (done.status, "cannot be read" in done.stderr) == (2, True)
