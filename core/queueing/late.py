"""Each site's mean latency and late share from end to end, by formulas, with their error.

The paper deals only in means over the whole network. A verdict needs each site's own mean, and the
share of its packets that miss their deadline.

A packet keeps its size. So with W the transform of a wait, S that of the size and C the rates, its
latency has the transform

    T(s) = W_MA(s) · W_AS(s) · S(s/C_MA + σ_AS(s)/C_AS)

with s for σ at an AS that does not preempt. Busy periods do not depend on the order, so a node's W
under a mix is the mix of its orders' W. `transforms` gives W, σ and S, and `inversion` turns T into
the share past the deadline. A link's delay is constant, so it is taken off that deadline.

This is exact on the links. At the AS it takes arrivals for Poisson, and the two waits for
independent. Neither is quite true, so every figure is worked out in three *variants*: the estimate,
the least that it could be and the most. They differ by factors on the waits, `Paths.stretch`.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.assumptions import formulas_hold, margins_hold
from m2msched.core.queueing.inversion import Complexes, tail
from m2msched.core.queueing.latency import Queues, aggregator_latency
from m2msched.core.queueing.transforms import size_transform, wait
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Order, Schedules
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.verdict import Bounded, SiteLatency, deadlines

_LEAST_STRETCH = 0.9
_MOST_STRETCH = 1.25
"""These two were fitted to simulated networks."""
_MOST_SPACING = 1 - 1e-6
"""It keeps the least stretch above zero, since W(s) is 0/0 at s = 0."""
_NETWORK_ACCURACY = 3e-3
"""The relative error of an inversion that is small beside the error of a network's model."""
_NEAR_DEADLINE = 1 / 16
"""A step in the distribution disturbs the inversion once it lies past this share of a deadline."""
_ROUNDING = 1e-9
_FEW_LINKS = 1000
"""With no more links than this, picking some out costs more than working out all."""
_WORST_SITES = 100
"""How many sites of each class get a late share, where not all do."""


