"""Compiled kernels are kept exactly as long as their sources stay the same."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from m2msched.core.kernel_cache import dependencies
from m2msched.deploy.ray.environment import host_environment

CORE = Path(__file__).parents[2] / "core"
OUTER = """
from m2msched.core import middle
from m2msched.core.arrays import kernel

@kernel
def outer():
    return middle.inner()
"""
MIDDLE = """
from m2msched.core.arrays import kernel
from m2msched.core.constant import VALUE

@kernel
def inner():
    return VALUE
"""
ASK = "from m2msched.core.outer import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def core(tmp_path):
    folder = tmp_path / "m2msched" / "core"
    folder.mkdir(parents=True)
    for name in ("arrays.py", "kernel_cache.py"):
        shutil.copy(CORE / name, folder)
    files = {"../__init__": "", "outer": OUTER, "middle": MIDDLE, "constant": "VALUE = 1"}
    for name, text in files.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def value_and_hits(core, **settings):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    printed = subprocess.check_output(
        [sys.executable, "-B", "-c", ASK], cwd=core.parents[1], env=kept | settings
    )
    return tuple(map(int, printed.split()))


def test_a_change_two_imports_away_is_noticed_and_one_elsewhere_is_not(core):
    assert value_and_hits(core) == (1, 0)
    (core / "unrelated.py").write_text("VALUE = 3")
    assert value_and_hits(core) == (1, 1)
    (core / "constant.py").write_text("VALUE = 2")
    assert value_and_hits(core) == (2, 0)


def test_kernels_run_where_no_cache_can_be_written(core):
    # A file in each folder's place stops root too, which permissions would not.
    blocked = core / "__pycache__"
    blocked.touch()
    assert value_and_hits(core, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (1, 0)
    assert not list(core.parents[1].rglob("*.nb[ic]"))


def test_a_hosts_actors_share_a_cache_even_with_no_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert host_environment(tmp_path, None)["XDG_CACHE_HOME"] == str(tmp_path / ".cache")


def test_the_solvers_do_not_depend_on_the_simulator():
    found = dependencies("m2msched.core.solvers.exact")
    assert "m2msched.core.queueing.latency" in found
    assert not [name for name in found if "simulator" in name]
