"""Where hosts run. A back end has numbered actors, each of which holds one host."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from typing import Any, NamedTuple, Protocol, TypeAlias


@contextmanager
def collector_paused() -> Iterator[None]:
    """A turn's decoded frames all live to its end, so collecting meanwhile only walks them again.

    That took a quarter of the time at 100,000 MAs.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


Guard: TypeAlias = Callable[[], AbstractContextManager[object]]
"""Stands around a host's work, to explain an error in a user's exchange."""


class ActorCall(NamedTuple):
    """One call to an actor."""

    origin: Callable[[], Any] | None
    """Builds a host to take the place of the one that the actor has, if any."""
    action: Callable[[Any, Sequence[Any]], tuple[Any, Any]]
    """From the host and the parcels to an answer, and a parcel for other hosts."""
    parcels: Sequence[Any] = ()
    """As the back end handed them out."""


class CallOutcome(NamedTuple):
    answer: Any
    parcel: Any
    """Only the back end can open this."""
    processor_time: float


class ParcelLost(Exception):
    """A parcel went down with the machine that held it."""


class Actor:
    """Holds a host. This is all that a Ray actor is."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    @collector_paused()
    def perform(self, call: ActorCall) -> tuple[Any, Any]:
        with self._guard():
            if call.origin is not None:
                # The sender keeps its own, and arrays that come through Ray are read-only.
                self._host = deepcopy(call.origin)()
            return call.action(self._host, call.parcels)


class Backend(Protocol):
    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        """Make calls at once, by actor. One that gives no answer is gone, with its host."""

    def locations(self) -> dict[int, str]:
        """The machine on which each actor last ran."""

    def diagnose(self) -> str:
        """What is known of why an actor gave no answer."""


class LocalBackend:
    """Every actor in this process."""

    def __init__(self, guard: Guard = nullcontext) -> None:
        self._guard = guard
        self._actors: dict[int, Actor] = {}

    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        outcomes = {}
        for number, call in calls.items():
            start = time.process_time()
            answer, parcel = self._actors.setdefault(number, Actor(self._guard)).perform(call)
            outcomes[number] = CallOutcome(answer, parcel, time.process_time() - start)
        return outcomes

    def locations(self) -> dict[int, str]:
        return dict.fromkeys(self._actors, "local")

    def diagnose(self) -> str:
        return ""
