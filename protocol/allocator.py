"""Stage 1 at the AS: who holds which subcarriers, and who gets the spare ones."""

from collections.abc import Sequence

import numpy as np

from m2msched.core.allocation import Allocations
from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.auction import Auction, Passes
from m2msched.core.latency import Queues
from m2msched.core.orders import ServerQueue
from m2msched.protocol import messages as m
from m2msched.protocol.messages import Envelope
from m2msched.protocol.node import column, reals, senders
from m2msched.protocol.phases import OutOfTurn

_SEARCH_EFFORT = 20_000
"""Well within an actor's timeout."""


class Allocator:
    """Starts with every MA on its `fewest` subcarriers. A `lost` one keeps what it has."""

    def __init__(self, server: ServerQueue, total: int, fewest: Ints, lost: Flags) -> None:
        self.subcarriers = fewest.copy()
        self._server, self._total, self._fewest, self._lost = server, total, fewest, lost.copy()
        self._bids = np.full(len(fewest), -1.0)  # Below every real bid.
        self._passes = Passes(server.utility)
        self._auction: Auction | None = None
        self._price = np.empty(0)
        self._awarded = False

    def assignments(self) -> list[tuple[int, m.Assignment]]:
        spare, counts = self._spare(self.subcarriers), self.subcarriers.tolist()
        return [(k, m.Assignment(counts[k], spare)) for k in np.flatnonzero(~self._lost).tolist()]

    def grant(self) -> m.Grant | None:
        """The largest bid wins; of equal ones, the first."""
        if self._lost.all():
            return None
        winner = int(np.argmax(np.where(self._lost, -2.0, self._bids)))
        return m.Grant(winner, self._spare(self.subcarriers) - 1)

    def call(self, latency: Floats | None) -> m.Call | m.Award:
        """Open an auction, given the latencies that stage 2 reached after the last; or stop."""
        passes = self._passes_with(latency)
        if passes.finished():
            return _award(passes.best(), final=True)
        return self._next_step(self._new_auction(), passes.price(), final=True)

    def clear(self) -> m.Call | m.Award:
        """Ask for more offers, or award what has been won."""
        if self._auction is None:
            raise OutOfTurn("no auction is open")
        return self._next_step(self._auction, self._price, final=False)

    def search(self, per_subcarrier: Queues) -> m.Award:
        """The paper's centralized allocation, by branch and bound on what the hellos said."""
        low, room = self._low(), self._room()
        total = self._total if room.any() else int(low.sum())
        allocations = Allocations(self._server, per_subcarrier, low, low + room, total)
        return _award(allocations.search(_SEARCH_EFFORT).subcarriers, final=True)

    def fits(self, offer: m.Offer) -> bool:
        return self._auction is not None and len(offer.savings) == self._auction.count

    def receive(self, batch: Sequence[Envelope], latency: Floats | None) -> None:
        auction = self._auction
        match batch[0].message:
            case m.Bid():
                self._bids[senders(batch)] = column(batch, "gain")
            case m.Grant(aggregator):
                self.subcarriers[aggregator] += 1
                self._bids[aggregator] = -1.0
            case m.Call(price, start=0):
                self._passes, self._awarded = self._passes_with(latency), False
                self._auction, self._price = self._new_auction(), np.array(price)
            case m.Offer() if auction is not None:
                offers = np.zeros((len(self._fewest), auction.count))
                offers[senders(batch)] = column(batch, "savings")
                auction.take(offers[auction.bidders])
            case m.Award(subcarriers):
                self.subcarriers[:], self._auction, self._awarded = subcarriers, None, True
            case m.Lost(aggregators):
                # What was tried or bid so far may move subcarriers of MAs that can no longer hear.
                self._lost[list(aggregators)] = True
                self._passes = Passes(self._server.utility)
                self._auction = auction and self._new_auction()

    def _next_step(self, auction: Auction, price: Floats, final: bool) -> m.Call | m.Award:
        if len(auction.bidders):
            bidders = tuple(auction.bidders.tolist()) if auction.start else ()
            return m.Call(reals(price), auction.start, auction.count, bidders)
        allocation = self._low() + auction.won
        if self._passes.has_tried(allocation):
            return _award(self._passes.best(), final=True)
        return _award(allocation, final)

    def _passes_with(self, latency: Floats | None) -> Passes:
        if not self._awarded or latency is None:
            return self._passes
        return self._passes.after(self.subcarriers.copy(), latency)

    def _spare(self, held: Ints) -> int:
        return self._total - int(held.sum())

    def _low(self) -> Ints:
        return np.where(self._lost, self.subcarriers, self._fewest)

    def _room(self) -> Ints:
        return np.where(self._lost, 0, self._spare(self._low()))

    def _new_auction(self) -> Auction:
        return Auction(self._room(), self._spare(self._low()))


def _award(subcarriers: Ints, final: bool) -> m.Award:
    return m.Award(tuple(subcarriers.tolist()), final)
