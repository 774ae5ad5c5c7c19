"""Bringing back actors that have died.

An actor's state follows from its steps alone, so no snapshot of it is needed. The supervisor keeps
a journal of every step, with references to the parcels that it took. When an actor gives no answer,
a new one is built and takes all its steps again. What it reports on the way was counted the first
time, so only the answer to the newest step is handed on. The nodes never learn of a restart, and
the result is that of a run without one.

Two things can still go wrong:

- A machine may die with parcels that the new actor needs. Those have to be made again, from
  parcels that may be lost too, so then all actors start over from the head of the journal.
- An actor may fail every attempt. It is given up on, and to the AS its MAs have fallen silent.
  If it is the AS's own, the run ends with an error.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

from m2msched.actors.backend import SERVER_ACTOR, ActorCall, ActorMethod, Backend, ParcelLost
from m2msched.core.errors import ClusterError

_ATTEMPTS = 4
_HOW_TO_RESUME = "A run with --out DIR continues with --resume DIR."


class ParcelId(NamedTuple):
    """Names a parcel by the step that made it. The name holds even if the parcel is made again."""

    place: int
    """The step's place in the journal."""
    actor: int


class ActorStep(NamedTuple):
    """One step of one actor, as the journal keeps it."""

    action: ActorMethod
    parcels: Sequence[ParcelId] = ()


class Supervisor:
    """Has actors take their steps, and replaces those that fail to. It never opens a parcel.

    Args:
        backend: Where the actors run.
        builders: For each actor, by number, a function that builds it as it is at the start.
    """

    def __init__(self, backend: Backend, builders: Sequence[Callable[[], Any]]) -> None:
        self.restarts = 0
        self.processor_time = [0.0] * len(builders)
        """The seconds that each actor has worked, repeated steps included."""
        self.alive = set(range(len(builders)))
        """The actors that have not been given up on."""
        self._backend = backend
        self._builders = list(builders)
        self._journal: list[Mapping[int, ActorStep]] = []
        self._parcels: dict[ParcelId, Any] = {}
        self._next_place: dict[int, int] = {}
        """How far through the journal each actor is. One that is left out has to be built."""

    def step(self, steps: Mapping[int, ActorStep]) -> tuple[dict[int, Any], list[ParcelId]]:
        """Have these actors take a step at once, and return their answers and their parcels.

        An actor that cannot be brought back gives neither.

        Raises:
            ClusterError: If that is the AS's actor, or parcels are lost again during a recovery.
        """
        steps = {actor: step for actor, step in steps.items() if actor in self.alive}
        place = len(self._journal)
        self._journal.append(steps)

        answers: dict[int, Any] = {}
        for attempt in range(_ATTEMPTS):
            waiting = steps.keys() - answers.keys()
            if not waiting:
                break
            if attempt > 0:
                self.restarts += len(waiting)
            try:
                self._catch_up(waiting, answers, attempt)
            except ParcelLost:
                self._start_over(answers, attempt)

        self.alive -= steps.keys() - answers.keys()
        if SERVER_ACTOR not in self.alive:
            raise ClusterError(
                f"The server's actor gave no answer in {_ATTEMPTS} attempts. "
                f"{self._backend.diagnose()}Check the cluster, or raise --timeout. {_HOW_TO_RESUME}"
            )
        answers = dict(sorted(answers.items()))
        return answers, [ParcelId(place, actor) for actor in answers]

    def ask(self, questions: Mapping[int, Callable[[Any], Any]]) -> dict[int, Any]:
        """Apply a function to each of these actors, and return what it gives.

        A question must not change its actor, since it is not repeated after a restart.
        """
        steps = {actor: ActorStep(partial(_answer, ask)) for actor, ask in questions.items()}
        answers, _ = self.step(steps)
        self._journal[-1] = {}
        return answers

    def compact(self) -> None:
        """Keep a copy of each actor in place of the journal, which bounds a long run's memory."""
        snapshots = self.ask(dict.fromkeys(self.alive, deepcopy))
        for actor, snapshot in snapshots.items():
            self._builders[actor] = partial(_itself, snapshot)
        self._journal = []
        self._parcels = {}
        self._next_place = dict.fromkeys(self.alive, 0)

    def _start_over(self, answers: dict[int, Any], attempt: int) -> None:
        """Build all actors anew and repeat the whole journal, which makes every parcel again."""
        self._next_place.clear()
        try:
            self._catch_up(set(self.alive), answers, attempt)
        except ParcelLost as error:
            raise ClusterError(
                f"A host died with frames that are needed to restart another. {_HOW_TO_RESUME}"
            ) from error

    def _catch_up(self, actors: set[int], answers: dict[int, Any], attempt: int) -> None:
        """Take these actors through the steps that they lack, each until it fails or is done.

        The answers to the journal's last step are added to `answers`.
        """
        starts = {actor: self._next_place.get(actor, 0) for actor in actors}
        last_place = len(self._journal) - 1
        for place in range(min(starts.values()), last_place + 1):
            calls = {
                actor: self._call(actor, step)
                for actor, step in self._journal[place].items()
                if actor in starts and starts[actor] <= place
            }
            if not calls:
                continue
            outcomes = self._backend.run(calls, attempt)
            for failed in calls.keys() - outcomes.keys():
                del starts[failed]
            for actor, outcome in outcomes.items():
                self._next_place[actor] = place + 1
                self._parcels[ParcelId(place, actor)] = outcome.parcel
                self.processor_time[actor] += outcome.processor_time
                if place == last_place:
                    answers.setdefault(actor, outcome.answer)

    def _call(self, actor: int, step: ActorStep) -> ActorCall:
        """Turn a step into a call. Until the actor answers it, it counts as knowing nothing."""
        is_built = self._next_place.pop(actor, None) is not None
        build = None if is_built else self._builders[actor]
        parcels = [self._parcels[parcel] for parcel in step.parcels]
        return ActorCall(build, step.action, parcels)


def _answer(question: Callable[[Any], Any], actor: Any, _: Sequence[Any]) -> tuple[Any, None]:
    """Give a question the form of a step, which has no parcel."""
    return question(actor), None


def _itself(actor: Any) -> Any:
    return actor
