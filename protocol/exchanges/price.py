"""The price exchange, in which no MA hears another, and the AS needs only sums over the MAs.

A class's *price* is what a second of its latency takes off log V. At given prices, one priority
order is the cheapest at every MA, and each MA can work it out alone. So a round is:

1. The AS broadcasts the prices at the present latencies.
2. Each MA quotes its weighted latencies under the cheapest order.
3. The AS finds the best weights for the orders of all rounds, and broadcasts them. It also takes
   its own best schedule.

That is the fully corrective Frank–Wolfe method. A frame has R values or one for each round, where α
grows as R·2^R. The method also proves how close it is: log V is concave, so no schedules can
add more than p·(l − l′), where l′ are the latencies if every node took its cheapest order.
"""

from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.schedule import Mix, Order, Share, merged
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ranked
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    RelayView,
    ServerSide,
    ServerView,
)
from m2msched.protocol.exchanges.lost_children import ConstantStandIns
from m2msched.protocol.exchanges.proposals import Proposals, are_weights
from m2msched.protocol.messages import Message, Prices, Quote, Weights


class TriedOrders:
    """The orders tried so far and their weights, which make up the schedule of every live MA.

    They follow from the AS's broadcasts, so each node keeps its own copy and none is ever sent.

    Args:
        start: The MAs' first schedule, which gets one weight however many orders it has.
        last: Those of the stage 2 before, to go on from in place of `start`.
    """

    def __init__(self, start: Mix, last: "TriedOrders | None") -> None:
        self.candidates: list[Mix] = [start]
        """What each weight stands for. All but the start are a single order."""
        self.weights = np.ones(1)
        if last is not None and len(last.candidates) > 1:
            in_force = last.mix()
            self.candidates = [(Share(entry.order, 1.0),) for entry in in_force]
            self.weights = np.array([entry.share for entry in in_force])
        elif last is not None:
            self.candidates = list(last.candidates)

    @property
    def newest(self) -> Order:
        """The order that the last prices named."""
        return self.candidates[-1][0].order

    def accepts(self, message: Message) -> bool:
        """Say whether a message holds a price for each class, or a weight for each candidate."""
        if isinstance(message, Weights):
            return are_weights(message.weights, len(self.candidates))
        return isinstance(message, Prices) and len(message.price) == len(self.newest)

    def add(self, order: Order) -> None:
        """Add a round's order, which has no weight until the AS gives it some."""
        self.candidates.append((Share(order, 1.0),))
        self.weights = np.append(self.weights, 0.0)

    def mix(self) -> Mix:
        """Return the schedule in force."""
        weighted = zip(self.candidates, self.weights.tolist(), strict=True)
        return merged(
            Share(entry.order, weight * entry.share) for mix, weight in weighted for entry in mix
        )


class PriceAggregators(AggregatorSide):
    """The MAs' side. An MA needs only its own queue, and the totals of the network's traffic."""

    def __init__(self, view: AggregatorView, last: "PriceAggregators | None") -> None:
        self._view = view
        self.tried: TriedOrders = TriedOrders(view.start_mix(), last.tried if last else None)

    def accepts(self, message: Message) -> bool:
        return self.tried.accepts(message)

    def hear(self, message: Message) -> None:
        match message:
            case Prices(price=price):
                self.tried.add(self._view.best_order(price))
            case Weights(weights=weights):
                self.tried.weights = weights

    def answer(self, rows: Ints) -> Floats:
        """Quote these MAs' weighted latencies under the order that the last prices named."""
        return self._view.latency(self.tried.newest, rows)

    def answer_survey(self, rows: Ints) -> Floats:
        """Quote them under every order tried so far, side by side, for an AS behind relays."""
        queues = self._view.queues.select(rows)
        return np.hstack([queues.mixed(mix) for mix in self.tried.candidates])

    def mixes(self, rows: Ints) -> Sequence[Mix]:
        return [self.tried.mix()] * len(rows)


