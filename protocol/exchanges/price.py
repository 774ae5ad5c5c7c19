"""The price exchange: each round's prices name one order, which is the best at every MA.

The MAs quote their latencies under it, and the AS announces the best weights for the orders of all
rounds. That is fully corrective Frank–Wolfe, and it needs only sums over MAs.
"""

from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.schedule import Mix, Order, Share, merged
from m2msched.core.solvers import exact
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    ServerSide,
    ServerView,
)
from m2msched.protocol.exchanges.proposals import Proposals, are_weights
from m2msched.protocol.messages import Message, Prices, Quote, Weights


class TriedOrders:
    """The orders tried so far, and their weights. Every node can follow these."""

    def __init__(self, classes: int, last: "TriedOrders | None") -> None:
        """Start from the `last` mix, or with the classes in their listed order."""
        mix = (Share(tuple(range(classes)), 1.0),) if last is None else last.mix()
        self.orders = [entry.order for entry in mix]
        self.weights = np.array([entry.share for entry in mix])

    def add(self, order: Order) -> None:
        self.orders.append(order)
        self.weights = np.append(self.weights, 0.0)

    def mix(self) -> Mix:
        return merged(map(Share, self.orders, self.weights.tolist()))


class PriceAggregators(AggregatorSide):
    """An MA learns nothing of any other's traffic."""

    def __init__(self, view: AggregatorView, last: "PriceAggregators | None") -> None:
        self._view = view
        self.tried: TriedOrders = TriedOrders(view.classes, last.tried if last else None)

    def accepts(self, message: Message) -> bool:
        if isinstance(message, Weights):
            return are_weights(message.weights, len(self.tried.orders))
        return isinstance(message, Prices) and len(message.price) == self._view.classes

    def hear(self, message: Message) -> None:
        match message:
            case Prices(price):
                self.tried.add(self._view.best_order(price))
            case Weights(weights):
                self.tried.weights = weights

    def answer(self, rows: Ints) -> Floats:
        return self._view.latency(self.tried.orders[-1], rows)

    def survey(self, rows: Ints) -> Floats:
        """The latencies of all orders, side by side."""
        return np.hstack([self._view.latency(order, rows) for order in self.tried.orders])

    def mixes(self, rows: Ints) -> Sequence[Mix]:
        return [self.tried.mix()] * len(rows)


class PriceServer(ServerSide):
    """Keeps the quotes of all rounds, a row for each MA."""

    def __init__(self, view: ServerView, last: "PriceServer | None") -> None:
        self._view = view
        self.tried: TriedOrders = TriedOrders(view.classes, last.tried if last else None)
        listed = (Share(self.tried.orders[0], 1.0, view.queue.disciplines[0]),)
        self._mix: Mix = listed if last is None else last._mix
        self._frozen: dict[int, Mix] = {} if last is None else dict(last._frozen)
        self._gap = np.inf
        self.quotes = self._starting_quotes()

    def _starting_quotes(self) -> Proposals:
        """The starting schedules are known to all, so their latencies follow from the hellos."""
        view = self._view
        quotes = Proposals(*map(view.queues.latency, self.tried.orders), weights=self.tried.weights)
        for row, mix in self._frozen.items():
            for quote in quotes.rounds:
                quote[row] = view.queues.select(np.array([row])).mixed(mix)[0]
        return quotes

    def question(self) -> Prices:
        price = self._view.price(self.latency())
        self.tried.add(self._view.best_order(price))
        self.quotes.open_round()
        return Prices(price)

    def enter(self, aggregators: Ints, answers: Floats) -> None:
        self.quotes.rounds[-1][aggregators] = answers

    def decide(self) -> Sequence[Message]:
        view, before, totals = self._view, self.latency(), self.quotes.totals()
        cheapest = totals[-1] + view.queue.cheapest(view.price(before)).latency
        self._gap = float(view.queue.utility.price(before) @ (before - cheapest))  # p·(l − l′).
        self.quotes.weights = self.tried.weights = exact.best_weights(view.queue, totals)
        self._mix = view.best_mix(self.quotes.total())
        return [Weights(self.tried.weights)]

    def latency(self) -> Floats:
        return self._view.latency(self._mix) + self.quotes.total()

    def gap(self) -> float:
        return self._gap

    def own_mix(self) -> Mix:
        return self._mix

    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        shared = self.tried.mix()
        return [self._frozen.get(row, shared) for row in aggregators.tolist()]

    def freeze(self, aggregators: Ints) -> None:
        self._frozen = dict.fromkeys(aggregators.tolist(), self.tried.mix()) | self._frozen
        self._freeze_quotes(aggregators)

    def _freeze_quotes(self, aggregators: Ints) -> None:
        self.quotes.freeze(aggregators)


class PriceExchange(Exchange):
    name, announcements, answer = "price", (Prices, Weights), Quote

    def server(self, view: ServerView, last: PriceServer | None) -> PriceServer:
        return PriceServer(view, last)

    def aggregators(self, view: AggregatorView, last: PriceAggregators | None) -> PriceAggregators:
        return PriceAggregators(view, last)
