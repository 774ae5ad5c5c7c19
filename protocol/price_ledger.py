"""Stage 2 with prices: each round's prices name one order, which is the best at every MA."""

import numpy as np

from m2msched.core import exact
from m2msched.core.arrays import Floats, Ints
from m2msched.core.latency import Queues
from m2msched.core.orders import ServerQueue
from m2msched.core.schedule import Mix, Order, Share, merged
from m2msched.protocol.proposals import Proposals


class PriceLedger:
    """What an MA knows: the orders tried and their weights, and nothing of any other's traffic."""

    def __init__(self, classes: int, last: "PriceLedger | None") -> None:
        """Start from the mix of the `last` ledger, or with the classes in their listed order."""
        mix = (Share(tuple(range(classes)), 1.0),) if last is None else last._mix()
        self.orders = [entry.order for entry in mix]
        self._weights = np.array([entry.share for entry in mix])
        self._frozen: dict[int, Mix] = {} if last is None else dict(last._frozen)

    def open_round(self, order: Order) -> None:
        self.orders.append(order)
        self._weights = np.append(self._weights, 0.0)

    def reweigh(self, weights: Floats) -> None:
        self._weights = weights

    def freeze(self, rows: Ints) -> None:
        self._frozen = dict.fromkeys(rows.tolist(), self._mix()) | self._frozen

    @property
    def rounds(self) -> int:
        return len(self.orders)

    def mixes(self, rows: Ints) -> list[Mix]:
        shared = self._mix()
        return [self._frozen.get(row, shared) for row in rows.tolist()]

    def _mix(self) -> Mix:
        return merged(map(Share, self.orders, self._weights.tolist()))


class QuoteLedger(PriceLedger):
    """What the AS knows besides: each MA's quotes, and its own schedule."""

    def __init__(self, server: ServerQueue, queues: Queues, last: "QuoteLedger | None") -> None:
        super().__init__(len(server.classes), last)
        self.server = server
        listed = (Share(self.orders[0], 1.0, server.disciplines[0]),)
        self._server_mix: Mix = listed if last is None else last._server_mix
        # The starting schedules are known to all, so their latencies follow from the hellos.
        self.latency = Proposals(*map(queues.latency, self.orders), weights=self._weights)
        for row, mix in self._frozen.items():
            for proposal in self.latency.rounds:
                proposal[row] = queues.select(np.array([row])).mixed(mix)[0]

    def under(self, server: ServerQueue, queues: Queues) -> "QuoteLedger":
        """The same schedules under other traffic or other links."""
        return QuoteLedger(server, queues, self)

    def open_round(self, order: Order) -> None:
        super().open_round(order)
        self.latency.open_round()

    def enter(self, rows: Ints, quotes: Floats) -> None:
        self.latency.rounds[-1][rows] = quotes

    def reweigh(self, weights: Floats) -> None:
        super().reweigh(weights)
        self.latency.weights = weights
        self._server_mix = exact.server_response(self.server, self.latency.mixed().sum(axis=0))

    def freeze(self, rows: Ints) -> None:
        super().freeze(rows)
        self.latency.freeze(rows)

    def end_to_end(self) -> Floats:
        return np.asarray(self.server.latency(self._server_mix) + self.latency.mixed().sum(axis=0))

    def server_mix(self) -> Mix:
        return self._server_mix
