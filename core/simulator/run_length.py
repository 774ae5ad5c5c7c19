"""Whether a run is long enough for its intervals to hold.

An interval from batches holds once their means are nearly normal. Latency is skewed by what is rare
and large: a long backlog near saturation, a huge packet, or an order that seldom runs and puts the
class last. Each is a wait w that comes with a share γ, and changes every τ seconds. Their sum has
the skew of one wait with τ = (Σ γ·w³·τ²)² / (Σ γ·w²·τ)³, and a run must last many such times.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.simulator.estimates import RARE
from m2msched.core.simulator.theory import Orders, ranked_waits
from m2msched.core.simulator.time_scales import TimeScales, with_timing

# With these, and the widening in `estimates`, intervals cover 95% in the shortest run allowed.
_RELAXATIONS_A_RUN, _LARGE_PACKETS_A_RUN = 500, 200
_BURSTS_AN_ORDER, _STORMS_IN_A_BURST = 10, 4
_NEGLIGIBLE = 1e-3
"""A wait that is under this share of the latency cannot spoil an interval."""
_FOREVER = 1e30


def _with_server(values: Floats) -> Floats:
    """What each site's packets meet: their MA's part and the server's."""
    return np.concatenate([values[:-1] + values[-1], values[-1:]])


def _skew(second: Floats, third: Floats) -> Floats:
    """third² / second³, and zero where there is nothing to be skewed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.nan_to_num((third / second) ** 2 / second, posinf=_FOREVER))


@dataclass(frozen=True, eq=False)
class RunLength:
    """What a run needs. Results have a row for each MA, and last one for the server as a site."""

    scales: TimeScales
    orders: Orders

    @cached_property
    def _waits(self) -> tuple[Floats, Floats]:
        scales, classes = self.scales, self.scales.scenario.classes
        wait, spare = ranked_waits(classes, scales.arrivals, scales.rates, self.orders)
        # Past saturation the formula fails, and only a buffer keeps the wait finite.
        limited = np.minimum(scales.relaxation, _FOREVER)[self.orders.node, np.newaxis]
        return np.where(spare > 0, wait, limited), spare

    @cached_property
    def _sending(self) -> Flags:
        arrivals = self.scales.arrivals
        return np.vstack([arrivals[:-1] > 0, (arrivals[-1] > 0) & (len(arrivals) == 1)])

    def _service(self, power: int) -> Floats:
        """E[x^power] for each node and class, with sizes that are gamma."""
        classes = self.scales.scenario.classes
        spread = np.prod([1 + k * classes.cv**2 for k in range(power)], axis=0)
        return np.asarray((classes.size / self.scales.rates[:, np.newaxis]) ** power * spread)

    def _over_orders(self, values: Floats) -> Floats:
        return self.orders.by_node(self.orders.share[:, np.newaxis] * values)

    @cached_property
    def _telling_waits(self) -> Floats:
        wait, _ = self._waits
        latency = _with_server(self._over_orders(wait) + self._service(1))
        latency[-1] = np.where(self._sending, latency, np.inf).min(axis=0)
        part = self.orders.share[:, np.newaxis] * wait
        return np.where(part > _NEGLIGIBLE * latency[self.orders.node], wait, 0)

    def _relaxation(self) -> Floats:
        """For each order and class. A node with one order shields a class from those behind it."""
        orders, (_, spare) = self.orders, self._waits
        whole = self.scales.relaxation[orders.node, np.newaxis]
        noise = orders.sum_ahead(self.scales.noise[orders.node], level=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.fmin(np.where(spare > 0, noise / spare**2, np.inf), whole)
        return np.minimum(np.where(orders.share[:, np.newaxis] == 1, own, whole), _FOREVER)

    def _between_large_packets(self) -> Floats:
        """Waits follow Σ λ·E[x²], which in T seconds has the relative variance (this time)/T."""
        arrivals, second = self.scales.arrivals, self._service(2)
        steady = self.scales.scenario.classes.timed * second**2
        variance = (arrivals * (self._service(4) - steady)).sum(axis=1).clip(0)
        return np.asarray(variance / np.maximum((arrivals * second).sum(axis=1), 1e-150) ** 2)

    def seconds(self) -> Floats:
        """How long a run must last, for each site and class."""
        large = self._between_large_packets()[self.orders.node, np.newaxis]
        needed = _RELAXATIONS_A_RUN * self._relaxation() + _LARGE_PACKETS_A_RUN * large
        wait = self._telling_waits
        second = _with_server(self._over_orders(wait**2 * needed))
        third = _with_server(self._over_orders(wait**3 * needed**2))
        return _skew(second, third) * self._sending

    def packets(self) -> Floats:
        """How many packets its mean needs, however far apart: RARE, for an exponential latency.

        A wait is about exponential, but for the rest of the service under way, whose moment of
        order n is Σ λ·E[x^(n+1)] / (n + 1).
        """
        wait, arrivals = self._telling_waits, self.scales.arrivals
        waits = self._over_orders(wait) > 0

        def moment(power: int, factorial: int) -> Floats:
            rest = (arrivals * self._service(power + 1)).sum(axis=1, keepdims=True) / (power + 1)
            waiting = np.maximum(self._over_orders(factorial * wait**power), rest * waits)
            return _with_server(waiting + self._service(power))

        exponential = 6**2 / 2**3
        return RARE * np.maximum(_skew(moment(2, 2), moment(3, 6)) / exponential, 1)

    def untried(self, repetitions: int) -> tuple[Floats, Floats]:
        """A burst that swamps a node is one busy period, and so tries only one of its orders.

        For each site: the share of bursts whose order so many repetitions hardly try, and how many
        times as many would try each enough.
        """
        orders, clearing = self.orders, self.scales.clearing
        tries, swamped = orders.share * repetitions, clearing > 0.1 * clearing.max()
        seldom = swamped[orders.node] & (tries < _BURSTS_AN_ORDER) & (orders.share < 0.5)
        telling = seldom & (orders.share > _NEGLIGIBLE)
        lacking = np.where(telling, _BURSTS_AN_ORDER / np.maximum(tries, _NEGLIGIBLE), 0)
        lacking = np.maximum.reduceat(lacking, orders.firsts)
        shortfall = np.maximum(lacking, lacking[-1])[:, np.newaxis] * self._sending
        return _with_server(orders.by_node(orders.share * seldom))[:, np.newaxis], shortfall

    def unmet(self, storms: int) -> tuple[Floats, Floats]:
        """A storm is worst where it meets a burst of an aligned class, which few storms may miss.

        For each site: the share of storms that may fare worse than those that were run at evenly
        spaced phases, and how many times as many would meet the bursts often enough.
        """
        scales, classes = self.scales, self.scales.scenario.classes
        aligned = with_timing(classes, "aligned") & (scales.scenario.totals > 0)
        if scales.storm is None or classes.every is None or not aligned.any():
            return np.zeros(1), np.zeros(1)
        spread = 0.0 if classes.spread is None else classes.spread[aligned]
        clearing = _with_server(scales.clearing_without_storm)[:, np.newaxis]
        meeting = (scales.storm.over + spread + clearing) / classes.every[aligned]
        share = meeting.min(axis=1, keepdims=True).clip(0, 1)
        lacking = _STORMS_IN_A_BURST / (storms * share)
        unseen = np.minimum(share, 1 / storms) * (lacking > 1)
        return unseen, lacking * (share > _NEGLIGIBLE) * self._sending
