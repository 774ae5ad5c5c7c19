"""What each side of an exchange knows of the network. An order lists classes, the highest first.

An MA's latencies are weighted by its share of each class's packets, so that those of all nodes add
up to the means from end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Local, Update
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix, Order, Share
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue, ranked


@dataclass(frozen=True, eq=False)
class ServerView:
    """The AS's own queue, and the MAs' as their hellos described them."""

    queue: ServerQueue
    queues: Queues
    update: Update
    local: Local

    @property
    def classes(self) -> int:
        return len(self.queue.classes)

    @property
    def aggregators(self) -> int:
        return len(self.queues.rates)

    def log_utility(self, latency: Floats) -> float:
        """log V at these latencies from end to end."""
        return self.queue.utility.log_value(latency)

    def price(self, latency: Floats) -> Floats:
        """What a second of each class's latency costs there, over the largest such price."""
        return self.queue.utility.relative_price(latency)

    def best_order(self, price: Floats) -> Order:
        """The order that is cheapest at every MA."""
        return ranked(self.queue.classes, self.queue.totals, price)

    def aggregator_latency(self, order: Sequence[int]) -> Floats:
        """Each MA's weighted latencies under one order."""
        return self.queues.latency(order)

    def cheapest(self, price: Floats) -> Mix:
        """The AS's own cheapest order, as a schedule."""
        order, preemptive = self.queue.cheapest(price).choice
        return (Share(order, 1.0, preemptive),)

    def best_mix(self, at_aggregators: Floats) -> Mix:
        """The AS's best schedule, when the MAs add this to the latencies."""
        return exact.server_response(self.queue, at_aggregators)

    def latency(self, mix: Mix) -> Floats:
        """The latencies at the AS under a schedule."""
        return self.queue.latency(mix)


@dataclass(frozen=True, eq=False)
class AggregatorView:
    """Some MAs' own queues, a row each. Their addresses start at `first`."""

    table: Classes
    totals: Floats
    queues: Queues
    first: int
    network: ServerView | None
    """All that the AS knows, where answers are shared."""

    @property
    def classes(self) -> int:
        return len(self.table)

    @property
    def rows(self) -> int:
        return len(self.queues.rates)

    def best_order(self, price: Floats) -> Order:
        """The order that is cheapest at every MA."""
        return ranked(self.table, self.totals, price)

    def latency(self, order: Sequence[int], rows: Ints) -> Floats:
        """These MAs' weighted latencies under one order."""
        return self.queues.select(rows).latency(order)
