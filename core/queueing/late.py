"""Each site's mean latency and late share from end to end, by formulas, with their error.

A packet keeps its size. So with S the transform of the size and C the rates, its latency has

    T(s) = W_MA(s) · W_AS(s) · S(s/C_MA + σ_AS(s)/C_AS)

with s for σ at a server that does not preempt. Busy periods do not depend on the order, so a
node's W under a mix is the mix of its orders' W.

This is exact on the links. At the server it takes arrivals for Poisson, and the two waits for
independent, and `Paths.stretch` bounds the error of that.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.queueing.inversion import Complexes, tail
from m2msched.core.queueing.latency import aggregator_latency
from m2msched.core.queueing.transforms import size_transform, wait
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Order, Schedules
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.verdict import Bounded, SiteLatency, deadlines

_LEAST_STRETCH, _MOST_STRETCH = 0.9, 1.25
_WORST_SITES = 100


@dataclass(frozen=True, eq=False)
class Paths:
    """The ways from some sites, each over its link and through the server. All are stable."""

    server: ServerQueue
    arrivals: Floats
    rates: Floats
    """Each link's. A server alone has one site, whose link is infinitely fast."""
    schedules: Schedules
    stretch: tuple[float, ...]
    """The factors on the wait at the server that give the estimate, its least and its most.

    Links space their packets out, so the wait can be far shorter than Poisson arrivals would make
    it. But a packet that waited behind others on its link may wait for the same bytes again. So
    the upper bound also stretches the wait on the link, by 1 + C_MA/C_AS.
    """

    @classmethod
    def of(cls, scenario: Scenario, link_rates: Floats, schedules: Schedules) -> "Paths":
        server = ServerQueue.of(scenario)
        if not scenario.aggregators:
            schedules = Schedules.shared(schedules.server, schedules.server, 1)
            return cls(server, scenario.traffic, np.array([np.inf]), schedules, (1.0, 1.0, 1.0))
        stretch = 1.0, _least_stretch(scenario, link_rates), _MOST_STRETCH
        return cls(server, scenario.arrivals, link_rates, schedules, stretch)

    @cached_property
    def at_server(self) -> Floats:
        return self.server.latency(self.schedules.server)

    @cached_property
    def mean(self) -> Bounded:
        classes = self.server.classes
        on_link = np.zeros(self.arrivals.shape)
        if np.isfinite(self.rates).all():
            for order, rows, shares in self._users(self._orders, np.arange(len(self.rates))):
                nodes = self.arrivals.take(rows, axis=0), self.rates[rows]
                part = shares * aggregator_latency(classes, *nodes, order)
                on_link[slice(None) if len(rows) == len(on_link) else rows] += part
        value = on_link + self.at_server
        waited = self.at_server - classes.size / self.server.rate
        _, least, most = self.stretch
        again = on_link * self._speed[:, np.newaxis] - classes.size / self.server.rate
        high = value + (most - 1) * waited + again.clip(min=0)
        return Bounded(value, value + (least - 1) * waited, high)

    def late(self, own: int, rows: Ints) -> Bounded:
        """The late share of the class `own` at these sites."""
        classes = self.server.classes
        deadline = deadlines(classes)[own]
        service = classes.size[own] * (1 / self.rates + 1 / self.server.rate)
        # A constant size puts a step where a packet has not waited. Moving it to zero removes it.
        shifted = (classes.cv[own] == 0) & (service > deadline / 16)
        times = np.maximum(deadline - service * shifted, 1e-9 * deadline)
        rivals = defaultdict[Order, Floats](lambda: np.zeros(len(self.schedules.mixes)))
        for order, shares in self._orders.items():
            rivals[tuple(sorted(order[: order.index(own)]))] += shares

        def transform(rows: Ints, points: Complexes) -> Complexes:
            s = points / times[rows, np.newaxis]
            link = partial(self._wait_on_link, own, rivals, rows)
            once, again = link(s), link(s * (1 + self._speed[rows, np.newaxis]))
            rest = self._service_and_server(own, rows, times[rows], shifted[rows], points)
            return np.asarray(rest * [once, once, again])

        exact = len(set(self.stretch)) == 1
        value, error = tail(transform, rows, len(self.stretch), 0 if exact else 3e-3)
        hopeless = shifted[rows] & (service[rows] > deadline * (1 + 1e-9))
        value[:, hopeless], error[:, hopeless] = 1, 0
        low, high = (value - error).min(axis=0), (value + error).max(axis=0)
        return Bounded(value[0], low.clip(0, 1), high.clip(0, 1))

    def latency(self, everywhere: bool = True, late_for: Flags | None = None) -> SiteLatency:
        """Both figures. Unless `everywhere`, only each class's slowest sites get a late share.

        With `late_for`, only the classes that it flags get one.
        """
        # Markov's inequality: the late share is at most the mean over the deadline.
        most = np.minimum(self.mean.high / deadlines(self.server.classes), 1)
        late = Bounded(np.full(most.shape, np.nan), np.zeros(most.shape), most)
        wanted = self.server.totals if late_for is None else self.server.totals * late_for
        for own in np.flatnonzero(wanted).tolist():
            rows = np.flatnonzero(self.arrivals[:, own])
            if not everywhere and len(rows) > _WORST_SITES:
                rows = rows[self.mean.value[rows, own].argpartition(-_WORST_SITES)[-_WORST_SITES:]]
            for whole, part in zip(late, self.late(own, rows), strict=True):
                whole[rows, own] = part
        return SiteLatency(self.arrivals, self.mean, late, self.at_server)

    @cached_property
    def _speed(self) -> Floats:
        return np.where(np.isfinite(self.rates), self.rates / self.server.rate, 0.0)

    @cached_property
    def _orders(self) -> dict[Order, Floats]:
        """Each order's share in each of the links' mixes."""
        shares = defaultdict[Order, Floats](lambda: np.zeros(len(self.schedules.mixes)))
        for index, mix in enumerate(self.schedules.mixes):
            for order, share, _ in mix:
                shares[order][index] += share
        return shares

    def _users(
        self, of_mixes: dict[Order, Floats], rows: Ints
    ) -> Iterator[tuple[Order, Ints, Floats]]:
        """For each key, where in `rows` the links are that give it a share, and those shares."""
        for key, of_mix in of_mixes.items():
            shares = of_mix[self.schedules.mix_of[rows]]
            if len(places := np.flatnonzero(shares)):
                yield key, places, shares[places, np.newaxis]

    def _wait_on_link(
        self, own: int, rivals: dict[Order, Floats], rows: Ints, s: Complexes
    ) -> Complexes:
        total = np.zeros_like(s)
        for ahead, places, shares in self._users(rivals, rows):
            nodes = self.arrivals[rows[places]], self.rates[rows[places]]
            waited, _ = wait(self.server.classes, *nodes, own, ahead, False, s[places])
            total[places] += shares * waited
        return total

    def _service_and_server(
        self, own: int, rows: Ints, times: Floats, shifted: Flags, points: Complexes
    ) -> Complexes:
        """W_AS·S for each stretch. Sites with the same time share the server's part."""
        server, classes = self.server, self.server.classes
        distinct, which = np.unique(times, return_inverse=True)
        s = points / distinct[:, np.newaxis]
        stretched = np.multiply.outer(self.stretch, s)
        node = server.totals[np.newaxis], np.array([server.rate])
        a_byte = np.where(shifted, 0, 1 / self.rates[rows] + 1 / server.rate)
        unhindered = a_byte[:, np.newaxis] * s[which]
        total = np.zeros((len(self.stretch), *unhindered.shape), complex)
        for order, share, preemptive in self.schedules.server:
            ahead = order[: order.index(own)]
            found = wait(classes, *node, own, ahead, preemptive, stretched.reshape(1, -1))
            waited, sigma = (each.reshape(stretched.shape) for each in found)
            held = unhindered
            if preemptive and ahead:
                held = held + ((sigma - stretched) / server.rate)[:, which]
            total += (share * waited)[:, which] * size_transform(classes, own, held)
        return total


def _least_stretch(scenario: Scenario, link_rates: Floats) -> float:
    """How far links can cut the wait at the server, as fitted to simulated networks.

    They cut it most where they are few and slower than the server, and the server is busy.
    """
    whole = float(scenario.offered.sum())
    shares = scenario.offered / (whole or 1) * np.minimum(scenario.server_rate / link_rates, 1)
    spacing = min(float(np.linalg.norm(shares)), 1 - 1e-6)  # W(s) is 0/0 at s = 0.
    return _LEAST_STRETCH * (1 - spacing) / (1 + spacing / 2 / (1 - whole / scenario.server_rate))


def predicted(
    scenario: Scenario,
    link_rates: Floats,
    schedules: Schedules,
    everywhere: bool = True,
    late_for: Flags | None = None,
) -> SiteLatency:
    """The model's figures. They have no bounds where it is not the scenario's traffic."""
    sites = Paths.of(scenario, link_rates, schedules).latency(everywhere, late_for)
    if formulas_hold(scenario):
        return sites
    mean, late = Bounded.unproven(sites.mean.value), Bounded.unproven(sites.late.value)
    return sites._replace(mean=mean, late=late)
