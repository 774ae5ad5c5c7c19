"""The relay: it passes the AS's frames down as they are, and its children's answers up as one.

Relays are not in the paper. Without them the AS hears M frames in each round, and with them no
node hears more than its fan-in. This works because both kinds of stage 1, and any exchange whose
answers add up, need only what can be combined on the way up:

    the children say        their parent says       which is
    Hello, Traffic          Traffic                 their sum
    Bid, BestBid            BestBid                 the largest, and whose it is
    Passing                 Passing                 the sum of the counts, and the extremes
    an exchange's answer    the same                their sum
    Surveyed                the same                their sum

A relay is a `Child` towards its parent, and has a `Downlink` towards its children. Between the two
stands `Subtotals`, which does the arithmetic. The AS at the top of the tree uses one too.

In stage 1 a parent keeps each child's last answer, for two reasons. A poll often concerns only some
children, and the others' answers stand. And a lost child must stay in every later sum, since it
keeps its subcarriers. In stage 2 the exchange's `RelaySide` says what a lost child adds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.allocation.thresholds import HIGHEST
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Start
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import Classes
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Codec
from m2msched.protocol.exchanges.checks import answer_dtype, checked_asked
from m2msched.protocol.exchanges.interface import Exchange, RelaySide, RelayView
from m2msched.protocol.link import HELLO_TURN, Child, Downlink, Expected, Timers
from m2msched.protocol.messages import EVERYONE, POLL
from m2msched.protocol.node import Delivered, Sent
from m2msched.protocol.stage1 import NO_BID, ThresholdCounts
from m2msched.protocol.tree import Children

RELAYED = "relay"
"""The kind of all that relays sum or pass on, so that the other kinds count as without them."""
RELAYS_OWN = "ack", "repeat", "lost"
"""The kinds that a relay's frames keep, because they belong to its own links."""


class Hellos(NamedTuple):
    """The fields of each child's first frame: a Hello from an MA, or Traffic from a relay."""

    arrivals: Floats
    link_or_fewest: Floats | Ints
    """An MA's link, or the fewest subcarriers that a relay's subtree needs."""
    delays: Floats
    """An MA's delay. A relay reports none, since the quotes that it sums include them."""


def stand_ins(
    classes: Classes, children: Children, arrivals: Floats, links: Floats, delays: Floats
) -> Hellos:
    """Work out what to assume of children that never speak, from the MAs at or below them."""
    if not children.are_relays:
        return Hellos(arrivals, links, delays)
    starts = children.spans[:-1] - children.spans[0]
    fewest = fewest_subcarriers(classes.offered(arrivals), links)
    return Hellos(
        np.add.reduceat(arrivals, starts), np.add.reduceat(fewest, starts), np.zeros(len(starts))
    )


