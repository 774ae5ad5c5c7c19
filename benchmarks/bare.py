"""One run on warm actors, with and without what makes it survive faults."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from benchmarks.harness import timed
from m2msched.actors.backend import Errand
from m2msched.actors.conversation import Conversation
from m2msched.actors.crew import Crew
from m2msched.actors.ray_backend import RayBackend
from m2msched.core.scenario import Scenario
from m2msched.outputs.checkpoint import Checkpoint, Saved
from m2msched.outputs.progress import quiet
from m2msched.protocol.air import Air, Carried
from m2msched.protocol.channel import Faults
from m2msched.solving.distributed import converse
from m2msched.solving.settings import Settings

ACTORS = 2


class TimelessAir(Air):
    """Meters frames, and keeps no clock."""

    def carry(self, turn: int, frames: Sequence[bytes]) -> Carried:
        return Carried(frames, [self.meter.count(frame, len(self.rates)) for frame in frames])


class ForgetfulCrew(Crew):
    """Keeps nothing that a host has been told."""

    def _errand(self, host: int, question: object) -> Errand:
        errand = super()._errand(host, question)
        self._news[host] = []
        return errand


def _seconds(scenario: Scenario, folder: str | None) -> float:
    """The second of two runs on the same actors, so that their start does not hide the cost."""
    settings = Settings()

    def once() -> None:
        crew = (Crew if folder else ForgetfulCrew)(backend, scenario, settings, ACTORS)
        steps = Checkpoint(Path(folder), Saved("", {})) if folder else None
        conversation = Conversation(scenario, crew, Faults(), steps)
        if not folder:
            conversation.air = TimelessAir(Faults(), scenario.links)
        converse(conversation, backend, settings, quiet)

    with closing(RayBackend(settings.timeout)) as backend:
        once()
        return timed(once)[0]


def bare_run(scenario: Scenario) -> float:
    return _seconds(scenario, None)


def guarded_run(scenario: Scenario, folder: str) -> float:
    return _seconds(scenario, folder)
