"""A network, as arrays: the paper's system model, with what a planner adds to it.

M aggregators (MAs) send R classes of packets to one application server (AS). An MA's link has a
fixed rate, or some subcarriers of a shared `Spectrum`. A scenario may also be a *server alone*,
with no MAs. Sizes are in bytes, rates in bytes a second and times in seconds.

A `Scenario` never changes. The functions at the end make copies of one with one thing changed, and
all that depends on it. They do not check the copy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.core.display import Displayed
from m2msched.core.framing import NO_FRAMING, Framing
from m2msched.core.queueing.stability import fewest_subcarriers, is_stable

SERVER = "server"
"""The name of the AS, which no aggregator may take."""

MOST_DEVICES = 10**12
"""The limit for one class at one MA. Sums of many such counts still fit in 64 bits."""

_ROUNDING = 1e-12
_NEVER = 1e-9
"""A class of which a smaller share is cut into fragments counts as going whole."""


@dataclass(frozen=True, eq=False)
class Classes:
    """The class table, which every node knows. Each array has one entry a class.

    An optional column is None where no class gives it.
    """

    names: tuple[str, ...]
    size: Floats
    """The mean size of a packet as a device makes it, with no header. See `link_size`."""
    cv: Floats
    """The sizes' coefficient of variation: 0 for constant sizes, 1 for exponential ones."""
    a: Floats
    """How steeply the class's utility falls, per second."""
    b: Floats
    """The latency at which its utility falls fastest."""
    beta: Floats
    """How much the class counts in the system's utility."""
    on_time: Floats | None = None
    """The share of packets that must meet the deadline at every MA, or NaN to judge the mean."""
    every: Floats | None = None
    """The interval at which one device sends. It is NaN where the class gives none."""
    timing: tuple[Timing, ...] | None = None
    """When a device sends. If this is None, all classes are random."""
    spread: Floats | None = None
    """How long after each mark an aligned device may send; 0 in the other classes."""
    framing: Framing = NO_FRAMING
    """The links' header and MTU. They stand here because every node needs them with the sizes."""

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def timed(self) -> Flags:
        """Which classes are periodic or aligned. `Scenario.timed` says which of them send."""
        if not self.timing:
            return np.zeros(len(self), bool)
        return np.array([timing != "random" for timing in self.timing])

    @cached_property
    def _link_moments(self) -> tuple[Floats, Floats]:
        return self.framing.moments(self.size, self.cv)

    @property
    def link_size(self) -> Floats:
        """s_i, the mean bytes that a node serves for a packet, with every fragment's header."""
        return self._link_moments[0]

    @property
    def link_cv(self) -> Floats:
        """The coefficient of variation of those bytes."""
        return self._link_moments[1]

    @cached_property
    def fragmented(self) -> Flags:
        """Which classes have packets that are too long for one fragment."""
        return self.framing.share_cut(self.size, self.cv) > _NEVER

    @cached_property
    def half_square(self) -> Floats:
        """E[s²]/2 = s²·(1 + cv²)/2 on a link, from which residual service times follow."""
        return self.link_size**2 * (1 + self.link_cv**2) / 2

    def offered(self, arrivals: Floats) -> Floats:
        """The bytes a second that each row of arrival rates brings, with all headers."""
        return np.asarray((arrivals * self.link_size).sum(axis=-1))


@dataclass(frozen=True)
class Spectrum:
    """The subcarriers that the MAs share."""

    subcarriers: int
    bandwidth: float
    """The width of one subcarrier, in hertz."""
    snr: float
    """The signal-to-noise ratio at a gain of 1. It is a plain ratio, not in decibels."""
    snr_gap: float = 1.0
    """The ratio by which a real modem falls short of Shannon's rate."""

    @property
    def effective_snr(self) -> float:
        """The SNR at which an ideal modem would match the real one, at a gain of 1."""
        return self.snr / self.snr_gap

    def subcarrier_rates(self, gains: Floats) -> Floats:
        """W·log2(1 + gain·snr/snr_gap) for one subcarrier, in bytes a second."""
        bits = self.bandwidth * np.log1p(gains * self.effective_snr) / np.log(2)
        return np.asarray(bits / 8)


@dataclass(frozen=True)
class Storm:
    """An event at which a share of one class's devices each send one more packet."""

    name: str
    class_index: int
    share: float
    over: float
    """The seconds within which they all send."""
    shape: StormShape = "beta"
    aggregators: tuple[int, ...] | None = None
    """The indices of the MAs that it strikes, or None if it strikes all."""


