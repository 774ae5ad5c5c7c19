import os
import signal
import socket
import sys

import pytest
from real_processes import family, finish, names, raylet_of, start_long_run, survivors, wait_for

from m2msched import ClusterError, InputError
from m2msched.deploy.ray.session import ray_session

TWO_SESSIONS = """
import os, signal, sys
import psutil, ray
from m2msched.deploy.ray.host import is_running
from m2msched.deploy.ray.session import ray_session

@ray.remote(num_cpus=0.01)
class Noisy:
    def settings(self):
        print("chatter")
        print("chatter", file=sys.stderr)
        return os.getpid(), os.environ["OPENBLAS_NUM_THREADS"], os.environ["RAY_AUTH_TOKEN"]

    def die(self):
        os._exit(1)

before = dict(os.environ), signal.getsignal(signal.SIGTERM)
tokens = set()
for _ in range(2):
    with ray_session():
        with ray_session():
            actor = Noisy.remote()
        pid, threads, token = ray.get(actor.settings.remote())
        assert pid != os.getpid() and threads == "1"
        tokens.add(token)
        children = psutil.Process().children(recursive=True)
        try:
            ray.get(actor.die.remote())
        except ray.exceptions.ActorDiedError:
            ray.get(Noisy.remote().settings.remote())
    assert not ray.is_initialized()
    assert not any(map(is_running, children))
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
assert len(tokens) == 2
"""

WAITING = """
from m2msched.deploy.ray.session import ray_session
with ray_session():
    import ray
    never = ray.remote(resources={"unobtainable": 1})(lambda: None).remote()
    print("up", flush=True)
    ray.wait([never])
"""

CROWDED = """
import ray, m2msched
from ray.util import placement_group, remove_placement_group
from m2msched.deploy.ray.preflight import check_cluster
from m2msched.deploy.ray.session import ray_session

def complaint(action):
    try:
        action()
    except m2msched.ClusterError as error:
        print(error)

with ray_session():
    group = placement_group([{"CPU": ray.cluster_resources()["CPU"]}])
    ray.get(group.ready())
    while ray.available_resources().get("CPU"):
        pass
    complaint(lambda: m2msched.run("single-server"))
    complaint(check_cluster)
    remove_placement_group(group)
    while not ray.available_resources().get("CPU"):
        pass
    check_cluster()
"""


@pytest.mark.ray
@pytest.mark.cluster
def test_a_program_that_leaves_no_cpu_free_is_told_so(machine):
    done = machine.run(sys.executable, "-c", CROWDED, M2MSCHED_CLUSTER_WAIT="0.2")
    assert done.returncode == 0, done.stderr
    before_the_run, during_it = done.stdout.splitlines()
    for complaint in (before_the_run, during_it):
        assert "placement groups leave none" in complaint and "--timeout" not in complaint


@pytest.mark.ray
def test_sessions_in_a_row_are_silent_and_leave_nothing(machine):
    done = machine.run(sys.executable, "-c", TWO_SESSIONS)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert list(machine.temp.iterdir()) == list(machine.home.iterdir()) == []


@pytest.mark.ray
def test_ctrl_c_in_the_middle_of_the_start_leaves_nothing(machine):
    driver = machine.start(sys.executable, "-c", WAITING)
    wait_for(lambda: "raylet" in names(family(driver.pid)), "Ray to begin")
    processes = family(driver.pid)
    os.killpg(driver.pid, signal.SIGINT)
    assert finish(driver).stderr.endswith("KeyboardInterrupt\n")
    assert survivors(processes) == list(machine.temp.iterdir()) == []


@pytest.mark.ray
def test_a_program_hears_that_its_cluster_has_died(machine):
    driver = machine.start(sys.executable, "-c", WAITING)
    assert driver.stdout.readline() == "up\n"
    processes = family(driver.pid)
    raylet_of(processes).kill()
    assert "ClusterError: Ray has ended" in finish(driver).stderr
    assert survivors(processes) == list(machine.temp.iterdir()) == []


@pytest.mark.ray
def test_the_cluster_does_not_outlive_a_killed_program(machine):
    driver = machine.start(sys.executable, "-c", WAITING)
    assert driver.stdout.readline() == "up\n"
    processes = family(driver.pid)
    assert {"gcs_server", "raylet"} <= names(processes)
    driver.kill()
    wait_for(lambda: not survivors(processes), "the cluster to end")
    assert list(machine.temp.iterdir()) == []


@pytest.mark.ray
@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
@pytest.mark.cluster
def test_a_signal_stops_a_run_and_leaves_no_process(machine, send, number):
    run = start_long_run(machine)
    processes = family(run.pid)
    assert "raylet" in names(processes)
    send(run.pid, number)
    done = finish(run)
    assert (done.returncode, done.stdout) == (128 + number, "")
    assert "Traceback" not in done.stderr
    assert not (machine.home / "out" / "result.json").exists()
    assert survivors(processes) == list(machine.temp.iterdir()) == []


def test_importing_the_session_does_not_import_ray(machine):
    script = "import sys, m2msched.deploy.ray.session; print('ray' in sys.modules)"
    assert machine.run(sys.executable, "-c", script).stdout == "False\n"


@pytest.mark.parametrize("address", ["", "head", ":1", "head:0", "head:65536", "a..b:1"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(InputError, match="expected HOST:PORT"), ray_session(address):
        pass


@pytest.mark.ray
def test_a_connected_program_may_name_its_own_cluster_but_no_other(ray_cluster):
    import ray

    with ray_session(ray.get_runtime_context().gcs_address):
        pass
    assert ray.is_initialized()
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = "{}:{}".format(*other.getsockname())
        with pytest.raises(ClusterError, match=r"ray\.shutdown"), ray_session(address):
            pass


@pytest.mark.parametrize(
    "gone",
    ["ray._private.node.Node.start_api_server", "ray._private.ray_constants.ENABLE_RAY_CLUSTER"],
)
def test_nothing_starts_on_a_ray_that_lacks_a_part_we_override(machine, gone):
    # The second is the caller's to find, and the first the supervisor's.
    script = f"""
import contextlib, types, ray._private.node
from m2msched.deploy.ray import session, supervisor
del {gone}
supervisor._start_embedded = None
with contextlib.ExitStack() as stack:
    session._prepare(stack, {{}})
    supervisor._start(types.SimpleNamespace(port=None, head=None), stack)
"""
    assert f"has no {gone}, so m2msched cannot" in machine.run(sys.executable, "-c", script).stderr
