"""The AS of a network that stays up: it hears of changes, and decides when to solve again."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions, Standing
from m2msched.core.lookup import Preset, Presets
from m2msched.core.schedule import Schedules
from m2msched.protocol import messages as m
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.link import Timers
from m2msched.protocol.node import Heard
from m2msched.protocol.recall import recall_of
from m2msched.protocol.relay import Hellos
from m2msched.protocol.server import DirectAgreement, Server
from m2msched.protocol.server_state import Methods, ServerSpec, Steps


def rehearse(
    spec: ServerSpec, exchange: Exchange, methods: Methods, arrivals: Floats, links: Floats
) -> float:
    """The log V that a new network of MAs with this traffic and these links would reach."""
    agreement = DirectAgreement(spec, exchange, methods)
    server = Server(agreement, Timers())
    aggregators = Aggregators(spec.classes, exchange, 0, arrivals, links)
    rows, up = aggregators.addresses, aggregators.start(0.0)
    for stage in (agreement.stage_1(), agreement.stage_2()):
        down = server.start(stage, 0.0)
        while up or down:
            for sent in up:
                down += server.receive(Heard.at(0.0, sent.frames))
            up = []
            for sent in down:
                # One frame is a broadcast. Otherwise each MA has its own.
                which = np.zeros_like(rows) if len(sent.frames) == 1 else None
                up += aggregators.receive(Heard(sent.frames, which, rows, np.zeros(len(rows))))
            down = []
    return agreement.history[-1]


Action: TypeAlias = Literal["kept", "looked up", "solved"]

_ROUNDING = 1e-9
"""In log V: what two solves of one network may differ by."""


class BlockOutcome(NamedTuple):
    """What the network did about one block, and where that left it."""

    action: Action
    standing: Standing | None
    """None where the plan in force leaves some queue unstable, or there is none."""
    subcarriers: Ints | None
    converged: bool = True


class TrackingAgreement(DirectAgreement):
    """It acts only where its own methods would beat the plan in force by over `threshold`."""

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
        self.outcome = BlockOutcome("kept", None, None)
        self._threshold, self._table = threshold, table
        self._preset: Preset | None = None
        self._greeted = False
        self._excused = 0.0
        """By how much the last solve fell short of a fresh network's, for having lost MAs."""

    def block(self) -> Steps[None]:
        """Hear what the MAs have to report at the start of a block, and respond."""
        if not self._greeted:
            self._greeted = True
            yield from self.greet()
        else:
            reports = yield from self._hear_figures(m.Change, optional=True)
            yield from self._announce_losses()
            if not reports.columns:
                self.outcome = self.outcome._replace(action="kept", converged=True)
                return
        action = yield from self._respond(conditions := self.conditions())
        if action != "kept":
            self.outcome = self.review(conditions)
        self.outcome = self.outcome._replace(
            action=action, converged=self.converged or action != "solved"
        )

    def review(self, conditions: Conditions) -> BlockOutcome:
        """How the plan in force does under these conditions."""
        held = self.subcarriers
        if not conditions.server.totals.any():
            return BlockOutcome("kept", Standing(np.zeros(len(self.spec.classes)), 0, 0, 0), held)
        if not (self._preset or self.side) or not conditions.is_stable(held):
            return BlockOutcome("kept", None, held)
        if self._preset is not None:
            latency = self._preset.latency(conditions)
        else:
            latency = self.exchange.server(self.view(conditions), self.side).latency()
        return BlockOutcome("kept", conditions.standing(held, latency), held)

    def schedules(self) -> Schedules:
        """Every node's schedule under the plan in force. There must be such a plan."""
        count = len(self.lost)
        if self._preset is not None:
            return Schedules.shared(self._preset.server, self._preset.aggregators, count)
        assert self.side is not None
        return Schedules.of(self.side.own_mix(), self.side.mixes(np.arange(count)))

    def _respond(self, conditions: Conditions) -> Steps[Action]:
        self.outcome = self.review(conditions)
        standing = self.outcome.standing
        if conditions.outage or (standing is not None and standing.loss <= self._threshold):
            return "kept"
        if (yield from self._recall(conditions)):
            return "looked up"
        return (yield from self._improve(conditions, standing))

    def _recall(self, conditions: Conditions) -> Steps[bool]:
        """Announce the table's plan, if it is stable and provably good enough."""
        # A lost MA would not hear of a new plan, and a table has none that works around it.
        if self._table is None or self.lost.any():
            return False
        if (preset := self._table.look_up(conditions)) is None:
            return False
        latency = preset.latency(conditions)
        standing = conditions.standing(preset.allocation, latency, enough=self._threshold)
        if standing.loss > self._threshold:
            return False
        self._preset, self.subcarriers = preset, preset.allocation
        yield from self._tell(recall_of(preset))
        return True

    def _improve(self, conditions: Conditions, standing: Standing | None) -> Steps[Action]:
        """A bound says what the best plan would gain. What our methods gain, only trying shows."""
        is_first = standing is None and self.side is None
        network = self.spec, self.exchange, self.methods, conditions.arrivals, conditions.links
        reachable = -np.inf if is_first else rehearse(*network)
        if standing and not self._is_beaten(standing.log_utility + self._excused, reachable):
            return "kept"
        yield from self._solve(afresh=False)
        if self.lost.any():
            self._excused = max(reachable - self.history[-1], 0.0)
        elif self._is_beaten(self.history[-1], reachable):
            yield from self._solve(afresh=True)  # IO can stall at where it starts from.
        return "solved"

    def _is_beaten(self, value: float, reachable: float) -> bool:
        return reachable - value > max(self._threshold, _ROUNDING)

    def _solve(self, afresh: bool) -> Steps[None]:
        self._preset = None
        yield from self.allocate(afresh)
        yield from self.stage_2()
