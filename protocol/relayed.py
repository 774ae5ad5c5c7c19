"""The AS at the top of a tree of relays, which hears only sums."""

from typing import NamedTuple

import numpy as np

from m2msched.core.allocation.thresholds import Ladder, passing
from m2msched.core.arrays import Floats, Ints
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.orders import ranked
from m2msched.protocol import messages as m
from m2msched.protocol import relay_messages as r
from m2msched.protocol.agreement import Agreement, Holdings
from m2msched.protocol.exchanges.price import PriceExchange, PriceServer
from m2msched.protocol.exchanges.proposals import Proposals
from m2msched.protocol.exchanges.views import ServerView
from m2msched.protocol.methods import Methods
from m2msched.protocol.site import Site
from m2msched.protocol.subtotals import Hellos, Subtotals
from m2msched.protocol.tree import Children
from m2msched.protocol.turns import Expected, Replies, Steps, Turn

_ANSWERS = Expected(m.Message)
"""Marks a poll. `Subtotals` knows what it asks for."""
_SUM = np.zeros(1, np.int64)


class _Threshold(NamedTuple):
    """What an auction came to."""

    price: Floats
    ladder: Ladder
    step: int


class _SumsServer(PriceServer):
    """The price exchange with one row, the sum, in which the relays keep lost MAs constant."""

    def _starting_quotes(self) -> Proposals:
        return Proposals()

    def _freeze_quotes(self, aggregators: Ints) -> None:
        pass


class RelayedAgreement(Agreement):
    """It learns no MA's subcarriers: `holdings` works those out for the lost, from the scenario."""

    def __init__(self, site: Site, children: Children, methods: Methods, stand_in: Hellos) -> None:
        super().__init__(site, children, PriceExchange(), methods)
        self._subtotals = Subtotals(site.classes, children, stand_in)
        self._auctions: list[_Threshold] = []
        self._awarded = -1
        self._awarded_when_lost: list[tuple[Ints, int]] = []

    def _turn(self, turn: Turn) -> Steps[Replies]:
        subtotals = self._subtotals
        if turn.message is not None:
            subtotals.follow(turn.message, turn.expected is not None)
        replies = yield from super()._turn(turn._replace(expected=subtotals.asked))
        if replies.columns:
            subtotals.enter(replies.children, replies.columns)
        subtotals.lose(replies.given_up)
        return replies._replace(
            children=_SUM, columns=subtotals.total()[1] if subtotals.asked else []
        )

    def _ask(self, message: m.Message | None) -> Steps[tuple[list[Floats], bool]]:
        """The fields of the sum of all answers, and whether MAs were lost meanwhile."""
        replies = yield from self._turn(Turn(message, _ANSWERS, self.round))
        return [column[0] for column in replies.columns], (yield from self._announce_losses())

    def greet(self) -> Steps[None]:
        replies = yield from self._turn(Turn(None, _ANSWERS))
        (totals,), (fewest,) = replies.columns
        self.queue = self.site.queue(totals)
        self.spare = 0 if self.site.subcarriers is None else self.site.subcarriers - int(fewest)
        yield from self._announce_losses()

    def _assign(self) -> Steps[None]:
        message: m.Message = r.Spare(self.spare)
        for left in reversed(range(self.spare if self.methods.allocation == "greedy" else 0)):
            (_, winner), losses = yield from self._ask(message)
            while losses:  # The best bid may be that of an MA which is now lost.
                (_, winner), losses = yield from self._ask(m.Poll(np.empty(0, np.int64)))
            if self.lost.all():
                return
            self.grants.append(int(winner))
            message = m.Grant(int(winner), left)
        yield from self._tell(message)

    def _auction(self, price: Floats) -> Steps[Ints]:
        found = None
        while found is None:
            found = yield from self._find_threshold(price)
        self._auctions.append(found)
        return np.array([len(self._auctions) - 1])

    def _find_threshold(self, price: Floats) -> Steps[_Threshold | None]:
        """The threshold that just `spare` offers pass; None if it must be sought again."""
        ladder, spare, live = Ladder.whole(), self.spare, int((~self.lost).sum())
        # If each MA made only its even share of offers, those would already be enough.
        call = r.Thresholds(price, *ladder, -(-spare // max(live, 1)), -1)
        (counts, highest, lowest), losses = yield from self._ask(call)
        step, within = 0, -1
        while not losses:
            if counts[step] == spare or not live:
                return _Threshold(price, ladder, step)
            ladder = ladder.narrowed(step, float(highest), float(lowest), len(self.lost))
            if within < 0:
                ladder.thresholds[-1], ladder.ties[-1] = lowest, len(self.lost)
            call = r.Thresholds(price, *ladder, spare, within)
            (counts, highest, lowest), losses = yield from self._ask(call)
            step = within = int(np.searchsorted(counts, spare, side="right")) - 1
        return None

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self._awarded = int(allocation[0])
        yield from self._tell(r.Clearing(self._auctions[self._awarded].step, self._awarded, final))

    def _open_rounds(self) -> Steps[list[m.Message]]:
        site, none = self.site, np.empty(0)
        queues = Queues.of(
            site.classes, none.reshape(0, len(site.classes)), none, self.queue.totals
        )
        view = ServerView(self.queue, queues, self.methods.update, self.methods.local)
        self.side = _SumsServer(view, self.side if isinstance(self.side, PriceServer) else None)
        self.side.freeze(np.flatnonzero(self.lost))
        yield from self._tell(m.Roster(none, none, float(site.rate), site.preemption))
        yield from self._take_stock()
        return []

    def _take_stock(self) -> Steps[None]:
        side, losses = self.side, True
        assert isinstance(side, PriceServer)
        while losses:
            (latency,), losses = yield from self._ask(r.Survey())
        rounds = latency.reshape(len(side.tried.orders), 1, -1)
        side.quotes = Proposals(*rounds, weights=side.tried.weights)

    def _lose(self, aggregators: Ints) -> None:
        super()._lose(aggregators)
        self._awarded_when_lost.append((aggregators, self._awarded))

    def holdings(self) -> Holdings:
        grants, spare, totals = self.grants, self.spare, self.queue.totals
        losses = self._awarded_when_lost
        auctions, awarded = self._auctions, self._awarded

        def held_by(aggregators: Ints, scenario: Scenario) -> Ints:
            held = scenario.fewest + np.bincount(grants, minlength=len(scenario.fewest))
            auction_of = np.full(len(held), awarded)
            for rows, auction in losses:
                auction_of[rows] = auction
            for auction, (price, ladder, step) in enumerate(auctions):
                rows = aggregators[auction_of[aggregators] == auction]
                own = scenario.arrivals[rows], scenario.links[rows]
                queues = Queues.of(scenario.classes, *own, totals)
                order = np.array(ranked(scenario.classes, totals, price))
                held[rows] += passing(queues, rows, held[rows], order, price, ladder, spare)[0][
                    :, step
                ]
            return np.asarray(held[aggregators])

        return held_by
