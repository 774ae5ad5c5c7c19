"""The process that starts one host's Ray processes, watches them, and clears up after them.

`deploy.host` runs it under the guarded environment, as the leader of a session of its own. It
writes one line of JSON to its standard output once the host is up or has failed. It ends, with all
that it started, on SIGTERM, when one of Ray's processes dies, or when its head or owner is gone.
"""

import json
import os
import shutil
import signal
import sys
import time
from typing import Any

import ray
import ray._private.node
import ray._private.services
import ray._private.utils

from m2msched.deploy.addresses import LOOPBACK
from m2msched.deploy.host import Plan
from m2msched.deploy.processes import kill_session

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
_HEAD_SILENT_SECONDS = 15


class _LeanNode(ray._private.node.Node):
    """A Ray node whose processes die with the keeper, less three that we have no use for.

    They take half of the start's time, and the API server is what reports on usage.
    """

    started: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{**options, "spawn_reaper": True})
        _LeanNode.started = self

    def _skip(self, **_options: Any) -> None:
        pass

    start_api_server = start_log_monitor = start_monitor = _skip


def _cpus(plan: Plan) -> int:
    # Ray rounds a container's share of half a core down to none.
    return max(int(ray._private.utils.get_num_cpus()), 1) if plan.cpus is None else plan.cpus


def _start_embedded(plan: Plan) -> None:
    ray.init(
        address="local",
        include_dashboard=False,
        num_cpus=_cpus(plan),
        num_gpus=0,
        object_store_memory=_OBJECT_STORE_BYTES,
        log_to_driver=False,
        _temp_dir=plan.folder,
        _system_config=_LEAN,
    )


def _start_networked(plan: Plan) -> None:
    from ray.scripts.scripts import start

    # `ray start` joins no cluster while discovery is off. So turn it on, and give it no way out.
    ray._private.ray_constants.ENABLE_RAY_CLUSTER = True
    ray._private.services.get_node_ip_address = lambda address=None: LOOPBACK
    arguments = [
        f"--node-ip-address={plan.ip}",
        f"--temp-dir={plan.folder}",
        f"--object-store-memory={_OBJECT_STORE_BYTES}",
        f"--num-cpus={_cpus(plan)}",
        "--num-gpus=0",
        # Any free ports, so that one machine can hold several hosts.
        "--min-worker-port=0",
        "--max-worker-port=0",
        "--dashboard-agent-listen-port=0",
    ]
    if plan.head:
        arguments.append(f"--address={plan.head}")
    else:
        arguments += ["--head", f"--port={plan.port}", "--include-dashboard=false"]
        arguments.append(f"--system-config={json.dumps(_LEAN | _WATCHFUL)}")
    start.main(arguments, standalone_mode=False)


def keep(plan: Plan) -> None:
    """Start the host, say how that went, and watch over it until it should end."""
    ray._private.node.Node = _LeanNode  # type: ignore[misc]
    # Ray prints advice, which belongs in the log and not in the answer.
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        try:
            (_start_embedded if plan.port is None and not plan.head else _start_networked)(plan)
        except Exception as error:
            print(json.dumps({"error": str(error) or repr(error)}), file=answer)
            return
        node = _LeanNode.started
        print(json.dumps({"address": node.gcs_address}), file=answer)
    try:
        while not node.dead_processes() and plan.owner in (None, os.getppid()):
            if plan.head:  # This raises if the head is silent, which Ray would bear for a minute.
                node.get_gcs_client().internal_kv_exists(b"", None, timeout=_HEAD_SILENT_SECONDS)
            time.sleep(0.2)
    finally:
        if plan.head:  # Take leave, so that the head need not wait for health checks to fail.
            node._kill_process_type("raylet", allow_graceful=True, check_alive=False)


def main() -> None:
    """Keep the host that the one argument describes."""
    plan = Plan(**json.loads(sys.argv[1]))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        keep(plan)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        kill_session(os.getpid())
        shutil.rmtree(plan.folder, ignore_errors=True)
        os._exit(0)  # Ray's exit handlers would wait for the processes that are gone.


if __name__ == "__main__":
    main()