@dataclass(frozen=True, eq=False)
class Scenario(Displayed):
    """M aggregators that send R classes of packets to one server.

    Make one with `load_scenario` or `make_scenario`, which check it. Sizes are in bytes, rates in
    bytes a second and times in seconds. Arrays have a row for each MA and a column for each class.
    """

    name: str
    classes: Classes
    """The class table: each class's name, sizes and utility."""
    server_rate: float
    """The bytes a second that the AS serves."""
    preemption: Preemption
    """Whether the AS interrupts a packet for a more urgent one. MAs never do."""
    aggregators: tuple[str, ...]
    """The MAs' names. There are none for a server alone."""
    arrivals: Floats
    """λ_ik, the packets a second of each class at each MA, M × R."""
    rates: Floats | None = None
    """Each MA's fixed link rate. It is None with a spectrum, and empty for a server alone."""
    gains: Floats | None = None
    """Each MA's |h|², with a spectrum."""
    spectrum: Spectrum | None = None
    """The subcarriers to be shared out, or None with fixed links."""
    server_arrivals: Floats | None = None
    """Packets a second by class, for a server alone."""
    devices: Ints | None = None
    """Device counts, M × R, or 1 × R for a server alone. `arrivals` includes their traffic.

    All the traffic of a timed class comes from them, so its arrivals are devices / every.
    """
    storms: tuple[Storm, ...] = ()
    """Events at which many devices send at once. They are no part of `arrivals`."""
    buffers: Floats | None = None
    """The bytes that may wait at each MA, beside the packet in service. Infinity is no limit."""
    server_buffer: float | None = None
    """The bytes that may wait at the AS, or None if there is no limit."""
    cqi: Ints | None = None
    """Each MA's channel quality indicator, or 0. `gains` holds the gain that gives its rate."""
    server_unit: str = ""
    link_unit: str = ""
    """The units in which the user wrote the rates, for messages. They are not stored."""
    delays: Floats | None = None
    """The seconds from the end of a packet's last fragment at each MA to its arrival at the AS.

    It is None if no link has a delay.
    """
    notes: tuple[str, ...] = ()
    """The notes that were given on it, as on its files. A result keeps them for its report."""

    def __repr__(self) -> str:
        counts = {"aggregators": len(self.aggregators), "classes": len(self.classes)}
        if self.spectrum is not None:
            counts["subcarriers"] = self.spectrum.subcarriers
        figures = ", ".join(f"{name}={count}" for name, count in counts.items())
        return f"<Scenario {self.name!r}: {figures}>"

    @property
    def framing(self) -> Framing:
        """The links' header and MTU."""
        return self.classes.framing

    @cached_property
    def link_delays(self) -> Floats:
        """Each MA's delay: `delays`, or zeros where that is None."""
        return np.zeros(len(self.arrivals)) if self.delays is None else self.delays

    @cached_property
    def fragmented(self) -> Flags:
        """Which classes send packets that are too long for one fragment."""
        return self.classes.fragmented & (self.totals > 0)

    @property
    def traffic(self) -> Floats:
        """Packets a second where they are born: `arrivals`, or one row for a server alone."""
        return self.arrivals if self.server_arrivals is None else self.server_arrivals[None]

    @cached_property
    def timed(self) -> Flags:
        """Which classes send by the clock. A class with no devices has no timing."""
        return self.classes.timed & (self.totals > 0)

    def sending(self, timing: Timing) -> Flags:
        """Which classes have this timing, and send anything."""
        timings = self.classes.timing or ["random"] * len(self.classes)
        return np.asarray(np.equal(timings, timing) & (self.totals > 0))

    @property
    def poisson(self) -> bool:
        """Whether all traffic is Poisson: there is no storm, and no timed class sends."""
        return not self.storms and not self.timed.any()

    @property
    def lossless(self) -> bool:
        """Whether every node has room for all that waits."""
        limited = self.buffers is not None and np.isfinite(self.buffers).any()
        return self.server_buffer is None and not limited

    def storm_devices(self, storm: Storm) -> Ints:
        """For each row of `traffic`, the devices of which `storm.share` send."""
        assert self.devices is not None
        counts = self.devices[:, storm.class_index]
        if storm.aggregators is None:
            return counts
        return np.where(np.isin(np.arange(len(counts)), storm.aggregators), counts, 0)

    @cached_property
    def totals(self) -> Floats:
        """λ_i, the packets a second of each class that reach the server."""
        if self.server_arrivals is not None:
            return self.server_arrivals
        return np.asarray(self.arrivals.sum(axis=0))

    @cached_property
    def offered(self) -> Floats:
        """The bytes a second that reach each MA."""
        return self.classes.offered(self.arrivals)

    @cached_property
    def links(self) -> Floats:
        """Each MA's rate: that of one subcarrier with a spectrum, else that of its fixed link."""
        if self.spectrum is not None and self.gains is not None:
            return self.spectrum.subcarrier_rates(self.gains)
        return np.empty(0) if self.rates is None else self.rates

    @cached_property
    def fewest(self) -> Ints:
        """The fewest subcarriers on which each MA is stable, with a spectrum."""
        return fewest_subcarriers(self.offered, self.links)

    @property
    def spare(self) -> int:
        """Ñ, the subcarriers left once every MA is stable. It is zero with fixed links."""
        return 0 if self.spectrum is None else self.spectrum.subcarriers - int(self.fewest.sum())

    def link_rates(self, subcarriers: Ints | Floats | None) -> Floats:
        """Each MA's rate under an allocation, which is None with fixed links."""
        return self.links if subcarriers is None else np.asarray(self.links * subcarriers)

    @property
    def server_is_stable(self) -> bool:
        """Whether the AS keeps up with all the traffic."""
        return bool(is_stable(self.classes.offered(self.totals), self.server_rate))

    def stable_links(self, subcarriers: Ints | Floats | None) -> Flags:
        """Whether each MA keeps up under an allocation, which is None with fixed links."""
        return is_stable(self.offered, self.link_rates(subcarriers))

    def is_stable(self, subcarriers: Ints | Floats | None) -> bool:
        """Whether the AS and every MA keep up under an allocation."""
        return self.server_is_stable and bool(self.stable_links(subcarriers).all())


