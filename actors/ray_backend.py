"""Hosts as Ray actors. Ray must be running: `deploy.session.ray_session` is the way to start it."""

import gc
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import ObjectLostError, RayError, RayTaskError

from m2msched.actors.backend import (
    Actor,
    ActorCall,
    CallOutcome,
    Guard,
    ParcelLost,
    collector_paused,
)
from m2msched.core.errors import InputError

# Ray spreads only actors that ask for a resource, and hundreds may have to share one core.
_CPU_SHARE = 0.001


@collector_paused()
def _load_hosts() -> None:
    """Most of an actor's start. Done here, all actors do it at once and not each in its turn."""
    import_module("m2msched.actors.coordinator")
    gc.freeze()


class _Actor(Actor):
    def __init__(self, guard: Guard) -> None:
        super().__init__(guard)
        _load_hosts()
        self._counted = time.process_time()

    def visit(self, call: ActorCall, *parcels: Any) -> tuple[tuple[str, float, Any], Any]:
        """Ray has fetched the parcels from where their senders left them."""
        answer, parcel = self.perform(call._replace(parcels=parcels))
        before, self._counted = self._counted, time.process_time()
        return (socket.gethostname(), self._counted - before, answer), parcel


def cluster_size() -> tuple[int, float]:
    """The cores and the bytes of memory that the cluster has."""
    resources = ray.cluster_resources()
    return max(int(resources.get("CPU", 1)), 1), float(resources.get("memory", 0))


@contextmanager
def shipping(module: ModuleType) -> Iterator[None]:
    """Send a module's classes whole, so that hosts need not have its file."""
    cloudpickle.register_pickle_by_value(module)  # type: ignore[no-untyped-call]
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)  # type: ignore[no-untyped-call]


class RayBackend:
    """Starts an actor at its first call, and gives each call `timeout` seconds."""

    def __init__(
        self, timeout: float, guard: Guard = nullcontext, check_hosts: Callable[[], object] = object
    ) -> None:
        """`check_hosts` raises an error if it finds a machine that cannot run our actors."""
        self._timeout, self._guard, self._check_hosts = timeout, guard, check_hosts
        self._actor_class: Any = ray.remote(num_cpus=_CPU_SHARE, scheduling_strategy="SPREAD")(
            _Actor
        )
        self._actors: dict[int, Any] = {}
        self._locations: dict[int, str] = {}
        self._last_error = ""

    def start(self, actors: int) -> None:
        """Start all actors at once, so that they load while the first are at work."""
        for number in range(actors):
            self._visit(number)

    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        made = {}
        for number, call in calls.items():
            answer, parcel = self._visit(number).remote(call._replace(parcels=()), *call.parcels)
            made[answer] = number, parcel
        # Each attempt waits twice as long, in case the last actor was slow and not dead.
        pending, timeout = list(made), self._timeout * 2**attempt
        outcomes = {}
        while pending:
            ready, pending = ray.wait(pending, num_returns=len(pending), timeout=timeout)
            if not ready:
                break
            for answer in ready:
                number, parcel = made[answer]
                if (found := self._fetch(answer, timeout)) is not None:
                    self._locations[number], seconds, value = found
                    outcomes[number] = CallOutcome(value, parcel, seconds)
        for number in calls.keys() - outcomes.keys():
            ray.kill(self._actors.pop(number)[0])
        return outcomes

    def locations(self) -> dict[int, str]:
        return self._locations

    def diagnose(self) -> str:
        self._check_hosts()
        return self._last_error and f"Ray's last error was: {self._last_error} "

    def close(self) -> None:
        """Ray ends an actor whose handle is gone. `ray.kill` would block if the head has died."""
        self._actors.clear()

    def _fetch(self, answer: Any, timeout: float) -> Any:
        try:
            return ray.get(answer, timeout=timeout)
        except RayError as error:
            cause = error.cause if isinstance(error, RayTaskError) else error
            if isinstance(cause, ObjectLostError):
                raise ParcelLost from error
            if isinstance(cause, InputError):
                raise cause from None
            if not isinstance(cause, RayError):
                raise  # Our own fault, which a new actor would only repeat.
            self._last_error = str(cause).strip().rpartition("\n")[2]
            return None

    def _visit(self, number: int) -> Any:
        if number not in self._actors:
            actor = self._actor_class.remote(self._guard)
            self._actors[number] = actor, actor.visit.options(num_returns=2)
        return self._actors[number][1]
