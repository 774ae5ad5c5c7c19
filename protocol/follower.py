"""What MAs know, from the AS's frames so far; and which frames make sense next."""

from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.lookup import Preset
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol import messages as m
from m2msched.protocol import relay_messages as r
from m2msched.protocol.bidder import Bidder
from m2msched.protocol.codec import Reason
from m2msched.protocol.exchanges.interface import AggregatorSide, Exchange
from m2msched.protocol.exchanges.price import PriceAggregators
from m2msched.protocol.exchanges.views import AggregatorView, ServerView
from m2msched.protocol.presets import preset_of

_STAGE_1 = m.Grant, m.Call, m.Award, r.Spare, r.Thresholds, r.Clearing
_NEVER_POLL = m.Setup, m.Lost, m.Recall, m.Done, m.Award, r.Clearing


class Follower:
    """The state that the members of one `Aggregators` share, with a row each where they differ."""

    def __init__(
        self, classes: Classes, exchange: Exchange, addresses: Ints, arrivals: Floats, links: Floats
    ) -> None:
        self.classes, self._exchange, self._addresses = classes, exchange, addresses
        self.arrivals, self.links = np.array(arrivals), np.array(links)
        self.subcarriers = np.ones(len(links), np.int64)
        self.in_stage_1 = self.in_stage_2 = False
        self.done: m.Done | None = None
        """The end of the last stage 2, until another stage starts."""
        self._lost: list[Ints] = [np.empty(0, np.int64)]
        self._setup: m.Setup | None = None
        self._bidder: Bidder | None = None
        self._side: AggregatorSide | None = None
        self.preset: Preset | None = None
        """A plan from the look-up table, in force until the next setup."""
        self._surveyed = False

    @property
    def setup(self) -> m.Setup:
        assert self._setup is not None
        return self._setup

    @property
    def bidder(self) -> Bidder:
        assert self._bidder is not None
        return self._bidder

    @property
    def side(self) -> AggregatorSide:
        assert self._side is not None
        return self._side

    @property
    def lost(self) -> Flags:
        lost = np.zeros(self.setup.aggregators, bool)
        lost[np.concatenate(self._lost)] = True
        return lost

    def objection(self, message: m.Message, polled: bool) -> Reason | None:
        """Why a frame of the AS cannot be followed now."""
        if polled and isinstance(message, _NEVER_POLL):
            return "unexpected"
        if isinstance(message, m.Setup | m.Lost | m.Recall):
            is_legal = True
        elif isinstance(message, (*_STAGE_1, m.Roster, m.Poll)):
            is_legal = self._setup is not None
        elif isinstance(message, r.Survey):
            is_legal = self.in_stage_2 and isinstance(self._side, PriceAggregators)
        else:
            is_legal = self.in_stage_2 and type(message) in (m.Done, *self._exchange.announcements)
        if not is_legal:
            return "unexpected"
        return None if self._accepts(message) else "values"

    def _accepts(self, message: m.Message) -> bool:
        classes, known = len(self.classes), self._setup
        match message:
            case m.Setup(totals, count, exchange):
                agrees = self._addresses[-1] < count and (not known or known.aggregators == count)
                sized = len(totals) == classes and bool(totals.any())
                return bool(agrees and sized and exchange == self._exchange.name)
            case m.Lost(aggregators) | m.Poll(aggregators):
                return not known or bool((aggregators < known.aggregators).all())
            case m.Recall(subcarriers):
                sized = not len(subcarriers) or len(subcarriers) > self._addresses[-1]
                return bool(sized and subcarriers.all() and preset_of(message, classes))
            case m.Roster(arrivals, rates, server_rate):
                count = self.setup.aggregators if self._exchange.shared else 0
                sized = len(rates) == count and len(arrivals) == count * classes
                return bool(sized and rates.all() and server_rate > 0)
            case m.Done() | r.Survey():
                return True
        return (self.bidder if isinstance(message, _STAGE_1) else self.side).accepts(message)

    def follow(self, message: m.Message) -> Flags | None:
        """Act on a frame, and return the members that it concerns; None for all."""
        self._surveyed = isinstance(message, r.Survey)
        match message:
            case m.Setup():
                self._set_up(message)
            case m.Lost(aggregators):
                self._lost.append(aggregators)
                if self._side is not None:
                    self._side.freeze(aggregators)
            case m.Recall(subcarriers):
                self.preset = preset_of(message, len(self.classes))
                if len(subcarriers):
                    self.subcarriers[:] = subcarriers[self._addresses]
            case m.Roster():
                self._open_stage_2(message)
            case m.Done():
                self.done, self.in_stage_2 = message, False
            case m.Poll(aggregators) if len(aggregators):
                return np.isin(self._addresses, aggregators)
            case m.Poll() | r.Survey():
                pass
            case _ if isinstance(message, _STAGE_1):
                self.in_stage_1, self.in_stage_2 = True, False
                return self.bidder.follow(message, self.subcarriers)
            case _:
                self.side.hear(message)
        return None

    def assign(self, rows: Ints, fewest: Ints) -> None:
        self.subcarriers[rows] = fewest
        self.bidder.assign(rows, fewest)

    @property
    def answer_type(self) -> type[m.Message]:
        if not self.in_stage_2:
            return self.bidder.answer_type
        return r.Surveyed if self._surveyed else self._exchange.answer

    def answer(self, rows: Ints) -> list[Any]:
        if not self.in_stage_2:
            return self.bidder.answer(rows, self.subcarriers)
        if self._surveyed and isinstance(self._side, PriceAggregators):
            return [self._side.survey(rows)]
        return [self.side.answer(rows)]

    def _set_up(self, setup: m.Setup) -> None:
        self._setup, self.preset, self.done = setup, None, None
        self._bidder = Bidder(self.classes, self._addresses, self.arrivals, self.links, setup)
        self._side = None if setup.afresh else self._side
        self.in_stage_1, self.in_stage_2 = True, False

    def _open_stage_2(self, roster: m.Roster) -> None:
        classes, setup, network = self.classes, self.setup, None
        if self._exchange.shared:
            queue = ServerQueue(classes, setup.totals, roster.server_rate, roster.preemption)
            arrivals = roster.arrivals.reshape(-1, len(classes))
            queues = Queues.of(classes, arrivals, roster.rates, setup.totals)
            network = ServerView(queue, queues, setup.update, setup.local)
        own = self.bidder.queues.scaled(self.subcarriers)
        view = AggregatorView(classes, setup.totals, own, int(self._addresses[0]), network)
        self._side = self._exchange.aggregators(view, self._side)
        self._side.freeze(np.concatenate(self._lost))
        self.in_stage_1, self.in_stage_2, self.done = False, True, None
