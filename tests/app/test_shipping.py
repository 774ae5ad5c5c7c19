"""A user's code, with the modules that it imports, reaches processes that lack its files."""

import pickle
import shutil
import subprocess
import sys

import pytest

import m2msched
from m2msched.studies.shipping import Shipment, own_modules

POLICY = """
import numpy
from my_rules import rank

def choose(node, queues):
    return rank.first(queues)
"""
RANK = """
from . import order

def first(queues):
    for kind in range(len(queues)):
        if queues[(kind + order.SHIFT) % len(queues)].packets:
            return (kind + order.SHIFT) % len(queues)
    return 0

def later():
    import my_late_import
    return my_late_import.VALUE + order.SHIFT
"""
SWEEP = {"vary": "traffic", "values": "0.5,0.6,0.7", "packets": 1000}


@pytest.fixture
def code(tmp_path, monkeypatch):
    folder = tmp_path / "code"
    (folder / "my_rules").mkdir(parents=True)
    (folder / "policy.py").write_text(POLICY)
    (folder / "my_rules/__init__.py").write_text("")
    (folder / "my_rules/rank.py").write_text(RANK)
    (folder / "my_rules/order.py").write_text("SHIFT = 1\n")
    (folder / "my_rules/unused.py").write_text("")
    (folder / "my_late_import.py").write_text("VALUE = 40\n")
    monkeypatch.syspath_prepend(folder)
    yield folder
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]


def test_only_the_users_own_imports_are_taken(code):
    found = own_modules([str(code / "policy.py")])
    assert list(found) == ["my_late_import", "my_rules", "my_rules.order", "my_rules.rank"]


def test_a_job_runs_as_it_is_now_in_a_process_without_the_files(code):
    from my_rules import order, rank

    order.SHIFT = 2
    sent = pickle.dumps(Shipment(rank.later, own_modules([str(code / "policy.py")]), whole=()))
    shutil.rmtree(code)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.stdout == b"42\n", done.stderr


def test_what_cannot_be_sent_is_named():
    with pytest.raises(m2msched.InputError, match=r"cannot be sent .*generator"):
        Shipment((each for each in "ab"), {}, whole=())


@pytest.mark.soak
def test_a_sweep_is_not_continued_once_an_imported_module_has_changed(code, tmp_path):
    def interrupt(stage, done=0, total=None):
        if done == 1:
            raise KeyboardInterrupt

    options = SWEEP | {"policies": [f"{code}/policy.py:choose"], "workers": 1, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        m2msched.sweep("single-server", **options, progress=interrupt)
    (code / "my_rules/order.py").write_text("SHIFT = 0\n")
    with pytest.raises(m2msched.InputError, match="differs in its imported code"):
        m2msched.sweep("single-server", **options)


@pytest.mark.ray
@pytest.mark.soak
def test_a_sweep_gives_the_same_points_as_ray_tasks(code, ray_cluster):
    options = SWEEP | {"policies": [f"{code}/policy.py:choose"]}
    here = m2msched.sweep("single-server", **options, workers=1)
    stages = []

    def progress(stage, done=0, total=None):
        stages.append(stage)
        shutil.rmtree(code, ignore_errors=True)

    there = m2msched.sweep("single-server", **options, address="auto", workers=1, progress=progress)
    assert "Waiting for the cluster's first answer" in stages
    assert there.points == here.points
