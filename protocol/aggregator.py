"""The M2M aggregator (MA): it says hello, follows the AS's frames, and answers when one polls it.

An MA is built from the class table and its own traffic and link. All else reaches it in frames. It
has no timer, so the AS's frames alone move it from stage to stage:

                Setup                Roster                Done
    said hello ------->  stage 1  ----------->  stage 2  -------->  done
                            ^                                        |
                            +----------------------------------------+
                       another auction, or when tracking, another Setup

A Lost or a Recall may come at any point, and changes no stage.

`Aggregators` is the node. It may be many MAs at once, as rows of arrays, and has three parts:

    link.Child         Its base class. It knows which turn each MA waits for and what it last
                       replied, and so hands over each frame of the AS once and in order.
    AggregatorState    All that the MAs know of the problem, and which frames make sense next. It
                       leaves stage 1 to a `stage1.Bidder`, and stage 2 to the MAs' side of the
                       exchange.
    PeerAnswers        Where answers are broadcast, those of the other MAs, until they take effect.

All the MAs of a node hear the same broadcasts, though on a bad link not at the same time. The first
to hear a frame applies it to the state for all, and each then answers when it has heard the frame
itself. That is safe because the AS sends nothing new until every MA has replied or is lost. A
quorum lets it go on sooner, but an MA that is then behind answers nothing until it has caught up.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Start
from m2msched.core.lookup import Preset
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Batch, Codec, Reason
from m2msched.protocol.exchanges.checks import (
    checked_answers,
    checked_asked,
    checked_mixes,
    no_answers,
)
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    ServerView,
)
from m2msched.protocol.link import Child
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS
from m2msched.protocol.node import Delivered, Heard, Sent
from m2msched.protocol.recall import preset_of
from m2msched.protocol.stage1 import STAGE_1_MESSAGES, Bidder
from m2msched.protocol.stage2 import PeerAnswers, present_latency

_NEVER_POLLS = m.Setup, m.Lost, m.Recall, m.Done, m.Award, m.Clearing
"""The messages to which there is no answer."""
_NOBODY = np.empty(0, np.int64)


class AggregatorState:
    """What some MAs know from the AS's frames so far, with a row for each where they differ.

    It deals in messages, and knows nothing of frames or turns. The node asks for any `objection` to
    a message, has the state `follow` it, and if it was a poll, asks for the `answer`.
    """

    def __init__(
        self,
        classes: Classes,
        exchange: Exchange,
        addresses: Ints,
        arrivals: Floats,
        links: Floats,
        delays: Floats,
        start: Start | None = None,
    ) -> None:
        self._start = start
        self.classes = classes
        self._exchange = exchange
        self._addresses = addresses

        # Each MA's own figures.
        self.arrivals = np.array(arrivals)
        self.links = np.array(links)
        self.delays = delays
        self.subcarriers = np.ones(len(links), np.int64)
        """Until it is assigned more, an MA talks on one subcarrier. A fixed link counts as one."""

        # Where the run stands.
        self.in_stage_1 = False
        self.in_stage_2 = False
        self.done: m.Done | None = None
        """The frame that ended the last stage 2, until the next Setup or Roster."""
        self.preset: Preset | None = None
        """A plan from the look-up table, which is in force until the next Setup."""
        self._surveyed = False
        """Whether the last frame was a Survey, which the exchange's usual answer does not meet."""

        # What the AS has announced.
        self._setup: m.Setup | None = None
        self._lost: list[Ints] = [_NOBODY]
        self._bidder: Bidder | None = None
        self._side: AggregatorSide | None = None

    @property
    def setup(self) -> m.Setup:
        """The AS's last Setup. There must have been one."""
        assert self._setup is not None
        return self._setup

    @property
    def bidder(self) -> Bidder:
        """The MAs' half of stage 1. Each Setup makes a new one."""
        assert self._bidder is not None
        return self._bidder

    @property
    def side(self) -> AggregatorSide:
        """The MAs' side of the exchange, which holds their schedules. Each Roster makes one."""
        assert self._side is not None
        return self._side

    @property
    def lost(self) -> Flags:
        """Which MAs of the whole network the AS has announced as lost."""
        lost = np.zeros(self.setup.aggregators, bool)
        lost[np.concatenate(self._lost)] = True
        return lost

    # Judging a message.

    def objection(self, message: m.Message, polled: bool) -> Reason | None:
        """Say why a message of the AS cannot be followed now, or return None if it can."""
        if polled and isinstance(message, _NEVER_POLLS):
            return "unexpected"
        if not self._may_come_now(message):
            return "unexpected"
        if not self._values_fit(message):
            return "values"
        return None

    def _may_come_now(self, message: m.Message) -> bool:
        """Say whether a message of this type makes sense at this point of the run."""
        if isinstance(message, m.Setup | m.Lost | m.Recall):
            return True
        if isinstance(message, (*STAGE_1_MESSAGES, m.Roster, m.Poll)):
            return self._setup is not None
        if isinstance(message, m.Survey):
            return self.in_stage_2 and self._exchange.answers_add_up
        return self.in_stage_2 and type(message) in (m.Done, *self._exchange.announcements)

    def _values_fit(self, message: m.Message) -> bool:
        """Say whether a message's values fit this network, so that following it cannot fail."""
        classes = len(self.classes)
        last_address = self._addresses[-1]
        known = self._setup
        match message:
            case m.Setup(totals=totals, aggregators=count, exchange=exchange):
                has_us = last_address < count
                same_size = known is None or known.aggregators == count
                has_traffic = len(totals) == classes and totals.any()
                return bool(
                    has_us and same_size and has_traffic and exchange == self._exchange.name
                )
            case m.Lost(aggregators=named) | m.Poll(aggregators=named):
                return known is None or bool((named < known.aggregators).all())
            case m.Recall(subcarriers=subcarriers):
                has_us = not len(subcarriers) or last_address < len(subcarriers)
                return bool(has_us and subcarriers.all() and preset_of(message, classes))
            case m.Roster(arrivals=arrivals, rates=rates, server_rate=server_rate):
                listed = self.setup.aggregators if self._exchange.shared else 0
                is_whole = len(rates) == listed and len(arrivals) == listed * classes
                is_whole &= len(message.delays) in (0, listed)
                return bool(is_whole and rates.all() and server_rate > 0)
            case m.Done() | m.Survey():
                return True
        if isinstance(message, STAGE_1_MESSAGES):
            return self.bidder.accepts(message)
        return self.side.accepts(message)

    # Following it.

    def follow(self, message: m.Message, polled: bool) -> Flags | None:
        """Act on a broadcast of the AS to which there is no objection.

        Returns:
            The MAs that are to answer if the frame is a poll, or None for all.
        """
        self._surveyed = isinstance(message, m.Survey)
        match message:
            case m.Setup():
                self._open_stage_1(message)
            case m.Roster():
                self._open_stage_2(message)
            case m.Done():
                self.done = message
                self.in_stage_2 = False
            case m.Lost(aggregators=lost):
                self._lost.append(lost)
                if self._side is not None:
                    self._side.freeze(lost)
            case m.Recall(subcarriers=subcarriers):
                self.preset = preset_of(message, len(self.classes))
                if len(subcarriers):
                    self.subcarriers[:] = subcarriers[self._addresses]
            case m.Poll(aggregators=named) if len(named):
                return np.isin(self._addresses, named)
            case m.Poll() | m.Survey():
                pass
            case _ if isinstance(message, STAGE_1_MESSAGES):
                self.in_stage_1 = True
                self.in_stage_2 = False
                return self.bidder.follow(message, self.subcarriers)
            case _:
                self.side.hear(message)
        if polled and self.in_stage_2 and not self._surveyed:
            return checked_asked(self._exchange, message, self._addresses)
        return None

    def assign(self, rows: Ints, fewest: Ints) -> None:
        """Put these MAs on the minimally feasible assignments that the AS has sent each."""
        self.subcarriers[rows] = fewest
        self.bidder.assign(rows, fewest)

    def _open_stage_1(self, setup: m.Setup) -> None:
        """Start on a new allocation. The schedules stay, unless the AS says to forget them."""
        self._setup = setup
        self._bidder = Bidder(
            self.classes, self._addresses, self.arrivals, self.links, self.delays, setup
        )
        if setup.afresh:
            self._side = None
        self.preset = None
        self.done = None
        self.in_stage_1 = True
        self.in_stage_2 = False

    def _open_stage_2(self, roster: m.Roster) -> None:
        """Start the exchange on the subcarriers that the MAs now hold."""
        view = AggregatorView(
            table=self.classes,
            totals=self.setup.totals,
            queues=self.bidder.queues.scaled(self.subcarriers),
            first=int(self._addresses[0]),
            network=self._network(roster) if self._exchange.shared else None,
            start=self._start,
        )
        self._side = self._exchange.aggregators(view, self._side)
        self._side.freeze(np.concatenate(self._lost))
        self.done = None
        self.in_stage_1 = False
        self.in_stage_2 = True

    def _network(self, roster: m.Roster) -> ServerView:
        """Rebuild the AS's view of the whole network from a roster that lists it."""
        classes = self.classes
        setup = self.setup
        queue = ServerQueue(classes, setup.totals, roster.server_rate, roster.preemption)
        arrivals = roster.arrivals.reshape(-1, len(classes))
        delays = roster.delays if len(roster.delays) else None
        queues = Queues.of(classes, arrivals, roster.rates, setup.totals, delays)
        return ServerView(queue, queues, setup.update, setup.local, self._start)

    # Answering it.

    @property
    def answer_type(self) -> type[m.Message]:
        """The message that answers the AS's last frame."""
        if not self.in_stage_2:
            return self.bidder.answer_type
        return m.Surveyed if self._surveyed else self._exchange.answer

    def answer(self, rows: Ints) -> list[Any]:
        """Work out the columns of these MAs' answers. All of an MA's solving happens here."""
        if not self.in_stage_2:
            return self.bidder.answer(rows, self.subcarriers)
        if not self._surveyed:
            return [self.side.answer(rows)]
        own = self.side.answer_survey(rows)
        if own is not None:
            return [own]
        queues = self.bidder.queues.scaled(self.subcarriers)
        return [present_latency(self.side.mixes, queues, rows)]


