"""Three ways to meet change: never solve again, solve when it matters, or solve every block."""

import math
from typing import NamedTuple

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.tracker import Tracker
from m2msched.core.conditions import Standing
from m2msched.core.lookup import Presets
from m2msched.core.scenario import Scenario
from m2msched.protocol.relay import Hellos
from m2msched.protocol.server_state import ServerSpec
from m2msched.protocol.tracking import BlockOutcome, TrackingAgreement
from m2msched.solving.settings import Settings
from m2msched.tracking.result import Performance


class Step(NamedTuple):
    """What one strategy did in one block, and the frames and bytes that this took."""

    followed: BlockOutcome
    frames: int = 0
    bytes: int = 0

    @property
    def utility(self) -> float:
        standing = self.followed.standing
        return 0.0 if standing is None else math.exp(standing.log_utility)


class OnChange:
    """One network, which stays up."""

    def __init__(
        self,
        first: Scenario,
        settings: Settings,
        threshold: float = 0.0,
        table: Presets | None = None,
        hosts: tuple[Backend, int] | None = None,
    ) -> None:
        backend, actors = hosts or (LocalBackend(settings.exchange.guard), 1)
        methods = settings.exchange.exchange, settings.methods
        stand_in = Hellos(first.arrivals, first.links)
        agreement = TrackingAgreement(ServerSpec.of(first), *methods, stand_in, threshold, table)
        self.tracker = Tracker(
            Coordinator(backend, first, agreement, settings.emulation(first), actors)
        )

    def step(self, block: Scenario) -> Step:
        meter = self.tracker.coordinator.meter
        before = meter.total()
        followed = self.tracker.follow(block)
        after = meter.total()
        return Step(followed, after.frames - before.frames, after.bytes - before.bytes)


class Afresh:
    """A new network for each block. In an outage the MAs say hello, and that is all."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def step(self, block: Scenario) -> Step:
        return OnChange(block, self._settings).step(block)


class Never:
    """Keeps the first plan that there was, whatever comes."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solved: Tracker | None = None

    def step(self, block: Scenario) -> Step:
        if self._solved is not None:
            return Step(self._solved.review(block))
        network = OnChange(block, self._settings)
        step = network.step(block)
        if step.followed.action == "solved":
            self._solved = network.tracker
        return step


class Score:
    """Adds up one strategy's steps."""

    def __init__(self) -> None:
        self._utilities: list[float] = []
        self._bytes: list[int] = []
        self._loss, self._stable, self._solves, self._frames = 0.0, 0, 0, 0

    def add(self, step: Step) -> None:
        standing: Standing | None = step.followed.standing
        self._utilities.append(step.utility)
        self._bytes.append(step.bytes)
        self._frames += step.frames
        self._solves += step.followed.action == "solved"
        if standing is not None:
            self._loss, self._stable = self._loss + standing.loss, self._stable + 1

    def performance(self) -> Performance:
        return Performance(
            mean_utility=sum(self._utilities) / len(self._utilities),
            mean_loss=self._loss / self._stable if self._stable else None,
            unstable=len(self._utilities) - self._stable,
            solves=self._solves,
            frames=self._frames,
            bytes=sum(self._bytes),
            utility_by_block=self._utilities,
            bytes_by_block=self._bytes,
        )
