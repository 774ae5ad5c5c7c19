"""Three ways to meet change: never solve again, solve when it matters, or solve every block.

`OnChange` is the one that `track` is about. The other two are its baselines, and are built from
it: they play the same protocol, so that their frames and bytes can be compared. Each has a method
`step`, which takes the next block and says what the strategy did about it.
"""

import math
from operator import methodcaller
from typing import NamedTuple

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.tracker import Tracker
from m2msched.core.lookup import Presets
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan, Schedules
from m2msched.protocol.relay import Hellos
from m2msched.protocol.server_state import ServerSpec
from m2msched.protocol.tracking import BlockOutcome, TrackingAgreement
from m2msched.solving.settings import Settings
from m2msched.tracking.result import Performance


class BlockStep(NamedTuple):
    """What one strategy did in one block, and the frames and bytes that this took."""

    outcome: BlockOutcome
    frames: int = 0
    bytes: int = 0

    @property
    def utility(self) -> float:
        """V under the plan in force, which is 0 if that overloads some node."""
        standing = self.outcome.standing
        return 0.0 if standing is None else math.exp(standing.log_utility)


class OnChange:
    """One network, which stays up and acts when that would add over `threshold` to log V.

    `first` is the first block, and `table` a look-up table to try before solving. `hosts` are the
    back end and the number of actors for the MAs; by default all nodes run in this process.
    """

    def __init__(
        self,
        first: Scenario,
        settings: Settings,
        threshold: float = 0.0,
        table: Presets | None = None,
        hosts: tuple[Backend, int] | None = None,
    ) -> None:
        backend, actors = hosts or (LocalBackend(settings.exchange.guard), 1)
        agreement = TrackingAgreement(
            ServerSpec.of(first),
            settings.exchange.exchange,
            settings.methods,
            stand_in=Hellos(first.arrivals, first.links, first.link_delays),
            threshold=threshold,
            table=table,
        )
        coordinator = Coordinator(backend, first, agreement, settings.emulation(first), actors)
        self.tracker = Tracker(coordinator)
        self._schedules: Schedules | None = None
        """Those in force, if they have been fetched from the AS since they last changed."""

    def step(self, block: Scenario) -> BlockStep:
        """Let the MAs measure a block, and the network respond."""
        meter = self.tracker.coordinator.meter
        before = meter.total()
        outcome = self.tracker.follow(block)
        after = meter.total()
        if outcome.action != "kept":
            self._schedules = None
        return BlockStep(outcome, after.frames - before.frames, after.bytes - before.bytes)

    def plan(self, outcome: BlockOutcome) -> Plan:
        """The plan in force after the latest block, which had this outcome. There must be one."""
        if self._schedules is None:
            self._schedules = self.tracker.coordinator.ask_server(methodcaller("schedules"))
        return Plan(outcome.subcarriers, self._schedules)


class Afresh:
    """A new network for each block. In an outage the MAs say hello, and that is all."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def step(self, block: Scenario) -> BlockStep:
        """Solve a block from the start."""
        return OnChange(block, self._settings).step(block)


class Never:
    """Keeps the first plan that there was, whatever comes."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solved: Tracker | None = None

    def step(self, block: Scenario) -> BlockStep:
        """Solve a block if there is no plan yet. Otherwise see how that plan does in it."""
        if self._solved is not None:
            return BlockStep(self._solved.review(block))
        network = OnChange(block, self._settings)
        step = network.step(block)
        if step.outcome.action == "solved":
            self._solved = network.tracker
        return step


class PerformanceTally:
    """Adds up one strategy's steps."""

    def __init__(self) -> None:
        self._utilities: list[float] = []
        self._bytes: list[int] = []
        self._frames = 0
        self._solves = 0
        self._stable = 0
        self._loss = 0.0

    def add(self, step: BlockStep) -> None:
        """Count the next block."""
        self._utilities.append(step.utility)
        self._bytes.append(step.bytes)
        self._frames += step.frames
        self._solves += step.outcome.action == "solved"
        if step.outcome.standing is not None:
            self._stable += 1
            self._loss += step.outcome.standing.loss

    def performance(self) -> Performance:
        """The totals and means over the blocks so far."""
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
