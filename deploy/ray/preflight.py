"""What must be so before a run starts: Ray works here, a host has room, and all have our code."""

import math
import os
import platform
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import psutil

from m2msched.core.errors import ClusterError, InputError

_WAIT_VARIABLE = "M2MSCHED_CLUSTER_WAIT"
_WAIT_SECONDS = 600
_WAIT_SECONDS_ON_OWN_CLUSTER = 5
"""Where the program's own `ray.init` started the cluster, no autoscaler will add a host."""
_LONGEST_WAIT = 1e6
"""Ray's timeouts overflow not far above this."""
_CHECK_SECONDS = 60
_MOST_HOSTS_NAMED = 5


def check_platform() -> None:
    """Refuse a machine on which Ray, or our way of starting it, cannot work."""
    if sys.platform == "win32":
        cause = "m2msched cannot start Ray on Windows. Run it under WSL 2 or in Docker"
    elif find_spec("ray") is not None:
        return
    elif sys.platform == "darwin" and platform.machine() == "x86_64":
        cause = "the Ray that m2msched needs is not built for Intel Macs. Run it in Docker"
    else:
        cause = "Ray is not installed. Install m2msched with its dependencies"
    raise ClusterError(f"{cause}, or use --backend local, which gives the same results.")


def wait_for_cpu(progress: Callable[[str], None]) -> None:
    """Wait until some host has room for an actor. A pending task makes an autoscaler add one."""
    import ray

    if _has_free_cpu():
        return
    is_own = _started_the_cluster()
    seconds = cpu_wait_seconds(_WAIT_SECONDS_ON_OWN_CLUSTER if is_own else _WAIT_SECONDS)
    progress("Waiting for a host with a free CPU")
    demand = ray.remote(num_cpus=0.001)(lambda: None).remote()
    served, _ = ray.wait([demand], timeout=seconds)
    if not served:
        ray.cancel(demand)
        if is_own:
            remedy = 'Leave one free, give ray.init more as num_cpus, or use backend="local"'
        else:
            remedy = "Add a host, or see `ray status` for what its autoscaler is doing"
        raise ClusterError(
            f"no host of the cluster offers a CPU that is free, after {seconds:g} s: "
            f"{_where_the_cpus_are()}. {remedy}. To wait longer, set {_WAIT_VARIABLE}."
        )


def check_cluster() -> None:
    """Raise if the cluster is why an actor does not answer: it has no room, or other code."""
    if not _has_free_cpu():
        raise ClusterError(
            f"no host of the cluster offers a CPU that is free: {_where_the_cpus_are()}. "
            "Leave one free, or add a host."
        )
    check_hosts()


def _has_free_cpu() -> bool:
    import ray

    return bool(ray.available_resources().get("CPU", 0) > 0)


def _started_the_cluster() -> bool:
    """Tell whether the cluster's head is a child of this process, as after a plain `ray.init`."""
    with suppress(psutil.Error):
        return any(child.name() == "gcs_server" for child in psutil.Process().children())
    return False


def _where_the_cpus_are() -> str:
    """Say what holds the CPUs of a cluster that has none free."""
    import ray

    resources = ray.cluster_resources()
    total = resources.get("CPU", 0)
    if not total:
        return "it has none at all"
    # Ray lists what a placement group has reserved as resources named CPU_group_….
    is_reserved = any(name.startswith("CPU_group_") for name in resources)
    holders = "placement groups" if is_reserved else "other actors and tasks"
    return f"it has {total:g}, and {holders} leave none"


def cpu_wait_seconds(default: float = _WAIT_SECONDS) -> float:
    """Return how long to wait for a free CPU, which the user may set in the environment."""
    text = os.environ.get(_WAIT_VARIABLE) or str(default)
    with suppress(ValueError):
        seconds = float(text)
        if 0 <= seconds < math.inf:
            return min(seconds, _LONGEST_WAIT)
    raise InputError(f"{_WAIT_VARIABLE} {text!r}: expected a number of seconds, such as 600.")


def check_hosts(packages: Sequence[str] = ("core", "protocol", "actors")) -> None:
    """Raise, naming each host and the cause, unless all with a CPU have this very code.

    `packages` are the parts of m2msched to compare. By default they are those that actors run.
    """
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def installed() -> tuple[str, str] | str:
        """Return the version and a digest of those packages, or else why not."""
        # Ray sends a nested function whole, so this runs on a host that lacks our package.
        import hashlib
        from importlib import import_module, metadata
        from pathlib import Path

        try:
            digest = hashlib.sha256()
            for part in packages:
                folder = Path(import_module(f"m2msched.{part}").__path__[0])
                for path in sorted(folder.rglob("[!.]*.py")):
                    digest.update(path.read_text("utf-8").encode())
            return metadata.version("m2msched"), digest.hexdigest()
        except (ImportError, OSError) as error:
            return f"cannot load m2msched with {sys.executable} ({error})"

    own = installed()
    task = ray.remote(num_cpus=0, max_retries=0)(installed)
    calls: dict[Any, str] = {}
    for node in ray.nodes():  # type: ignore[no-untyped-call]
        if node["Alive"] and node["Resources"].get("CPU"):
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            name = f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"
            calls[task.options(scheduling_strategy=there).remote()] = name
    # A host that is silent or dies may only be leaving, and a run survives that.
    answered, _ = ray.wait(list(calls), num_returns=len(calls), timeout=_CHECK_SECONDS)
    problems = []
    for call in answered:
        problem = _problem(call, own)
        if problem:
            problems.append(f"host {calls[call]} {problem}")
    if problems:
        listed = "; ".join(sorted(problems)[:_MOST_HOSTS_NAMED])
        if len(problems) > _MOST_HOSTS_NAMED:
            listed += f", and {len(problems) - _MOST_HOSTS_NAMED:,} more hosts are like these"
        raise ClusterError(
            f"{listed}. This machine has m2msched {own[0]}: install the same on every host."
        )


def _problem(call: Any, own: tuple[str, str] | str) -> str | None:
    """Say how a host's answer differs from `own`, this machine's version and digest of the code.

    Returns None if it does not, or if the host has gone.
    """
    import ray
    from ray.exceptions import RayError, RayTaskError, RuntimeEnvSetupError

    try:
        found: tuple[str, str] | str = ray.get(call)
    except (RayTaskError, RuntimeEnvSetupError) as error:
        return f"cannot run m2msched ({str(error).strip().splitlines()[-1]})"
    except RayError:
        return None
    if isinstance(found, str):
        return found
    if found[0] != own[0]:
        return f"has m2msched {found[0]}"
    return None if found == own else f"has m2msched {found[0]} too, but with other code"
