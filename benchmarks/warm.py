"""Runs on actors that are already up, whose start would otherwise hide what is being measured."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Unpack

from benchmarks.harness import timed
from m2msched.actors.backend import Backend, Errand
from m2msched.actors.conversation import Conversation
from m2msched.actors.crew import Crew
from m2msched.core.scenario import Scenario
from m2msched.protocol.air import Air, Carried
from m2msched.protocol.channel import Faults
from m2msched.solving.distributed import converse
from m2msched.solving.settings import RunOptions, Settings
from m2msched.storage.checkpoint import Checkpoint, Saved
from m2msched.text.progress import quiet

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


def bare_run(backend: Backend, scenario: Scenario) -> float:
    """The seconds of a run with no journal, no emulated clock and no checkpoint."""

    def once() -> None:
        crew = ForgetfulCrew(backend, scenario, Settings(), ACTORS)
        conversation = Conversation(scenario, crew, Faults())
        conversation.air = TimelessAir(Faults(), scenario.links)
        converse(conversation, backend, Settings(), quiet)

    return timed(once)[0]


def warm_run(backend: Backend, scenario: Scenario, **options: Unpack[RunOptions]) -> float:
    """The seconds of a run as users get it, with its checkpoint."""
    settings = Settings.of(options)

    def once() -> None:
        crew = Crew(backend, scenario, settings, ACTORS)
        steps = Checkpoint(Path(folder), Saved("", {}))
        converse(Conversation(scenario, crew, Faults(), steps), backend, settings, quiet)

    with TemporaryDirectory() as folder:
        return timed(once)[0]
