"""Mean latencies of M/G/1 priority queues: the paper's latency equations, for the AS and the MAs.

A node of rate C serves class i, which offers B_i = λ_i·s_i bytes a second and the residual work
W_i = λ_i·E[s_i²]/2. With H the classes ahead of i, they leave it the rate free = C − Σ_H B. Then

    preemptive       l_i = s_i/free + (Σ_H W + W_i) / (free·(free − B_i))
    non-preemptive   l_i = s_i/C    + (Σ_all W)     / (free·(free − B_i))

The paper writes these with loads and service rates. Here they are in bytes, so that only C changes
when an MA gets more subcarriers. Under a mix of orders, a node's latency is the mix of theirs.

From end to end, l_i = l_i(AS) + Σ_k w_ik·l_i(MA k), where w_ik = λ_ik/λ_i. We call w_ik·l_i(MA k)
the MA's *weighted* latency. The solvers and the protocol deal in these, because they simply add up.
An MA's latency includes its link's delay, and every size includes its headers.

Every function here takes its queues to be stable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix, Schedules


class Queues(NamedTuple):
    """Some nodes' queues, one a row, as plain arrays that a kernel can take."""

    size: Floats
    """s_i, each class's mean size in bytes."""
    half_square: Floats
    """E[s_i²]/2, for each class."""
    arrivals: Floats
    """λ_ik, in packets a second."""
    weight: Floats
    """w_ik = λ_ik/λ_i, the share of a class's packets that pass this node."""
    rates: Floats
    """Each node's bytes a second. Allocation passes one subcarrier's here, as `per_subcarrier`."""
    delays: Floats
    """The seconds that each node's link adds to every packet's latency."""

    @classmethod
    def of(
        cls,
        classes: Classes,
        arrivals: Floats,
        rates: Floats,
        totals: Floats,
        delays: Floats | None = None,
    ) -> "Queues":
        """Nodes with these arrivals and rates, in a network whose classes have the `totals` λ_i."""
        weight = arrivals / np.where(totals > 0, totals, 1.0)
        return cls(
            size=floats(classes.link_size),
            half_square=floats(classes.half_square),
            arrivals=floats(arrivals),
            weight=floats(weight),
            rates=floats(rates),
            delays=np.zeros(len(rates)) if delays is None else floats(delays),
        )

    @classmethod
    def aggregators(cls, scenario: Scenario, rates: Floats) -> "Queues":
        """A scenario's MAs, at these link rates."""
        return cls.of(scenario.classes, scenario.arrivals, rates, scenario.totals, scenario.delays)

    def select(self, rows: Ints) -> "Queues":
        """Only these nodes, with the weights that they have in the whole network."""
        return self._replace(
            arrivals=self.arrivals[rows],
            weight=self.weight[rows],
            rates=self.rates[rows],
            delays=self.delays[rows],
        )

    def scaled(self, subcarriers: Ints | Floats) -> "Queues":
        """The same nodes, each with this many times its rate."""
        return self._replace(rates=self.rates * subcarriers)

    def latency(self, order: Sequence[int], preemptive: bool = False) -> Floats:
        """Each node's weighted latencies, when all use one order."""
        return _latencies(self, np.array(order, np.int64), preemptive)

    def total(self, order: Sequence[int], preemptive: bool = False) -> Floats:
        """The sum of `latency` over the nodes, in no more memory than one row."""
        return _total(self, np.array(order, np.int64), preemptive)

    def mixed(self, mix: Mix) -> Floats:
        """Each node's weighted latencies, when all use one mix."""
        latency = np.zeros_like(self.arrivals)
        for order, share, preemptive in mix:
            latency += share * self.latency(order, preemptive)
        return latency


@lean_kernel
def class_latency(
    size: float, offered: float, rate: float, free: float, residual: float, preemptive: bool
) -> float:
    """One class's mean latency at one node, by the formula above.

    `offered` is its B_i, and `residual` the summed W of the classes whose packets it waits out.
    """
    service = size / (free if preemptive else rate)
    wait = residual / (free * (free - offered))
    return service + wait


