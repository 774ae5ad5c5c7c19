"""The numbers of a scenario by path, such as `class.c1.b`, and how to set each.

A path follows the keys of the scenario file. Which paths exist depends on the scenario: only one
with a spectrum has `spectrum.snr`, and only one that counts devices has `class.NAME.every`. So
`find_parameter` lists the scenario's parameters and looks the path up among them, which also gives
it near misses to suggest.

The first half of this file makes those lists. The second has the setters, each of which returns a
copy of a scenario with its last argument set. They are bound with `partial` and are not closures,
because a sweep pickles them for its workers.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from m2msched.core.errors import InputError
from m2msched.core.scenario import (
    Scenario,
    scale_traffic,
    with_framing,
    with_interval,
    with_spectrum,
    with_traffic,
)
from m2msched.scenarios.schema import MOST_DECIBELS, SHARE
from m2msched.scenarios.shorthands import NOT_A_CQI, gains_for, is_cqi, sigmoid_for
from m2msched.text import units
from m2msched.text.problems import quoted, suggestion

_CLASS_COLUMNS = {
    "size": ("size", units.SIZE, "B"),
    "size_cv": ("cv", units.PLAIN, ""),
    "a": ("a", units.FREQUENCY, "1/s"),
    "b": ("b", units.DURATION, "s"),
    "beta": ("beta", units.PLAIN, ""),
    "on_time": ("on_time", SHARE, ""),
}
"""For each key of a class that is simply a column of `Classes`: that column, its kind and unit."""
_LACKING = {
    "every": "The class needs `every` and `devices` in the scenario. Or vary its traffic.",
    "spread": 'The class needs timing = "aligned" in the scenario.',
}
"""The advice for a key that only some classes have."""
_MOST_HINTS = 100
"""Where a path names no MA, so many MAs' parameters are listed to make a suggestion from."""


class Parameter(NamedTuple):
    """One number of a scenario."""

    path: str
    kind: units.Quantity
    unit: str
    """The unit of the value that `change` takes."""
    change: Callable[[Scenario, float], Scenario]
    """Returns a copy of a scenario with the number set. The copy is not checked."""
    whole: bool = False
    """Whether only whole numbers make sense."""
    simulated: bool = False
    """Whether the formulas pass it over, so that only a simulated policy shows its effect."""
    storm: str | None = None
    """The name of the storm that it belongs to."""


def find_parameter(scenario: Scenario, path: str) -> Parameter:
    """Return the parameter at a path, in which a class, an MA or a storm goes by its name."""
    path = str(path).strip()
    known = {parameter.path: parameter for parameter in _candidates(scenario, path)}
    if path in known:
        return known[path]
    stem, _, key = path.rpartition(".")
    names_a_class = f"{stem}.deadline" in known
    advice = _LACKING[key] if names_a_class and key in _LACKING else suggestion(path, known)
    raise InputError(f"--vary: this scenario has no {quoted(path)}. {advice}")


def _candidates(scenario: Scenario, path: str) -> Iterator[Parameter]:
    """List the scenario's parameters, but of its MAs, which may be millions, only some."""
    yield from _of_network(scenario)
    yield from _of_storms(scenario)
    for index in range(len(scenario.classes)):
        yield from _of_class(scenario, index)
    # Names may hold dots, so a path is matched and not split.
    names = scenario.aggregators
    named = [row for row, name in enumerate(names) if path.startswith(f"aggregator.{name}.")]
    for row in named or range(min(len(names), _MOST_HINTS)):
        yield from _of_aggregator(scenario, row)


def _of_network(scenario: Scenario) -> Iterator[Parameter]:
    yield Parameter("traffic", units.PLAIN, "", scale_traffic)
    yield Parameter("server.rate", units.RATE, "B/s", partial(_set_field, "server_rate"))
    buffer = partial(_set_field, "server_buffer")
    yield Parameter("server.buffer", units.SIZE, "B", buffer, simulated=True)
    for key in ("header", "mtu"):
        yield Parameter(f"links.{key}", units.SIZE, "B", partial(_set_in_framing, key))
    if scenario.server_arrivals is not None:
        yield from _of_traffic(scenario, "server", row=0)
    else:
        yield Parameter("links.delay", units.DELAY, "s", partial(_set_delay, slice(None)))
    if scenario.spectrum is not None:
        yield Parameter("spectrum.subcarriers", units.PLAIN, "", _set_subcarriers, whole=True)
        bandwidth = partial(_set_in_spectrum, "bandwidth")
        yield Parameter("spectrum.bandwidth", units.BANDWIDTH, "Hz", bandwidth)
        for key in ("snr", "snr_gap"):
            yield Parameter(f"spectrum.{key}", units.DECIBELS, "dB", partial(_set_decibels, key))