class Aggregators(Child):
    """One MA as a node, or several with consecutive addresses.

    Args:
        classes: The class table.
        exchange: What the nodes say in stage 2.
        first: The address of the first MA.
        arrivals: Each MA's packets a second of each class.
        links: The bytes a second of each MA's fixed link, or of one of its subcarriers.
        delays: The delay of each MA's link. By default there is none.
        reliable: Whether every frame arrives, once, so that nothing needs acknowledging.
        parents: The address of each MA's parent. By default this is the AS.
        start: The run's `--start`, if it has one.
    """

    def __init__(
        self,
        classes: Classes,
        exchange: Exchange,
        first: int,
        arrivals: Floats,
        links: Floats,
        *,
        delays: Floats | None = None,
        reliable: bool = True,
        parents: Ints | None = None,
        start: Start | None = None,
    ) -> None:
        addresses = np.arange(first, first + len(links))
        if parents is None:
            parents = np.full(len(links), SERVER_ADDRESS)
        if delays is None:
            delays = np.zeros(len(links))
        super().__init__(Codec.of(exchange), addresses, parents, reliable)
        self.state = AggregatorState(classes, exchange, addresses, arrivals, links, delays, start)
        self.transcript = Transcript(self.codec, {})
        """The frames of an interrupted run that this one resumes. By default there are none."""
        self.rates = np.array(links)
        """Each MA's present rate. It changes in place, so that an emulated radio can share it."""
        self.before_turn: Callable[[int], None] | None = None
        """An observer, which is told of each turn just before the MAs follow it or answer in it."""
        self._exchange = exchange
        self._asked: Flags | None = None
        """The MAs that the last frame concerns, or None for all."""
        self._peers: dict[int, PeerAnswers] = {}
        """By turn, the broadcast answers to the AS's last two frames."""

    def start(self, now: float) -> list[Sent]:
        """Say hello."""
        rows = np.arange(len(self.addresses))
        times = np.full(len(rows), now)
        state = self.state
        return self._reply(m.Hello, rows, times, [state.arrivals, state.links, state.delays])

    def measure(self, arrivals: Floats, links: Floats, now: float) -> list[Sent]:
        """Begin a new block of tracking with these readings. An MA reports any that are news."""
        state = self.state
        has_changed = (arrivals != state.arrivals).any(axis=1) | (links != state.links)
        state.arrivals = np.array(arrivals)
        state.links = np.array(links)
        self.rates[:] = links * state.subcarriers

        # As with the hellos, this turn has no frame of the AS. MAs that were lost miss it.
        self._begin_turn(self._reply_turn + 1, polled=False)
        rows = np.flatnonzero(self._awaited == self._turn)
        self._take_turn(rows)
        changed = rows[has_changed[rows]]
        unchanged = rows[~has_changed[rows]]
        figures = [arrivals[changed], links[changed], state.delays[changed]]
        sent = self._reply(m.Change, changed, np.full(len(changed), now), figures)
        return sent + self._acknowledge(unchanged, np.full(len(unchanged), now))

    def schedules(self, rows: Ints) -> tuple[list[Mix], Ints]:
        """Return the distinct schedules of these MAs, and which of them each has."""
        return checked_mixes(self.state.side.mixes, rows, len(self.state.classes))

    # The AS's frames.

    def _follow(self, delivered: Delivered) -> list[Sent]:
        batch = delivered.batch
        if batch.message is m.Assignment:
            return self._follow_assignments(delivered)
        if batch.message is m.CatchUp:
            return self._catch_up(delivered)
        # A broadcast is nearly always one frame. With copies of it, each is judged by itself.
        count = len(batch.senders)
        sent = []
        for entry in range(count):
            own = delivered if count == 1 else delivered.only(delivered.entries == entry)
            if own:
                polled = bool(batch.recipients[entry] == POLL)
                sent += self._follow_broadcast(own, batch.row(entry), polled)
        return sent

    def _catch_up(self, delivered: Delivered) -> list[Sent]:
        """Follow the frame of a turn that a quorum has closed, for MAs that had missed it."""
        (frames,) = delivered.batch.columns
        wrapped = Heard(frames, delivered.entries, delivered.rows, delivered.times)
        for inner in self.read(wrapped):
            batch = inner.batch
            is_the_turns = batch.turn == delivered.batch.turn and batch.message is not m.CatchUp
            inner = self.admit(inner, (inner.senders == SERVER_ADDRESS) & is_the_turns, "malformed")
            if inner:
                entry = int(inner.entries[0])
                polled = bool(batch.recipients[entry] == POLL)
                self._follow_broadcast(inner, batch.row(entry), polled, is_closed=True)
        return []

    def _follow_assignments(self, delivered: Delivered) -> list[Sent]:
        """Take each MA's own Assignment, which under Algorithm 2 also polls for its first bid."""
        if not self.state.in_stage_1:
            return self.refuse(delivered, "unexpected")
        delivered = self.admit(delivered, delivered.columns[0] > 0, "values")
        if not delivered:
            return []
        fewest, spare = delivered.columns
        self.state.assign(delivered.rows, fewest)
        polled = self.state.setup.allocation == "greedy" and bool(spare[0])
        self._begin_turn(delivered.batch.turn, polled)
        self._asked = None
        return self._respond(delivered.rows, delivered.times)

    def _follow_broadcast(
        self, delivered: Delivered, message: m.Message, polled: bool, is_closed: bool = False
    ) -> list[Sent]:
        """Follow one broadcast, for those of its listeners that have missed nothing before it."""
        state = self.state
        turn = delivered.batch.turn
        lost = _NOBODY
        if isinstance(message, m.Lost) and not state.objection(message, polled):
            lost = message.aggregators  # It is no use waiting for these MAs' last answers.
        delivered, sent = self._ask_for_missed_peers(delivered, lost)
        if not delivered:
            return sent

        if turn > self._turn:  # The first MA to hear a frame applies it for all.
            peers = self._peers.get(turn - 1)
            if peers is not None and not peers.taken:
                senders, answers = peers.take(lost)
                state.side.enter(senders, answers)
            reason = state.objection(message, polled)
            if reason is not None:
                return sent + self.refuse(delivered, reason)
            self._apply(turn, message, polled)
        if is_closed or turn < self._turn:  # The AS has gone on, and wants no reply.
            self._awaited[delivered.rows] = turn + 2 if polled else turn + 1
            return sent
        return sent + self._respond(delivered.rows, delivered.times)

    def _apply(self, turn: int, message: m.Message, polled: bool) -> None:
        """Move the state on by one frame, and get ready for any answers that will be broadcast."""
        state = self.state
        self.transcript.compare(turn, message)
        self._begin_turn(turn, polled)
        if self.before_turn is not None:
            self.before_turn(turn)
        self._asked = state.follow(message, polled)
        if self.before_turn is not None and polled:
            self.before_turn(self._reply_turn)

        self._peers = {at: peers for at, peers in self._peers.items() if at == turn - 1}
        if polled and state.in_stage_2 and self._exchange.shared:
            speakers = ~state.lost
            if isinstance(message, m.Poll) and len(message.aggregators):
                speakers &= np.isin(np.arange(len(speakers)), message.aggregators)
            else:
                asked = checked_asked(self._exchange, message, np.arange(len(speakers)))
                speakers &= True if asked is None else asked
            self._peers[self._reply_turn] = PeerAnswers(
                speakers,
                listeners=1 if self._reliable else len(self.addresses),
                like=no_answers(self._exchange, len(state.classes)),
            )

    # The MAs' replies.

    def _respond(self, rows: Ints, times: Floats) -> list[Sent]:
        """Reply for MAs that have just heard the frame: with an answer if it polls them."""
        state = self.state
        self._take_turn(rows)
        if not state.in_stage_2:
            self.rates[rows] = state.links[rows] * state.subcarriers[rows]
        was_poll = self._reply_turn > self._turn
        if not was_poll:
            return self._acknowledge(rows, times)
        if self._asked is None:
            return self._answer(rows, times)
        asked = self._asked[rows]
        answers = self._answer(rows[asked], times[asked])
        return answers + self._acknowledge(rows[~asked], times[~asked])

    def _answer(self, rows: Ints, times: Floats) -> list[Sent]:
        """Send these MAs' answers: to their parents, or to everyone where the exchange says so."""
        if not len(rows):
            return []
        state = self.state
        turn = self._reply_turn
        addresses = self.addresses[rows]
        message = state.answer_type
        columns = self.transcript.answers(turn, message, addresses) or state.answer(rows)
        if message is self._exchange.answer:
            checked = checked_answers(
                self._exchange,
                state.side.answer,
                columns[0],
                rows=len(rows),
                classes=len(state.classes),
            )
            columns = [checked]

        peers = self._peers.get(turn)
        if peers is None:
            return self._reply(message, rows, times, columns)
        peers.add(addresses, rows, columns[0])  # Each MA has heard its own answer.
        listeners = int((~state.lost).sum())  # These are the other live MAs, and the AS.
        sent = self.send(
            message,
            turn,
            rows=rows,
            targets=EVERYONE,
            times=times,
            columns=columns,
            deliveries=len(rows) * listeners,
        )
        self._keep(rows, sent)
        return sent

    # The other MAs' broadcasts.

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        """Check other MAs' answers, and hold them until the AS's next frame."""
        batch = delivered.batch
        exchange = self._exchange
        classes = len(self.state.classes)
        if batch.message is not exchange.answer or not exchange.shared:
            return self.refuse(delivered, "address")
        peers = self._peers.get(batch.turn)
        if peers is None:
            return self.refuse(delivered, "stale")
        (answers,) = batch.columns
        if answers.shape[1] != exchange.width(classes):
            return self.refuse(delivered, "values")

        was_polled = np.isin(batch.senders, np.flatnonzero(peers.speakers))
        delivered = self.admit(delivered, was_polled[delivered.entries], "address")
        makes_sense = exchange.accepts(answers, classes)
        delivered = self.admit(delivered, makes_sense[delivered.entries], "values")
        if not self._reliable:
            is_in_turn = self._awaited[delivered.rows] == batch.turn + 1
            delivered = self.admit(delivered, is_in_turn, "stale")
        peers.add(delivered.senders, delivered.rows, delivered.columns[0])
        return []

    def _ask_for_missed_peers(
        self, delivered: Delivered, lost: Ints
    ) -> tuple[Delivered, list[Sent]]:
        """Hold back the MAs that lack an answer to the frame before, and have them ask for it.

        Returns:
            The deliveries to the MAs that can go on, and the others' Missing frames.
        """
        turn = delivered.batch.turn
        peers = self._peers.get(turn - 1)
        if peers is None:
            return delivered, []
        missing = peers.missing(delivered.rows, lost)
        is_behind = np.broadcast_to(missing.any(axis=1), len(delivered.rows))
        sent = []
        for at in np.flatnonzero(is_behind).tolist():
            own = missing[at] if len(missing) > 1 else missing[0]
            sent += self.say(
                m.Missing(np.flatnonzero(own)),
                turn,
                row=delivered.rows[at],
                target=SERVER_ADDRESS,
                now=delivered.times[at],
            )
        return delivered.only(~is_behind), sent


