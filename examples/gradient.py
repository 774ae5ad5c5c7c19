"""A dual gradient method, as a rival to the paper's algorithm.

    m2msched run smart-metering --exchange examples/gradient.py:exchange --tolerance 1e-4

The server holds target latencies, and announces their prices. Each node finds its cheapest order.
What these orders give, less the targets, is the gradient of the dual function, and the targets
take a step along it. A node's schedule is the running average of its cheapest orders.
"""

import numpy as np
from numpy.typing import NDArray

from m2msched import AggregatorSide, Exchange, Message, ServerSide, Share


class Prices(Message):
    price: NDArray[np.float64]
    step: float


class Latencies(Message):
    latency: NDArray[np.float64]


class Averages:
    """Some nodes' schedules: for each order, the share that each node gives it."""

    def __init__(self, nodes, start):
        self.nodes = nodes
        self.shares = {(order, way): np.full(nodes, share) for order, share, way in start}

    def move(self, rows, choice, step):
        self.shares.setdefault(choice, np.zeros(self.nodes))
        for other, shares in self.shares.items():
            shares[rows] += step * ((other == choice) - shares[rows])

    def mixes(self, rows):
        return [[Share(o, s[row], p) for (o, p), s in self.shares.items()] for row in rows]


class Aggregators(AggregatorSide):
    def __init__(self, view, last):
        self.view = view
        self.averages = last.averages if last else Averages(view.rows, view.start_mix())

    def hear(self, message):
        self.order, self.step = self.view.best_order(message.price), message.step

    def answer(self, rows):
        self.averages.move(rows, (self.order, False), self.step)
        return self.view.latency(self.order, rows)

    def mixes(self, rows):
        return self.averages.mixes(rows)


class Server(ServerSide):
    def __init__(self, view, last):
        self.view, self.round = view, 0
        start = view.own_start_mix() if view.start else view.cheapest(np.ones(view.classes))
        self.own = last.own if last else Averages(1, start)
        self.theirs = last.theirs if last else Averages(view.aggregators, view.start_mix())
        self.at_aggregators = sum(
            shares[:, None] * view.aggregator_latency(order)
            for (order, _), shares in self.theirs.shares.items()
        )

    def question(self):
        # With these steps, the targets are the latencies of the averaged schedules.
        self.step, self.round = 2 / (self.round + 2), self.round + 1
        self.price = self.view.price(self.latency())
        return Prices(self.price, self.step)

    def enter(self, aggregators, answers):
        (own,) = self.view.cheapest(self.price)
        self.own.move([0], (own.order, own.preemptive), self.step)
        self.theirs.move(aggregators, (self.view.best_order(self.price), False), self.step)
        self.at_aggregators[aggregators] += self.step * (answers - self.at_aggregators[aggregators])

    def latency(self):
        return self.view.latency(self.own_mix()) + self.at_aggregators.sum(axis=0)

    def own_mix(self):
        return self.own.mixes([0])[0]

    def mixes(self, aggregators):
        return self.theirs.mixes(aggregators)


class Gradient(Exchange):
    name, announcements, answer = "gradient", [Prices], Latencies

    def server(self, view, last):
        return Server(view, last)

    def aggregators(self, view, last):
        return Aggregators(view, last)


exchange = Gradient()