# Copies with one thing changed


def whole_devices(counts: Floats) -> Ints:
    """The nearest whole counts. A half rounds up, so equal steps in traffic stay equal."""
    in_range = np.clip(np.nan_to_num(counts), 0, MOST_DEVICES)
    return np.floor(in_range + 0.5).astype(np.int64)


def with_traffic(scenario: Scenario, traffic: Floats) -> Scenario:
    """The scenario with these packets a second, in the shape of `scenario.traffic`.

    More traffic means more devices, not busier ones, so each count changes in proportion and is
    rounded. A random class gets exactly the traffic asked for. A timed class gets that of its
    whole devices.
    """
    classes = scenario.classes
    if scenario.devices is None or classes.every is None:
        return _with(scenario, traffic, scenario.devices)
    before = scenario.traffic
    in_proportion = scenario.devices * traffic / np.where(before > 0, before, 1)
    devices = whole_devices(np.where(before > 0, in_proportion, traffic * classes.every))
    traffic = np.where(classes.timed, devices / classes.every, traffic)
    return _with(scenario, traffic, devices)


def scale_traffic(scenario: Scenario, factor: ArrayLike) -> Scenario:
    """The scenario with its traffic times one factor, one a class, or one an MA and class."""
    return with_traffic(scenario, scenario.traffic * np.asarray(factor, np.float64))


def with_interval(scenario: Scenario, class_index: int, every: float) -> Scenario:
    """The scenario in which the same devices of a class send at another interval.

    The class must have an interval and device counts. Arrivals that were given beside the counts
    stay as they are.
    """
    assert scenario.classes.every is not None and scenario.devices is not None
    intervals = scenario.classes.every.copy()
    traffic = scenario.traffic.copy()
    counts = scenario.devices[:, class_index]
    others = traffic[:, class_index] - counts / intervals[class_index]
    others[np.abs(others) <= _ROUNDING * traffic[:, class_index]] = 0
    traffic[:, class_index] = np.maximum(others + counts / every, 0)
    intervals[class_index] = every
    changed = replace(scenario, classes=replace(scenario.classes, every=intervals))
    return _with(changed, traffic, scenario.devices)


def with_spectrum(scenario: Scenario, spectrum: Spectrum) -> Scenario:
    """The scenario on another spectrum. An MA with a CQI keeps its bits a second for each hertz."""
    assert scenario.spectrum is not None and scenario.gains is not None
    gains = scenario.gains
    if scenario.cqi is not None:
        ratio = scenario.spectrum.effective_snr / spectrum.effective_snr
        gains = np.where(scenario.cqi > 0, gains * ratio, gains)
    return replace(scenario, spectrum=spectrum, gains=gains)


def with_framing(scenario: Scenario, framing: Framing) -> Scenario:
    """The scenario on links with another header and MTU."""
    return replace(scenario, classes=replace(scenario.classes, framing=framing))


def _with(scenario: Scenario, traffic: Floats, devices: Ints | None) -> Scenario:
    """The scenario with this `traffic` and these devices, whether or not it has MAs."""
    if scenario.server_arrivals is None:
        return replace(scenario, arrivals=traffic, devices=devices)
    return replace(scenario, server_arrivals=traffic[0], devices=devices)