class PriceServer(ServerSide):
    """The AS's side. It keeps the quotes of all rounds, with a row for each MA."""

    def __init__(self, view: ServerView, last: "PriceServer | None") -> None:
        self._view = view
        self._tried: TriedOrders = TriedOrders(view.start_mix(), last._tried if last else None)
        self._own_mix: Mix = view.own_start_mix() if last is None else last._own_mix
        self._frozen: dict[int, Mix] = {} if last is None else dict(last._frozen)
        """The schedule that each lost MA keeps."""
        self._gap = np.inf
        self._quotes = self._starting_quotes()

    def _starting_quotes(self) -> Proposals:
        """Work out the latencies of the starting schedules from the hellos, so none are sent."""
        queues = self._view.queues
        rounds = [queues.mixed(mix) for mix in self._tried.candidates]
        for row, mix in self._frozen.items():
            latency = queues.select(np.array([row])).mixed(mix)[0]
            for quotes in rounds:
                quotes[row] = latency
        return Proposals(*rounds, weights=self._tried.weights)

    def question(self) -> Prices:
        """Name the prices at the present latencies."""
        price = self._view.price(self.latency())
        self._tried.add(self._view.best_order(price))
        self._quotes.open_round()
        return Prices(price)

    def enter(self, aggregators: Ints, answers: Floats) -> None:
        self._quotes.rounds[-1][aggregators] = answers

    def decide(self) -> Sequence[Message]:
        """Bound what is left to gain, and then find the best weights and the AS's own schedule."""
        view = self._view
        before = self.latency()
        totals = self._quotes.totals()

        # The gap p·(l − l′) is that of the round's start, and so holds for its better end too.
        cheapest = totals[-1] + view.queue.cheapest(view.price(before)).latency
        self._gap = float(view.queue.utility.price(before) @ (before - cheapest))

        weights = exact.best_weights(view.queue, totals)
        self._tried.weights = weights
        self._quotes.weights = weights
        self._own_mix = view.best_mix(self._quotes.total())
        return [Weights(weights)]

    def latency(self) -> Floats:
        return self._view.latency(self._own_mix) + self._quotes.total()

    def gap(self) -> float:
        return self._gap

    def own_mix(self) -> Mix:
        return self._own_mix

    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        common = self._tried.mix()
        return [self._frozen.get(row, common) for row in aggregators.tolist()]

    def freeze(self, aggregators: Ints) -> None:
        # An MA that was lost before keeps the schedule that it had then.
        self._frozen = dict.fromkeys(aggregators.tolist(), self._tried.mix()) | self._frozen
        self._freeze_quotes(aggregators)

    def _freeze_quotes(self, aggregators: Ints) -> None:
        self._quotes.freeze(aggregators)


class RelayedPriceServer(PriceServer):
    """The AS's side behind relays, where the quotes have one row: the sum over all MAs."""

    _is_outdated = True

    def _starting_quotes(self) -> Proposals:
        """Start with none, since a sum of hellos gives no latencies. A survey brings them."""
        return Proposals()

    def _freeze_quotes(self, aggregators: Ints) -> None:
        """Ask for new sums, since those of earlier rounds count on the lost to follow weights."""
        self._is_outdated = True

    def wants_survey(self) -> bool:
        return self._is_outdated

    def enter_survey(self, total: Floats) -> None:
        """Replace all quotes by the summed latencies of every order tried, side by side."""
        rounds = total.reshape(len(self._tried.candidates), 1, -1)
        self._quotes = Proposals(*rounds, weights=self._tried.weights)
        self._is_outdated = False


class PriceRelay(ConstantStandIns):
    """A relay's side. It follows the weights, so as to know what a lost child keeps."""

    def __init__(self, view: RelayView, last: "PriceRelay | None") -> None:
        super().__init__(view, last)
        self._tried: TriedOrders = TriedOrders(view.start_mix(), last._tried if last else None)
        # An MA's latencies follow from its hello, so only the quotes of relays need keeping.
        rows = view.children if view.children_are_relays else 0
        present = np.zeros((rows, view.classes)) if last is None else last._quotes.mixed()
        rounds = [present.copy() for _ in self._tried.candidates]
        self._quotes: Proposals = Proposals(*rounds, weights=self._tried.weights)

    def accepts(self, message: Message) -> bool:
        return self._tried.accepts(message)

    def hear(self, message: Message) -> None:
        match message:
            case Prices(price=price):
                self._tried.add(ranked(self._view.table, self._view.totals, price))
                self._quotes.open_round()
            case Weights(weights=weights):
                self._tried.weights = weights
                self._quotes.weights = weights

    def enter(self, children: Ints, answers: Floats) -> None:
        if self._view.children_are_relays:
            self._quotes.rounds[-1][children] = answers

    def enter_survey(self, children: Ints, answers: Floats) -> None:
        if self._view.children_are_relays:
            by_candidate = np.hsplit(answers, len(self._quotes.rounds))
            for quotes, latency in zip(self._quotes.rounds, by_candidate, strict=True):
                quotes[children] = latency

    def survey_width(self) -> int:
        return self._view.classes * len(self._tried.candidates)

    def _schedule(self) -> Mix:
        return self._tried.mix()

    def _last_latency(self, child: int) -> Floats:
        return np.asarray(self._quotes.mixed(np.array([child]))[0])

    def _as_answers(self, latency: Floats, survey: bool) -> Floats:
        return np.tile(latency, len(self._tried.candidates)) if survey else latency


class PriceExchange(Exchange):
    """The exchange of prices, quotes and weights."""

    name = "price"
    announcements = Prices, Weights
    answer = Quote
    answers_add_up = True

    def server(self, view: ServerView, last: PriceServer | None) -> PriceServer:
        return RelayedPriceServer(view, last) if view.relayed else PriceServer(view, last)

    def aggregators(self, view: AggregatorView, last: PriceAggregators | None) -> PriceAggregators:
        return PriceAggregators(view, last)

    def relays(self, view: RelayView, last: PriceRelay | None) -> PriceRelay:
        return PriceRelay(view, last)
