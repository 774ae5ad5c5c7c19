"""How long queues remember their past, which spaces storms and probes and sets a run's length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Classes, Scenario, Storm
from m2msched.core.simulator.sources import storm_packets
from m2msched.core.simulator.statistics import RARE
from m2msched.core.simulator.theory import SettingTable, ranked_waits

# Nearer to saturation a backlog is taken to clear as at this load, lest a run never end.
_HIGHEST_LOAD = 0.99


def with_timing(classes: Classes, timing: str) -> Flags:
    """Which classes have this timing."""
    return np.array([each == timing for each in classes.timing or ["random"] * len(classes)])


def buffers(scenario: Scenario) -> Floats:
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
        return np.append(self.link_rates, self.scenario.server_rate)

    @cached_property
    def arrivals(self) -> Floats:
        return np.vstack([self.scenario.arrivals, self.scenario.totals])

    @cached_property
    def spare(self) -> Floats:
        """The bytes a second that each node has left, on average."""
        spare = self.rates - self.scenario.classes.offered(self.arrivals)
        return np.maximum(spare, (1 - _HIGHEST_LOAD) * self.rates)

    @cached_property
    def noise(self) -> Floats:
        """The variance of the bytes that each class brings in a second, over a long time.

        It is λ·E[s²] for a Poisson stream. Devices on timers vary only in their sizes.
        """
        classes = self.scenario.classes
        return np.asarray(self.arrivals * classes.size**2 * (classes.cv**2 + ~classes.timed))

    @cached_property
    def relaxation(self) -> Floats:
        """A queue forgets its past in about λ·E[x²]/(1 − ρ)², or sooner if its buffer is small."""
        classes = self.scenario.classes
        noise, spare = self.noise.sum(axis=1), self.rates - classes.offered(self.arrivals)
        room = buffers(self.scenario) + (classes.size * (1 + classes.cv**2)).max()
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.where(spare > 0, noise / spare**2, np.inf)
            crossing = np.fmin(room**2 / noise, room / abs(spare))
        return np.asarray(np.fmin(unbounded, crossing))

    @cached_property
    def phasing(self) -> Floats:
        """How long it remembers its periodic devices: as if they were random, or for a period."""
        classes = self.scenario.classes
        periodic = with_timing(classes, "periodic")
        if classes.every is None or not periodic.any():
            return np.zeros(len(self.rates))
        squares = self.arrivals @ (periodic * classes.size**2)
        longest_service = classes.size[periodic].max() / self.spare
        as_random = squares / self.spare**2 + longest_service
        return np.asarray(np.minimum(as_random, classes.every[periodic].max()))

    def _clearing(self, storm: Storm | None) -> Floats:
        """The time to work off the storm and a burst of each aligned class, all sent at once."""
        scenario, classes = self.scenario, self.scenario.classes
        aligned = with_timing(classes, "aligned")
        stormy = np.zeros(len(scenario.traffic))
        if storm is not None:
            stormy = storm_packets(scenario, storm) * classes.size[storm.class_index]
        stormy = np.append(stormy[: len(self.link_rates)], stormy.sum())
        room, seconds = buffers(scenario), np.zeros(len(self.rates))
        if classes.every is not None and aligned.any():
            load = self.arrivals[:, aligned] * classes.size[aligned]
            burst = load @ classes.every[aligned]
            seconds = np.minimum(burst, room) / (self.spare + load.sum(axis=1))
        return np.asarray(seconds + np.minimum(stormy, room) / self.spare)

    @cached_property
    def clearing(self) -> Floats:
        """The time that each node needs to work off its bursts, the storm among them."""
        return self._clearing(self.storm)

    @cached_property
    def clearing_without_storm(self) -> Floats:
        return self._clearing(None)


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
    orders: SettingTable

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
