"""The relay: it passes the AS's frames down as they are, and its children's answers up as one."""

from typing import Any, NamedTuple

import numpy as np

from m2msched.core.allocation.thresholds import HIGHEST
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix
from m2msched.core.solvers.orders import ranked
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Codec
from m2msched.protocol.exchanges.price import TriedOrders
from m2msched.protocol.exchanges.proposals import Proposals
from m2msched.protocol.link import HELLO_TURN, Child, Downlink, Timers
from m2msched.protocol.messages import EVERYONE, POLL, Ack, Dropped
from m2msched.protocol.node import Delivered, Sent
from m2msched.protocol.server_state import Expected
from m2msched.protocol.stage1 import ThresholdCounts
from m2msched.protocol.tree import Children


class Hellos(NamedTuple):
    """The fields of each child's first frame: a Hello from an MA, and Traffic from a relay."""

    arrivals: Floats
    second: Floats | Ints


def stand_ins(classes: Classes, children: Children, arrivals: Floats, links: Floats) -> Hellos:
    """What to assume of children that never speak, from the figures of all the MAs below them."""
    if not children.tier:
        return Hellos(arrivals, links)
    starts = children.spans[:-1] - children.spans[0]
    fewest = fewest_subcarriers(classes.offered(arrivals), links)
    return Hellos(np.add.reduceat(arrivals, starts), np.add.reduceat(fewest, starts))


class Subtotals:
    """A row for each child of some neighbouring parents."""

    def __init__(self, classes: Classes, children: Children, stand_in: Hellos) -> None:
        self._classes, self._children, self._stand_in = classes, children, stand_in
        count, self._starts = int(children.bounds[-1]), children.bounds[:-1]
        self._hellos = Hellos(np.zeros((count, len(classes))), np.zeros_like(stand_in.second))
        self._totals = np.zeros(len(classes))
        self._bids, self._bidders = np.full(count, -1.0), children.spans[:-1].copy()
        self._winnings, self._extremes = ThresholdCounts(count), np.empty((2, 0))
        self._tried, self._quotes = (
            TriedOrders(len(classes), None),
            Proposals(self._hellos.arrivals * 0),
        )
        self._lost: dict[int, Mix] = {}
        self.asked: Expected | None = Expected(
            m.Traffic if children.tier else m.Hello, (len(classes),)
        )

    def follow(self, message: m.Message, polled: bool) -> None:
        """Note a frame of the AS, and work out the answers that are `asked` for."""
        classes, winnings, asked = len(self._classes), self._winnings, None
        bid = m.BestBid if self._children.tier else m.Bid
        match message:
            case m.Setup(totals):
                self._totals = totals
            case m.Spare() | m.Poll():
                asked = Expected(bid)
            case m.Grant(aggregator):
                spans = self._children.spans
                winnings.held += (won := (spans[:-1] <= aggregator) & (aggregator < spans[1:]))
                asked = Expected(bid, (), won)
            case m.Thresholds():
                asked = Expected(m.Passing, (len(message.ties),), self._open(message))
            case m.Clearing():
                lost = list(self._lost)
                kept, winnings.held = winnings.held[lost], winnings.clear(message).copy()
                winnings.held[lost] = kept
            case m.Roster():
                self._tried = TriedOrders(classes, self._tried)
            case m.Survey():
                known, orders = self._quotes.mixed(), self._tried.orders
                self._quotes = Proposals(
                    *(known.copy() for _ in orders), weights=self._tried.weights
                )
                self._work_out(list(self._lost))
                asked = Expected(m.Surveyed, (classes * len(orders),))
            case m.Prices(price):
                self._tried.add(ranked(self._classes, self._totals, price))
                self._quotes.open_round()
                asked = Expected(m.Quote, (classes,))
            case m.Weights(weights):
                self._quotes.weights = self._tried.weights = weights
        self.asked = asked if polled else None

    def enter(self, children: Ints, columns: list[Any]) -> None:
        assert self.asked is not None
        match self.asked.message:
            case m.Hello | m.Traffic:
                self._hellos.arrivals[children], self._hellos.second[children] = columns
            case m.Bid:
                (self._bids[children],) = columns
            case m.BestBid:
                self._bids[children], self._bidders[children] = columns
            case m.Passing:
                self._winnings.counts[children], *extremes = columns
                self._extremes[:, children] = extremes
            case m.Surveyed:
                parts = np.hsplit(columns[0], len(self._quotes.rounds))
                for quotes, part in zip(self._quotes.rounds, parts, strict=True):
                    quotes[children] = part
            case m.Quote:
                (self._quotes.rounds[-1][children],) = columns

    def lose(self, children: Ints) -> None:
        if self.asked is not None and self.asked.message in (m.Hello, m.Traffic):
            self.enter(children, [column[children] for column in self._stand_in])
        self._lost |= dict.fromkeys(children.tolist(), self._tried.mix())
        self._bids[children] = -1.0
        self._winnings.counts[children] = self._winnings.held[children, None]
        self._quotes.freeze(children)
        if self._totals.any():
            self._work_out(children.tolist())

    def answering(self) -> Flags:
        """The parents that have a child whom the poll concerns."""
        if self.asked is None or self.asked.speakers is None:
            return np.full(len(self._starts), self.asked is not None)
        return np.logical_or.reduceat(self.asked.speakers, self._starts)

    def total(self) -> tuple[type[m.Message], list[Any]]:
        """The answer of each parent."""
        assert self.asked is not None
        starts, add = self._starts, np.add.reduceat
        match self.asked.message:
            case m.Hello | m.Traffic:
                return m.Traffic, [add(self._hellos.arrivals, starts), add(self._fewest(), starts)]
            case m.Bid | m.BestBid:
                best = np.maximum.reduceat(self._bids, starts)
                is_best = self._bids == np.repeat(best, np.diff(self._children.bounds))
                bidders = np.where(is_best, self._bidders, self._children.spans[-1])
                return m.BestBid, [best, np.minimum.reduceat(bidders, starts)]
            case m.Passing:
                highest, lowest = self._extremes
                extremes = np.maximum.reduceat(highest, starts), np.minimum.reduceat(lowest, starts)
                return m.Passing, [add(self._winnings.counts, starts), *extremes]
            case m.Surveyed:
                return m.Surveyed, [np.hstack([add(each, starts) for each in self._quotes.rounds])]
        return m.Quote, [add(self._quotes.rounds[-1], starts)]

    def _open(self, call: m.Thresholds) -> Flags:
        winnings, lost = self._winnings, list(self._lost)
        asked = winnings.open(call)
        winnings.counts[lost] = winnings.held[lost, None]
        self._extremes = np.repeat([[0.0], [HIGHEST]], len(asked), axis=1)
        return asked

    def _fewest(self, rows: Ints | slice = slice(None)) -> Any:
        arrivals, second = self._hellos
        if self._children.tier:
            return second[rows]
        return fewest_subcarriers(
            self._classes.offered(arrivals[rows]), np.asarray(second[rows], float)
        )

    def _work_out(self, lost: list[int]) -> None:
        """A lost MA's latencies follow from its hello. A lost relay leaves only its quotes."""
        for child in [] if self._children.tier else lost:
            rows = np.array([child])
            rate = self._hellos.second[rows] * (self._fewest(rows) + self._winnings.held[rows])
            queues = Queues.of(self._classes, self._hellos.arrivals[rows], rate, self._totals)
            for quotes in self._quotes.rounds:
                quotes[rows] = queues.mixed(self._lost[child])


