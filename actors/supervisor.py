"""Keeping hosts alive. A host follows from its steps alone, so a new one takes them again."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from m2msched.actors.backend import ActorCall, Backend, ParcelLost
from m2msched.core.errors import ClusterError

SERVER_ACTOR = 0
_ATTEMPTS = 4

ParcelId: TypeAlias = tuple[int, int]
"""Names a parcel: the place of its step in the journal, and its host."""


class ActorStep(NamedTuple):
    action: Callable[[Any, Sequence[Any]], tuple[Any, Any]]
    parcels: Sequence[ParcelId] = ()


class Supervisor:
    """Its journal holds each step and references to the parcels, which it never opens."""

    def __init__(self, backend: Backend, origins: Sequence[Callable[[], Any]]) -> None:
        self.restarts = 0
        self.processor_time = [0.0] * len(origins)
        self.alive = set(range(len(origins)))
        """The hosts that have not been given up on."""
        self._backend, self._origins = backend, list(origins)
        self._journal: list[Mapping[int, ActorStep]] = []
        self._parcels: dict[ParcelId, Any] = {}
        self._taken: dict[int, int] = {}
        """How far through the journal each host is. One that is left out has to be built."""

    def step(self, steps: Mapping[int, ActorStep]) -> tuple[dict[int, Any], list[ParcelId]]:
        """The answers by host, and their parcels. A host that cannot be brought back gives none."""
        steps = {host: step for host, step in steps.items() if host in self.alive}
        self._journal.append(steps)
        answers: dict[int, Any] = {}
        for attempt in range(_ATTEMPTS):
            if not (waiting := steps.keys() - answers.keys()):
                break
            self.restarts += len(waiting) if attempt else 0
            try:
                self._catch_up(waiting, answers, attempt)
            except ParcelLost:  # It has to be made again, from parcels that may be lost too.
                self._taken.clear()
                self._catch_up_all(answers, attempt)
        self.alive -= steps.keys() - answers.keys()
        if SERVER_ACTOR not in self.alive:
            raise ClusterError(
                f"The server's actor gave no answer in {_ATTEMPTS} attempts. "
                f"{self._backend.diagnose()}Check the cluster, or raise --timeout. "
                "A run with --out DIR continues with --resume DIR."
            )
        answers = dict(sorted(answers.items()))
        return answers, [(len(self._journal) - 1, host) for host in answers]

    def ask(self, questions: Mapping[int, Callable[[Any], Any]]) -> dict[int, Any]:
        """Look at hosts. This changes none, so it is left out of their history."""
        answers, _ = self.step(
            {host: ActorStep(partial(_look, q)) for host, q in questions.items()}
        )
        self._journal[-1] = {}
        return answers

    def compact(self) -> None:
        """Keep the hosts as they are now in place of their history, which bounds a long run."""
        for host, snapshot in self.ask(dict.fromkeys(self.alive, deepcopy)).items():
            self._origins[host] = partial(_itself, snapshot)
        self._journal, self._parcels, self._taken = [], {}, dict.fromkeys(self.alive, 0)

    def _catch_up_all(self, answers: dict[int, Any], attempt: int) -> None:
        try:
            self._catch_up(set(self.alive), answers, attempt)
        except ParcelLost as error:
            raise ClusterError(
                "A host died with frames that are needed to restart another. "
                "A run with --out DIR continues with --resume DIR."
            ) from error

    def _catch_up(self, hosts: set[int], answers: dict[int, Any], attempt: int) -> None:
        """Take these hosts through the steps that they lack, each until it fails or is done."""
        starts = {host: self._taken.get(host, 0) for host in hosts}
        for place in range(min(starts.values()), len(self._journal)):
            due = {
                h: s for h, s in self._journal[place].items() if starts.get(h, place + 1) <= place
            }
            calls = {host: self._call(host, step) for host, step in due.items()}
            outcomes = self._backend.run(calls, attempt) if calls else {}
            for host in calls.keys() - outcomes.keys():
                del starts[host]
            for host, (answer, parcel, seconds) in outcomes.items():
                self._taken[host], self._parcels[place, host] = place + 1, parcel
                self.processor_time[host] += seconds
                if place == len(self._journal) - 1:
                    answers.setdefault(host, answer)

    def _call(self, host: int, step: ActorStep) -> ActorCall:
        # Until it answers, a host counts as knowing nothing.
        origin = self._origins[host] if self._taken.pop(host, None) is None else None
        return ActorCall(origin, step.action, [self._parcels[source] for source in step.parcels])


def _look(question: Callable[[Any], Any], host: Any, _: Sequence[Any]) -> tuple[Any, None]:
    return question(host), None


def _itself(host: Any) -> Any:
    return host
