import os
import signal
import time

import pytest
from real_processes import M2MSCHED, family, finish, new_machine, survivors, wait_for

import m2msched
from m2msched.studies.workers import work_through

OPTIONS = {"vary": "traffic", "values": "0.5..2", "points": 6, "workers": 1}


def interrupt(folder, after):
    def progress(stage, done=0, total=None):
        if done == after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        m2msched.sweep("single-server", **OPTIONS, out=folder, progress=progress)
    return folder / "sweep.journal"


def test_it_continues_to_the_same_points_and_redoes_only_damaged_ones(tmp_path):
    journal = interrupt(tmp_path, after=5)
    lines = journal.read_bytes().splitlines(keepends=True)
    lines[1], lines[-1] = lines[1].replace(b'"utility": 0.', b'"utility": 1.'), lines[-1][:-40]
    journal.write_bytes(b"".join(lines))
    result = m2msched.sweep("single-server", **OPTIONS, out=tmp_path)
    assert result.resumed == 3
    assert result.points == m2msched.sweep("single-server", **OPTIONS).points


@pytest.mark.parametrize(
    ("scenario", "other", "message"),
    [("single-server", {"points": 7}, "its values"), ("four-aggregators", {}, "its scenario")],
)
def test_another_sweeps_journal_is_refused_and_kept(tmp_path, scenario, other, message):
    journal = interrupt(tmp_path, after=2)
    before = journal.read_bytes()
    with pytest.raises(m2msched.InputError, match=message):
        m2msched.sweep(scenario, **OPTIONS | other, out=tmp_path)
    assert journal.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"), [(b'"format": 1', b'"format": 2', "Upgrade"), (b"{", b"", "damaged")]
)
def test_a_newer_or_unreadable_journal_is_refused(tmp_path, old, new, message):
    journal = interrupt(tmp_path, after=2)
    journal.write_bytes(journal.read_bytes().replace(old, new, 1))
    with pytest.raises(m2msched.InputError, match=message):
        m2msched.sweep("single-server", **OPTIONS, out=tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_a_sweep(stop):
    with new_machine() as machine:
        process = machine.start(
            *(*M2MSCHED, "sweep", "single-server", "--vary", "traffic", "--values", "0.5,1"),
            *("--policy", "fcfs", "--packets", 10**11, "--workers", 2),
        )
        wait_for(lambda: len(family(process.pid)) == 2, "the worker")
        processes = family(process.pid)
        wait_for(lambda: processes[1].cpu_times().user > 1, "the worker to get busy")
        os.killpg(process.pid, stop)
        assert "Traceback" not in finish(process).stderr
        wait_for(lambda: not survivors(processes), "the worker to end")


class Meeting:
    """A job that the caller's process holds up until a child has had one too."""

    def __init__(self, folder, fate):
        self.flag, self.fate = folder / "met", fate

    def __reduce__(self):
        # A child cannot import this module, so it gets a function that needs none.
        met = f"open({str(self.flag)!r}, 'w').close()"
        return eval, (f"lambda job: {met} or {self.fate}",)

    def __call__(self, job):
        while not self.flag.exists():
            time.sleep(0.01)
        return job, os.getpid()


def test_jobs_are_shared_between_processes(tmp_path):
    answers = {}
    job = Meeting(tmp_path, "(job, __import__('os').getpid())")
    work_through(job, {"a": 1, "b": 2}, 2, answers.__setitem__)
    assert (answers["a"][0], answers["b"][0]) == (1, 2)
    assert answers["a"][1] != answers["b"][1]


@pytest.mark.parametrize(
    ("fate", "error"),
    [("1 / 0", ZeroDivisionError), ("__import__('os')._exit(9)", ChildProcessError)],
)
def test_a_childs_failure_reaches_the_caller(tmp_path, fate, error):
    with pytest.raises(error):
        work_through(Meeting(tmp_path, fate), {"a": 1, "b": 2}, 2, lambda *_: None)
