"""One network that stays up while its conditions change, block by block."""

from operator import attrgetter, methodcaller

import numpy as np

from m2msched.actors.coordinator import Coordinator
from m2msched.core.arrays import Flags, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.scenario import Scenario
from m2msched.protocol.tracking import BlockOutcome

_BLOCKS_BETWEEN_SNAPSHOTS = 50
"""A restart repeats at most this many blocks, and the supervisor's journal holds no more."""


class Tracker:
    """Hands the MAs each block's conditions. The nodes decide what to do about them.

    The coordinator's AS must have a `TrackingAgreement`.
    """

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        coordinator.holds_last_frames = True  # The MAs hear them as they measure the next block.
        self.lost: Ints = np.empty(0, np.int64)
        """The addresses of the MAs that the AS no longer hears."""
        self._blocks = 0

    def follow(self, block: Scenario) -> BlockOutcome:
        """Play one block: the MAs report, and the AS keeps its plan or finds another."""
        coordinator = self.coordinator
        self._blocks += 1
        if self._blocks % _BLOCKS_BETWEEN_SNAPSHOTS == 0:
            coordinator.deliver_held_frames()
            coordinator.supervisor.compact()

        reports = coordinator.switch_on() if self._blocks == 1 else coordinator.measure(block)
        coordinator.play("block", reports)

        known: tuple[BlockOutcome, Flags] = coordinator.ask_server(attrgetter("outcome", "lost"))
        outcome, is_lost = known
        self.lost = np.union1d(np.flatnonzero(is_lost), coordinator.out_of_reach())
        if len(self.lost):
            # The AS no longer knows the true conditions, so it cannot say how its plan does.
            return outcome._replace(standing=self.review(block).standing)
        return outcome

    def review(self, block: Scenario) -> BlockOutcome:
        """Return how the plan in force would do in a block, of which the nodes are not told."""
        review = methodcaller("review", Conditions.of(block))
        outcome: BlockOutcome = self.coordinator.ask_server(review)
        return outcome
