"""The MA: it says hello, follows the AS's frames, and answers when one polls it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.lookup import Preset
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Codec, Reason
from m2msched.protocol.exchanges.checks import checked_answers, checked_mixes, no_answers
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    ServerView,
)
from m2msched.protocol.exchanges.price import PriceAggregators
from m2msched.protocol.link import HELLO_TURN, Child
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS, Message
from m2msched.protocol.node import Delivered, Sent
from m2msched.protocol.recall import preset_of
from m2msched.protocol.stage1 import Bidder
from m2msched.protocol.stage2 import PeerAnswers


class Transcript:
    """It holds only while the AS says just what it said then."""

    def __init__(self, codec: Codec, turns: Mapping[int, Sequence[bytes]]) -> None:
        self._codec, self._turns = codec, dict(turns)

    def compare(self, turn: int, message: Message) -> None:
        """Note what the AS has said in this turn."""
        for batch in self._codec.read(self._turns.get(turn, ()), Counter()):
            if batch.message is type(message) and batch.senders[0] == SERVER_ADDRESS:
                then = batch.row(0)
                if all(np.array_equal(getattr(then, f), getattr(message, f)) for f in then.fields):
                    return
        self._turns.clear()

    def answers(self, turn: int, message: type[Message], addresses: Ints) -> list[Any] | None:
        """The columns of these MAs' answers, if all of them are on record."""
        read = self._codec.read(self._turns.get(turn, ()), Counter())
        batches = [batch for batch in read if batch.message is message]
        if not batches:
            return None
        senders = np.concatenate([batch.senders for batch in batches])
        if not np.isin(addresses, senders).all():
            return None
        order = np.argsort(senders)
        rows = order[np.searchsorted(senders, addresses, sorter=order)]
        columns = zip(*(batch.columns for batch in batches), strict=True)
        return [np.concatenate(column)[rows] for column in columns]


_STAGE_1 = m.Grant, m.Call, m.Award, m.Spare, m.Thresholds, m.Clearing
_NEVER_POLL = m.Setup, m.Lost, m.Recall, m.Done, m.Award, m.Clearing


class AggregatorState:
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
        elif isinstance(message, m.Survey):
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
            case m.Done() | m.Survey():
                return True
        return (self.bidder if isinstance(message, _STAGE_1) else self.side).accepts(message)

    def follow(self, message: m.Message) -> Flags | None:
        """Act on a frame, and return the members that it concerns; None for all."""
        self._surveyed = isinstance(message, m.Survey)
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
            case m.Poll() | m.Survey():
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
        return m.Surveyed if self._surveyed else self._exchange.answer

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


_NOBODY = np.empty(0, np.int64)


