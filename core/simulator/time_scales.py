"""How long queues remember their past, and so how long a run must be.

Both are worked out from the scenario, before any packet is sent. A run cannot tell by itself that
it was too short: it misses the rare long wait, and then shows a low mean and a narrow spread.

`TimeScales` has three memories for each node. Random traffic is forgotten in a *relaxation* time,
the phases of periodic devices in a *phasing* time, and a burst or storm in a *clearing* time. They
space a timetable's storms and pauses, and the probes.

`RunLength` asks whether a run's intervals hold. An interval from batches holds once their means are
nearly normal. Latency is skewed by what is rare and large: a long backlog near saturation, a huge
packet, or an order that seldom runs and puts the class last. Each is a wait w that comes with a
share γ, and changes every τ seconds. Their sum has the skew of one wait with

    τ = (Σ γ·w³·τ²)² / (Σ γ·w²·τ)³

and a run must last many such times.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.statistics import RARE
from m2msched.core.simulator.theory import RankedWaits, SettingTable, ranked_waits

# Nearer to saturation a backlog is taken to clear as at this load, lest a run never end.
_HIGHEST_LOAD = 0.99

# With these, and the widening in `statistics`, intervals cover 95% in the shortest run allowed.
_RELAXATIONS_A_RUN = 500
_LARGE_PACKETS_A_RUN = 200
_BURSTS_AN_ORDER = 10
_STORMS_IN_A_BURST = 4

# A wait that is under this share of the latency cannot spoil an interval.
_NEGLIGIBLE = 1e-3
# A node is swamped by bursts if its clearing time is over this share of the longest.
_SWAMPED = 0.1
# It stands for an endless time, and can be cubed.
_FOREVER = 1e30
# What `_skew` gives for an exponential distribution, whose moments are 2! and 3!.
_EXPONENTIAL_SKEW = 6**2 / 2**3


def node_buffers(scenario: Scenario) -> Floats:
    """The bytes that may wait at each MA, and last at the server."""
    sizes = np.full(len(scenario.aggregators) + 1, np.inf)
    if scenario.buffers is not None:
        sizes[:-1] = scenario.buffers
    if scenario.server_buffer is not None:
        sizes[-1] = scenario.server_buffer
    return sizes


@dataclass(frozen=True, eq=False)
class TimeScales:
    """The time scales of each node, in seconds. The rows are the MAs, and last the server."""

    scenario: Scenario
    link_rates: Floats
    storm: Storm | None = None

    @cached_property
    def rates(self) -> Floats:
        """The bytes a second that each node serves."""
        return np.append(self.link_rates, self.scenario.server_rate)

    @cached_property
    def arrivals(self) -> Floats:
        """The packets a second that reach each node, by class."""
        return np.vstack([self.scenario.arrivals, self.scenario.totals])

    @cached_property
    def sending(self) -> Flags:
        """Which classes enter at each site. The server is a site only where it stands alone."""
        arrivals = self.arrivals
        stands_alone = len(arrivals) == 1
        return np.vstack([arrivals[:-1] > 0, (arrivals[-1] > 0) & stands_alone])

    @cached_property
    def spare(self) -> Floats:
        """The bytes a second that each node has left on average, taken as at least 1% of all."""
        spare = self.rates - self.scenario.classes.offered(self.arrivals)
        return np.maximum(spare, (1 - _HIGHEST_LOAD) * self.rates)

    @cached_property
    def noise(self) -> Floats:
        """The variance of the bytes that each class brings in a second, over a long time.

        It is λ·E[s²] for a Poisson stream. Devices on timers vary only in their sizes.
        """
        classes = self.scenario.classes
        return np.asarray(
            self.arrivals * classes.link_size**2 * (classes.link_cv**2 + ~classes.timed)
        )

    @cached_property
    def relaxation(self) -> Floats:
        """The time in which a queue forgets its past: about λ·E[x²]/(1 − ρ)².

        With a buffer it is at most the time in which the backlog wanders, or drifts, across that.
        """
        classes = self.scenario.classes
        noise = self.noise.sum(axis=1)
        offered = classes.offered(self.arrivals)
        spare = self.rates - offered
        in_service = (classes.link_size * (1 + classes.link_cv**2)).max()
        room = node_buffers(self.scenario) + in_service
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.where(is_stable(offered, self.rates), noise / spare**2, np.inf)
            crossing = np.fmin(room**2 / noise, room / abs(spare))
        return np.asarray(np.fmin(unbounded, crossing))

    @cached_property
    def phasing(self) -> Floats:
        """How long a node remembers its periodic devices: as if they were random, or a period."""
        classes = self.scenario.classes
        periodic = self.scenario.sending("periodic")
        if classes.every is None or not periodic.any():
            return np.zeros(len(self.rates))
        noise = self.arrivals @ (periodic * classes.link_size**2)
        longest_service = classes.link_size[periodic].max() / self.spare
        as_random = noise / self.spare**2 + longest_service
        return np.asarray(np.minimum(as_random, classes.every[periodic].max()))

    @cached_property
    def clearing(self) -> Floats:
        """The time to work off the storm and a burst of each aligned class, all sent at once."""
        if self.storm is None:
            return self.clearing_without_storm
        size = self.scenario.classes.link_size[self.storm.class_index]
        by_site = storm_packets(self.scenario, self.storm) * size
        by_node = np.append(by_site[: len(self.link_rates)], by_site.sum())
        backlog = np.minimum(by_node, node_buffers(self.scenario))
        return np.asarray(self.clearing_without_storm + backlog / self.spare)

    @cached_property
    def clearing_without_storm(self) -> Floats:
        """The time to work off a burst of each aligned class, all sent at once."""
        classes = self.scenario.classes
        aligned = self.scenario.sending("aligned")
        if classes.every is None or not aligned.any():
            return np.zeros(len(self.rates))
        offered = self.arrivals[:, aligned] * classes.link_size[aligned]
        backlog = np.minimum(offered @ classes.every[aligned], node_buffers(self.scenario))
        # Between their bursts the aligned classes send nothing, which frees their mean rate too.
        return np.asarray(backlog / (self.spare + offered.sum(axis=1)))


class BlindSpot(NamedTuple):
    """A case that a run of few periods or storms may never have met."""

    share: Floats
    """For each site, the share of bursts or storms that may fare worse than the run has seen."""
    shortfall: Floats
    """For each site and class, how many times as many repetitions would meet it often enough."""


@dataclass(frozen=True, eq=False)
class RunLength:
    """What a run needs. Results have a row for each MA, and last one for the server as a site."""

    scales: TimeScales
    settings: SettingTable

    def seconds(self) -> Floats:
        """How long a run must last, for each site and class."""
        between_large = self._between_large_packets()[self.settings.node, np.newaxis]
        needed = _RELAXATIONS_A_RUN * self._relaxation() + _LARGE_PACKETS_A_RUN * between_large
        wait = self._telling_waits
        second = _end_to_end(self.settings.mean_by_node(wait**2 * needed))
        third = _end_to_end(self.settings.mean_by_node(wait**3 * needed**2))
        return _skew(second, third) * self.scales.sending

    def packets(self) -> Floats:
        """How many packets a mean needs, however far apart they are, for each site and class.

        That is RARE for an exponential latency, and more for one that is more skewed. A wait is
        about exponential, but for the rest of the service under way, whose moment of order n is
        Σ λ·E[x^(n+1)] / (n + 1).
        """
        wait = self._telling_waits
        has_to_wait = self.settings.mean_by_node(wait) > 0

        def moment(power: int, factorial: int) -> Floats:
            services = self.scales.arrivals * self._service_moment(power + 1)
            rest = services.sum(axis=1, keepdims=True) / (power + 1)
            exponential = self.settings.mean_by_node(factorial * wait**power)
            waiting = np.maximum(exponential, rest * has_to_wait)
            return _end_to_end(waiting + self._service_moment(power))

        skew = _skew(moment(2, factorial=2), moment(3, factorial=6))
        return RARE * np.maximum(skew / _EXPONENTIAL_SKEW, 1)

    def untried_orders(self, repetitions: int) -> BlindSpot:
        """Find the orders that so many repetitions hardly try.

        A burst that swamps a node is one busy period, and so tries only one of the node's orders.
        """
        settings = self.settings
        swamped = self.scales.clearing > _SWAMPED * self.scales.clearing.max()
        tries = settings.share * repetitions
        seldom = swamped[settings.node] & (tries < _BURSTS_AN_ORDER) & (settings.share < 0.5)
        share = _end_to_end(settings.sum_by_node(settings.share * seldom))

        telling = seldom & (settings.share > _NEGLIGIBLE)
        by_order = np.where(telling, _BURSTS_AN_ORDER / np.maximum(tries, _NEGLIGIBLE), 0)
        by_node = np.maximum.reduceat(by_order, settings.first_rows)
        by_site = np.maximum(by_node, by_node[-1])
        return BlindSpot(
            share[:, np.newaxis], shortfall=by_site[:, np.newaxis] * self.scales.sending
        )

    def unmet_bursts(self, storms: int) -> BlindSpot:
        """Find the bursts that so many storms, at evenly spaced phases, may all have missed.

        A storm is worst where it meets the burst of an aligned class.
        """
        scales = self.scales
        classes = scales.scenario.classes
        aligned = scales.scenario.sending("aligned")
        if scales.storm is None or classes.every is None or not aligned.any():
            return BlindSpot(share=np.zeros(1), shortfall=np.zeros(1))

        spread = 0.0 if classes.spread is None else classes.spread[aligned]
        clearing = _end_to_end(scales.clearing_without_storm)[:, np.newaxis]
        chance_by_class = (scales.storm.over + spread + clearing) / classes.every[aligned]
        chance = chance_by_class.min(axis=1, keepdims=True).clip(0, 1)
        shortfall = _STORMS_IN_A_BURST / (storms * chance)
        return BlindSpot(
            share=np.minimum(chance, 1 / storms) * (shortfall > 1),
            shortfall=shortfall * (chance > _NEGLIGIBLE) * self.scales.sending,
        )

    @cached_property
    def _waits(self) -> RankedWaits:
        scales = self.scales
        return ranked_waits(scales.scenario.classes, scales.arrivals, scales.rates, self.settings)

    @cached_property
    def _telling_waits(self) -> Floats:
        """Each class's mean wait under each setting, or 0 where it hardly adds to the latency."""
        settings = self.settings
        # Past saturation the formula fails, and only a buffer keeps the wait finite.
        limited = np.minimum(self.scales.relaxation, _FOREVER)[settings.node, np.newaxis]
        wait = np.where(self._waits.stable, self._waits.wait, limited)

        latency = _end_to_end(settings.mean_by_node(wait) + self._service_moment(1))
        # A wait at the server tells most at the site whose latency is least.
        latency[-1] = np.where(self.scales.sending, latency, np.inf).min(axis=0)
        part = settings.share[:, np.newaxis] * wait
        return np.where(part > _NEGLIGIBLE * latency[settings.node], wait, 0)

    def _service_moment(self, power: int) -> Floats:
        """E[x^power] for each node and class, with sizes that are gamma."""
        classes = self.scales.scenario.classes
        mean = classes.link_size / self.scales.rates[:, np.newaxis]
        spread = np.prod([1 + k * classes.link_cv**2 for k in range(power)], axis=0)
        return np.asarray(mean**power * spread)

    def _relaxation(self) -> Floats:
        """The relaxation time that each class feels under each setting.

        A node with one order shields a class from those behind it. Under a mix, a class feels the
        whole node's.
        """
        settings = self.settings
        whole = self.scales.relaxation[settings.node, np.newaxis]
        noise = settings.sum_ahead(self.scales.noise[settings.node], with_own_rank=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.where(self._waits.stable, noise / self._waits.spare**2, np.inf)
        shielded = np.fmin(unbounded, whole)
        is_only_order = settings.share[:, np.newaxis] == 1
        return np.minimum(np.where(is_only_order, shielded, whole), _FOREVER)

    def _between_large_packets(self) -> Floats:
        """The time between the packets that make up most of each node's waits.

        Waits follow Σ λ·E[x²], which in T seconds has the relative variance (this time)/T.
        """
        arrivals = self.scales.arrivals
        second = self._service_moment(2)
        # Timers send a fixed number of packets, so only the spread of their sizes counts.
        steady = self.scales.scenario.classes.timed * second**2
        variance = (arrivals * (self._service_moment(4) - steady)).sum(axis=1).clip(0)
        mean = (arrivals * second).sum(axis=1)
        return np.asarray(variance / np.maximum(mean, 1e-150) ** 2)


def _end_to_end(by_node: Floats) -> Floats:
    """Sum what each site's packets meet: their MA's part, if they have one, and the server's."""
    return np.concatenate([by_node[:-1] + by_node[-1], by_node[-1:]])


def _skew(second: Floats, third: Floats) -> Floats:
    """third² / second³ for two moments, and zero where there is nothing to be skewed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.nan_to_num((third / second) ** 2 / second, posinf=_FOREVER))
