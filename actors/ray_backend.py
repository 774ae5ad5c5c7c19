"""Hosts as Ray actors. Ray must be running: `deploy.session.ray_session` is the way to start it."""

import gc
import socket
import sys
from collections.abc import Mapping
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from m2msched.actors.backend import Errand, Host
from m2msched.actors.collector import collector_paused

# Ray spreads only actors that ask for a resource, and hundreds may have to share one core.
_CPU_SHARE = 0.001


@collector_paused()
def _load_numba() -> None:
    """What Numba does at a process's first kernel, which is most of an actor's start.

    Done here, all actors do it at once and not each in its turn. It takes half the time with the
    collector paused, and without SciPy's BLAS, which Numba looks for and no kernel of ours uses.
    """
    from numba.core.registry import cpu_target

    hidden = {} if "scipy.linalg" in sys.modules else {"scipy.linalg": None}
    sys.modules.update(hidden)  # type: ignore[arg-type]
    try:
        cpu_target.target_context.refresh()
    finally:
        for name in hidden:
            del sys.modules[name]
    gc.freeze()


class _Actor(Host):
    def __init__(self) -> None:
        _load_numba()

    def visit(self, errand: Errand) -> tuple[str, Any]:
        return socket.gethostname(), self.run(errand)


def cluster_size() -> tuple[int, float]:
    """The cores and the bytes of memory that the cluster has."""
    resources = ray.cluster_resources()
    return max(int(resources.get("CPU", 1)), 1), float(resources.get("memory", 0))


class RayBackend:
    """Starts an actor at its host's first errand, and gives each errand `timeout` seconds."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._actor_class: Any = ray.remote(num_cpus=_CPU_SHARE, scheduling_strategy="SPREAD")(
            _Actor
        )
        self._actors: dict[int, Any] = {}
        self._locations: dict[int, str] = {}

    def start(self, hosts: int) -> None:
        """Start all actors at once, so that they load while the first are at work."""
        for host in range(hosts):
            self._actor(host)

    def run(self, errands: Mapping[int, Errand], attempt: int) -> dict[int, Any]:
        hosts = {self._actor(h).visit.remote(errand): h for h, errand in errands.items()}
        # Each attempt waits twice as long, in case the last host was slow and not dead.
        pending, timeout = list(hosts), self._timeout * 2**attempt
        answers = {}
        while pending:
            ready, pending = ray.wait(pending, num_returns=len(pending), timeout=timeout)
            if not ready:
                break
            for call in ready:
                host = hosts[call]
                try:
                    self._locations[host], answers[host] = ray.get(call, timeout=timeout)
                except RayTaskError:
                    raise  # Our own fault, which a new actor would only repeat.
                except RayError:
                    continue
        for host in errands.keys() - answers.keys():
            ray.kill(self._actors.pop(host))
        return answers

    def locations(self) -> dict[int, str]:
        return self._locations

    def close(self) -> None:
        """Ray ends an actor whose handle is gone. `ray.kill` would block if the head has died."""
        self._actors.clear()

    def _actor(self, host: int) -> Any:
        if host not in self._actors:
            self._actors[host] = self._actor_class.remote()
        return self._actors[host]