class Relays(Child):
    """Some neighbouring relays of one tier, as one node.

    Args:
        classes: The class table.
        exchange: What the nodes say in stage 2.
        addresses: The address of each relay.
        parents: The address of each relay's parent.
        children: The children of all of them.
        stand_in: What to assume of a child that never speaks.
        timers: When to repeat a frame, and when to give up on a child.
        start: The run's `--start`, if it has one.
    """

    def __init__(
        self,
        classes: Classes,
        exchange: Exchange,
        addresses: Ints,
        parents: Ints,
        children: Children,
        stand_in: Hellos,
        timers: Timers,
        start: Start | None = None,
    ) -> None:
        super().__init__(Codec.of(exchange), addresses, parents, timers.reliable)
        self._downlink = Downlink(self, children, timers)
        self._subtotals = Subtotals(classes, exchange, children, stand_in, start)

    def start(self, now: float) -> list[Sent]:
        """Begin to wait for the children's hellos. A relay has nothing to say until then."""
        count = len(self.addresses)
        expected = self._subtotals.expected
        self._downlink.begin(HELLO_TURN, reply_turn=HELLO_TURN, frames=b"", expected=expected)
        self._downlink.open(np.arange(count), np.full(count, now))
        return []

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _kind(self, tag: int) -> str:
        kind = self.codec.kinds[tag]
        return kind if kind in RELAYS_OWN else RELAYED

    # On the way down.

    def _follow(self, delivered: Delivered) -> list[Sent]:
        batch = delivered.batch
        entry = int(delivered.entries[0])
        frame = delivered.frame(entry)
        message = batch.row(entry)
        if batch.turn > self._turn:  # The first relay to hear a frame notes it for all.
            polled = bool(batch.recipients[entry] == POLL)
            self._begin_turn(batch.turn, polled)
            self._subtotals.follow(message, polled)
            self._downlink.begin(
                self._turn,
                reply_turn=self._reply_turn,
                frames=frame,
                expected=self._subtotals.expected,
            )
        self._take_turn(delivered.rows)
        self._downlink.open(delivered.rows, delivered.times)
        passed_on = self._pass_on(frame, message, delivered)
        return [passed_on, *self._proceed()]

    def _pass_on(self, frame: bytes, message: m.Message, delivered: Delivered) -> Sent:
        """Broadcast the AS's frame unchanged, so that the MAs cannot tell that relays are there."""
        rows = delivered.rows
        counted = list(message.fields)[: message.counted]
        values = sum(np.size(getattr(message, name)) for name in counted)
        return Sent(
            frames=[frame] * len(rows),
            sources=self.addresses[rows],
            targets=np.full(len(rows), EVERYONE),
            times=delivered.times,
            tag=self.codec.tags[type(message)],
            turn=delivered.batch.turn,
            kind=RELAYED,
            values=values * len(rows),
            deliveries=int(self._downlink.listeners()[rows].sum()),
        )

    # On the way up.

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _proceed(self) -> list[Sent]:
        """Note the children's news, and reply for each relay that has now heard all of its own."""
        answers, given_up = self._downlink.collect()
        for children, columns in answers:
            self._subtotals.enter(children, columns)
        if len(given_up):
            self._subtotals.lose(given_up)
        rows, times = self._downlink.finished()
        return self._reply_upwards(rows, times) if len(rows) else []

    def _reply_upwards(self, rows: Ints, times: Floats) -> list[Sent]:
        """Send these relays' subtotals. One with no child that was polled only acknowledges."""
        has_answer = self._subtotals.answering()[rows]
        has_losses = np.isin(rows, list(self._downlink.lost_below))
        message, columns = self._subtotals.total(rows) if has_answer.any() else (m.Ack, [])

        sent = []
        for at in np.flatnonzero(has_losses):
            row = rows[at : at + 1]
            time = times[at : at + 1]
            if has_answer[at]:
                sent += self._reply_with_losses(
                    message, row, time, _select(columns, np.array([at]))
                )
            else:
                sent += self._reply_with_losses(m.Ack, row, time, columns=[])

        answering = has_answer & ~has_losses
        quiet = ~has_answer & ~has_losses
        own = _select(columns, np.flatnonzero(answering))
        sent += self._reply(message, rows[answering], times[answering], own)
        sent += self._acknowledge(rows[quiet], times[quiet])
        return sent

    def _reply_with_losses(
        self, message: type[m.Message], row: Ints, time: Floats, columns: Sequence[Any]
    ) -> list[Sent]:
        """Wrap one relay's reply in a Dropped, which names the MAs just lost below it."""
        (inner,) = self.send(
            message,
            self._reply_turn,
            rows=row,
            targets=self.parents[row],
            times=time,
            columns=columns,
        )
        lost = np.concatenate(self._downlink.lost_below.pop(int(row[0])))
        return self._reply(m.Dropped, row, time, [lost[None], inner.frames])


def _select(columns: Sequence[Any], rows: Ints) -> list[Any]:
    return [column[rows] for column in columns]


