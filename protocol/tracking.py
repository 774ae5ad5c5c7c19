"""The AS of a network that stays up: it hears of changes, and decides when to solve again.

Time passes in *blocks*. At the start of each, the MAs whose traffic or link has changed report it.
Solving again costs frames, so the AS takes the cheapest of three actions that is good enough:

kept
    The plan in force is stable, and provably within `threshold` of the best log V. Or no plan is
    stable. Or the run's own methods would not beat it by more than `threshold` either.

looked up
    The look-up table has a plan that is provably within `threshold`. One broadcast announces it.

solved
    Both stages run again, starting from the schedules in force.

A bound says what the best plan would gain, but Algorithms 1 and 2 need not reach the best plan. An
AS that trusted the bound alone could solve again in every block and gain nothing. So before it
does, it *rehearses* the run by itself, off the air, to see what its methods would reach.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Ints
from m2msched.core.conditions import Conditions, Standing
from m2msched.core.lookup import Preset, Presets
from m2msched.core.schedule import Schedules
from m2msched.protocol import messages as m
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.link import Timers
from m2msched.protocol.methods import Methods
from m2msched.protocol.node import Heard
from m2msched.protocol.recall import recall_of
from m2msched.protocol.relay import Hellos
from m2msched.protocol.server import DirectAgreement, Server
from m2msched.protocol.server_state import ServerSpec, Steps
from m2msched.protocol.stage2 import survey_from_hellos

Action: TypeAlias = Literal["kept", "looked up", "solved"]

_ROUNDING = 1e-9
"""How far the log V of two solves of one network may differ."""


class BlockOutcome(NamedTuple):
    """What the network did about one block, and where that left it."""

    action: Action
    standing: Standing | None
    """How the plan in force does. It is None if there is none, or it leaves a queue unstable."""
    subcarriers: Ints | None
    converged: bool = True
    """It is false only where the block was solved and stage 2 did not converge."""


class TrackingAgreement(DirectAgreement):
    """An AS that follows its network from block to block.

    Args:
        spec: What the AS knows from the start.
        exchange: What the nodes say in stage 2.
        methods: The AS's other choices.
        stand_in: What to assume of an MA that never says hello.
        threshold: The loss in log V that the AS puts up with before it acts.
        table: Plans that were worked out beforehand, if there are any.
    """

    def __init__(
        self,
        spec: ServerSpec,
        exchange: Exchange,
        methods: Methods,
        stand_in: Hellos,
        threshold: float,
        table: Presets | None,
    ) -> None:
        super().__init__(spec, exchange, methods, stand_in)
        self.outcome = BlockOutcome("kept", standing=None, subcarriers=None)
        """What came of the last block."""
        self._threshold = threshold
        self._table = table
        self._preset: Preset | None = None
        """The table's plan, while that is in force and not the exchange's."""
        self._greeted = False
        self._excused = 0.0
        """By how much the last solve fell short of a fresh network's, for having lost MAs."""

    def block(self) -> Steps[None]:
        """Hear what the MAs have to report at the start of a block, and respond."""
        if self._greeted:
            reports = yield from self._hear_reports(m.Change, optional=True)
            yield from self.announce_losses()
            if not reports.columns:
                self.outcome = self.outcome._replace(action="kept", converged=True)
                return
        else:
            self._greeted = True
            yield from self.greet()

        conditions = self.conditions()
        action = yield from self._respond(conditions)
        if action != "kept":
            self.outcome = self.review(conditions)
        converged = self.converged or action != "solved"
        self.outcome = self.outcome._replace(action=action, converged=converged)

    def review(self, conditions: Conditions) -> BlockOutcome:
        """Work out how the plan in force does under these conditions, and send nothing."""
        return BlockOutcome("kept", self._standing(conditions), self.subcarriers)

    def schedules(self) -> Schedules:
        """Return every node's schedule under the plan in force. There must be such a plan."""
        count = len(self.lost)
        if self._preset is not None:
            return Schedules.shared(self._preset.server, self._preset.aggregators, count)
        mixes, which = self.last_schedules(np.arange(count))
        return Schedules.of(self.own_schedule(), [mixes[at] for at in which.tolist()])

    def _standing(self, conditions: Conditions) -> Standing | None:
        """Judge the plan in force. Return None if there is none, or it leaves a queue unstable."""
        if not conditions.server.totals.any():  # With no traffic, nothing is late.
            return Standing(np.zeros(len(self.spec.classes)), 0, 0, 0)
        has_plan = self._preset is not None or self.side is not None
        if not has_plan or not conditions.is_stable(self.subcarriers):
            return None
        if self._preset is not None:
            latency = self._preset.latency(conditions)
        else:
            # A new side starts from the last one's schedules, and so gives their latencies.
            view = self.view(conditions)
            side = self.exchange.server(view, self.side)
            if side.wants_survey():
                survey_from_hellos(side, view)
            latency = side.latency()
        return conditions.standing(self.subcarriers, latency)

    def _respond(self, conditions: Conditions) -> Steps[Action]:
        """Take the cheapest action that is good enough."""
        self.outcome = self.review(conditions)
        standing = self.outcome.standing
        is_good_enough = standing is not None and standing.loss <= self._threshold
        if is_good_enough or conditions.outage:
            return "kept"
        recalled = yield from self._recall(conditions)
        if recalled:
            return "looked up"
        return (yield from self._improve(conditions, standing))

    def _recall(self, conditions: Conditions) -> Steps[bool]:
        """Announce the table's plan if it is stable and provably good enough, and say if it was."""
        # A lost MA would not hear of a new plan, and a table has none that works around it.
        if self._table is None or self.lost.any():
            return False
        preset = self._table.look_up(conditions)
        if preset is None:
            return False
        latency = preset.latency(conditions)
        standing = conditions.standing(preset.allocation, latency, enough=self._threshold)
        if standing.loss > self._threshold:
            return False
        self._preset = preset
        self.subcarriers = preset.allocation
        yield from self.tell(recall_of(preset))
        return True

    def _improve(self, conditions: Conditions, standing: Standing | None) -> Steps[Action]:
        """Solve again, unless a rehearsal shows that this would not beat the plan in force."""
        if standing is None and self.side is None:  # The first solve is afresh in any case.
            reachable = -np.inf
        else:
            reachable = rehearse(self.spec, self.exchange, self.methods, conditions)
        if standing and not self._is_beaten(standing.log_utility + self._excused, reachable):
            return "kept"

        yield from self._solve(afresh=False)
        if self.lost.any():
            self._excused = max(reachable - self.history[-1], 0.0)
        elif self._is_beaten(self.history[-1], reachable):
            yield from self._solve(afresh=True)  # Algorithm 1 can stall where it starts from.
        return "solved"

    def _is_beaten(self, log_utility: float, reachable: float) -> bool:
        """Say whether a fresh solve would gain more than the threshold over this log V."""
        return reachable - log_utility > max(self._threshold, _ROUNDING)

    def _solve(self, afresh: bool) -> Steps[None]:
        """Run both stages on what the MAs last reported."""
        self._preset = None
        yield from self.allocate(afresh)
        yield from self.stage_2()


def rehearse(
    spec: ServerSpec, exchange: Exchange, methods: Methods, conditions: Conditions
) -> float:
    """Return the log V that a new network of MAs in these conditions would reach.

    This is a whole run between real nodes, in one process. No frame is lost, timed or metered.
    """
    agreement = DirectAgreement(spec, exchange, methods)
    server = Server(agreement, Timers())
    aggregators = Aggregators(
        spec.classes,
        exchange,
        first=0,
        arrivals=conditions.arrivals,
        links=conditions.links,
        delays=conditions.delays,
    )
    rows = aggregators.addresses
    times = np.zeros(len(rows))

    upwards = aggregators.start(now=0.0)
    for stage in (agreement.stage_1(), agreement.stage_2()):
        downwards = server.start(stage, now=0.0)
        while upwards or downwards:
            for sent in upwards:
                downwards += server.receive(Heard.at(0.0, sent.frames))
            upwards = []
            for sent in downwards:
                # One frame is a broadcast. Otherwise each MA has its own.
                which = np.zeros_like(rows) if len(sent.frames) == 1 else None
                upwards += aggregators.receive(Heard(sent.frames, which, rows, times))
            downwards = []
    return agreement.history[-1]
