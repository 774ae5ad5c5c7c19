"""One network that stays up while its conditions change, block by block."""

from operator import attrgetter, methodcaller

import numpy as np

from m2msched.actors.coordinator import Coordinator
from m2msched.core.arrays import Flags, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.scenario import Scenario
from m2msched.protocol.tracking import BlockOutcome

_BLOCKS_BETWEEN_SNAPSHOTS = 50


class Tracker:
    """It supplies the conditions and keeps the record. The nodes decide what to do about them."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.lost: Ints = np.empty(0, np.int64)
        self._blocks = 0

    def follow(self, block: Scenario) -> BlockOutcome:
        coordinator = self.coordinator
        self._blocks += 1
        if self._blocks % _BLOCKS_BETWEEN_SNAPSHOTS == 0:
            coordinator.supervisor.compact()
        reports = coordinator.switch_on() if self._blocks == 1 else coordinator.measure(block)
        coordinator.play("block", reports)
        known: tuple[BlockOutcome, Flags] = coordinator.ask_server(attrgetter("outcome", "lost"))
        followed, lost = known
        for host in coordinator.aggregators.keys() - coordinator.supervisor.alive:
            lost = lost | np.isin(np.arange(len(lost)), coordinator.aggregators[host])
        self.lost = np.flatnonzero(lost)
        if len(self.lost):  # The AS no longer knows the true conditions.
            return followed._replace(standing=self.review(block).standing)
        return followed

    def review(self, block: Scenario) -> BlockOutcome:
        """How the plan in force would do in a block, of which the nodes are not told."""
        followed: BlockOutcome = self.coordinator.ask_server(
            methodcaller("review", Conditions.of(block))
        )
        return followed
