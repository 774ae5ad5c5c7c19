"""A scenario from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption, Timing
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.devices import storms_from, with_devices
from m2msched.scenarios.shorthands import NOT_A_CQI, gains_for, is_cqi, sigmoid_for
from m2msched.scenarios.validity import check_arrays, check_form, check_stability, out_of_range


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
    preemption: Preemption = "always",
    name: str = "scenario",
    classes: Sequence[str] | None = None,
    aggregators: Sequence[str] | None = None,
    feasible: bool = True,
) -> Scenario:
    """Make and check a scenario, in bytes, seconds and hertz. It keeps its own copy of each array.

    `arrivals` is M × R packets a second, or R alone for a server with no aggregators. `devices` has
    the same shape, and adds devices / `every`. The links are either `rates`, or `gains` or `cqi`
    with `subcarriers`, `bandwidth`, `snr` and `snr_gap` (ratios, not decibels). Classes take either
    `a` and `b`, or `deadline`. Each of `storms` is a dict with the keys of a [[storm]].

    One number stands for all classes, or all MAs. In `on_time` and `every`, NaN stands for none.
    Names default to c1, c2, … and ma1, ma2, …. `feasible=False` lets an overloaded network through.
    """
    where = f"scenario {name!r}"
    read = Numbers(where)
    traffic, counts = _traffic(read, arrivals, devices)
    alone, width = traffic.ndim == 1, traffic.shape[-1]
    count = 0 if alone else len(traffic)
    if (a is None, b is None) != (deadline is not None,) * 2:
        raise InputError(f"{where}: give either a and b, or deadline.")
    if deadline is not None:
        if out_of_range(seconds := read.array("deadline", deadline, width), zero=False).any():
            raise InputError(f"{where}, deadline: give finite times of more than 0.")
        a, b = sigmoid_for(seconds)
    spectrum = None
    if subcarriers is not None or bandwidth is not None:
        whole = subcarriers.item() if isinstance(subcarriers, np.generic) else subcarriers
        band = {"bandwidth": bandwidth, "snr": snr, "snr_gap": snr_gap}
        spectrum = Spectrum(whole or 0, *(read.one(key, band[key]) for key in band))
    elif cqi is not None or read.one("snr_gap", snr_gap) != 1:
        raise InputError(
            f"{where}: cqi and snr_gap need a spectrum. Give subcarriers and bandwidth."
        )
    if alone and rates is None and spectrum is None:
        rates = ()
    given = {"size": size, "size_cv": size_cv, "a": a, "b": b, "beta": beta}
    size, cv, a, b, beta = (read.array(key, given[key], width) for key in given)
    scenario = Scenario(
        name=name,
        classes=Classes(
            _names(classes, "c", width),
            *(size, cv, a, b, beta),
            on_time=read.optional("on_time", on_time, width),
            every=read.optional("every", every, width),
        ),
        server_rate=read.one("server_rate", server_rate),
        preemption=preemption,
        aggregators=_names(aggregators, "ma", count),
        arrivals=np.empty((0, width)) if alone else traffic,
        rates=read.optional("rates", rates, count),
        gains=read.optional("gains", gains if cqi is None or gains is not None else 1, count),
        spectrum=spectrum,
        server_arrivals=traffic if alone else None,
        buffers=read.optional("buffers", buffers, count),
        server_buffer=None if server_buffer is None else read.one("server_buffer", server_buffer),
    )
    words = np.array(timing, object)
    timings: tuple[Any, ...] = tuple(words.tolist() if words.ndim else [timing] * width)
    timed = timings != ("random",) * width
    if counts is not None or timed or storms or spread is not None or cqi is not None:
        check_arrays(scenario, where)  # What follows computes with them.
        if len(timings) != width:
            raise InputError(f"{where}, timing: give one for each class, {width} in all.")
        scenario = replace(
            _with_cqi(scenario, read.optional("cqi", cqi, count), gains is not None, where),
            classes=replace(
                scenario.classes,
                timing=timings if timed else None,
                spread=read.optional("spread", spread, width),
            ),
            storms=storms_from(storms, scenario.classes.names, scenario.aggregators, where),
        )
        counts = 0 * traffic if counts is None else counts
        scenario = with_devices(scenario, np.atleast_2d(counts), where)
    check_form(scenario, where)
    if feasible:
        check_stability(scenario, where)
    return scenario


class Numbers(NamedTuple):
    """Copies a caller's values into floats. `where` starts each error."""

    where: str

    def array(self, key: str, values: ArrayLike | None, count: int | None = None) -> Floats:
        """One number stands for `count` of them."""
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "fiu":
                raise ValueError
        except ValueError:
            problem = "not numbers. Give a number or an array."
            raise InputError(f"{self.where}, {key}: {problem}") from None
        if count is not None and not array.ndim:
            return np.full(count, array, np.float64)
        return np.array(array, np.float64, order="C")

    def optional(self, key: str, values: ArrayLike | None, count: int) -> Floats | None:
        return None if values is None else self.array(key, values, count)

    def one(self, key: str, value: float | None) -> float:
        if (array := self.array(key, value)).ndim:
            raise InputError(f"{self.where}, {key}: an array. Give one number.")
        return float(array)


def _traffic(
    read: Numbers, arrivals: ArrayLike | None, devices: ArrayLike | None
) -> tuple[Floats, Floats | None]:
    """The arrivals and the device counts, in one shape."""
    counts = None if devices is None else read.array("devices", devices)
    only_counts = arrivals is None and counts is not None
    traffic = np.zeros_like(counts) if only_counts else read.array("arrivals", arrivals)
    if traffic.ndim not in (1, 2):
        place = f"{read.where}, {'devices' if only_counts else 'arrivals'}"
        raise InputError(f"{place}: give a row for each MA, and a column for each class.")
    if counts is not None and (counts.shape != traffic.shape or out_of_range(counts, True).any()):
        raise InputError(
            f"{read.where}, devices: give counts of 0 or more, in the shape {traffic.shape}."
        )
    return traffic, counts


def _with_cqi(scenario: Scenario, cqi: Floats | None, has_gains: bool, where: str) -> Scenario:
    """Beside gains, a CQI of 0 leaves an MA its gain."""
    if cqi is None or scenario.spectrum is None or scenario.gains is None:
        return scenario
    if cqi.shape != scenario.gains.shape:
        raise InputError(f"{where}, cqi: give one number for each aggregator.")
    if (bad := ~is_cqi(cqi) & ~((cqi == 0) & has_gains)).any():
        raise InputError(f"{where}, cqi: {cqi[bad][0]:g} {NOT_A_CQI}")
    whole = cqi.astype(np.int64)
    gains = np.where(whole > 0, gains_for(whole, scenario.spectrum), scenario.gains)
    return replace(scenario, gains=gains, cqi=whole)


def _names(given: Sequence[str] | None, stem: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple([f"{stem}{number}" for number in range(1, count + 1)])
    if isinstance(given, str):
        raise InputError(f"{given!r} is one name. Give a list of names.")
    return tuple([str(name) if isinstance(name, np.str_) else name for name in given])
