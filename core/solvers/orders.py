"""The cheapest priority order at given prices, found without trying all R! of them.

An order costs p·l, its latencies valued at their prices. There are two cases.

- At a node that does not preempt, or where sizes are exponential, the cμ rule is best: rank the
  classes by p_i/(λ_i·s_i), largest first. An MA's latencies count with the weights λ_ik/λ_i, which
  cancel its own traffic out of that rule. So the same order is the cheapest at every MA.
- At an AS that preempts packets of other sizes, a class's latency still depends only on the set of
  classes ahead of it. The best order is then a shortest path over the subsets, in O(R·2^R).
"""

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
    """1/(λ_i·s_i), which turns a class's price into its rank. It is zero with no traffic."""
    return np.divide(1.0, totals * classes.link_size, out=np.zeros(len(totals)), where=totals > 0)


def ranked(classes: Classes, totals: Floats, price: Floats) -> Order:
    """The order of the cμ rule. Classes that tie stay in the order in which they are listed."""
    key = price * worth(classes, totals)
    return tuple(np.argsort(-key, kind="stable").tolist())


@kernel
def _shortest_path(queues: Queues, price: Floats) -> Ints:
    """The cheapest order of one preemptive node, by dynamic programming over sets of classes."""
    count = len(price)
    arrivals = queues.arrivals[0]
    # For each set, as a bit mask: its least cost if it is served first, and who then ends it.
    cost = np.zeros(1 << count)
    last = np.zeros(1 << count, np.int64)
    for served in range(1, 1 << count):
        rate = queues.rates[0]
        left = rate
        residual = 0.0
        for i in range(count):
            if served >> i & 1:
                left -= arrivals[i] * queues.size[i]
                residual += arrivals[i] * queues.half_square[i]
        cost[served] = math.inf
        for i in range(count):
            if served >> i & 1:
                offered = arrivals[i] * queues.size[i]
                free = left + offered
                latency = class_latency(queues.size[i], offered, rate, free, residual, True)
                through = cost[served ^ (1 << i)] + price[i] * latency
                if through <= cost[served]:
                    cost[served] = through
                    last[served] = i

    # Read the order off backwards, from the set of all classes.
    order = np.empty(count, np.int64)
    served = (1 << count) - 1
    for place in range(count - 1, -1, -1):
        order[place] = last[served]
        served ^= 1 << order[place]
    return order


@dataclass(frozen=True, eq=False)
class ServerQueue:
    """The AS's queue, which all traffic passes, and which alone may preempt."""

    classes: Classes
    totals: Floats
    """λ_i, the packets a second of each class."""
    rate: float
    preemption: Preemption

    @classmethod
    def of(cls, scenario: Scenario) -> "ServerQueue":
        """The AS of a scenario."""
        return cls(scenario.classes, scenario.totals, scenario.server_rate, scenario.preemption)

    @cached_property
    def queues(self) -> Queues:
        """This queue in the form that the kernels take, with one row."""
        return Queues.of(self.classes, self.totals[None], np.array([self.rate]), self.totals)

    @cached_property
    def utility(self) -> Utility:
        """The network's objective. All traffic passes here, so it is known which classes count."""
        return Utility.of(self.classes, self.totals)

    @property
    def disciplines(self) -> tuple[bool, ...]:
        """The values of `preemptive` that the AS may use."""
        return DISCIPLINES[self.preemption]

    @cached_property
    def needs_subsets(self) -> bool:
        """Whether the cμ rule can fail here: the AS may preempt, and a size is not exponential."""
        return self.preemption != "never" and bool((self.classes.link_cv != 1).any())

    def latency(self, mix: Mix) -> Floats:
        """Each class's mean latency at the AS under a schedule."""
        return np.asarray(self.queues.mixed(mix)[0])

    def cheapest(self, price: Floats) -> Vertex[Rule]:
        """The rule with the least p·l, and its latencies at the AS."""
        vertices = []
        for preemptive in self.disciplines:
            if preemptive and self.needs_subsets:
                order = tuple(_shortest_path(self.queues, price).tolist())
            else:
                order = ranked(self.classes, self.totals, price)
            vertices.append(Vertex((order, preemptive), self.queues.total(order, preemptive)))
        return min(vertices, key=lambda vertex: float(price @ vertex.latency))
