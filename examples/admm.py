"""ADMM for the sharing problem, with a stopping rule of its own and, if you like, a quorum.

    m2msched run smart-metering --exchange examples/admm.py:exchange --rounds 50

Each of the N nodes has latencies x, which its schedules can reach. The server holds targets z for
their sum, and a scaled dual u. In a round every node moves to the reachable point nearest to
x + (z − Σx)/N − u. The targets then trade utility against their distance from Σx, with the weight
rho, and u adds up what is left between the two. It lists all R! orders, so keep to a few classes.

With a quorum below 1 the server goes on with the stragglers' older answers.
"""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from m2msched import AggregatorSide, Exchange, Message, ServerSide, Share


class Shift(Message):
    shift: NDArray[np.float64]


class Latencies(Message):
    latency: NDArray[np.float64]


def nearest(corners, point):
    """Return the shares of the mix of some corners that comes nearest to a point."""
    sides = (corners - point).T
    sides /= np.abs(sides).max() or 1.0
    shares, _ = nnls(np.vstack([sides, np.ones(len(corners))]), np.append(0 * point, 1.0))
    return shares / shares.sum()


class Aggregators(AggregatorSide):
    def __init__(self, view, last):
        self.orders = list(permutations(range(view.classes)))
        rows = np.arange(view.rows)
        self.corners = np.stack([view.latency(order, rows) for order in self.orders], axis=1)
        self.schedules = last.schedules if last else [view.start_mix()] * view.rows
        self.x = np.vstack([view.mix_latency(self.schedules[row], [row]) for row in rows])

    def hear(self, message):
        self.shift = message.shift

    def answer(self, rows):
        for row in rows:
            shares = nearest(self.corners[row], self.x[row] + self.shift)
            self.schedules[row] = list(map(Share, self.orders, shares))
            self.x[row] = shares @ self.corners[row]
        return self.x[rows]

    def mixes(self, rows):
        return [self.schedules[row] for row in rows]


class Server(ServerSide):
    def __init__(self, exchange, view, last):
        self.exchange = exchange
        self.view = view
        self.nodes = view.aggregators + 1
        self.orders = list(permutations(range(view.classes)))
        self.rules = [(order, way) for order in self.orders for way in view.queue.disciplines]
        self.corners = np.array([view.latency([Share(o, 1.0, way)]) for o, way in self.rules])
        self.theirs = np.stack([view.aggregator_latency(order) for order in self.orders], axis=1)

        self.own = last.own if last else view.own_start_mix()
        everyone = range(view.aggregators)
        schedules = last.mixes(everyone) if last else [view.start_mix()] * view.aggregators
        self.x = np.array([view.mix_latency(schedules[k], [k])[0] for k in everyone])
        self.x = self.x.reshape(-1, view.classes)
        self.z = self.latency()

        # The setting rho has no unit: it is in prices, over the range that the latencies have.
        self.range = np.ptp(self.theirs.sum(axis=0), axis=0).max() or self.z.max()
        price = view.unscaled_price(self.z)
        self.rho = exchange.rho * max(price.max(), 1e-300) / self.range
        self.u = price / self.rho / self.nodes

    def question(self):
        self.shift = (self.z - self.latency()) / self.nodes - self.u
        return Shift(self.shift)

    def quorum_of(self, asked):
        return int(np.ceil(self.exchange.quorum * asked))

    def enter(self, aggregators, answers):
        self.x[aggregators] = answers

    def decide(self):
        shares = nearest(self.corners, self.view.latency(self.own) + self.shift)
        self.own = [Share(o, s, way) for (o, way), s in zip(self.rules, shares, strict=True)]

        # Each class's target solves price(z) + rho·(z − pull) = 0, which we find by bisection.
        rho = self.rho
        pull = self.latency() + self.nodes * self.u
        low = pull - self.view.unscaled_price(pull) / rho
        high = pull
        for _ in range(60):
            z = (low + high) / 2
            is_above = self.view.unscaled_price(z) + rho * (z - pull) > 0
            low, high = np.where(is_above, low, z), np.where(is_above, z, high)
        self.residuals = np.abs([self.latency() - z, z - self.z])
        self.u = (pull - z) / self.nodes
        self.z = z
        return []

    def has_converged(self):
        """Stop when the primal and the dual residual are small beside the latencies' range."""
        return self.residuals.max() <= self.exchange.residual * self.range

    def latency(self):
        return self.view.latency(self.own) + self.x.sum(axis=0)

    def own_mix(self):
        return self.own

    def mixes(self, aggregators):
        shares = [nearest(self.theirs[k], self.x[k]) for k in aggregators]
        return [list(map(Share, self.orders, each)) for each in shares]


class Admm(Exchange):
    name = "admm"
    announcements = (Shift,)
    answer = Latencies

    def __init__(self, rho=1.0, residual=1e-5, quorum=1.0):
        self.rho = rho
        self.residual = residual
        self.quorum = quorum

    def server(self, view, last):
        return Server(self, view, last)

    def aggregators(self, view, last):
        return Aggregators(view, last)


exchange = Admm()
