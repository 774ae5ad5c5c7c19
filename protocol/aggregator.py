"""The MA: it says hello, follows the AS's frames, and answers when one polls it."""

from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix
from m2msched.protocol import messages as m
from m2msched.protocol.child import HELLO_TURN, Child
from m2msched.protocol.codec import Codec
from m2msched.protocol.exchanges.checks import checked_answers, checked_mixes, no_answers
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.follower import Follower
from m2msched.protocol.frames import Delivered, Sent
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS
from m2msched.protocol.peers import PeerAnswers
from m2msched.protocol.recording import Recording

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
        self.state = Follower(classes, exchange, addresses, arrivals, links)
        self.recording = Recording(self.codec, {})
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
        self.recording.compare(turn, message)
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
        columns = self.recording.answers(turn, message, addresses) or state.answer(rows)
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
