"""Copies of a scenario with one thing changed, and all that depends on it. None is checked."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Scenario, Spectrum

MOST_DEVICES = 10**12
"""Of one class at one MA. Sums of many such counts still fit in 64 bits."""


def whole_devices(counts: Floats) -> Ints:
    """The nearest whole counts. A half rounds up, so equal steps in traffic stay equal."""
    return np.floor(np.clip(np.nan_to_num(counts), 0, MOST_DEVICES) + 0.5).astype(np.int64)


def with_traffic(scenario: Scenario, traffic: Floats) -> Scenario:
    """The scenario with these packets a second, in the shape of `scenario.traffic`.

    More traffic means more devices, not busier ones, so each count changes in proportion and is
    rounded. A random class gets exactly the traffic asked for. A timed class gets that of its
    whole devices.
    """
    classes, before = scenario.classes, scenario.traffic
    if scenario.devices is None or classes.every is None:
        return _with(scenario, traffic, scenario.devices)
    in_proportion = scenario.devices * traffic / np.where(before > 0, before, 1)
    devices = whole_devices(np.where(before > 0, in_proportion, traffic * classes.every))
    return _with(scenario, np.where(classes.timed, devices / classes.every, traffic), devices)


def scale_traffic(scenario: Scenario, factor: ArrayLike) -> Scenario:
    """`with_traffic`, by one factor, one a class, or one for each MA and class."""
    return with_traffic(scenario, scenario.traffic * np.asarray(factor, np.float64))


def with_interval(scenario: Scenario, class_index: int, every: float) -> Scenario:
    """The scenario in which the same devices of a class send at another interval.

    The class must have an interval and device counts. Arrivals that were given beside the counts
    stay as they are.
    """
    assert scenario.classes.every is not None and scenario.devices is not None
    intervals, traffic = scenario.classes.every.copy(), scenario.traffic.copy()
    counts = scenario.devices[:, class_index]
    others = traffic[:, class_index] - counts / intervals[class_index]
    others[np.abs(others) <= 1e-12 * traffic[:, class_index]] = 0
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


def _with(scenario: Scenario, traffic: Floats, devices: Ints | None) -> Scenario:
    if scenario.server_arrivals is None:
        return replace(scenario, arrivals=traffic, devices=devices)
    return replace(scenario, server_arrivals=traffic[0], devices=devices)
