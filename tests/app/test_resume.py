import errno
import json
import os
import subprocess
import sys

import pytest
from networks import REFERENCE, reference, run_locally, untimed

import m2msched
from m2msched.protocol.aggregator import AggregatorState

SCENARIO = REFERENCE / "greedy-loses.toml"
OPTIONS = {"exchange": "gamma", "loss": 0.2, "seed": 3}
KILLED_IN_STAGE = """
import os, signal, sys, m2msched
def progress(stage, done=0, total=None):
    if stage.startswith(sys.argv[1]) and (done >= 2 or stage.startswith("Writing")):
        os.kill(os.getpid(), signal.SIGKILL)
m2msched.run(sys.argv[2], backend="local", out=sys.argv[3], progress=progress, **{options})
"""


def interrupted(folder):
    def progress(stage, done=0, total=None):
        if stage.startswith("Stage 2"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_locally(SCENARIO, out=folder, progress=progress, **OPTIONS)
    return folder


@pytest.mark.parametrize("stage", ["Stage 1", "Stage 2", "Writing"])
def test_a_killed_coordinator_resumes_to_the_same_result_and_frames(tmp_path, cli, stage):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    expected = run_locally(SCENARIO, out=whole, **OPTIONS)
    script = KILLED_IN_STAGE.format(options=OPTIONS)
    assert subprocess.run([sys.executable, "-c", script, stage, SCENARIO, cut]).returncode == -9
    assert not (cut / "result.json").exists()
    done = cli("run", SCENARIO, "--resume", cut, "--backend", "local", "--json")
    assert untimed(json.loads(done.stdout)) == untimed(expected.to_dict())
    assert (cut / "frames.msgpack").read_bytes() == (whole / "frames.msgpack").read_bytes()
    assert sorted(p.name for p in cut.iterdir()) == sorted(p.name for p in whole.iterdir())


def test_finished_steps_are_not_solved_again(tmp_path, monkeypatch):
    interrupted(tmp_path)
    solved, answer = set(), AggregatorState.answer
    monkeypatch.setattr(
        AggregatorState, "answer", lambda *a: solved.add(a[0].answer_type) or answer(*a)
    )
    assert run_locally(SCENARIO, resume=tmp_path, actors=2).converged
    assert {message.kind for message in solved} == {"gamma"}


def test_a_step_cut_short_is_left_out(tmp_path):
    with (interrupted(tmp_path) / "checkpoint.log").open("ab") as log:
        log.write(b"\x92\x94\xc4")
    expected = untimed(run_locally(SCENARIO, **OPTIONS).to_dict())
    assert untimed(run_locally(SCENARIO, resume=tmp_path).to_dict()) == expected


@pytest.mark.parametrize("name", ["checkpoint.json", "checkpoint.log"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:60] + bytes([data[60] ^ 1]) + data[61:],
        lambda data: b"[]",
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_as_it_is(tmp_path, cli, name, damage):
    path = interrupted(tmp_path) / name
    path.write_bytes(damaged := damage(path.read_bytes()))
    done = cli("run", SCENARIO, "--resume", tmp_path, "--backend", "local")
    assert done.status == 2 and "damaged" in done.stderr
    assert path.read_bytes() == damaged


def test_a_checkpoint_of_other_work_is_refused(tmp_path):
    with pytest.raises(m2msched.InputError, match="--out folder"):
        run_locally(SCENARIO, resume=tmp_path)
    interrupted(tmp_path)
    with pytest.raises(m2msched.InputError, match="another scenario"):
        run_locally(reference("oscillating"), resume=tmp_path)
    with pytest.raises(m2msched.InputError, match="--exchange gamma"):
        run_locally(SCENARIO, resume=tmp_path, exchange="alpha")


@pytest.mark.parametrize("room", range(4))
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch, cli, room):
    run_locally("single-server", out=tmp_path)
    kept = "result.json", "frames.msgpack", "convergence.png"
    before, synced = [(tmp_path / name).read_bytes() for name in kept], []

    def fsync(descriptor):
        if len(synced) == room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        synced.append(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    done = cli("run", SCENARIO, "--backend", "local", "--out", tmp_path)
    assert done.status == 1 and "No space left" in done.stderr and str(tmp_path) in done.stderr
    assert [(tmp_path / name).read_bytes() for name in kept] == before
    assert [path.name for path in tmp_path.glob(".*")] == [".m2msched.json"]
