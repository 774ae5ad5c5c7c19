"""The AS of a network with no relays, which hears each MA's own figures."""

import numpy as np

from m2msched.core.allocation.auction import Auction
from m2msched.core.allocation.branch_and_bound import Allocations
from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.protocol import messages as m
from m2msched.protocol.agreement import Agreement, Holdings
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.views import ServerView
from m2msched.protocol.methods import Methods
from m2msched.protocol.site import Site
from m2msched.protocol.subtotals import Hellos
from m2msched.protocol.tree import Tree
from m2msched.protocol.turns import Expected, Replies, Steps, Turn

_SEARCH_EFFORT = 20_000
"""Well within an actor's timeout."""


class DirectAgreement(Agreement):
    """An MA that never says hello counts as its `stand_in`; without one, as having no traffic."""

    def __init__(
        self, site: Site, exchange: Exchange, methods: Methods, stand_in: Hellos | None = None
    ) -> None:
        super().__init__(site, Tree(site.aggregators).children_of_server(), exchange, methods)
        self._stand_in = stand_in
        self._arrivals = np.zeros((site.aggregators, len(site.classes)))
        self._links = np.ones(site.aggregators)
        self.subcarriers: Ints | None = None

    def conditions(self) -> Conditions:
        """As the MAs last reported them."""
        return Conditions(self.queue, self._arrivals, self._links, self.site.subcarriers)

    def greet(self) -> Steps[None]:
        replies = yield from self._hear_figures(m.Hello)
        if self._stand_in is not None and len(rows := replies.given_up):
            self._note_figures(
                replies._replace(children=rows, columns=[c[rows] for c in self._stand_in])
            )
        yield from self._announce_losses()

    def _hear_figures(self, message: type[m.Hello], optional: bool = False) -> Steps[Replies]:
        widths = (len(self.site.classes),)
        expected = Expected(message, widths, None, lambda columns: columns[1] > 0, optional)
        replies = yield from self._turn(Turn(None, expected))
        self._note_figures(replies)
        return replies

    def _note_figures(self, replies: Replies) -> None:
        if replies.columns:
            self._arrivals, self._links = self._arrivals.copy(), self._links.copy()
            self._arrivals[replies.children], self._links[replies.children] = replies.columns
        self.queue = self.site.queue(self._arrivals.sum(axis=0))

    def _assign(self) -> Steps[None]:
        self.subcarriers = self.conditions().fewest.copy()
        self.spare = self._left(self.subcarriers)
        greedy = self.methods.allocation == "greedy" and self.spare > 0
        turn = Turn(m.Assignment(0, self.spare), Expected(m.Bid) if greedy else None)
        bids = yield from self._turn(turn._replace(assigned=self.subcarriers))
        yield from self._announce_losses()
        if greedy:
            yield from self._grant(self.subcarriers, bids)
        elif self.methods.allocation == "exact":
            yield from self._award(self._search(), final=True)

    def _grant(self, subcarriers: Ints, replies: Replies) -> Steps[None]:
        """The paper's subcarrier algorithm: all bid once, and then only each winner."""
        bids = np.zeros(len(subcarriers))
        for left in reversed(range(self.spare)):
            if self.lost.all():
                return
            if replies.columns:
                (bids[replies.children],) = replies.columns
            winner = int(np.argmax(np.where(self.lost, -1.0, bids)))  # Of equal bids, the first.
            subcarriers[winner] += 1
            self.grants.append(winner)
            expected = Expected(m.Bid, (), np.arange(len(bids)) == winner) if left else None
            replies = yield from self._turn(Turn(m.Grant(winner, left), expected))
            yield from self._announce_losses()

    def _search(self) -> Ints:
        """The paper's centralized allocation, by branch and bound on what the hellos said."""
        (low, room), total = self._limits(), self.site.subcarriers or 0
        queues, total = self.conditions().per_subcarrier, total if room.any() else int(low.sum())
        return Allocations(self.queue, queues, low, low + room, total).search(_SEARCH_EFFORT)[0]

    def _auction(self, price: Floats) -> Steps[Ints]:
        low, room = self._limits()
        auction = Auction(room, self._left(low))
        while len(bidders := auction.bidders):
            call = m.Call(
                price, auction.start, auction.count, bidders if auction.start else bidders[:0]
            )
            speakers = np.isin(np.arange(len(low)), bidders) if auction.start else None
            replies = yield from self._turn(
                Turn(call, Expected(m.Offer, (auction.count,), speakers))
            )
            if (yield from self._announce_losses()):
                low, room = self._limits()
                auction = Auction(room, self._left(low))
            else:
                auction.take(replies.columns[0])
        return low + auction.won

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self.subcarriers = allocation
        yield from self._tell(m.Award(allocation, final))

    def _limits(self) -> tuple[Ints, Ints]:
        """The least that each MA gets, and how many more it may. A lost one keeps what it has."""
        assert self.subcarriers is not None
        low = np.where(self.lost, self.subcarriers, self.conditions().fewest)
        return low, np.where(self.lost, 0, self._left(low))

    def _left(self, held: Ints) -> int:
        return (self.site.subcarriers or 0) - int(held.sum())

    def holdings(self) -> Holdings:
        held = np.ones(len(self.lost), np.int64) if self.subcarriers is None else self.subcarriers
        return lambda aggregators, _: held[aggregators]

    def view(self, conditions: Conditions) -> ServerView:
        queues = conditions.queues(self.subcarriers)
        return ServerView(conditions.server, queues, self.methods.update, self.methods.local)

    def _open_rounds(self) -> Steps[list[m.Message]]:
        yield from ()
        view, site = self.view(self.conditions()), self.site
        self.side = self.exchange.server(view, self.side)
        self.side.freeze(np.flatnonzero(self.lost))
        listed = slice(None if self.exchange.shared else 0)
        arrivals, rates = view.queues.arrivals[listed].ravel(), view.queues.rates[listed]
        return [m.Roster(arrivals, rates, float(site.rate), site.preemption)]
