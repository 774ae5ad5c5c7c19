"""Keeping a network's plan good while its conditions change, on the same nodes throughout."""

from operator import methodcaller
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from m2msched.actors.conversation import Conversation
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.crew import SERVER_HOST
from m2msched.actors.methods import Methods
from m2msched.core.arrays import Ints
from m2msched.core.conditions import Conditions, Standing
from m2msched.core.presets import Presets
from m2msched.core.scenario import Scenario
from m2msched.protocol.phases import Cue
from m2msched.protocol.server import Review

Action: TypeAlias = Literal["kept", "looked up", "solved"]

_BLOCKS_BETWEEN_SNAPSHOTS = 50


class Followed(NamedTuple):
    """What the network did about one block, and where that left it."""

    action: Action
    standing: Standing | None
    """None where the plan in force leaves some queue unstable, or there is none."""
    subcarriers: Ints | None
    converged: bool = True


class Tracker:
    """Solves again only when the AS proves that the plan in force may lose over `threshold`."""

    def __init__(
        self, conversation: Conversation, methods: Methods, threshold: float, table: Presets | None
    ) -> None:
        self._talk, self._methods, self._threshold = conversation, methods, threshold
        self._coordinator = Coordinator(conversation, methods, lambda *_: None)
        self._has_table, self._blocks = table is not None, 0
        self._last = Followed("kept", None, None)
        self._excused = 0.0
        """What greedy allocation lost when it last ran. Another run would not win that back."""
        if table is not None:
            conversation.crew.tell(SERVER_HOST, methodcaller("stock", table, threshold))

    def follow(self, block: Scenario) -> Followed:
        if self._measure(block):
            self._last = self._respond(block)
            return self._last
        return self._last._replace(action="kept", converged=True)

    def _measure(self, block: Scenario) -> bool:
        """Give the MAs their new readings, which they report. Tell whether anything changed."""
        talk, before = self._talk, self._talk.scenario
        self._blocks += 1
        if self._blocks == 1:
            talk.aggregators(Cue.HELLO)
            return True
        if self._blocks % _BLOCKS_BETWEEN_SNAPSHOTS == 0:
            talk.crew.compact(talk.air.listeners())
        changed = (block.arrivals != before.arrivals).any(axis=1) | (block.links != before.links)
        talk.scenario, talk.air.rates = block, block.link_rates(self._last.subcarriers).copy()
        groups = dict(talk.crew.groups())
        for host in talk.crew.by_host(np.flatnonzero(changed & talk.air.live)):
            own = block.arrivals[groups[host]], block.links[groups[host]]
            talk.crew.tell(host, methodcaller("measure", *own))
        talk.aggregators(Cue.REPORT, np.flatnonzero(changed))
        return bool(changed.any())

    def _respond(self, block: Scenario) -> Followed:
        talk, review = self._talk, self._review()
        action: Action = "kept"
        converged = True
        if review.solvable and self._falls_short(review.standing):
            # A lost MA would not hear of a new plan, and a table has none that works around it.
            if self._has_table and talk.air.live.all() and talk.server(Cue.LOOK_UP):
                action, review, self._excused = "looked up", self._review(), 0.0
            else:
                converged = self._coordinator.agree().converged
                action, review = "solved", self._review()
                if review.standing is not None and self._methods.allocation == "greedy":
                    self._excused = review.standing.loss - review.standing.gap
        if not talk.air.live.all():  # The AS no longer knows the true conditions.
            review = self._review(Conditions.of(block))
        return Followed(action, review.standing, review.subcarriers, converged)

    def _falls_short(self, standing: Standing | None) -> bool:
        if standing is None:
            return True
        return max(standing.gap, standing.loss - self._excused) > self._threshold

    def _review(self, conditions: Conditions | None = None) -> Review:
        review: Review = self._talk.crew.ask_server(methodcaller("review", conditions))
        return review
