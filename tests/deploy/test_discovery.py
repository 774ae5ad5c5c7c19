"""Which cluster is meant, and what is refused before Ray starts."""

import platform
import sys
from importlib.metadata import version

import pytest

from m2msched import ClusterError, InputError, start_cluster
from m2msched.deploy.ray import preflight
from m2msched.deploy.ray.discovery import cluster_address
from m2msched.deploy.ray.probe import check_versions
from m2msched.deploy.ray.session import ray_session


@pytest.fixture(autouse=True)
def no_cluster_here(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))


@pytest.mark.parametrize(
    ("given", "variable", "meant"),
    [
        (None, "", None),
        (None, "local", None),
        (None, "job:1", "job:1"),
        ("auto", "job:1", "job:1"),
        ("mine:2", "job:1", "mine:2"),
        ("local", "ray://job:1", None),
    ],
)
def test_an_address_comes_before_the_variable(monkeypatch, given, variable, meant):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    assert cluster_address(given) == meant


def test_auto_never_starts_a_cluster(tmp_path):
    with pytest.raises(ClusterError, match="no cluster is running on this machine"):
        cluster_address("auto")
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray" / "ray_current_cluster").write_text("127.0.0.1:7\n")
    assert cluster_address("auto") == "127.0.0.1:7"


@pytest.mark.parametrize(
    ("variable", "cause"),
    [("ray://h:10001", "Ray Client"), ("http://h:8265", "dashboard"), (":6379", "HOST:PORT")],
)
def test_a_variable_that_names_no_head_is_not_passed_over(monkeypatch, variable, cause):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    with pytest.raises(InputError, match=f"RAY_ADDRESS '{variable}': .*{cause}"):
        cluster_address(None)


def test_another_ray_or_python_is_named():
    check_versions("head:1", version("ray"), platform.python_version())
    for ray, python in [("2.9.0", platform.python_version()), (version("ray"), "3.9.1")]:
        with pytest.raises(ClusterError, match=f"head:1 runs Ray {ray} on Python {python}, but"):
            check_versions("head:1", ray, python)


@pytest.mark.parametrize(("system", "cause"), [("win32", "Windows"), ("darwin", "Intel Macs")])
def test_a_system_without_ray_is_told_what_works(monkeypatch, system, cause):
    monkeypatch.setattr(preflight, "find_spec", lambda name: None)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.delitem(sys.modules, "ray", raising=False)
    for start in (start_cluster, ray_session().__enter__):
        with pytest.raises(ClusterError, match=f"{cause}.*--backend local"):
            start()
