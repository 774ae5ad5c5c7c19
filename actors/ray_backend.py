"""Each MAs' actor, and the AS's, as a Ray actor.

Ray must be running: `deploy.ray.session.ray_session` is the way to start it. Ray's listings, such
as `ray list actors`, then show one `ServerActor` named "AS", and `AggregatorActor`s named for what
they hold, such as "MA ma1". Each run has a namespace of its own, so that runs can share a cluster.

A call returns two objects. The answer is small, and the coordinator fetches it. The parcel stays
with Ray, and the coordinator passes its reference to the next call, so frames go straight from
actor to actor.

Ray's own restarts are not used, since a restarted actor has lost its state. Nor do we wait for Ray
to notice a dead machine, which can take minutes. An actor that fails, or is silent past a timeout
of ours, is ended, and the supervisor builds another.
"""

import gc
import secrets
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import ray
from ray import cloudpickle
from ray.exceptions import ObjectLostError, RayError, RayTaskError

from m2msched.actors.backend import (
    SERVER_ACTOR,
    ActorCall,
    ActorSlot,
    CallOutcome,
    Guard,
    ParcelLost,
    collector_paused,
)
from m2msched.actors.kernel_loading import load_kernels_quickly
from m2msched.core.errors import InputError

_CPU_SHARE = 0.001
"""Ray spreads only actors that ask for a resource, and hundreds may have to share one core."""

# These are names, so that each process imports only the kind of actor that it holds.
_SERVER_CLASS = "m2msched.actors.server.ServerActor"
_AGGREGATOR_CLASS = "m2msched.actors.aggregator.AggregatorActor"


class _Answer(NamedTuple):
    """An actor's answer to a call, with where it ran and the processor time that it took."""

    value: Any
    machine: str
    processor_time: float


class _RaySlot(ActorSlot):
    """What runs in a Ray actor's process."""

    def __init__(self, guard: Guard, module: str) -> None:
        super().__init__(guard)
        # This is most of an actor's start. Here all actors do it at once, and not each in its turn.
        with collector_paused():
            import_module(module)
            gc.freeze()
        load_kernels_quickly()
        self._time_reported = time.process_time()

    def step(self, call: ActorCall, *parcels: Any) -> tuple[_Answer, Any]:
        """Perform a call. Ray has fetched the parcels from where their senders left them."""
        value, parcel = self.perform(call._replace(parcels=parcels))
        now = time.process_time()
        answer = _Answer(value, socket.gethostname(), now - self._time_reported)
        self._time_reported = now
        return answer, parcel


class _Handle(NamedTuple):
    """The coordinator's hold on a Ray actor, and on the method through which it calls it."""

    actor: Any
    step: Any


class RayBackend:
    """Runs each actor in a Ray actor of its own, which starts at its first call or at `start`.

    Args:
        timeout: The seconds for which to wait for an answer, at the first attempt.
        guard: Stands around each actor's work.
        check_cluster: Raises an error if it finds why the cluster cannot run our actors.
    """

    def __init__(
        self,
        timeout: float,
        guard: Guard = nullcontext,
        check_cluster: Callable[[], object] = object,
    ) -> None:
        self._timeout = timeout
        self._guard = guard
        self._check_cluster = check_cluster
        self._namespace = f"m2msched-{secrets.token_hex(4)}"
        self._ray_classes: dict[str, Any] = {}
        self._handles: dict[int, _Handle] = {}
        self._names: dict[int, str] = {SERVER_ACTOR: "AS"}
        self._names_taken: set[str] = set()
        self._locations: dict[int, str] = {}
        self._last_error = ""

    def start(self, aggregator_names: Sequence[str]) -> None:
        """Start the AS's actor and an MAs' actor for each name, so that all load at once."""
        self._names.update(enumerate(aggregator_names, start=SERVER_ACTOR + 1))
        for number in self._names:
            self._handle(number)

    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        numbers = {}
        parcels = {}
        for number, call in calls.items():
            # Ray fetches only those references that are arguments themselves.
            bare_call = call._replace(parcels=())
            reference, parcels[number] = self._handle(number).step.remote(bare_call, *call.parcels)
            numbers[reference] = number

        # Each attempt waits twice as long, in case the last actor was slow and not dead.
        timeout = self._timeout * 2**attempt
        outcomes = {}
        for reference in _as_finished(list(numbers), timeout):
            answer = self._fetch(reference, timeout)
            if answer is not None:
                number = numbers[reference]
                self._locations[number] = answer.machine
                outcomes[number] = CallOutcome(answer.value, parcels[number], answer.processor_time)

        for number in calls.keys() - outcomes.keys():
            ray.kill(self._handles.pop(number).actor)
        return outcomes

    def locations(self) -> dict[int, str]:
        return self._locations

    def diagnose(self) -> str:
        self._check_cluster()
        return f"Ray's last error was: {self._last_error} " if self._last_error else ""

    def close(self) -> None:
        """Let go of the actors, which Ray then ends. `ray.kill` would block if the head is dead."""
        self._handles.clear()

    def _fetch(self, reference: Any, timeout: float) -> _Answer | None:
        """Return a finished call's answer, or None if Ray failed in a way that may not recur."""
        try:
            answer: _Answer = ray.get(reference, timeout=timeout)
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
        return answer

    def _handle(self, number: int) -> _Handle:
        """Return the handle of a slot's Ray actor, and start one if the slot has none."""
        if number not in self._handles:
            kind = _SERVER_CLASS if number == SERVER_ACTOR else _AGGREGATOR_CLASS
            module, _, class_name = kind.rpartition(".")
            named = self._ray_class(class_name).options(
                name=self._new_name(number), namespace=self._namespace
            )
            actor = named.remote(self._guard, module)
            self._handles[number] = _Handle(actor, actor.step.options(num_returns=2))
        return self._handles[number]

    def _ray_class(self, class_name: str) -> Any:
        """Return a Ray class for slots that is named for the actor in them, as Ray lists it."""
        if class_name not in self._ray_classes:
            slot_class = type(class_name, (_RaySlot,), {})
            as_actor = ray.remote(num_cpus=_CPU_SHARE, scheduling_strategy="SPREAD")
            self._ray_classes[class_name] = as_actor(slot_class)
        return self._ray_classes[class_name]

    def _new_name(self, number: int) -> str:
        """Name a slot's next Ray actor. A dead one may still hold its name, so "AS #2" follows."""
        first = self._names.get(number, f"MAs, part {number}")
        name = first
        count = 1
        while name in self._names_taken:
            count += 1
            name = f"{first} #{count}"
        self._names_taken.add(name)
        return name


def _as_finished(pending: list[Any], timeout: float) -> Iterator[Any]:
    """Yield the references of finished calls, until a whole `timeout` passes with no new one."""
    while pending:
        finished, pending = ray.wait(pending, num_returns=len(pending), timeout=timeout)
        if not finished:
            return
        yield from finished


def cluster_size() -> tuple[int, float]:
    """Return the cores and the bytes of memory that the cluster has."""
    resources = ray.cluster_resources()
    cores = max(int(resources.get("CPU", 1)), 1)
    return cores, float(resources.get("memory", 0))


@contextmanager
def shipping(module: ModuleType) -> Iterator[None]:
    """Send a module's classes whole within the block, so that machines need not have its file."""
    cloudpickle.register_pickle_by_value(module)  # type: ignore[no-untyped-call]
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)  # type: ignore[no-untyped-call]