class Subtotals:
    """What some neighbouring parents keep of each child's answers, and what those add up to.

    In each turn the parents `follow` the AS's frame, which sets the answer that is `expected`. They
    then `enter` their children's answers or `lose` the children, and pass the `total` up.

    Args:
        classes: The class table.
        exchange: What the nodes say in stage 2.
        children: The children of all the parents. The arrays here have a row for each.
        stand_in: What to assume of a child that never speaks.
        start: The run's `--start`, if it has one.
    """

    def __init__(
        self,
        classes: Classes,
        exchange: Exchange,
        children: Children,
        stand_in: Hellos,
        start: Start | None = None,
    ) -> None:
        count = int(children.bounds[-1])
        self._classes = classes
        self._exchange = exchange
        self._children = children
        self._starts = children.bounds[:-1]
        self._stand_in = stand_in
        first_frame = m.Traffic if children.are_relays else m.Hello
        self.expected: Expected | None = Expected(first_frame, widths=(len(classes),))
        """The answer that the last frame polls for, or None if it is no poll."""

        self._hellos = Hellos(
            np.zeros((count, len(classes))), np.zeros_like(stand_in.link_or_fewest), np.zeros(count)
        )
        self._totals = np.zeros(len(classes))
        """The arrivals of the whole network, from the Setup."""
        self._lost = np.empty(0, np.int64)
        """The children that have been given up on."""

        # Stage 1.
        self._held = np.zeros(count, np.int64)
        """The spare subcarriers that each child, or its subtree, has won."""
        self._bids = np.full(count, NO_BID)
        self._bidders = children.spans[:-1].copy()
        self._thresholds = ThresholdCounts(count)
        self._highest = np.empty(0)
        self._lowest = np.empty(0)

        # Stage 2.
        self._start = start
        self._side: RelaySide | None = None
        self._in_stage_2 = False
        self._answers: list[tuple[Ints, Any]] = []
        """Some children and their answers to the poll under way, until those are added up."""

    def follow(self, message: m.Message, polled: bool) -> None:
        """Note a frame of the AS, and work out the answers that are `expected` to it."""
        bid = m.BestBid if self._children.are_relays else m.Bid
        expected = None
        match message:
            case m.Setup(totals=totals):
                self._totals = totals
            case m.Spare() | m.Poll() if not self._in_stage_2:
                expected = Expected(bid)
            case m.Grant(aggregator=winner):
                spans = self._children.spans
                has_winner = (spans[:-1] <= winner) & (winner < spans[1:])
                self._held += has_winner
                expected = Expected(bid, speakers=has_winner)
            case m.Thresholds(ties=ties):
                asked = self._open_call(message)
                expected = Expected(m.Passing, widths=(len(ties),), speakers=asked)
            case m.Clearing():
                self._clear(message)
            case m.Roster():
                self._open_stage_2()
            case m.Done():
                self._in_stage_2 = False
            case _ if self._side is not None and type(message) in self._exchange.announcements:
                if self._side.accepts(message):
                    self._side.hear(message)
        self._answers = []
        if polled and self._in_stage_2:
            expected = self._expected_in_stage_2(message)
        self.expected = expected if polled else None

    def enter(self, children: Ints, columns: list[Any]) -> None:
        """Keep these children's answers, which are of the message that is expected."""
        assert self.expected is not None
        match self.expected.message:
            case m.Hello | m.Traffic:
                for kept, column in zip(self._hellos, columns, strict=False):
                    kept[children] = column
            case m.Bid:
                self._bids[children] = columns[0]
            case m.BestBid:
                self._bids[children] = columns[0]
                self._bidders[children] = columns[1]
            case m.Passing:
                self._thresholds.counts[children] = columns[0]
                self._highest[children] = columns[1]
                self._lowest[children] = columns[2]
            case message:
                assert self._side is not None
                self._answers.append((children, columns[0]))
                enter = self._side.enter_survey if message is m.Surveyed else self._side.enter
                enter(children, columns[0])

    def lose(self, children: Ints) -> None:
        """Keep these children as they are now, in this sum and in all that follow."""
        if self.expected is not None and self.expected.message in (m.Hello, m.Traffic):
            self.enter(children, _select(self._stand_in, children))
        self._lost = np.union1d(self._lost, children)
        self._bids[children] = NO_BID
        self._thresholds.counts[children] = self._held[children, None]
        if self._side is not None:
            self._side.freeze(children)

    def answering(self) -> Flags:
        """Flag the parents that have a child whom the poll concerns."""
        if self.expected is None:
            return np.zeros(len(self._starts), bool)
        if self.expected.speakers is None:
            return np.ones(len(self._starts), bool)
        return np.logical_or.reduceat(self.expected.speakers, self._starts)

    def total(self, parents: Ints) -> tuple[type[m.Message], list[Any]]:
        """Return the message that answers for some parents' children, with a row for each parent.

        The parents must be in rising order, and each is asked for only once in a turn.
        """
        assert self.expected is not None
        # Only the children from the first parent's to the last's need going through.
        bounds = self._children.bounds[parents[0] : parents[-1] + 2]
        own = slice(bounds[0], bounds[-1])

        def combined(by_child: Any, how: np.ufunc = np.add) -> Any:
            return how.reduceat(by_child, bounds[:-1] - bounds[0])[parents - parents[0]]

        match self.expected.message:
            case m.Hello | m.Traffic:
                arrivals = self._hellos.arrivals[own]
                return m.Traffic, [combined(arrivals), combined(self._fewest(own))]
            case m.Bid | m.BestBid:
                return m.BestBid, _select(self._best_bids(), parents)
            case m.Passing:
                highest = combined(self._highest[own], np.maximum)
                lowest = combined(self._lowest[own], np.minimum)
                return m.Passing, [combined(self._thresholds.counts[own]), highest, lowest]
        return self.expected.message, [combined(self._take_answers(parents, own))]

    def _take_answers(self, parents: Ints, own: slice) -> Any:
        """Lay out the answers of a run of children, and forget those of these parents' children.

        The rows are in the children's order, so no sum depends on the order of their arrival.
        """
        assert self.expected is not None and self._side is not None
        is_survey = self.expected.message is m.Surveyed
        dtype = np.float64 if is_survey else answer_dtype(self._exchange)
        by_child = np.zeros((own.stop - own.start, *self.expected.widths), dtype)

        waiting = []
        for children, answers in self._answers:
            parent_of = np.searchsorted(self._starts, children, side="right") - 1
            is_due = np.isin(parent_of, parents)
            by_child[children[is_due] - own.start] = answers[is_due]
            if not is_due.all():
                waiting.append((children[~is_due], answers[~is_due]))
        self._answers = waiting

        lost = self._lost[(own.start <= self._lost) & (self._lost < own.stop)]
        stand_ins = self._side.stand_ins(lost, is_survey) if len(lost) else None
        if stand_ins is not None:
            by_child[lost - own.start] = stand_ins
        return by_child

    def _best_bids(self) -> list[Any]:
        """Find each parent's largest bid and its bidder. Of equals, the lowest address wins."""
        best = np.maximum.reduceat(self._bids, self._starts)
        is_best = self._bids == np.repeat(best, np.diff(self._children.bounds))
        past_all = self._children.spans[-1]
        bidders = np.where(is_best, self._bidders, past_all)
        return [best, np.minimum.reduceat(bidders, self._starts)]

    def _open_call(self, call: m.Thresholds) -> Flags:
        """Start on a call, and flag who is to answer. What the lost hold passes every threshold."""
        asked = self._thresholds.open(call)
        lost = self._lost
        self._thresholds.counts[lost] = self._held[lost, None]
        # A child that does not answer must not move the extremes.
        self._highest = np.zeros(len(asked))
        self._lowest = np.full(len(asked), HIGHEST)
        return asked

    def _clear(self, clearing: m.Clearing) -> None:
        """Note an award, which changes nothing for the lost."""
        won = self._thresholds.clear(clearing).copy()
        lost = self._lost
        won[lost] = self._held[lost]
        self._held = won

    def _open_stage_2(self) -> None:
        """Make the exchange's side anew, since the subcarriers may have changed."""
        view = RelayView(
            table=self._classes,
            totals=self._totals,
            children=len(self._held),
            children_are_relays=self._children.are_relays,
            queues_of=self._queues_of,
            start=self._start,
        )
        self._side = self._exchange.relays(view, self._side)
        self._side.freeze(self._lost)
        self._in_stage_2 = True

    def _expected_in_stage_2(self, poll: m.Message) -> Expected:
        """Describe the answers to a poll of stage 2."""
        assert self._side is not None
        exchange = self._exchange
        classes = len(self._classes)
        if isinstance(poll, m.Survey):
            width = self._side.survey_width() or classes
            return Expected(m.Surveyed, widths=(width,))

        width = exchange.width(classes)
        spans = self._children.spans
        asked = checked_asked(exchange, poll, np.arange(spans[0], spans[-1]))
        if asked is not None:
            asked = np.logical_or.reduceat(asked, spans[:-1] - spans[0])
        if self._children.are_relays:  # What holds for one answer need not hold for a sum.
            return Expected(exchange.answer, widths=(width,), speakers=asked)
        return Expected(
            exchange.answer,
            widths=(width,),
            speakers=asked,
            accepts=lambda columns: exchange.accepts(columns[0], classes),
        )

    def _fewest(self, rows: Ints | slice) -> Any:
        """Return the fewest subcarriers that these children, or their subtrees, need."""
        arrivals, link_or_fewest, _ = self._hellos
        if self._children.are_relays:
            return link_or_fewest[rows]
        links = np.asarray(link_or_fewest[rows], float)
        return fewest_subcarriers(self._classes.offered(arrivals[rows]), links)

    def _queues_of(self, children: Ints) -> Queues:
        """Work out the queues of children that are MAs, from their hellos and what they hold."""
        arrivals, links, delays = self._hellos
        rates = links[children] * (self._fewest(children) + self._held[children])
        return Queues.of(self._classes, arrivals[children], rates, self._totals, delays[children])
