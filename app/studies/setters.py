"""What a sweep does to a scenario. Each function gives a copy with its last argument set."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.errors import InputError
from m2msched.core.scenario import (
    Scenario,
    scale_traffic,
    with_interval,
    with_spectrum,
    with_traffic,
)
from m2msched.scenarios.schema import MOST_DECIBELS
from m2msched.scenarios.shorthands import NOT_A_CQI, gains_for, is_cqi, sigmoid_for


def field(name: str, scenario: Scenario, value: Any) -> Scenario:
    return replace(scenario, **{name: value})


def of_class(column: str, i: int, scenario: Scenario, value: float) -> Scenario:
    classes = scenario.classes
    old = getattr(classes, column)
    if old is None:
        old = np.full(len(classes), 0.0 if column == "spread" else np.nan)
    changes: dict[str, Any] = {column: _with(old, i, value)}
    return replace(scenario, classes=replace(classes, **changes))


def deadline(i: int, scenario: Scenario, seconds: float) -> Scenario:
    a, b = sigmoid_for(_positive("a deadline", seconds))
    return of_class("b", i, of_class("a", i, scenario, a), b)


def interval(i: int, scenario: Scenario, seconds: float) -> Scenario:
    return with_interval(scenario, i, _positive("an interval", seconds))


def class_traffic(i: int, scenario: Scenario, factor: float) -> Scenario:
    return scale_traffic(scenario, _with(np.ones(len(scenario.classes)), i, factor))


def arrivals(cell: tuple[int, int], scenario: Scenario, rate: float) -> Scenario:
    return with_traffic(scenario, _with(scenario.traffic, cell, rate))


def devices(cell: tuple[int, int], scenario: Scenario, count: float) -> Scenario:
    """Arrivals that were given beside the devices stay."""
    assert scenario.devices is not None and scenario.classes.every is not None
    every = scenario.classes.every[cell[1]]
    others = max(scenario.traffic[cell] - scenario.devices[cell] / every, 0)
    changed = arrivals(cell, scenario, others + count / every)
    return replace(changed, devices=_with(scenario.devices, cell, count))


def of_storm(key: str, index: int, scenario: Scenario, value: Any) -> Scenario:
    storms = list(scenario.storms)
    storms[index] = replace(storms[index], **{key: value})
    return replace(scenario, storms=tuple(storms))


def subcarriers(scenario: Scenario, count: float) -> Scenario:
    return _of_spectrum("subcarriers", scenario, int(count))


def bandwidth(scenario: Scenario, hertz: float) -> Scenario:
    return _of_spectrum("bandwidth", scenario, hertz)


def decibels(key: str, scenario: Scenario, value: float) -> Scenario:
    return _of_spectrum(key, scenario, _ratio(value))


def link_rate(k: int, scenario: Scenario, rate: float) -> Scenario:
    return replace(scenario, rates=_with(scenario.links, k, rate))


def buffer(k: int, scenario: Scenario, size: float) -> Scenario:
    endless = np.full(len(scenario.aggregators), np.inf)
    old = endless if scenario.buffers is None else scenario.buffers
    return replace(scenario, buffers=_with(old, k, size))


def gain(k: int, scenario: Scenario, value: float) -> Scenario:
    """A gain takes the place of the MA's CQI."""
    assert scenario.gains is not None
    others = None if scenario.cqi is None else _with(scenario.cqi, k, 0)
    return replace(scenario, gains=_with(scenario.gains, k, value), cqi=others)


def link_snr(k: int, scenario: Scenario, value: float) -> Scenario:
    assert scenario.spectrum is not None
    return gain(k, scenario, _ratio(value) / scenario.spectrum.snr)


def cqi(k: int, scenario: Scenario, value: float) -> Scenario:
    assert scenario.spectrum is not None
    if not is_cqi(np.array(value)):
        raise InputError(f"--values: {value:g} {NOT_A_CQI}")
    changed = gain(k, scenario, float(gains_for(np.array(int(value)), scenario.spectrum)))
    old = np.zeros(len(scenario.aggregators), np.int64) if scenario.cqi is None else scenario.cqi
    return replace(changed, cqi=_with(old, k, value))


def _with(array: NDArray[Any], at: int | tuple[int, int], value: float) -> NDArray[Any]:
    changed = array.copy()
    changed[at] = value
    return changed


def _of_spectrum(key: str, scenario: Scenario, value: Any) -> Scenario:
    assert scenario.spectrum is not None
    return with_spectrum(scenario, replace(scenario.spectrum, **{key: value}))


def _positive(what: str, seconds: float) -> float:
    if seconds <= 0:
        raise InputError(f"--values: {what} of {seconds:g} s will not do. Give more than 0.")
    return seconds


def _ratio(value: float) -> float:
    if abs(value) > MOST_DECIBELS:
        raise InputError(f"--values: {value:g} dB is out of range. Keep within ±{MOST_DECIBELS}.")
    return float(10 ** (value / 10))