@dataclass(frozen=True, eq=False)
class Paths:
    """The ways from some sites, each over its link and through the AS. All must be stable."""

    server: ServerQueue
    arrivals: Floats
    """Packets a second, with a row for each site."""
    rates: Floats
    """Each link's rate. A server alone has one site, whose link is infinitely fast."""
    schedules: Schedules
    stretch: tuple[float, ...]
    """The factors on the wait at the AS that give the estimate, its least and its most.

    Links space their packets out, so the wait can be far shorter than Poisson arrivals would make
    it. But a packet that waited behind others on its link may wait for the same bytes again. So
    the upper bound also stretches the wait on the link, by 1 + C_MA/C_AS.
    """
    delays: Floats
    """Each link's delay."""
    tested: Flags
    """The classes for which the margins hold. The others get no upper limits."""

    @classmethod
    def of(cls, scenario: Scenario, link_rates: Floats, schedules: Schedules) -> "Paths":
        """The paths from all of a scenario's sites, on these links and under these schedules."""
        server = ServerQueue.of(scenario)
        if not scenario.aggregators:
            return cls(
                server,
                arrivals=scenario.traffic,
                rates=np.array([np.inf]),
                schedules=Schedules.shared(schedules.server, schedules.server, aggregators=1),
                stretch=(1.0, 1.0, 1.0),
                delays=np.zeros(1),
                tested=np.ones(len(scenario.classes), bool),
            )
        stretch = (1.0, _least_stretch(scenario, link_rates), _MOST_STRETCH)
        tested = margins_hold(scenario, link_rates)
        delays = scenario.link_delays
        return cls(server, scenario.arrivals, link_rates, schedules, stretch, delays, tested)

    @cached_property
    def at_server(self) -> Floats:
        """Each class's mean latency at the AS."""
        return self.server.latency(self.schedules.server)

    @cached_property
    def mean(self) -> Bounded:
        """The mean latency of each class from each site."""
        on_link = self._mean_on_link()
        value = on_link + self.at_server
        value += self.delays[:, np.newaxis]
        served = self.server.classes.link_size / self.server.rate
        waited = self.at_server - served
        # The wait on the link, times C_MA/C_AS, is what the packet may wait for again.
        again = on_link * self._speed[:, np.newaxis] - served
        _, least, most = self.stretch
        low = value + (least - 1) * waited
        high = value + (most - 1) * waited + again.clip(min=0)
        high[:, ~self.tested] = np.nan
        return Bounded(value, low, high)

    def late(self, own: int, rows: Ints) -> Bounded:
        """The late share of the class `own` at the sites `rows`."""
        classes = self.server.classes
        deadline = deadlines(classes)[own]
        allowed = deadline - self.delays
        service = classes.link_size[own] * (1 / self.rates + 1 / self.server.rate)
        # A constant size puts a step where a packet has not waited. Taking the service time off
        # both the latency and the deadline moves that step to zero, where it does no harm.
        shifted = (classes.cv[own] == 0) & (service > _NEAR_DEADLINE * allowed)
        times = np.maximum(allowed - service * shifted, _ROUNDING * deadline)

        # The wait depends only on which classes are ahead, so orders that agree on that are one.
        rivals = defaultdict[Order, Floats](lambda: np.zeros(len(self.schedules.mixes)))
        for order, shares in self._orders.items():
            ahead = order[: order.index(own)]
            rivals[tuple(sorted(ahead))] += shares

        def transform(rows: Ints, points: Complexes) -> Complexes:
            s = points / times[rows, np.newaxis]
            once = self._wait_on_link(own, rivals, rows, s)
            again = self._wait_on_link(own, rivals, rows, s * (1 + self._speed[rows, np.newaxis]))
            rest = self._service_and_server(own, rows, times[rows], shifted[rows], points)
            return np.asarray(rest * [once, once, again])

        is_exact = len(set(self.stretch)) == 1
        accuracy = 0 if is_exact else _NETWORK_ACCURACY
        value, error = tail(transform, rows, variants=len(self.stretch), accuracy=accuracy)

        hopeless = shifted[rows] & (service[rows] > allowed[rows] * (1 + _ROUNDING))
        hopeless |= allowed[rows] <= 0
        value[:, hopeless] = 1
        error[:, hopeless] = 0
        low = (value - error).min(axis=0)
        high = (value + error).max(axis=0)
        return Bounded(
            value[0], low.clip(0, 1), np.where(self.tested[own], high.clip(0, 1), np.nan)
        )

    def latency(self, everywhere: bool = True, late_for: Flags | None = None) -> SiteLatency:
        """The means and the late shares. A late share that is not worked out is NaN, with bounds.

        Args:
            everywhere: If it is False, only each class's slowest sites get a late share.
            late_for: The classes that get late shares. By default all do.
        """
        # Markov's inequality: the late share is at most the mean over the deadline.
        most = np.minimum(self.mean.high / deadlines(self.server.classes), 1)
        late = Bounded(np.full(most.shape, np.nan), np.zeros(most.shape), most)
        wanted = self.server.totals > 0
        if late_for is not None:
            wanted &= late_for
        for own in np.flatnonzero(wanted).tolist():
            rows = np.flatnonzero(self.arrivals[:, own])
            if not everywhere and len(rows) > _WORST_SITES:
                slowest = self.mean.value[rows, own].argpartition(-_WORST_SITES)[-_WORST_SITES:]
                rows = rows[slowest]
            for whole, part in zip(late, self.late(own, rows), strict=True):
                whole[rows, own] = part
        return SiteLatency(self.arrivals, self.mean, late, self.at_server)

    @cached_property
    def _speed(self) -> Floats:
        """C_MA/C_AS for each link, or zero for a server alone."""
        return np.where(np.isfinite(self.rates), self.rates / self.server.rate, 0.0)

    @cached_property
    def _orders(self) -> dict[Order, Floats]:
        """Each order's share in each of the links' mixes."""
        shares = defaultdict[Order, Floats](lambda: np.zeros(len(self.schedules.mixes)))
        for index, mix in enumerate(self.schedules.mixes):
            for order, share, _ in mix:
                shares[order][index] += share
        return shares

    def _links_using(
        self, of_mixes: dict[Order, Floats], rows: Ints
    ) -> Iterator[tuple[Order, Ints, Floats]]:
        """For each key, where in `rows` the links are that give it a share, and those shares."""
        for key, of_mix in of_mixes.items():
            shares = of_mix[self.schedules.mix_of[rows]]
            places = np.flatnonzero(shares)
            if len(places):
                yield key, places, shares[places, np.newaxis]

    def _mean_on_link(self) -> Floats:
        """Each class's mean latency at each MA, or zeros for a server alone."""
        on_link = np.zeros(self.arrivals.shape)
        if not np.isfinite(self.rates).all():
            return on_link
        classes = self.server.classes
        queues = Queues.of(classes, self.arrivals, self.rates, totals=np.ones(len(classes)))
        queues = queues._replace(weight=np.ones(self.arrivals.shape))
        for order, of_mix in self._orders.items():
            shares = of_mix[self.schedules.mix_of, np.newaxis]
            # Where many links use an order, working it out for all is quicker than picking them.
            if len(shares) <= _FEW_LINKS or 4 * np.count_nonzero(shares) >= len(shares):
                on_link += shares * queues.latency(order)
            elif len(rows := np.flatnonzero(shares)):
                arrivals = self.arrivals.take(rows, axis=0)
                latency = aggregator_latency(classes, arrivals, self.rates[rows], order)
                on_link[rows] += shares[rows] * latency
        return on_link

    def _wait_on_link(
        self, own: int, rivals: dict[Order, Floats], rows: Ints, s: Complexes
    ) -> Complexes:
        """W_MA(s) at these sites, mixed over the sets of classes that may be ahead."""
        total = np.zeros_like(s)
        for ahead, places, shares in self._links_using(rivals, rows):
            waited, _ = wait(
                self.server.classes,
                arrivals=self.arrivals[rows[places]],
                rates=self.rates[rows[places]],
                own=own,
                ahead=ahead,
                preemptive=False,
                s=s[places],
            )
            total[places] += shares * waited
        return total

    def _service_and_server(
        self, own: int, rows: Ints, times: Floats, shifted: Flags, points: Complexes
    ) -> Complexes:
        """W_AS·S for each variant. Sites with the same time share the work on the AS's part."""
        server = self.server
        distinct, which = np.unique(times, return_inverse=True)
        s = points / distinct[:, np.newaxis]
        stretched = np.multiply.outer(self.stretch, s)
        seconds_a_byte = np.where(shifted, 0, 1 / self.rates[rows] + 1 / server.rate)
        unhindered = seconds_a_byte[:, np.newaxis] * s[which]

        total = np.zeros((len(self.stretch), *unhindered.shape), complex)
        for order, share, preemptive in self.schedules.server:
            ahead = order[: order.index(own)]
            waited, sigma = wait(
                server.classes,
                arrivals=server.totals[np.newaxis],
                rates=np.array([server.rate]),
                own=own,
                ahead=ahead,
                preemptive=preemptive,
                s=stretched.reshape(1, -1),
            )
            waited = waited.reshape(stretched.shape)
            argument = unhindered
            if preemptive and ahead:  # Interruptions lengthen the packet's own service.
                interrupted = (sigma.reshape(stretched.shape) - stretched) / server.rate
                argument = unhindered + interrupted[:, which]
            total += (share * waited)[:, which] * size_transform(server.classes, own, argument)
        return total


def _least_stretch(scenario: Scenario, link_rates: Floats) -> float:
    """How far links can cut the wait at the AS, as fitted to simulated networks.

    They cut it most where they are few and slower than the AS, and the AS is busy.
    """
    whole = float(scenario.offered.sum())
    slowness = np.minimum(scenario.server_rate / link_rates, 1)
    shares = scenario.offered / (whole or 1) * slowness
    spacing = min(float(np.linalg.norm(shares)), _MOST_SPACING)
    idle = 1 - whole / scenario.server_rate
    return _LEAST_STRETCH * (1 - spacing) / (1 + spacing / 2 / idle)


def predicted(
    scenario: Scenario,
    link_rates: Floats,
    schedules: Schedules,
    everywhere: bool = True,
    late_for: Flags | None = None,
) -> SiteLatency:
    """`Paths.latency` for a scenario. Where the formulas do not hold, the figures lack bounds."""
    sites = Paths.of(scenario, link_rates, schedules).latency(everywhere, late_for)
    if formulas_hold(scenario):
        return sites
    return sites._replace(
        mean=Bounded.unproven(sites.mean.value), late=Bounded.unproven(sites.late.value)
    )
