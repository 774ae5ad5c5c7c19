"""Mean latencies of M/G/1 priority queues.

A node of rate C serves class i, which brings B_i = λ_i·s_i bytes a second and the residual work
W_i = λ_i·E[s_i²]/2. With H the classes ahead of i, and free = C − Σ_H B:

    preemptive       l_i = s_i/free + (Σ_H W + W_i) / (free·(free − B_i))
    non-preemptive   l_i = s_i/C    + (Σ_all W)     / (free·(free − B_i))
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix, Schedules


class Queues(NamedTuple):
    """Some nodes, one a row. Their latencies are weighted, so that they add up end to end."""

    size: Floats
    half_square: Floats
    arrivals: Floats
    weight: Floats
    """w_ik = λ_ik/λ_i, the share of a class's packets that pass this node."""
    rates: Floats

    @classmethod
    def of(cls, classes: Classes, arrivals: Floats, rates: Floats, totals: Floats) -> "Queues":
        weight = arrivals / np.where(totals > 0, totals, 1.0)
        return cls(*map(floats, (classes.size, classes.half_square, arrivals, weight, rates)))

    @classmethod
    def aggregators(cls, scenario: Scenario, rates: Floats) -> "Queues":
        """A scenario's MAs, at these link rates."""
        return cls.of(scenario.classes, scenario.arrivals, rates, scenario.totals)

    def select(self, rows: Ints) -> "Queues":
        return self._replace(
            arrivals=self.arrivals[rows], weight=self.weight[rows], rates=self.rates[rows]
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
        parts = (share * self.latency(order, preemptive) for order, share, preemptive in mix)
        return sum(parts, np.zeros_like(self.arrivals))


@lean_kernel
def class_latency(
    size: float, load: float, rate: float, free: float, residual: float, preemptive: bool
) -> float:
    """The formula above. `residual` is the W of the classes whose packets this one waits out."""
    return size / (free if preemptive else rate) + residual / (free * (free - load))


@lean_kernel
def add_latency(queues: Queues, node: int, order: Ints, preemptive: bool, out: Floats) -> None:
    """Add one node's weighted latencies under one order to `out`."""
    arrivals, rate = queues.arrivals[node], queues.rates[node]
    free, residual = rate, 0.0
    if not preemptive:
        for i in order:
            residual += arrivals[i] * queues.half_square[i]
    for i in order:
        load = arrivals[i] * queues.size[i]
        if preemptive:
            residual += arrivals[i] * queues.half_square[i]
        latency = class_latency(queues.size[i], load, rate, free, residual, preemptive)
        out[i] += queues.weight[node, i] * latency
        free -= load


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
    """The unweighted latency of each class at each MA."""
    queues = Queues.of(classes, arrivals, rates, np.ones(len(classes)))
    return queues._replace(weight=np.ones(arrivals.shape)).latency(order)


def server_latency(
    classes: Classes, totals: Floats, rate: float, order: Sequence[int], preemptive: bool
) -> Floats:
    """The latency of each class at the AS; zero for one with no traffic."""
    return Queues.of(classes, totals[None], np.array([rate]), totals).total(order, preemptive)


def end_to_end(scenario: Scenario, link_rates: Floats, schedules: Schedules) -> Floats:
    """l_i = l_i(AS) + Σ_k w_ik·l_i(MA k); zero for a class with no traffic."""
    classes, totals = scenario.classes, scenario.totals
    latency = np.zeros(len(classes))
    for order, share, preemptive in schedules.server:
        latency += share * server_latency(classes, totals, scenario.server_rate, order, preemptive)

    queues = Queues.aggregators(scenario, link_rates)
    entries = [entry for mix in schedules.mixes for entry in mix]
    orders = np.array([entry.order for entry in entries], np.int64).reshape(-1, len(classes))
    shares = np.array([entry.share for entry in entries], np.float64)
    first = np.cumsum([0, *map(len, schedules.mixes)])
    return latency + _scheduled(queues, schedules.mix_of, first, orders, shares)


@kernel
def _scheduled(queues: Queues, mix_of: Ints, first: Ints, orders: Ints, shares: Floats) -> Floats:
    """The nodes' summed latencies, where mix j has the entries first[j] up to first[j + 1]."""
    by_entry, total = np.zeros(orders.shape), np.zeros(orders.shape[1])
    for node, mix in enumerate(mix_of):
        for entry in range(first[mix], first[mix + 1]):
            add_latency(queues, node, orders[entry], False, by_entry[entry])
    for entry, share in enumerate(shares):
        for i in range(len(total)):
            total[i] += share * by_entry[entry, i]
    return total
