"""How many bytes can arrive in a window of time: the first step of the bound.

A *flow* is a class's normal traffic, or the extra packets of a storm. With A its bytes in a window
of length w, and M = E e^(θ·size), `log_bytes` is at least log E e^(θA), wherever the window lies:

    Poisson, of rate λ                  λ·w·(M − 1)
    a packet that falls in it by a
    chance of at most q                 log(1 + q·(M − 1))

A periodic device has a uniform phase, so it sends floor(w/every) packets for sure, and one more by
the chance of what is left. An aligned device and a storm get the window where it holds the most.
That is why the bound holds for a packet that is born at the worst moment, and for a storm that
strikes at the worst moment. Flows and devices are independent, so their terms add up.

Two windows that adjoin compete for a timed device's packets. So the product of their moment
generating functions bounds the joint one, which `network` uses.

All of this is tabulated on one grid of θ. Any θ gives a true bound, and a finer grid a closer one.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, gammainccinv

from m2msched.core.arrays import Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.scenario import Scenario, Storm

POISSON, PERIODIC, ALIGNED, UNIFORM_STORM, BETA_STORM = range(5)
"""The timings of a flow."""

CENTURY = 100 * 365.25 * 86400
"""The bound holds for a network that was started empty up to so many seconds ago."""

_TIMINGS = {"random": POISSON, "periodic": PERIODIC, "aligned": ALIGNED}
_GIANTS_A_CENTURY = 1e-6
"""Sizes that vary have no upper limit. The bound cuts them off where this few would be larger."""
_LEAST_CV = 1e-6
_STEPS_AN_OCTAVE = 8
_LEAST_EXPONENT = 1e-9
_MOST_EXPONENT = 1e3
"""θ runs from the first over the largest mean size to the second over the smallest."""
_HUGE_LOG = 30.0
"""From this log M on, M − 1 is M to all the digits that matter, and may overflow."""
_BETA_STEPS = 1024
_BETA_PEAK = 2.0736
"""The greatest density of Beta(3, 4)."""


class Flows(NamedTuple):
    """What is the same at every node. Tables have a row for each θ, and a column for each flow.

    The first flows are the classes, and the last may be a storm. Sizes include all headers.
    """

    kind: Ints
    """The class of each flow's packets."""
    timing: Ints
    every: Floats
    spread: Floats
    """The seconds over which an aligned flow or a storm sends."""
    largest: Floats
    """The size that no packet exceeds."""
    theta: Floats
    log_size: Floats
    """log M, where M = E e^(θ·size). It is infinite where M is."""
    growth: Floats
    """M − 1."""
    beta_share: Floats
    """The most of Beta(3, 4) that any window of so many steps holds."""

    @classmethod
    def of(cls, scenario: Scenario, storm: Storm | None) -> "Flows":
        """Tabulate a scenario's classes, and the storm if there is one."""
        classes = scenario.classes
        count = len(classes)
        kind = np.arange(count)
        timing = np.array([_TIMINGS[each] for each in classes.timing or ["random"] * count])
        every = np.ones(count) if classes.every is None else np.nan_to_num(classes.every, nan=1)
        spread = np.zeros(count) if classes.spread is None else classes.spread
        if storm is not None:
            kind = np.append(kind, storm.class_index)
            timing = np.append(timing, BETA_STORM if storm.shape == "beta" else UNIFORM_STORM)
            every = np.append(every, CENTURY)
            spread = np.append(spread, storm.over)

        least = math.log2(_LEAST_EXPONENT / classes.link_size.max())
        most = math.log2(_MOST_EXPONENT / classes.link_size.min())
        theta = 2.0 ** np.arange(least, most, 1 / _STEPS_AN_OCTAVE)
        sizes = Sizes.of(scenario)
        log_size = floats(sizes.log_whole(theta)[:, kind])
        with np.errstate(over="ignore"):
            growth = np.expm1(log_size)
        return cls(
            kind=kind,
            timing=timing,
            every=floats(every),
            spread=floats(spread),
            largest=floats(sizes.largest[kind]),
            theta=theta,
            log_size=log_size,
            growth=growth,
            beta_share=_beta_share(),
        )

    def at_worst_phases(self) -> "Flows":
        """The same flows, with all periodic devices sending at one instant.

        No phases put more packets into any window, so a bound on these holds for every deployment.
        """
        return self._replace(timing=np.where(self.timing == PERIODIC, ALIGNED, self.timing))


