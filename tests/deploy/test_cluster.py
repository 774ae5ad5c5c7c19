"""`m2msched cluster` and `run --address`, with real hosts on loopback."""

import json
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from real_processes import (
    M2MSCHED,
    answer,
    family,
    finish,
    new_machine,
    outcome,
    raylet_of,
    start_long_run,
    survivors,
    wait_for,
)

import m2msched
from m2msched.deploy.ray import registry

# Ray's own client, with none of our checks before it.
WITHOUT_A_TOKEN = """
import os, sys
from m2msched.deploy.ray.environment import client_settings
os.environ |= client_settings("") | {"RAY_AUTH_MODE": "disabled"}
del os.environ["RAY_AUTH_TOKEN"]
from ray._raylet import GcsClient
GcsClient(address=sys.argv[1]).get_all_node_info()
"""


@pytest.fixture(scope="module")
def site():
    """A machine with a head that takes no actors, and one member that does."""
    with new_machine() as machine:
        machine.start_output = machine.m2msched(
            "cluster", "start", "--port=0", "--cpus=0", "--json"
        )
        machine.address = answer(machine.start_output)["address"]
        machine.run_with_no_member = machine.m2msched(
            "run", "smart-metering", "--address", machine.address
        )
        answer(machine.m2msched("cluster", "join", machine.address, "--cpus=1", "--json"))
        yield machine


def status(site):
    return answer(site.m2msched("cluster", "status", "--json"))


@pytest.fixture
def own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("RAY_AUTH_TOKEN", "any")


@pytest.mark.ray
@pytest.mark.cluster
def test_status_lists_the_hosts_and_the_token_is_shown_nowhere(site):
    found = status(site)
    assert [(host["head"], host["cpus"]) for host in found["hosts"]] == [(True, 0), (False, 1)]
    token = (site.home / ".ray" / "auth_token").read_text()
    commands = [" ".join(p.cmdline()) for pid in found["processes"] for p in family(pid)]
    files = [*site.temp.rglob("*"), *(site.home / ".local").rglob("*")]
    logs = [path.read_text(errors="replace") for path in files if path.is_file()]
    assert len(commands) > 4 and len(logs) > 4
    assert not any(token in text for text in [*commands, *logs, str(site.start_output)])


@pytest.mark.ray
@pytest.mark.cluster
def test_a_cluster_with_no_cpu_is_refused_and_not_waited_for(site):
    assert site.run_with_no_member.returncode == 1
    assert "offers a CPU" in site.run_with_no_member.stderr


@pytest.mark.ray
@pytest.mark.cluster
def test_a_client_without_the_token_is_refused_by_the_head(site, machine):
    done = machine.run(sys.executable, "-c", WITHOUT_A_TOKEN, site.address)
    assert done.returncode == 1
    assert "AuthenticationError" in done.stderr


@pytest.mark.ray
@pytest.mark.cluster
@pytest.mark.parametrize("command", [("cluster", "join"), ("run", "smart-metering", "--address")])
def test_a_missing_or_wrong_token_gets_one_clear_message(site, machine, command):
    missing = machine.m2msched(*command, site.address)
    assert (missing.returncode, missing.stdout) == (2, "")
    assert "auth_token: no cluster token" in missing.stderr
    wrong = machine.m2msched(*command, site.address, RAY_AUTH_TOKEN="not-the-token")
    assert (wrong.returncode, wrong.stdout) == (1, "")
    assert wrong.stderr.splitlines()[-1].startswith(f"error: the cluster at {site.address} refused")


@pytest.mark.ray
@pytest.mark.cluster
def test_a_terminated_run_leaves_a_joined_cluster_fit_for_the_next(site):
    before = status(site)
    run = start_long_run(site, "--address", site.address)
    processes = family(run.pid)
    run.terminate()
    assert finish(run).returncode == 128 + signal.SIGTERM
    assert survivors(processes) == []
    wait_for(lambda: status(site) == before, "the run's own host to leave")

    options = ("run", "smart-metering", "--json")
    spread = answer(site.m2msched(*options, "--address", site.address, "--actors", 2))
    local = answer(site.m2msched(*options, "--backend", "local"))
    assert outcome(spread) == outcome(local)


@pytest.mark.ray
@pytest.mark.cluster
def test_a_blocking_member_ends_with_an_error_when_its_raylet_dies(site):
    before = status(site)
    member = site.start(*M2MSCHED, "cluster", "join", site.address, "--block", "--json")
    assert len(json.loads(member.stdout.readline())["processes"]) == 1
    processes = family(member.pid)
    raylet_of(processes).kill()
    done = finish(member)
    assert done.returncode == 1
    assert "lost its cluster" in done.stderr
    assert survivors(processes) == []
    wait_for(lambda: status(site) == before, "the head to notice")


@pytest.mark.ray
@pytest.mark.cluster
def test_stop_ends_its_own_hosts_and_no_others(site, machine):
    before = status(site)
    token = (site.home / ".ray" / "auth_token").read_text()
    joined = answer(
        machine.m2msched("cluster", "join", site.address, "--json", RAY_AUTH_TOKEN=token)
    )
    processes = family(*joined["processes"])
    assert answer(machine.m2msched("cluster", "stop", "--json"))["processes"] == joined["processes"]
    assert survivors(processes) == list(machine.temp.iterdir()) == []
    wait_for(lambda: status(site) == before, "the member to leave")


def test_stop_spares_a_process_that_has_taken_over_a_recorded_id(own_state, tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as stranger:
        entry = registry.register(stranger.pid, "127.0.0.1:1", head=True, folder=str(tmp_path))
        earlier = replace(entry, started=entry.started - 1)
        entry.path.rename(earlier.path)
        record = json.loads(earlier.path.read_text()) | {"started": earlier.started}
        earlier.path.write_text(json.dumps(record))
        assert m2msched.stop_cluster().processes == ()
        assert stranger.poll() is None
    assert registry.entries() == []
    assert tmp_path.exists()


@pytest.mark.parametrize("content", ["", "[]", '{"format": 2}', '{"format": 1, "pid": "1"}'])
def test_a_damaged_record_is_named(own_state, cli, content):
    path = registry.HostRecord(1, 1, "", False, "").path
    path.parent.mkdir(parents=True)
    path.write_text(content)
    done = cli("cluster", "stop")
    assert done.status == 2
    assert f"{path}: damaged" in done.stderr


def test_with_no_host_status_fails_and_stop_does_not(own_state, cli):
    done = cli("cluster", "status")
    assert done.status == 1
    assert "no host is running" in done.stderr
    assert cli("cluster", "stop").status == 0


def test_a_wrong_address_is_an_error_and_not_a_hang(own_state):
    with socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*other.getsockname())
        with pytest.raises(m2msched.ClusterError, match="no cluster answers"):
            m2msched.join_cluster(address)
        other.listen()
        with pytest.raises(m2msched.ClusterError, match="does not answer as a Ray head"):
            m2msched.join_cluster(address)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cpus": -1}, "whole number"),
        ({"cpus": 1.5}, "whole number"),
        ({"port": 70000}, "expected 1 to 65535"),
        ({"host": "0.0.0.0", "port": 0}, "the one address"),
    ],
)
def test_bad_options_start_nothing(own_state, options, message):
    with pytest.raises(m2msched.InputError, match=message):
        m2msched.start_cluster(**options)


def test_a_port_in_use_is_bad_input(own_state):
    with (
        socket.create_server(("127.0.0.1", 0)) as other,
        pytest.raises(m2msched.InputError, match="free port"),
    ):
        m2msched.start_cluster(port=other.getsockname()[1])