def _of_storms(scenario: Scenario) -> Iterator[Parameter]:
    for index, storm in enumerate(scenario.storms):
        for key, kind, unit in (("share", SHARE, ""), ("over", units.DURATION, "s")):
            path = f"storm.{storm.name}.{key}"
            change = partial(_set_in_storm, key, index)
            yield Parameter(path, kind, unit, change, simulated=True, storm=storm.name)


def _of_class(scenario: Scenario, index: int) -> Iterator[Parameter]:
    classes = scenario.classes
    stem = f"class.{classes.names[index]}"
    for key, (column, kind, unit) in _CLASS_COLUMNS.items():
        yield Parameter(f"{stem}.{key}", kind, unit, partial(_set_in_class, column, index))
    yield Parameter(f"{stem}.deadline", units.DURATION, "s", partial(_set_deadline, index))
    yield Parameter(f"{stem}.traffic", units.PLAIN, "", partial(_scale_class, index))
    if _counts_devices(scenario, index):
        yield Parameter(f"{stem}.every", units.INTERVAL, "s", partial(_set_interval, index))
    if classes.timing is not None and classes.timing[index] == "aligned":
        spread = partial(_set_in_class, "spread", index)
        yield Parameter(f"{stem}.spread", units.DURATION, "s", spread, simulated=True)


def _of_aggregator(scenario: Scenario, row: int) -> Iterator[Parameter]:
    stem = f"aggregator.{scenario.aggregators[row]}"
    if scenario.spectrum is None:
        yield Parameter(f"{stem}.rate", units.RATE, "B/s", partial(_set_link_rate, row))
    else:
        yield Parameter(f"{stem}.gain", units.PLAIN, "", partial(_set_gain, row))
        yield Parameter(f"{stem}.snr", units.DECIBELS, "dB", partial(_set_link_snr, row))
        yield Parameter(f"{stem}.cqi", units.PLAIN, "", partial(_set_cqi, row), whole=True)
    yield Parameter(f"{stem}.buffer", units.SIZE, "B", partial(_set_buffer, row), simulated=True)
    yield Parameter(f"{stem}.delay", units.DELAY, "s", partial(_set_delay, row))
    yield from _of_traffic(scenario, stem, row)


def _of_traffic(scenario: Scenario, stem: str, row: int) -> Iterator[Parameter]:
    """List the traffic of each class at one site, which is an MA or a server on its own."""
    for index, name in enumerate(scenario.classes.names):
        arrivals = partial(_set_arrivals, (row, index))
        yield Parameter(f"{stem}.arrivals.{name}", units.TRAFFIC, "packets/s", arrivals)
        if _counts_devices(scenario, index):
            devices = partial(_set_devices, (row, index))
            yield Parameter(f"{stem}.devices.{name}", units.PLAIN, "", devices, whole=True)


def _counts_devices(scenario: Scenario, index: int) -> bool:
    """Tell whether a class's traffic is given as devices that each send at an interval."""
    every = scenario.classes.every
    return scenario.devices is not None and every is not None and not np.isnan(every[index])


# The setters.


def _set_field(name: str, scenario: Scenario, value: Any) -> Scenario:
    return replace(scenario, **{name: value})


def _set_in_class(column: str, index: int, scenario: Scenario, value: float) -> Scenario:
    """Set one class's entry in a column, which is made first if no class had one."""
    classes = scenario.classes
    old = getattr(classes, column)
    if old is None:
        unset = 0.0 if column == "spread" else np.nan
        old = np.full(len(classes), unset)
    changes: dict[str, Any] = {column: _with_entry(old, index, value)}
    return replace(scenario, classes=replace(classes, **changes))


def _set_deadline(index: int, scenario: Scenario, seconds: float) -> Scenario:
    """Set the two parameters of the class's sigmoid that a deadline stands for."""
    a, b = sigmoid_for(_positive("a deadline", seconds))
    scenario = _set_in_class("a", index, scenario, a)
    return _set_in_class("b", index, scenario, b)


def _set_interval(index: int, scenario: Scenario, seconds: float) -> Scenario:
    return with_interval(scenario, index, _positive("an interval", seconds))