RELAYED = "relay"
"""The kind of all that relays sum or pass on, so that the other kinds count as without them."""
RELAYS_OWN = "ack", "repeat", "lost"


class Relays(Child):
    """Neighbouring relays of one tier."""

    def __init__(
        self,
        classes: Classes,
        addresses: Ints,
        parents: Ints,
        children: Children,
        stand_in: Hellos,
        timers: Timers,
    ) -> None:
        super().__init__(Codec(), addresses, parents, timers.reliable)
        self._downlink = Downlink(self, children, timers)
        self._subtotals = Subtotals(classes, children, stand_in)
        self._turn = self._last = HELLO_TURN

    def start(self, now: float) -> list[Sent]:
        self._downlink.begin(HELLO_TURN, b"", self._subtotals.asked, HELLO_TURN)
        self._downlink.open(np.arange(len(self.addresses)), np.full(len(self.addresses), now))
        return []

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _follow(self, delivered: Delivered) -> list[Sent]:
        batch, (rows, times) = delivered.batch, delivered[3:]
        entry, downlink = int(delivered.entries[0]), self._downlink
        frame, message = delivered.frame(entry), batch.row(entry)
        if batch.turn > self._turn:
            polled = bool(batch.recipients[entry] == POLL)
            self._turn, self._last = batch.turn, batch.turn + polled
            self._subtotals.follow(message, polled)
            downlink.begin(self._turn, frame, self._subtotals.asked, self._last)
        self._take_turn(rows, self._last)
        downlink.open(rows, times)
        fields = list(message.fields)[: message.counted]
        values = len(rows) * sum(np.size(getattr(message, name)) for name in fields)
        route = self.addresses[rows], np.full(len(rows), EVERYONE), times
        about = self.codec.tags[batch.message], batch.turn, RELAYED
        passed_on = Sent(
            [frame] * len(rows), *route, *about, values, int(downlink.listeners()[rows].sum())
        )
        return [passed_on, *self._proceed()]

    def _proceed(self) -> list[Sent]:
        downlink, subtotals = self._downlink, self._subtotals
        answers, given_up = downlink.collect()
        for children, columns in answers:
            subtotals.enter(children, columns)
        if len(given_up):
            subtotals.lose(given_up)
        rows, times = downlink.finished()
        if not len(rows):
            return []
        speaks, sent = subtotals.answering()[rows], []
        whole = ~np.isin(rows, list(downlink.lost_below))
        message, columns = subtotals.total() if speaks.any() else (Ack, [])
        for at in np.flatnonzero(~whole):
            own, now = rows[at : at + 1], times[at : at + 1]
            reply = (message, [c[own] for c in columns]) if speaks[at] else (Ack, [])
            (inner,) = self.send(reply[0], self._last, own, self.parents[own], now, reply[1])
            lost = np.concatenate(downlink.lost_below.pop(int(own[0])))
            sent += self._reply(Dropped, self._last, own, now, (lost[None], inner.frames))
        own, quiet = rows[whole & speaks], whole & ~speaks
        sent += self._reply(
            message, self._last, own, times[whole & speaks], [c[own] for c in columns]
        )
        return sent + self._acknowledge(self._last, rows[quiet], times[quiet])

    def _kind(self, tag: int) -> str:
        return kind if (kind := self.codec.kinds[tag]) in RELAYS_OWN else RELAYED
