"""The application server (AS), which leads a run.

The AS is two objects. Its `Agreement` decides what to say, and `Server` says it.

An `Agreement` is the course of a run, written as generators of turns (see `server_state`):

    stage_1()    greet      Hear each MA's traffic and link.
                 allocate   Announce the setup, and share out the subcarriers (`stage1`).
    stage_2()    Play rounds until the schedules stand (`stage2`). With priced allocation, hold
                 another auction and play them again, until an award is final.

A `DirectAgreement` hears each MA's own figures, as in the paper. A `RelayedAgreement` stands at the
top of a tree of relays, and hears only sums.

`Server` is the node. It numbers each turn that the agreement yields, sends its frame, waits on its
`Downlink` until all children have replied, and resumes the agreement with what they said.
"""

from abc import ABC, abstractmethod

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.schedule import Mix
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Codec
from m2msched.protocol.exchanges.checks import checked_mix, checked_mixes
from m2msched.protocol.exchanges.interface import Exchange, ServerView
from m2msched.protocol.link import Downlink, Expected, Timers, TurnFrames
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS
from m2msched.protocol.methods import Methods
from m2msched.protocol.node import Delivered, ProtocolNode, Sent
from m2msched.protocol.relay import Hellos, Subtotals
from m2msched.protocol.server_state import ANY_SUM, Replies, ServerSpec, ServerState, Steps, Turn
from m2msched.protocol.stage1 import Allocator, DirectAllocator, RelayedAllocator, SubcarrierLookup
from m2msched.protocol.stage2 import DirectRounds, RelayedRounds, Rounds
from m2msched.protocol.tree import Children, Tree

_ONLY_ROW = np.zeros(1, np.int64)
"""Indexes arrays of one row: those of the AS as a node, and those of a sum over all MAs."""


class Agreement(ServerState, ABC):
    """The course of a run at the AS. Afterwards it holds the outcome.

    A subclass says how the hellos are heard, and sets the AS's half of each stage.
    """

    _allocator: Allocator
    _rounds: Rounds

    def stage_1(self) -> Steps[None]:
        """Learn the network from its hellos, and share out the subcarriers."""
        yield from self.greet()
        yield from self.allocate()

    @abstractmethod
    def greet(self) -> Steps[None]:
        """Hear the hellos, and set `queue` from them."""

    def allocate(self, afresh: bool = False) -> Steps[None]:
        """Announce the setup, and share out the subcarriers unless the links are fixed.

        Args:
            afresh: Whether the next stage 2 is to forget the schedules of the last.
        """
        self.history = []
        self.grants = []
        if afresh:
            self.side = None
        setup = m.Setup(
            totals=self.queue.totals,
            aggregators=self.spec.aggregators,
            exchange=self.exchange.name,
            update=self.methods.update,
            local=self.methods.local,
            allocation=self.methods.allocation,
            afresh=afresh,
        )
        yield from self.tell(setup)
        if self.spec.subcarriers is not None:
            yield from self._allocator.allocate()

    def stage_2(self) -> Steps[None]:
        """Agree on the schedules. With priced allocation, auctions and rounds take turns."""
        is_fixed = self.methods.rounds is not None
        final = self.methods.allocation != "priced" or not self.spare
        # A fixed number of rounds is played out on the final subcarriers, and on no others.
        yield from self._rounds.run(until_converged=not final or not is_fixed)
        while not final and self.rounds_left():
            assert self.side is not None
            moved, final = yield from self._allocator.reallocate(self.side.latency())
            if moved:
                yield from self._rounds.run(until_converged=not final or not is_fixed)
        if not final:
            self.converged = False  # The rounds ran out before the allocation stood.
        elif is_fixed and self.rounds_left():
            yield from self._rounds.run(until_converged=False)
        # An AS that has lost every MA stops moving too, but has agreed with nobody.
        if len(self.lost) and self.lost.all():
            self.converged = False

    def _lose(self, aggregators: Ints) -> None:
        super()._lose(aggregators)
        self._allocator.note_loss(aggregators)

    # The outcome.

    def own_schedule(self) -> Mix:
        """Return the AS's schedule, once stage 2 is over."""
        side = self.side
        assert side is not None
        classes = len(self.spec.classes)
        return checked_mix(side.own_mix, side.own_mix(), classes, self.queue.disciplines)

    def last_schedules(self, aggregators: Ints) -> tuple[list[Mix], Ints]:
        """Return the distinct schedules that these MAs had when last heard, and which each had."""
        assert self.side is not None
        return checked_mixes(self.side.mixes, aggregators, len(self.spec.classes))

    def last_subcarriers(self) -> SubcarrierLookup:
        """Return a way to find the subcarriers of lost MAs, which cannot be asked for them."""
        return self._allocator.last_subcarriers()


