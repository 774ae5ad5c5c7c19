"""The best priority order at given prices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints, kernel
from m2msched.core.choices import DISCIPLINES, Preemption
from m2msched.core.queueing.latency import Queues, class_latency
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix, Order
from m2msched.core.solvers.frank_wolfe import Vertex
from m2msched.core.utility import Utility

Rule: TypeAlias = tuple[Order, bool]
"""An order, and whether it preempts."""

MOST_CLASSES_BY_SUBSETS = 20
"""Past this, the 2^R subsets of the shortest path take minutes."""


def worth(classes: Classes, totals: Floats) -> Floats:
    """1/(λ_i·s_i), which turns a class's price into its rank; zero for one with no traffic."""
    return np.divide(1.0, totals * classes.size, out=np.zeros(len(totals)), where=totals > 0)


def ranked(classes: Classes, totals: Floats, price: Floats) -> Order:
    """The cμ rule: by p_i/(λ_i·s_i), largest first. It is best at every non-preemptive node."""
    return tuple(np.argsort(-price * worth(classes, totals), kind="stable").tolist())


@kernel
def _shortest_path(queues: Queues, price: Floats) -> Ints:
    """A preemptive class's latency depends only on the set ahead of it, so go subset by subset."""
    count, arrivals, rate = len(price), queues.arrivals[0], queues.rates[0]
    cost, last = np.zeros(1 << count), np.zeros(1 << count, np.int64)
    for served in range(1, 1 << count):
        left, residual = rate, 0.0
        for i in range(count):
            if served >> i & 1:
                left -= arrivals[i] * queues.size[i]
                residual += arrivals[i] * queues.half_square[i]
        cost[served] = math.inf
        for i in range(count):
            if served >> i & 1:
                load = arrivals[i] * queues.size[i]
                latency = class_latency(queues.size[i], load, rate, left + load, residual, True)
                through = cost[served ^ 1 << i] + price[i] * latency
                if through <= cost[served]:
                    cost[served], last[served] = through, i
    order, served = np.empty(count, np.int64), (1 << count) - 1
    for place in range(count - 1, -1, -1):
        order[place] = last[served]
        served ^= 1 << order[place]
    return order


@dataclass(frozen=True, eq=False)
class ServerQueue:
    """The AS's queue: the only one that may preempt."""

    classes: Classes
    totals: Floats
    rate: float
    preemption: Preemption

    @classmethod
    def of(cls, scenario: Scenario) -> "ServerQueue":
        return cls(scenario.classes, scenario.totals, scenario.server_rate, scenario.preemption)

    @cached_property
    def queues(self) -> Queues:
        return Queues.of(self.classes, self.totals[None], np.array([self.rate]), self.totals)

    @cached_property
    def utility(self) -> Utility:
        """All traffic passes here, so this queue knows which classes count."""
        return Utility.of(self.classes, self.totals)

    @property
    def disciplines(self) -> tuple[bool, ...]:
        """The values of `preemptive` that it may use."""
        return DISCIPLINES[self.preemption]

    @cached_property
    def needs_subsets(self) -> bool:
        """With preemption, the cμ rule is best only for exponential sizes."""
        return self.preemption != "never" and bool((self.classes.cv != 1).any())

    def latency(self, mix: Mix) -> Floats:
        return np.asarray(self.queues.mixed(mix)[0])

    def cheapest(self, price: Floats) -> Vertex[Rule]:
        """The rule with the least p·l."""
        vertices = []
        for preemptive in self.disciplines:
            if preemptive and self.needs_subsets:
                order = tuple(_shortest_path(self.queues, price).tolist())
            else:
                order = ranked(self.classes, self.totals, price)
            vertices.append(Vertex((order, preemptive), self.queues.total(order, preemptive)))
        return min(vertices, key=lambda vertex: float(price @ vertex.latency))
