"""What a parent in a tree keeps of each child's answers, and the one answer that they add up to.

A lost child stays as it last was: it keeps its subcarriers, and its latencies are constants.
"""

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
from m2msched.protocol import relay_messages as r
from m2msched.protocol.bidder import Winnings
from m2msched.protocol.exchanges.price import Orders
from m2msched.protocol.exchanges.proposals import Proposals
from m2msched.protocol.tree import Children
from m2msched.protocol.turns import Expected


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
        self._winnings, self._extremes = Winnings(count), np.empty((2, 0))
        self._tried, self._quotes = Orders(len(classes), None), Proposals(self._hellos.arrivals * 0)
        self._lost: dict[int, Mix] = {}
        self.asked: Expected | None = Expected(
            r.Traffic if children.tier else m.Hello, (len(classes),)
        )

    def follow(self, message: m.Message, polled: bool) -> None:
        """Note a frame of the AS, and work out the answers that are `asked` for."""
        classes, winnings, asked = len(self._classes), self._winnings, None
        bid = r.BestBid if self._children.tier else m.Bid
        match message:
            case m.Setup(totals):
                self._totals = totals
            case r.Spare() | m.Poll():
                asked = Expected(bid)
            case m.Grant(aggregator):
                spans = self._children.spans
                winnings.held += (won := (spans[:-1] <= aggregator) & (aggregator < spans[1:]))
                asked = Expected(bid, (), won)
            case r.Thresholds():
                asked = Expected(r.Passing, (len(message.ties),), self._open(message))
            case r.Clearing():
                lost = list(self._lost)
                kept, winnings.held = winnings.held[lost], winnings.clear(message).copy()
                winnings.held[lost] = kept
            case m.Roster():
                self._tried = Orders(classes, self._tried)
            case r.Survey():
                known, orders = self._quotes.mixed(), self._tried.orders
                self._quotes = Proposals(
                    *(known.copy() for _ in orders), weights=self._tried.weights
                )
                self._work_out(list(self._lost))
                asked = Expected(r.Surveyed, (classes * len(orders),))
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
            case m.Hello | r.Traffic:
                self._hellos.arrivals[children], self._hellos.second[children] = columns
            case m.Bid:
                (self._bids[children],) = columns
            case r.BestBid:
                self._bids[children], self._bidders[children] = columns
            case r.Passing:
                self._winnings.counts[children], *extremes = columns
                self._extremes[:, children] = extremes
            case r.Surveyed:
                parts = np.hsplit(columns[0], len(self._quotes.rounds))
                for quotes, part in zip(self._quotes.rounds, parts, strict=True):
                    quotes[children] = part
            case m.Quote:
                (self._quotes.rounds[-1][children],) = columns

    def lose(self, children: Ints) -> None:
        if self.asked is not None and self.asked.message in (m.Hello, r.Traffic):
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
            case m.Hello | r.Traffic:
                return r.Traffic, [add(self._hellos.arrivals, starts), add(self._fewest(), starts)]
            case m.Bid | r.BestBid:
                best = np.maximum.reduceat(self._bids, starts)
                is_best = self._bids == np.repeat(best, np.diff(self._children.bounds))
                bidders = np.where(is_best, self._bidders, self._children.spans[-1])
                return r.BestBid, [best, np.minimum.reduceat(bidders, starts)]
            case r.Passing:
                highest, lowest = self._extremes
                extremes = np.maximum.reduceat(highest, starts), np.minimum.reduceat(lowest, starts)
                return r.Passing, [add(self._winnings.counts, starts), *extremes]
            case r.Surveyed:
                return r.Surveyed, [np.hstack([add(each, starts) for each in self._quotes.rounds])]
        return m.Quote, [add(self._quotes.rounds[-1], starts)]

    def _open(self, call: r.Thresholds) -> Flags:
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