class Transcript:
    """The frames of an earlier run, from which MAs take their answers in place of solving again.

    This is how an interrupted run resumes. The answers hold only while the AS says just what it
    said then, so the transcript is dropped at the first difference.

    Args:
        codec: Reads the frames.
        turns: The frames of each turn that is on record.
    """

    def __init__(self, codec: Codec, turns: Mapping[int, Sequence[bytes]]) -> None:
        self._codec = codec
        self._turns = dict(turns)

    def compare(self, turn: int, message: m.Message) -> None:
        """Drop the transcript unless the AS said this same message in this turn."""
        for batch in self._read(turn, type(message)):
            if batch.senders[0] == SERVER_ADDRESS and _are_equal(batch.row(0), message):
                return
        self._turns.clear()

    def answers(self, turn: int, message: type[m.Message], addresses: Ints) -> list[Any] | None:
        """Return the columns of these MAs' answers, or None unless all of them are on record."""
        batches = self._read(turn, message)
        if not batches:
            return None
        senders = np.concatenate([batch.senders for batch in batches])
        if not np.isin(addresses, senders).all():
            return None
        order = np.argsort(senders)
        rows = order[np.searchsorted(senders, addresses, sorter=order)]
        fields = zip(*(batch.columns for batch in batches), strict=True)
        return [np.concatenate(pieces)[rows] for pieces in fields]

    def _read(self, turn: int, message: type[m.Message]) -> list[Batch]:
        """Decode a turn's frames of one message."""
        batches = self._codec.read(self._turns.get(turn, ()), refused=Counter())
        return [batch for batch in batches if batch.message is message]


def _are_equal(one: m.Message, other: m.Message) -> bool:
    """Compare two messages of one type, field by field."""
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in one.fields)