class Aggregators(Child):
    """One MA, or several with consecutive addresses from `first`.

    Each is built from the class table and its own traffic and link. All else comes in frames.
    """

    def __init__(
        self,
        classes: Classes,
        exchange: Exchange,
        first: int,
        arrivals: Floats,
        links: Floats,
        *,
        reliable: bool = True,
        parents: Ints | None = None,
    ) -> None:
        addresses = np.arange(first, first + len(links))
        parents = np.full(len(links), SERVER_ADDRESS) if parents is None else parents
        super().__init__(Codec.of(exchange), addresses, parents, reliable)
        self.state = AggregatorState(classes, exchange, addresses, arrivals, links)
        self.transcript = Transcript(self.codec, {})
        self.rates = np.array(links)
        """Each one's link at present. Until it is assigned more, an MA talks on one subcarrier."""
        self._exchange = exchange
        self._turn = self._last = HELLO_TURN
        """The turn of the AS's latest frame, and that of the replies to it."""
        self._asked: Flags | None = None
        self._peers: dict[int, PeerAnswers] = {}

    def schedules(self, rows: Ints) -> tuple[list[Mix], Ints]:
        """The distinct schedules of these members, and which of them each has."""
        return checked_mixes(self.state.side.mixes, rows, len(self.state.classes))

    def start(self, now: float) -> list[Sent]:
        rows, own = np.arange(len(self.addresses)), (self.state.arrivals, self.state.links)
        return self._reply(m.Hello, HELLO_TURN, rows, np.full(len(rows), now), own)

    def measure(self, arrivals: Floats, links: Floats, now: float) -> list[Sent]:
        """A new block has begun, with these readings. Each MA reports its own if they are news."""
        changed = (arrivals != self.state.arrivals).any(axis=1) | (links != self.state.links)
        self.state.arrivals, self.state.links = np.array(arrivals), np.array(links)
        self.rates[:] = links * self.state.subcarriers
        self._turn = self._last = turn = self._last + 1
        rows = np.flatnonzero(self._next == turn)
        self._take_turn(rows, turn)
        news, same = rows[changed[rows]], rows[~changed[rows]]
        own = arrivals[news], links[news]
        return [
            *self._reply(m.Change, turn, news, np.full(len(news), now), own),
            *self._acknowledge(turn, same, np.full(len(same), now)),
        ]

    def _follow(self, delivered: Delivered) -> list[Sent]:
        batch, sent = delivered.batch, []
        if batch.message is m.Assignment:
            return self._take_assignments(delivered)
        for entry in range(len(batch.senders)):
            own = (
                delivered if len(batch.senders) == 1 else delivered.only(delivered.entries == entry)
            )
            if own:
                sent += self._take(own, batch.row(entry), bool(batch.recipients[entry] == POLL))
        return sent

    def _take(self, delivered: Delivered, message: m.Message, polled: bool) -> list[Sent]:
        turn, state = delivered.batch.turn, self.state
        is_loss = isinstance(message, m.Lost) and not state.objection(message, polled)
        lost = message.aggregators if isinstance(message, m.Lost) and is_loss else _NOBODY
        delivered, sent = self._with_all_peers_heard(delivered, lost)
        if not delivered:
            return sent
        if turn > self._turn:  # The first member to hear a frame follows it for all.
            if (peers := self._peers.get(turn - 1)) and not peers.taken:
                state.side.enter(*peers.take(lost))
            if reason := state.objection(message, polled):
                return sent + self.refuse(delivered, reason)
            self._apply(turn, message, polled)
        return sent + self._respond(delivered.rows, delivered.times)

    def _apply(self, turn: int, message: m.Message, polled: bool) -> None:
        state, exchange = self.state, self._exchange
        self._peers = {at: peers for at, peers in self._peers.items() if at == turn - 1}
        self.transcript.compare(turn, message)
        self._turn, self._last = turn, turn + polled
        self._asked = state.follow(message)
        if polled and state.in_stage_2 and exchange.shared:
            speakers = ~state.lost
            if isinstance(message, m.Poll) and len(message.aggregators):
                speakers &= np.isin(np.arange(len(speakers)), message.aggregators)
            listeners = 1 if self._reliable else len(self.addresses)
            self._peers[self._last] = PeerAnswers(
                speakers, listeners, no_answers(exchange, len(state.classes))
            )

    def _take_assignments(self, delivered: Delivered) -> list[Sent]:
        if not self.state.in_stage_1:
            return self.refuse(delivered, "unexpected")
        delivered = self.admit(delivered, delivered.columns[0] > 0, "values")
        if not delivered:
            return []
        fewest, spare = delivered.columns
        self.state.assign(delivered.rows, fewest)
        polled = self.state.setup.allocation == "greedy" and bool(spare[0])
        self._turn, self._asked = delivered.batch.turn, None
        self._last = self._turn + polled
        return self._respond(delivered.rows, delivered.times)

    def _respond(self, rows: Ints, times: Floats) -> list[Sent]:
        turn = self._last
        self._take_turn(rows, turn)
        if not self.state.in_stage_2:
            self.rates[rows] = self.state.links[rows] * self.state.subcarriers[rows]
        if turn == self._turn:
            return self._acknowledge(turn, rows, times)
        if self._asked is None:
            return self._answer(turn, rows, times)
        asked = self._asked[rows]
        acks = self._acknowledge(turn, rows[~asked], times[~asked])
        return self._answer(turn, rows[asked], times[asked]) + acks

    def _answer(self, turn: int, rows: Ints, times: Floats) -> list[Sent]:
        if not len(rows):
            return []
        state, exchange, addresses = self.state, self._exchange, self.addresses[rows]
        message = state.answer_type
        columns = self.transcript.answers(turn, message, addresses) or state.answer(rows)
        if message is exchange.answer:
            shape = len(rows), len(state.classes)
            columns = [checked_answers(exchange, state.side.answer, columns[0], *shape)]
        peers = self._peers.get(turn)
        if peers is None:
            return self._reply(message, turn, rows, times, columns)
        peers.add(addresses, rows, columns[0])
        deliveries = len(rows) * int((~state.lost).sum())
        return self._kept(
            rows, self.send(message, turn, rows, EVERYONE, times, columns, deliveries)
        )

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        """Another MA's broadcast."""
        batch, exchange, classes = delivered.batch, self._exchange, len(self.state.classes)
        if batch.message is not exchange.answer or not exchange.shared:
            return self.refuse(delivered, "address")
        peers = self._peers.get(batch.turn)
        if peers is None:
            return self.refuse(delivered, "stale")
        answers: Any = batch.columns[0]
        if answers.shape[1] != exchange.width(classes):
            return self.refuse(delivered, "values")
        known = np.isin(batch.senders, np.flatnonzero(peers.speakers))
        delivered = self.admit(delivered, known[delivered.entries], "address")
        good = exchange.accepts(answers, classes)
        delivered = self.admit(delivered, good[delivered.entries], "values")
        if not self._reliable:
            delivered = self.admit(delivered, self._next[delivered.rows] == batch.turn + 1, "stale")
        peers.add(delivered.senders, delivered.rows, delivered.columns[0])
        return []

    def _with_all_peers_heard(
        self, delivered: Delivered, lost: Ints
    ) -> tuple[Delivered, list[Sent]]:
        """The members that can go on, and the others' requests for what they have missed."""
        turn, sent = delivered.batch.turn, []
        if (peers := self._peers.get(turn - 1)) is None:
            return delivered, []
        missing = peers.missing(delivered.rows, lost)
        behind = np.broadcast_to(missing.any(axis=1), len(delivered.rows))
        for at in np.flatnonzero(behind).tolist():
            wanted = m.Missing(np.flatnonzero(missing[at % len(missing)]))
            sent += self.say(wanted, turn, delivered.rows[at], SERVER_ADDRESS, delivered.times[at])
        return delivered.only(~behind), sent