class DirectAgreement(Agreement):
    """The AS of a network with no relays, which hears each MA's own figures.

    Args:
        spec: What the AS knows from the start.
        exchange: What the nodes say in stage 2.
        methods: The AS's other choices.
        stand_in: What to assume of an MA that never says hello. By default it has no traffic.
    """

    def __init__(
        self, spec: ServerSpec, exchange: Exchange, methods: Methods, stand_in: Hellos | None = None
    ) -> None:
        super().__init__(spec, Tree(spec.aggregators).children_of_server(), exchange, methods)
        self._allocator = DirectAllocator(self, self.conditions)
        self._rounds = DirectRounds(self, self._reported_view)
        self._stand_in = stand_in
        self._arrivals = np.zeros((spec.aggregators, len(spec.classes)))
        self._links = np.ones(spec.aggregators)
        self._delays = np.zeros(spec.aggregators)

    def conditions(self) -> Conditions:
        """Return the network's traffic and links, as the MAs last reported them."""
        return Conditions(
            self.queue, self._arrivals, self._links, self.spec.subcarriers, self._delays
        )

    def view(self, conditions: Conditions) -> ServerView:
        """Return what the exchange sees of a network in these conditions, on its subcarriers."""
        queues = conditions.queues(self.subcarriers)
        methods = self.methods
        return ServerView(conditions.server, queues, methods.update, methods.local, methods.start)

    def _reported_view(self) -> ServerView:
        return self.view(self.conditions())

    def greet(self) -> Steps[None]:
        replies = yield from self._hear_reports(m.Hello)
        absent = replies.given_up
        if self._stand_in is not None and len(absent):
            arrivals, links, delays = self._stand_in
            self._note_reports(absent, arrivals[absent], links[absent], delays[absent])
        yield from self.announce_losses()

    def _hear_reports(self, message: type[m.Hello], optional: bool = False) -> Steps[Replies]:
        """Play a turn in which the MAs speak first, to report their traffic and links."""
        expected = Expected(
            message,
            widths=(len(self.spec.classes),),
            accepts=lambda columns: columns[1] > 0,  # A link must have some rate.
            optional=optional,
        )
        replies = yield from self.play(Turn(None, expected))
        if replies.columns:
            self._note_reports(replies.children, *replies.columns)
        return replies

    def _note_reports(
        self, aggregators: Ints, arrivals: Floats, links: Floats | Ints, delays: Floats
    ) -> None:
        """Take these MAs' figures, and work out the AS's own traffic from them."""
        # Earlier `Conditions` and views hold the old arrays, and must not change.
        self._arrivals = self._arrivals.copy()
        self._links = self._links.copy()
        self._delays = self._delays.copy()
        self._arrivals[aggregators] = arrivals
        self._links[aggregators] = links
        self._delays[aggregators] = delays
        self.queue = self.spec.queue(self._arrivals.sum(axis=0))


class RelayedAgreement(Agreement):
    """The AS at the top of a tree of relays.

    It adds up its children's answers just as a relay does, so the stages see one answer in all.

    Args:
        spec: What the AS knows from the start.
        children: The top tier of the tree.
        exchange: What the nodes say in stage 2. Its answers must add up.
        methods: The AS's other choices.
        stand_in: What to assume of a child that never speaks.
    """

    def __init__(
        self,
        spec: ServerSpec,
        children: Children,
        exchange: Exchange,
        methods: Methods,
        stand_in: Hellos,
    ) -> None:
        super().__init__(spec, children, exchange, methods)
        self._allocator = RelayedAllocator(self)
        self._rounds = RelayedRounds(self)
        self._subtotals = Subtotals(spec.classes, exchange, children, stand_in, methods.start)

    def greet(self) -> Steps[None]:
        replies = yield from self.play(Turn(None, ANY_SUM))
        (totals,), (fewest,) = replies.columns
        self.queue = self.spec.queue(totals)
        if self.spec.subcarriers is not None:
            self.spare = self.spec.subcarriers - int(fewest)
        yield from self.announce_losses()

    def play(self, turn: Turn) -> Steps[Replies]:
        """Play one turn, and return the sum of the answers as if one child had given it."""
        subtotals = self._subtotals
        if turn.message is not None:
            subtotals.follow(turn.message, polled=turn.expected is not None)
        replies = yield from super().play(turn._replace(expected=subtotals.expected))
        if replies.columns:
            subtotals.enter(replies.children, replies.columns)
        subtotals.lose(replies.given_up)
        if subtotals.expected is None:
            return replies._replace(children=_ONLY_ROW, columns=[])
        _, columns = subtotals.total(_ONLY_ROW)
        return replies._replace(children=_ONLY_ROW, columns=columns)


