"""Clusters that Ray's own tools started, each in a network that has only loopback."""

import json
import re
import shutil
import socket
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from kuberay import submitter_command
from real_processes import (
    UNSHARE,
    answer,
    can_isolate,
    family,
    finish,
    new_machine,
    wait_for,
)

import m2msched
from m2msched.deploy.ray.environment import JOB_CONFIG, host_environment
from m2msched.deploy.ray.tokens import new_token

pytestmark = [pytest.mark.ray, pytest.mark.cluster]

HEAD, DASHBOARD = "127.0.0.1:6379", "http://127.0.0.1:8265"
RAY = Path(sys.executable).with_name("ray")
GUIDE = Path(__file__).parents[2] / "docs" / "guides" / "cluster.md"
RUN = ("run", "single-server", "--json")
JOIN = "from m2msched.deploy.ray.session import ray_session\nwith ray_session(None, print): pass"


@contextmanager
def ray_head(token, *options):
    if not can_isolate():
        pytest.skip("no network namespace can be made here")
    with new_machine() as machine:
        guarded = host_environment(machine.temp, token)
        guarded["PATH"] = f"{RAY.parent}:{guarded['PATH']}"
        head = machine.start(
            *(*UNSHARE, "sh", "-ec", 'ip link set lo up; exec "$@" >log 2>&1', "sh"),
            *(RAY, "start", "--head", "--block", "--node-ip-address=127.0.0.1", *options),
            *("--object-store-memory=100000000", "--num-gpus=0"),
            **guarded,
        )
        try:
            record = machine.temp / "ray" / "ray_current_cluster"
            wait_for(lambda: record.exists() or head.poll() is not None, "Ray's head")
            assert head.poll() is None, (machine.home / "log").read_text()
            machine.prefix = "nsenter", f"-t{head.pid}", "-U", "-n", "--preserve-credentials"
            machine.guarded = guarded
            yield machine
        finally:
            machine.prefix = ()
            for process in family(head.pid):
                with suppress(psutil.Error):
                    process.kill()


@pytest.fixture(scope="module")
def site():
    """A head with no token and no CPU, as an autoscaler's is before its first worker."""
    with ray_head(None, "--num-cpus=0", "--include-dashboard=false", "--no-monitor") as machine:
        machine.gave_up = machine.m2msched(*RUN, "--address=auto", M2MSCHED_CLUSTER_WAIT="0.1")
        machine.unasked = machine.m2msched("cluster", "join", HEAD)
        run = machine.start(sys.executable, "-uc", JOIN, RAY_ADDRESS=HEAD)
        machine.said = [run.stdout.readline() for _ in range(2)]
        answer(machine.m2msched("cluster", "join", HEAD, "--json", RAY_AUTH_MODE="disabled"))
        machine.waited = finish(run)
        yield machine


def test_a_run_joins_at_ray_address_and_waits_for_a_worker(site):
    assert site.said == [f"Joining {HEAD}\n", "Waiting for a host with a free CPU\n"]
    assert site.waited.returncode == 0, site.waited.stderr
    done = site.m2msched(*RUN, RAY_ADDRESS=HEAD)
    assert answer(done)["converged"]
    assert f"Joining {HEAD}" in done.stderr


def test_auto_finds_the_cluster_and_the_wait_has_an_end(site):
    assert site.gave_up.returncode == 1
    assert "offers a CPU that is free, after 0.1 s" in site.gave_up.stderr


def test_a_machine_becomes_a_host_without_a_token_only_on_request(site):
    assert site.unasked.returncode == 1
    assert "RAY_AUTH_MODE=disabled" in site.unasked.stderr


def lacking(folder):
    (folder / "m2msched.py").write_text("raise ModuleNotFoundError('no such module')")
    return "cannot load m2msched with"


def older(folder):
    (folder / "m2msched-0.0.9.dist-info").mkdir()
    (folder / "m2msched-0.0.9.dist-info" / "METADATA").write_text("Name: m2msched\nVersion: 0.0.9")
    return "has m2msched 0.0.9."


def edited(folder):
    for part in ("core", "protocol", "actors"):
        (folder / "m2msched" / part).mkdir(parents=True)
    (folder / "m2msched" / "__init__.py").touch()
    return f"has m2msched {m2msched.__version__} too, but with other code"


@pytest.mark.parametrize("install", [lacking, older, edited])
def test_a_host_with_another_m2msched_is_named_with_the_cause(site, tmp_path, install):
    cause = install(tmp_path)
    job = json.dumps({"runtime_env": {"env_vars": {"PYTHONPATH": str(tmp_path)}}})
    done = site.run(sys.executable, "-c", JOIN, RAY_ADDRESS=HEAD, **{JOB_CONFIG: job})
    assert f"ClusterError: host {socket.gethostname()} (127.0.0.1) {cause}" in done.stderr


@pytest.mark.skipif(not find_spec("aiohttp"), reason="needs ray[default], as in make test-lowest")
def test_a_submitted_job_runs_on_its_own_cluster():
    with ray_head(new_token(), "--num-cpus=1", "--include-dashboard=true") as site:
        folder = site.home / "work"
        folder.mkdir()
        shutil.copy(Path(__file__).parents[1] / "reference" / "io-loses.toml", folder / "city.toml")

        done = site.run(*submitter_command(DASHBOARD), **site.guarded)
        assert done.returncode == 0, done.stdout + done.stderr
        assert f"Joining {HEAD}" in done.stdout
        (line,) = (line for line in done.stdout.splitlines() if line.startswith("{"))
        assert json.loads(line)["converged"]

        (command,) = re.findall("^ray job submit .*", GUIDE.read_text(), re.MULTILINE)
        at_dashboard = site.guarded | {"RAY_API_SERVER_ADDRESS": DASHBOARD}
        done = site.run("sh", "-ec", f"cd {folder}; {command}", **at_dashboard)
        assert done.returncode == 0, done.stderr
        assert json.loads((folder / "result.json").read_text())["converged"]