def _scale_class(index: int, scenario: Scenario, factor: float) -> Scenario:
    factors = _with_entry(np.ones(len(scenario.classes)), index, factor)
    return scale_traffic(scenario, factors)


def _set_arrivals(cell: tuple[int, int], scenario: Scenario, rate: float) -> Scenario:
    return with_traffic(scenario, _with_entry(scenario.traffic, cell, rate))


def _set_devices(cell: tuple[int, int], scenario: Scenario, count: float) -> Scenario:
    """Set the devices of one site and class. Arrivals that were given beside them stay."""
    assert scenario.devices is not None and scenario.classes.every is not None
    _, index = cell
    every = scenario.classes.every[index]
    others = max(scenario.traffic[cell] - scenario.devices[cell] / every, 0)
    changed = _set_arrivals(cell, scenario, others + count / every)
    return replace(changed, devices=_with_entry(scenario.devices, cell, count))


def _set_in_storm(key: str, index: int, scenario: Scenario, value: Any) -> Scenario:
    storms = list(scenario.storms)
    storms[index] = replace(storms[index], **{key: value})
    return replace(scenario, storms=tuple(storms))


def _set_in_spectrum(key: str, scenario: Scenario, value: Any) -> Scenario:
    assert scenario.spectrum is not None
    return with_spectrum(scenario, replace(scenario.spectrum, **{key: value}))


def _set_subcarriers(scenario: Scenario, count: float) -> Scenario:
    return _set_in_spectrum("subcarriers", scenario, int(count))


def _set_decibels(key: str, scenario: Scenario, decibels: float) -> Scenario:
    return _set_in_spectrum(key, scenario, _ratio(decibels))


def _set_link_rate(row: int, scenario: Scenario, rate: float) -> Scenario:
    return replace(scenario, rates=_with_entry(scenario.links, row, rate))


def _set_in_framing(key: str, scenario: Scenario, size: float) -> Scenario:
    return with_framing(scenario, replace(scenario.framing, **{key: size}))


def _set_delay(rows: int | slice, scenario: Scenario, seconds: float) -> Scenario:
    delays = scenario.link_delays.copy()
    delays[rows] = seconds
    return replace(scenario, delays=delays if delays.any() else None)


def _set_buffer(row: int, scenario: Scenario, size: float) -> Scenario:
    buffers = scenario.buffers
    if buffers is None:
        buffers = np.full(len(scenario.aggregators), np.inf)
    return replace(scenario, buffers=_with_entry(buffers, row, size))


def _set_gain(row: int, scenario: Scenario, gain: float) -> Scenario:
    """Set an MA's channel gain, which takes the place of its CQI."""
    assert scenario.gains is not None
    cqi = None if scenario.cqi is None else _with_entry(scenario.cqi, row, 0)
    return replace(scenario, gains=_with_entry(scenario.gains, row, gain), cqi=cqi)


def _set_link_snr(row: int, scenario: Scenario, decibels: float) -> Scenario:
    assert scenario.spectrum is not None
    return _set_gain(row, scenario, _ratio(decibels) / scenario.spectrum.snr)


def _set_cqi(row: int, scenario: Scenario, value: float) -> Scenario:
    """Set an MA's CQI, and the gain that it stands for."""
    assert scenario.spectrum is not None
    if not is_cqi(np.array(value)):
        raise InputError(f"--values: {value:g} {NOT_A_CQI}")
    gain = float(gains_for(np.array(int(value)), scenario.spectrum))
    cqi = np.zeros(len(scenario.aggregators), np.int64) if scenario.cqi is None else scenario.cqi
    return replace(_set_gain(row, scenario, gain), cqi=_with_entry(cqi, row, value))


def _with_entry(array: NDArray[Any], at: int | tuple[int, int], value: float) -> NDArray[Any]:
    """Return a copy of an array with one entry changed."""
    changed = array.copy()
    changed[at] = value
    return changed


def _positive(what: str, seconds: float) -> float:
    if seconds <= 0:
        raise InputError(f"--values: {what} of {seconds:g} s will not do. Give more than 0.")
    return seconds


def _ratio(decibels: float) -> float:
    """Turn decibels into a ratio of powers."""
    if abs(decibels) > MOST_DECIBELS:
        raise InputError(
            f"--values: {decibels:g} dB is out of range. Keep within ±{MOST_DECIBELS}."
        )
    return float(10 ** (decibels / 10))
