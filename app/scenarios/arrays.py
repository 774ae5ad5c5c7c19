"""`make_scenario`: a scenario from a program's own numbers and arrays.

Its arguments are the keys of a scenario file, with no units and with one array for each column.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption, Timing
from m2msched.core.errors import InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.devices import storms_from, with_devices
from m2msched.scenarios.shorthands import NOT_A_CQI, gains_for, is_cqi, sigmoid_for
from m2msched.scenarios.validity import (
    NO_LINK_TO_DELAY,
    check_arrays,
    check_form,
    check_stability,
    out_of_range,
)


def make_scenario(
    arrivals: ArrayLike | None = None,
    *,
    size: ArrayLike,
    server_rate: float,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    deadline: ArrayLike | None = None,
    beta: ArrayLike = 1.0,
    size_cv: ArrayLike = 1.0,
    on_time: ArrayLike | None = None,
    devices: ArrayLike | None = None,
    every: ArrayLike | None = None,
    timing: Timing | Sequence[Timing] = "random",
    spread: ArrayLike | None = None,
    storms: Sequence[Mapping[str, Any]] = (),
    rates: ArrayLike | None = None,
    gains: ArrayLike | None = None,
    cqi: ArrayLike | None = None,
    subcarriers: int | None = None,
    bandwidth: float | None = None,
    snr: float = 1.0,
    snr_gap: float = 1.0,
    buffers: ArrayLike | None = None,
    server_buffer: float | None = None,
    header: float = 0.0,
    mtu: float | None = None,
    delay: ArrayLike | None = None,
    preemption: Preemption = "always",
    name: str = "scenario",
    classes: Sequence[str] | None = None,
    aggregators: Sequence[str] | None = None,
    feasible: bool = True,
) -> Scenario:
    """Make and check a scenario of M aggregators and R classes, in bytes, seconds and hertz.

    An argument that is given by class or by aggregator may also be one number for all. The scenario
    keeps its own copy of each array. The links are either fixed, with `rates`, or share a spectrum,
    with `gains` or `cqi` and with `subcarriers` and `bandwidth`.

    Args:
        arrivals: Packets a second, M × R; or a flat row of R for a server with no aggregators. It
            may be left out if `devices` is given.
        size: The mean packet size, by class.
        server_rate: The bytes a second that the server serves.
        a: How steeply utility falls with mean latency, by class, in 1/s.
        b: The mean latency at which utility falls fastest, by class.
        deadline: By class, in place of `a` and `b`. It gives a = 8/deadline and b = deadline/2.
        beta: Each class's weight in the system's utility.
        size_cv: The sizes' standard deviation over their mean, by class: 1 for exponential sizes,
            and 0 for constant ones.
        on_time: The share of packets that must meet the deadline at every aggregator, by class.
            With NaN, or by default, the mean latency must meet it.
        devices: Device counts, in the shape of `arrivals`, to which they add devices / `every`.
        every: The interval at which one device reports, by class. NaN stands for none.
        timing: By class, whether a device sends at "random", is "periodic" at a phase of its own,
            or is "aligned" with each multiple of `every`.
        spread: By class, the time after each such multiple within which an aligned device sends.
        storms: A dict for each storm, with the keys of a [[storm]] section.
        rates: The bytes a second of each aggregator's fixed link.
        gains: Each aggregator's channel gain |h|².
        cqi: Each aggregator's LTE channel quality indicator, from 1 to 15, in place of its gain.
            Beside `gains`, a 0 leaves an aggregator its gain.
        subcarriers: How many subcarriers the aggregators share.
        bandwidth: The bandwidth of one subcarrier.
        snr: The signal-to-noise ratio at a gain of 1: a ratio, not decibels.
        snr_gap: The ratio of SNRs by which real modems fall short of Shannon's rate.
        buffers: The room for waiting packets at each aggregator. Infinity is no limit.
        server_buffer: The same at the server, which has no limit by default.
        header: The bytes that a link adds to each packet, or to each fragment: 28 for UDP over
            IPv4. The server serves them too.
        mtu: The longest fragment, with its header. By default packets go whole.
        delay: Each aggregator's delay, one way, from its link to the server.
        preemption: Whether an urgent packet interrupts the one in service at the server: "always",
            "never", or "either", which lets a schedule use both.
        name: What results and messages call the scenario.
        classes: The classes' names; by default c1, c2, ….
        aggregators: The aggregators' names; by default ma1, ma2, ….
        feasible: Whether to refuse a network that cannot be stable.

    Returns:
        The scenario, checked as one from a file is.

    Raises:
        InputError: An argument is missing, out of range or of the wrong shape.
        InfeasibleError: Some queue cannot be stable, and `feasible` is set.
    """
    where = f"scenario {name!r}"
    read = _ArgumentReader(where)
    traffic, counts = read.traffic(arrivals, devices)
    server_alone = traffic.ndim == 1
    class_count = traffic.shape[-1]
    aggregator_count = 0 if server_alone else len(traffic)

    a, b = read.sigmoid(a, b, deadline, class_count)
    spectrum = None
    if subcarriers is not None or bandwidth is not None:
        spectrum = read.spectrum(subcarriers, bandwidth, snr, snr_gap)
    elif cqi is not None or read.one("snr_gap", snr_gap) != 1:
        raise InputError(
            f"{where}: cqi and snr_gap need a spectrum. Give subcarriers and bandwidth."
        )
    if server_alone and rates is None and spectrum is None:
        rates = ()
    has_gains = gains is not None
    if cqi is not None and not has_gains:
        gains = 1.0  # A stand-in, until the CQIs give the gains.
    if delay is not None and not read.array("delay", delay).any():
        delay = None
    if delay is not None and server_alone:
        raise InputError(f"{where}, delay: {NO_LINK_TO_DELAY}")

    class_table = Classes(
        size=read.array("size", size, class_count),
        cv=read.array("size_cv", size_cv, class_count),
        a=read.array("a", a, class_count),
        b=read.array("b", b, class_count),
        beta=read.array("beta", beta, class_count),
        names=_names(classes, "c", class_count),
        on_time=read.optional("on_time", on_time, class_count),
        every=read.optional("every", every, class_count),
        framing=Framing(
            header=read.one("header", header),
            mtu=None if mtu is None else read.one("mtu", mtu),
        ),
    )
    scenario = Scenario(
        name=name,
        classes=class_table,
        server_rate=read.one("server_rate", server_rate),
        preemption=preemption,
        aggregators=_names(aggregators, "ma", aggregator_count),
        arrivals=np.empty((0, class_count)) if server_alone else traffic,
        rates=read.optional("rates", rates, aggregator_count),
        gains=read.optional("gains", gains, aggregator_count),
        spectrum=spectrum,
        server_arrivals=traffic if server_alone else None,
        buffers=read.optional("buffers", buffers, aggregator_count),
        server_buffer=None if server_buffer is None else read.one("server_buffer", server_buffer),
        delays=read.optional("delay", delay, aggregator_count),
    )

    # The other arguments are computed with those above, which must therefore be checked first.
    # Most large networks use none of them, and are spared that second check.
    timings = _timings(timing, class_count)
    timed = timings != ("random",) * class_count
    if counts is not None or timed or storms or spread is not None or cqi is not None:
        check_arrays(scenario, where)
        if len(timings) != class_count:
            raise InputError(f"{where}, timing: give one for each class, {class_count} in all.")
        if cqi is not None:
            indicators = read.array("cqi", cqi, aggregator_count)
            scenario = _with_cqi(scenario, indicators, has_gains=has_gains, where=where)
        class_table = replace(
            class_table,
            timing=timings if timed else None,
            spread=read.optional("spread", spread, class_count),
        )
        scenario = replace(
            scenario,
            classes=class_table,
            storms=storms_from(storms, class_table.names, scenario.aggregators, where),
        )
        if counts is None:
            counts = np.zeros_like(traffic)
        scenario = with_devices(scenario, np.atleast_2d(counts), where)

    check_form(scenario, where)
    if feasible:
        check_stability(scenario, where)
    return scenario


class _ArgumentReader:
    """Copies a caller's values into floats. An error names the scenario and the argument."""

    def __init__(self, where: str) -> None:
        self._where = where

    def array(self, key: str, values: ArrayLike | None, count: int | None = None) -> Floats:
        """Copy an array of numbers, of any shape. One number stands for `count` of them."""
        try:
            array = np.asarray(values)
            are_numbers = array.dtype.kind in "fiu"
        except ValueError:  # Its rows differ in length.
            are_numbers = False
        if not are_numbers:
            raise InputError(f"{self._where}, {key}: not numbers. Give a number or an array.")
        if count is not None and not array.ndim:
            return np.full(count, array, np.float64)
        return np.array(array, np.float64, order="C")

    def optional(self, key: str, values: ArrayLike | None, count: int) -> Floats | None:
        """Copy an array that may be left out."""
        return None if values is None else self.array(key, values, count)

    def one(self, key: str, value: float | None) -> float:
        """Read a single number."""
        array = self.array(key, value)
        if array.ndim:
            raise InputError(f"{self._where}, {key}: an array. Give one number.")
        return float(array)

    def traffic(
        self, arrivals: ArrayLike | None, devices: ArrayLike | None
    ) -> tuple[Floats, Floats | None]:
        """Read the arrivals and any device counts, whose common shape gives M and R."""
        counts = None if devices is None else self.array("devices", devices)
        if arrivals is None and counts is not None:
            key = "devices"
            traffic = np.zeros_like(counts)
        else:
            key = "arrivals"
            traffic = self.array(key, arrivals)
        if traffic.ndim not in (1, 2):
            raise InputError(
                f"{self._where}, {key}: give a row for each MA, and a column for each class."
            )
        if counts is None:
            return traffic, None
        if counts.shape != traffic.shape or out_of_range(counts, zero=True).any():
            raise InputError(
                f"{self._where}, devices: give counts of 0 or more, in the shape {traffic.shape}."
            )
        return traffic, counts

    def sigmoid(
        self, a: ArrayLike | None, b: ArrayLike | None, deadline: ArrayLike | None, count: int
    ) -> tuple[ArrayLike, ArrayLike]:
        """Give the utilities' a and b: as they were given, or from the deadlines."""
        if deadline is None and a is not None and b is not None:
            return a, b
        if deadline is None or a is not None or b is not None:
            raise InputError(f"{self._where}: give either a and b, or deadline.")
        seconds = self.array("deadline", deadline, count)
        if out_of_range(seconds, zero=False).any():
            raise InputError(f"{self._where}, deadline: give finite times of more than 0.")
        return sigmoid_for(seconds)

    def spectrum(
        self, subcarriers: int | None, bandwidth: float | None, snr: float, snr_gap: float
    ) -> Spectrum:
        """Read the spectrum. A missing count of subcarriers becomes 0, which the checks refuse."""
        if isinstance(subcarriers, np.generic):
            subcarriers = subcarriers.item()
        return Spectrum(
            subcarriers=subcarriers or 0,
            bandwidth=self.one("bandwidth", bandwidth),
            snr=self.one("snr", snr),
            snr_gap=self.one("snr_gap", snr_gap),
        )


