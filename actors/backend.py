"""Where actors run, and the back end that keeps them all in this process.

A back end has numbered slots, each of which holds one actor. Slot 0 has the AS's actor, and the
others have the MAs'. A back end makes calls and reports who answered. It knows nothing of the
protocol and never tries again: that is the supervisor's job.

`ray_backend` gives each slot a process of its own. Both back ends make the very same calls, so they
give the same result.
"""

import gc
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from typing import Any, NamedTuple, Protocol, TypeAlias

SERVER_ACTOR = 0
"""The number of the AS's actor."""

Guard: TypeAlias = Callable[[], AbstractContextManager[object]]
"""Stands around an actor's work, to explain an error in a user's exchange."""

ActorMethod: TypeAlias = Callable[[Any, Sequence[Any]], tuple[Any, Any]]
"""Takes an actor and the parcels for it. Returns an answer, and a parcel for other actors."""


class ActorCall(NamedTuple):
    """One call to an actor."""

    build: Callable[[], Any] | None
    """If given, it first builds a new actor, which takes the place of any that the slot has."""
    action: ActorMethod
    parcels: Sequence[Any] = ()
    """Parcels from earlier calls, in the form in which the back end handed them out."""


class CallOutcome(NamedTuple):
    """What came of a call that was answered."""

    answer: Any
    parcel: Any
    """Only the back end can open this. On Ray it is a reference to where the actor left it."""
    processor_time: float


class ParcelLost(Exception):
    """A parcel went down with the machine that held it."""


class Backend(Protocol):
    """What the supervisor needs of a place to run actors."""

    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        """Make calls at once, by the actor's number. An actor that gives no answer is gone.

        `attempt` counts from 0, and lets the back end be more patient each time.
        """

    def locations(self) -> dict[int, str]:
        """Return the name of the machine on which each actor last ran."""

    def diagnose(self) -> str:
        """Say what is known of why an actor gave no answer, as a part of an error's text."""


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep Python's cycle collector out of work that makes many objects and no cycles.

    A turn's decoded frames all live to its end, so collecting meanwhile only walks them again.
    That would take a quarter of the time at 100,000 MAs.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class ActorSlot:
    """Holds one actor, and performs calls on it."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    @collector_paused()
    def perform(self, call: ActorCall) -> tuple[Any, Any]:
        """Build the actor if the call says so, and return the action's answer and parcel."""
        with self._guard():
            if call.build is not None:
                # The sender keeps its own, and arrays that come through Ray are read-only.
                self._actor = deepcopy(call.build)()
            return call.action(self._actor, call.parcels)


class LocalBackend:
    """Runs every actor in this process, one after another."""

    def __init__(self, guard: Guard = nullcontext) -> None:
        self._guard = guard
        self._slots: dict[int, ActorSlot] = {}

    def run(self, calls: Mapping[int, ActorCall], attempt: int) -> dict[int, CallOutcome]:
        outcomes = {}
        for number, call in calls.items():
            slot = self._slots.setdefault(number, ActorSlot(self._guard))
            start = time.process_time()
            answer, parcel = slot.perform(call)
            outcomes[number] = CallOutcome(answer, parcel, time.process_time() - start)
        return outcomes

    def locations(self) -> dict[int, str]:
        return dict.fromkeys(self._slots, "local")

    def diagnose(self) -> str:
        return ""
