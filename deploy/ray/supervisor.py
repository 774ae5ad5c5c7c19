"""The process that starts one host's Ray processes, watches them, and clears up after them.

`host.Host` runs it under the guarded environment, as the leader of a session of its own. It
writes one line of JSON to its standard output once the host is up or has failed. It ends, with all
that it started, on SIGTERM, when one of Ray's processes dies, or when its head or owner is gone.
"""

import json
import os
import shutil
import signal
import sys
import time
from contextlib import ExitStack, suppress
from typing import Any

import psutil

from m2msched.deploy.ray.addresses import LOOPBACK
from m2msched.deploy.ray.host import HEAD_SILENT_SECONDS, POLL_SECONDS, HostSpec, kill_session
from m2msched.deploy.ray.internals import private, replaced, unsupported

# Frames are small, and one above this size spills to disk.
_OBJECT_STORE_BYTES = 256 * 2**20

_LEAN = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    # Otherwise the start waits for an idle worker on every core.
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
    # The raylet often misses its object store at the first try, and would then sleep a second.
    "raylet_client_connect_timeout_milliseconds": 20,
    "raylet_client_num_connect_attempts": 1000,
}

# A silent host is given up after four checks of two seconds each, against a minute by default.
_WATCHFUL = {
    "health_check_initial_delay_ms": 1000,
    "health_check_period_ms": 500,
    "health_check_timeout_ms": 2000,
    "health_check_failure_threshold": 4,
}

_NODE = "ray._private.node:Node"
# Of no use to us. They take half of the start's time, and the API server is what reports on usage.
_SKIPPED = ("start_api_server", "start_log_monitor", "start_monitor", "start_ray_client_server")
_EXPECTED = {"gcs_server", "raylet", "reaper"}


def _start(spec: HostSpec, stack: ExitStack) -> Any:
    """Start a Ray node whose processes die with this one, and return Ray's handle on it."""
    nodes = []

    class LeanNode(private(_NODE)):  # type: ignore[misc]
        """Ray's node without the `_SKIPPED` processes. It lets us get hold of the instance."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **{**options, "spawn_reaper": True})
            nodes.append(self)

    # Overriding a method that Ray has dropped would do nothing, so each is looked up first.
    for name in (*_SKIPPED, "dead_processes", "get_gcs_client", "gcs_address"):
        private(f"{_NODE}.{name}")
    for name in _SKIPPED:
        setattr(LeanNode, name, lambda *_, **__: None)
    stack.enter_context(replaced(_NODE, LeanNode))
    if spec.port is None and not spec.head:
        _start_embedded(spec)
    else:
        _start_networked(spec, stack)
    if not nodes:
        raise unsupported("starts a host in a new way")
    others = nodes[0].all_processes.keys() - _EXPECTED
    if others:
        raise unsupported(f"also starts {', '.join(sorted(others))}")
    return nodes[0]


def _cpus(spec: HostSpec) -> int:
    """Return the cores that the host offers: those asked for, or else all that it has."""
    # Ray rounds a container's share of half a core down to none.
    found = private("ray._private.utils:get_num_cpus")
    return max(int(found()), 1) if spec.cpus is None else spec.cpus


def _start_embedded(spec: HostSpec) -> None:
    """Start a private cluster of one host, which listens on loopback only."""
    import ray

    ray.init(
        address="local",
        include_dashboard=False,
        num_cpus=_cpus(spec),
        num_gpus=0,
        object_store_memory=_OBJECT_STORE_BYTES,
        log_to_driver=False,
        _temp_dir=spec.folder,
        _system_config=_LEAN,
    )


def _start_networked(spec: HostSpec, stack: ExitStack) -> None:
    """Start a head or a member that other machines can reach, through `ray start`'s own code."""
    # `ray start` joins no cluster while discovery is off. So turn it on, and give it no way out.
    stack.enter_context(replaced("ray._private.ray_constants:ENABLE_RAY_CLUSTER", True))
    stack.enter_context(
        replaced("ray._private.services:get_node_ip_address", lambda address=None: LOOPBACK)
    )
    arguments = [
        f"--node-ip-address={spec.ip}",
        f"--temp-dir={spec.folder}",
        f"--object-store-memory={_OBJECT_STORE_BYTES}",
        f"--num-cpus={_cpus(spec)}",
        "--num-gpus=0",
        # Any free ports, so that one machine can hold several hosts.
        "--min-worker-port=0",
        "--max-worker-port=0",
        "--dashboard-agent-listen-port=0",
    ]
    if spec.head:
        arguments.append(f"--address={spec.head}")
    else:
        arguments += ["--head", f"--port={spec.port}", "--include-dashboard=false"]
        arguments.append(f"--system-config={json.dumps(_LEAN | _WATCHFUL)}")
    private("ray.scripts.scripts:start").main(arguments, standalone_mode=False)


def supervise(spec: HostSpec, stack: ExitStack) -> None:
    """Start the host, say how that went, and watch over it until it should end."""
    # Ray prints advice, which belongs in the log and not in the answer.
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        try:
            node = _start(spec, stack)
        except Exception as error:
            print(json.dumps({"error": str(error) or repr(error)}), file=answer)
            return
        print(json.dumps({"address": node.gcs_address}), file=answer)
    try:
        while not node.dead_processes() and spec.owner in (None, os.getppid()):
            if spec.head:  # This raises if the head is silent, which Ray would bear for a minute.
                node.get_gcs_client().internal_kv_exists(b"", None, timeout=HEAD_SILENT_SECONDS)
            time.sleep(POLL_SECONDS)
    finally:
        if spec.head:  # Take leave, so that the head need not wait for health checks to fail.
            _end_raylet()


def _end_raylet() -> None:
    """Ask our own raylet to end, which tells the head that this host is leaving."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if child.name() == "raylet":
                child.terminate()
                child.wait(1)


def main() -> None:
    """Supervise the host that the one argument describes."""
    spec = HostSpec(**json.loads(sys.argv[1]))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        with ExitStack() as stack:
            supervise(spec, stack)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        kill_session(os.getpid())
        shutil.rmtree(spec.folder, ignore_errors=True)
        os._exit(0)  # Ray's exit handlers would wait for the processes that are gone.


if __name__ == "__main__":
    main()