def _timings(timing: Timing | Sequence[Timing], count: int) -> tuple[Any, ...]:
    """List the classes' timings, unchecked. One word stands for all `count` classes."""
    words = np.array(timing, object)
    return tuple(words.tolist()) if words.ndim else (timing,) * count


def _with_cqi(scenario: Scenario, cqi: Floats, *, has_gains: bool, where: str) -> Scenario:
    """Set the MAs' gains from their CQIs. If it `has_gains`, a CQI of 0 leaves an MA its own."""
    assert scenario.spectrum is not None
    assert scenario.gains is not None
    if cqi.shape != scenario.gains.shape:
        raise InputError(f"{where}, cqi: give one number for each aggregator.")
    keeps_gain = (cqi == 0) & has_gains
    bad = ~is_cqi(cqi) & ~keeps_gain
    if bad.any():
        raise InputError(f"{where}, cqi: {cqi[bad][0]:g} {NOT_A_CQI}")
    whole = cqi.astype(np.int64)
    gains = np.where(keeps_gain, scenario.gains, gains_for(whole, scenario.spectrum))
    return replace(scenario, gains=gains, cqi=whole)


def _names(given: Sequence[str] | None, stem: str, count: int) -> tuple[str, ...]:
    """Copy the names that were `given`, or else number `count` of them after the `stem`."""
    if given is None:
        return tuple([f"{stem}{number}" for number in range(1, count + 1)])
    if isinstance(given, str):
        raise InputError(f"{given!r} is one name. Give a list of names.")
    return tuple([str(name) if isinstance(name, np.str_) else name for name in given])