@lean_kernel
def residual_work(queues: Queues, node: int, order: Ints) -> float:
    """Σ_all W at one node, which is what any class waits out if the node does not preempt."""
    residual = 0.0
    for i in order:
        residual += queues.arrivals[node, i] * queues.half_square[i]
    return residual


@lean_kernel
def add_latency(queues: Queues, node: int, order: Ints, preemptive: bool, out: Floats) -> None:
    """Add one node's weighted latencies under one order to `out`."""
    arrivals = queues.arrivals[node]
    rate = queues.rates[node]
    free = rate
    residual = 0.0 if preemptive else residual_work(queues, node, order)
    for i in order:
        offered = arrivals[i] * queues.size[i]
        if preemptive:
            residual += arrivals[i] * queues.half_square[i]
        latency = class_latency(queues.size[i], offered, rate, free, residual, preemptive)
        out[i] += queues.weight[node, i] * (latency + queues.delays[node])
        free -= offered


@kernel
def _latencies(queues: Queues, order: Ints, preemptive: bool) -> Floats:
    latency = np.zeros(queues.arrivals.shape)
    for node in range(len(latency)):
        add_latency(queues, node, order, preemptive, latency[node])
    return latency


@kernel
def _total(queues: Queues, order: Ints, preemptive: bool) -> Floats:
    total = np.zeros(len(order))
    for node in range(len(queues.rates)):
        add_latency(queues, node, order, preemptive, total)
    return total


def aggregator_latency(
    classes: Classes, arrivals: Floats, rates: Floats, order: Sequence[int]
) -> Floats:
    """The latency of each class at each MA under one order, with no weights and no delays."""
    queues = Queues.of(classes, arrivals, rates, totals=np.ones(len(classes)))
    unweighted = queues._replace(weight=np.ones(arrivals.shape))
    return unweighted.latency(order)


def server_latency(
    classes: Classes, totals: Floats, rate: float, order: Sequence[int], preemptive: bool
) -> Floats:
    """The latency of each class at the AS under one order. It is zero with no traffic."""
    queue = Queues.of(classes, arrivals=totals[None], rates=np.array([rate]), totals=totals)
    return queue.total(order, preemptive)


def end_to_end(scenario: Scenario, link_rates: Floats, schedules: Schedules) -> Floats:
    """Each class's mean latency l_i over the whole network. It is zero with no traffic."""
    classes = scenario.classes
    at_server = np.zeros(len(classes))
    for order, share, preemptive in schedules.server:
        latency = server_latency(classes, scenario.totals, scenario.server_rate, order, preemptive)
        at_server += share * latency

    # The kernel takes the entries of all the MAs' mixes end to end.
    entries = [entry for mix in schedules.mixes for entry in mix]
    orders = np.array([entry.order for entry in entries], np.int64).reshape(-1, len(classes))
    shares = np.array([entry.share for entry in entries], np.float64)
    first = np.cumsum([0] + [len(mix) for mix in schedules.mixes])
    queues = Queues.aggregators(scenario, link_rates)
    return at_server + _scheduled(queues, schedules.mix_of, first, orders, shares)


@kernel
def _scheduled(queues: Queues, mix_of: Ints, first: Ints, orders: Ints, shares: Floats) -> Floats:
    """The nodes' summed latencies, where mix j has the entries first[j] up to first[j + 1]."""
    by_entry = np.zeros(orders.shape)
    for node, mix in enumerate(mix_of):
        for entry in range(first[mix], first[mix + 1]):
            add_latency(queues, node, orders[entry], False, by_entry[entry])
    total = np.zeros(orders.shape[1])
    for entry, share in enumerate(shares):
        for i in range(len(total)):
            total[i] += share * by_entry[entry, i]
    return total