class Sizes(NamedTuple):
    """Each class's bytes on a link: at most `fixed`, plus a gamma variable."""

    fixed: Floats
    shape: Floats
    scale: Floats
    """It is zero where sizes are constant."""
    largest: Floats
    fragments: Floats
    """At least the mean number of fragments of a packet."""
    last_fragment: Floats
    """The least size of a packet's last fragment."""
    mtu: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Sizes":
        """Describe a scenario's packets. One of s bytes has at most s/payload + 1 headers."""
        classes = scenario.classes
        framing = classes.framing
        varies = classes.cv >= _LEAST_CV
        fragments, whole = framing.cut(classes.size)
        mtu = math.inf if framing.mtu is None else framing.mtu

        fixed = np.where(varies, framing.header, whole)
        shape = np.maximum(classes.cv, _LEAST_CV) ** -2.0
        scale = varies * classes.size / shape * (1 + framing.header / framing.payload)
        giant_share = _GIANTS_A_CENTURY / max(scenario.totals.sum() * CENTURY, 1)
        full_fragments = (fragments - 1) * (framing.mtu or 0)
        return cls(
            fixed=fixed,
            shape=shape,
            scale=scale,
            largest=fixed + scale * gammainccinv(shape, giant_share),
            fragments=np.where(varies, classes.size / framing.payload + 1, fragments),
            last_fragment=np.where(varies, framing.header, whole - full_fragments),
            mtu=mtu,
        )

    def log_whole(self, theta: Floats) -> Floats:
        """log E e^(θ·size), for each θ and class."""
        return self._log_gamma(theta, self.shape)

    def log_fragment(self, theta: Floats) -> Floats:
        """The same for a fragment, which is no longer than its packet or than the MTU."""
        return np.minimum(self.log_whole(theta), theta[:, np.newaxis] * self.mtu)

    def log_rest(self, theta: Floats) -> Floats:
        """The same for what is left of a fragment in service, however long it has been there.

        With a shape of 1 or more, what is left is stochastically less than a fresh size. With a
        smaller shape it is less than an exponential size of that scale.
        """
        unknown = self._log_gamma(theta, np.maximum(self.shape, 1))
        return np.minimum(unknown, theta[:, np.newaxis] * np.minimum(self.mtu, self.largest))

    def _log_gamma(self, theta: Floats, shape: Floats) -> Floats:
        scaled = np.minimum(theta[:, np.newaxis] * self.scale, 1)
        with np.errstate(divide="ignore"):
            return np.asarray(theta[:, np.newaxis] * self.fixed - shape * np.log1p(-scaled))


def amounts(scenario: Scenario, storm: Storm | None) -> Floats:
    """How much of each flow each site has: packets a second, timed devices, or storm packets."""
    amount = scenario.traffic
    if scenario.devices is not None and scenario.classes.timed.any():
        amount = np.where(scenario.classes.timed, scenario.devices, amount)
    if storm is not None:
        # Where a site's share is 2.4 devices, a third may send.
        packets = np.ceil(np.round(scenario.storm_devices(storm) * storm.share, 6))
        amount = np.column_stack([amount, packets])
    return floats(amount)


@cache
def _beta_share() -> Floats:
    """A window of at most k steps lies within k + 1 of the grid's."""
    below = betainc(3, 4, np.linspace(0, 1, _BETA_STEPS + 1))
    shares = [(below[steps:] - below[:-steps]).max() for steps in range(1, _BETA_STEPS + 1)]
    return np.array([*shares, 1.0])


@lean_kernel
def most_packets(flows: Flows, flow: int, window: float) -> float:
    """The packets that one unit of a flow sends on average, in the window that holds the most."""
    timing = flows.timing[flow]
    if timing == POISSON:
        return window
    every = flows.every[flow]
    if timing == PERIODIC:
        return float(window / every)
    spread = flows.spread[flow]
    if timing == ALIGNED:
        periods = math.floor(window / every)
        rest = window - periods * every
        return float(periods + (1.0 if rest >= spread else rest / spread))
    if window >= spread:
        return 1.0
    part = window / spread
    if timing == UNIFORM_STORM:
        return float(part)
    return float(min(flows.beta_share[math.ceil(part * _BETA_STEPS)], _BETA_PEAK * part))


@lean_kernel
def log_bytes(flows: Flows, flow: int, amount: float, window: float, at: int) -> float:
    """At least log E e^(θA), for the bytes A of so much of a flow. `at` is the index of θ."""
    if amount <= 0:
        return 0.0
    growth = flows.growth[at, flow]
    log_size = flows.log_size[at, flow]
    if log_size == math.inf:
        return math.inf
    timing = flows.timing[flow]
    packets = most_packets(flows, flow, window)
    if packets == 0:
        return 0.0
    if timing == POISSON:
        return float(amount * packets * growth)

    sure = 0.0
    chances = 1.0
    if timing == PERIODIC:
        sure = float(math.floor(packets))
    elif timing == ALIGNED:
        # The window touches so many bursts. The logarithm is concave, so equal chances are worst.
        chances = math.floor((window + flows.spread[flow]) / flows.every[flow]) + 1.0
    chance = min((packets - sure) / chances, 1.0)
    if log_size < _HUGE_LOG:
        by_chance = math.log1p(chance * growth)
    else:
        by_chance = max(log_size + math.log(chance + math.exp(-log_size)), 0.0)
    return float(amount * (sure * log_size + chances * by_chance))


@lean_kernel
def envelope(flows: Flows, flow: int, amount: float, at: int) -> tuple[float, float]:
    """A line that lies above `log_bytes` for all windows: its height at zero, and its slope."""
    if amount <= 0:
        return 0.0, 0.0
    timing = flows.timing[flow]
    if timing == POISSON:
        return 0.0, amount * flows.growth[at, flow]
    all_once = amount * flows.log_size[at, flow]
    if timing == PERIODIC:
        return all_once, all_once / flows.every[flow]
    if timing == ALIGNED:
        return 2 * all_once, all_once / flows.every[flow]
    return all_once, 0.0


@kernel
def log_bytes_by_theta(flows: Flows, amount: Floats, window: float) -> Floats:
    """`log_bytes` of all flows together, for each θ."""
    total = np.zeros(len(flows.theta))
    for at in range(len(total)):
        for flow in range(len(amount)):
            total[at] += log_bytes(flows, flow, amount[flow], window, at)
    return total