class Server(ProtocolNode):
    """The AS as a node: it plays an agreement's turns over its links, one after another.

    Args:
        agreement: Makes the decisions, and holds the outcome.
        timers: When to repeat a frame, and when to give up on a child.
    """

    def __init__(self, agreement: Agreement, timers: Timers) -> None:
        super().__init__(Codec.of(agreement.exchange), np.array([SERVER_ADDRESS]))
        self.agreement = agreement
        self.rounds: dict[int, int] = {}
        """The round of each turn that belongs to one. Whoever logs the frames may empty it."""
        self.quorum_turns: list[int] = []
        """The turns that do not wait for stragglers. Whoever times the turns may empty it."""
        self._downlink = Downlink(self, agreement.children, timers)
        self._stage: Steps[None] | None = None
        self._last_turn = 0

    @property
    def idle(self) -> bool:
        """Whether it has finished the stage that was started."""
        return self._stage is None

    @property
    def last_turn(self) -> int:
        """The last turn number in use, be it for a frame or for the replies to it."""
        return self._last_turn

    @property
    def awaited(self) -> Ints:
        """The children whose replies it is waiting for."""
        return self._downlink.owing()

    @property
    def awaits_quorum(self) -> bool:
        """Whether the turn under way may close before all its replies are in."""
        return self._downlink.quorum is not None

    def take_closing_time(self) -> float | None:
        """Return when a quorum closed a turn, if one has since the last call."""
        time = self._downlink.closed_at
        self._downlink.closed_at = None
        return time

    def start(self, stage: Steps[None], now: float) -> list[Sent]:
        """Begin a stage, such as `agreement.stage_1()`. The one before must have finished."""
        self._stage = stage
        return self._resume(None, now) + self._proceed()

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _hear(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _proceed(self) -> list[Sent]:
        """Play on until a turn has to wait. On a reliable link, only a poll does."""
        downlink = self._downlink
        sent: list[Sent] = []
        while True:
            finished, times = downlink.finished()
            if not len(finished):
                return sent
            answers, given_up = downlink.collect()
            silent = np.concatenate(downlink.lost_below.pop(0, [given_up]))
            sent += self._resume(Replies.of(answers, given_up, silent), float(times[0]))

    def _resume(self, replies: Replies | None, now: float) -> list[Sent]:
        """Hand the stage what came of its last turn, and open its next."""
        assert self._stage is not None
        try:
            turn = next(self._stage) if replies is None else self._stage.send(replies)
        except StopIteration:
            self._stage = None
            return []

        number = self._last_turn + 1
        is_poll = turn.message is not None and turn.expected is not None
        reply_turn = number + 1 if is_poll else number
        self._last_turn = reply_turn
        # The last frame of one round may poll for the answers of the next.
        if is_poll and self.agreement.round:
            self.rounds[reply_turn] = self.agreement.round
        if turn.round:
            self.rounds[number] = turn.round

        sent, frames = self._send_turn(turn, number, now)
        if turn.quorum is not None:
            self.quorum_turns += range(number, reply_turn + 1)
        self._downlink.begin(
            number, reply_turn=reply_turn, frames=frames, expected=turn.expected, quorum=turn.quorum
        )
        self._downlink.open(_ONLY_ROW, np.array([now]))
        return sent

    def _send_turn(self, turn: Turn, number: int, now: float) -> tuple[list[Sent], TurnFrames]:
        """Send a turn's frames, and also return them as the downlink needs them for repeats."""
        if turn.message is None:
            return [], b""
        if turn.assigned is not None:
            assert isinstance(turn.message, m.Assignment)
            return self._send_assignments(turn.assigned, turn.message.spare, number, now)
        sent = self.say(
            turn.message,
            number,
            row=0,
            target=EVERYONE if turn.expected is None else POLL,
            now=now,
            deliveries=int(self._downlink.listeners()[0]),
        )
        return sent, sent[0].frames[0]

    def _send_assignments(
        self, subcarriers: Ints, spare: int, number: int, now: float
    ) -> tuple[list[Sent], TurnFrames]:
        """Send each MA its own Assignment, which is the one message that is not broadcast."""
        children = np.flatnonzero(self._downlink.live)
        sent = self.send(
            m.Assignment,
            number,
            rows=np.zeros_like(children),
            targets=children,
            times=np.full(len(children), now),
            columns=[subcarriers[children], np.full(len(children), spare)],
        )
        frames = sent[0].frames if sent else []
        return sent, dict(zip(children.tolist(), frames, strict=True))
