"""Stage 1 at the MAs: what they hold, and what they would give for more."""

from typing import Any

import numpy as np

from m2msched.core.allocation.auction import savings
from m2msched.core.allocation.greedy import Bidders
from m2msched.core.allocation.thresholds import Ladder, passing
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.stability import fewest_subcarriers
from m2msched.core.scenario import Classes
from m2msched.core.solvers.orders import ranked
from m2msched.protocol import messages as m


class ThresholdCounts:
    """The spare subcarriers of some MAs or subtrees, through the auctions by thresholds."""

    def __init__(self, count: int) -> None:
        self.held = np.zeros(count, np.int64)
        self.counts = np.zeros((count, 0), np.int64)
        """How many offers pass each threshold of the last call."""
        self._won: list[Ints] = []

    def open(self, call: m.Thresholds) -> Flags:
        """Who is to answer. The counts of the others are the same at all the new thresholds."""
        if call.within < 0:
            known, asked = np.zeros_like(self.held), np.ones(len(self.held), bool)
        else:
            known = self.counts[:, call.within]
            asked = known != self.counts[:, call.within + 1]
        self.counts = np.repeat(known[:, None], len(call.ties), axis=1)
        return asked

    def clear(self, clearing: m.Clearing) -> Ints:
        """What the auction gave each."""
        if clearing.auction == len(self._won):
            self._won.append(self.counts[:, clearing.threshold].copy())
        return self._won[clearing.auction]

    def accepts(self, message: m.Thresholds | m.Clearing) -> bool:
        steps = self.counts.shape[1]
        if isinstance(message, m.Thresholds):
            is_ladder = len(message.ties) == len(message.thresholds) > 1
            return is_ladder and message.within < max(steps - 1, 0)
        is_new = message.auction == len(self._won) and message.threshold < steps
        return is_new or message.auction < len(self._won)


class Bidder:
    """Some MAs' side of one stage 1. Their addresses are consecutive."""

    def __init__(
        self, classes: Classes, addresses: Ints, arrivals: Floats, links: Floats, setup: m.Setup
    ) -> None:
        self._classes, self._addresses, self._setup = classes, addresses, setup
        self._arrivals, self._links = arrivals, links
        self.queues = Queues.of(classes, arrivals, links, setup.totals)
        """On one subcarrier each, as which a fixed link counts."""
        self._fewest = np.ones(len(links), np.int64)
        self._greedy = Bidders(classes, arrivals, links, setup.totals, setup.local)
        self._winnings = ThresholdCounts(len(links))
        self._call: m.Call | m.Thresholds | None = None

    def accepts(self, message: m.Message) -> bool:
        classes, count = len(self._classes), self._setup.aggregators
        match message:
            case m.Grant(aggregator):
                return aggregator < count
            case m.Call(price, _, offers, bidders):
                return len(price) == classes and offers > 0 and bool((bidders < count).all())
            case m.Award(subcarriers):
                return len(subcarriers) == count and bool(subcarriers.all())
            case m.Thresholds(price):
                return len(price) == classes and self._winnings.accepts(message)
            case m.Clearing():
                return self._winnings.accepts(message)
        return True

    def assign(self, rows: Ints, fewest: Ints) -> None:
        self._fewest[rows] = fewest

    def follow(self, message: m.Message, subcarriers: Ints) -> Flags | None:
        """Bring `subcarriers` up to date. Return the MAs that a poll concerns; None for all."""
        self._call = message if isinstance(message, m.Call | m.Thresholds) else None
        match message:
            case m.Spare():
                offered = self._classes.offered(self._arrivals)
                subcarriers[:] = self._fewest[:] = fewest_subcarriers(offered, self._links)
            case m.Grant(aggregator):
                subcarriers += (won := self._addresses == aggregator)
                return np.asarray(won)
            case m.Call(bidders=bidders) if len(bidders):
                return np.isin(self._addresses, bidders)
            case m.Award(awarded):
                subcarriers[:] = awarded[self._addresses]
            case m.Thresholds():
                return self._winnings.open(message)
            case m.Clearing():
                subcarriers[:] = self._fewest + self._winnings.clear(message)
        return None

    @property
    def answer_type(self) -> type[m.Message]:
        if self._call is None:
            return m.Bid
        return m.Offer if isinstance(self._call, m.Call) else m.Passing

    def answer(self, rows: Ints, subcarriers: Ints) -> list[Any]:
        call = self._call
        if call is None:
            return [self._greedy.gains(rows, subcarriers[rows])]
        order = ranked(self._classes, self._setup.totals, call.price)
        queues = self.queues.select(rows)
        if isinstance(call, m.Call):
            return [savings(queues, order, call.price, self._fewest[rows] + call.start, call.count)]
        own = self._addresses[rows], self._fewest[rows]
        ladder = Ladder(call.thresholds, call.ties)
        columns = passing(queues, *own, np.array(order), call.price, ladder, call.most)
        self._winnings.counts[rows] = columns[0]
        return list(columns)
