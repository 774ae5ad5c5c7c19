"""The numbers of a scenario by path, such as `class.c1.b`, and the scenario with one changed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.deadlines import sigmoid_for
from m2msched.scenarios.schema import MOST_DECIBELS
from m2msched.text import units
from m2msched.text.problems import quoted, suggestion

_OF_A_CLASS = {
    "size": ("size", units.SIZE, "B"),
    "size_cv": ("cv", units.PLAIN, ""),
    "a": ("a", units.FREQUENCY, "1/s"),
    "b": ("b", units.DURATION, "s"),
    "beta": ("beta", units.PLAIN, ""),
}
_PACKETS = units.TRAFFIC, "packets/s"


class Parameter(NamedTuple):
    """One number of a scenario."""

    path: str
    kind: units.Quantity
    unit: str
    """That of the value which `change` takes."""
    change: Callable[[Scenario, float], Scenario]
    """Returns a copy, which is not checked."""
    whole: bool = False


def find_parameter(scenario: Scenario, path: str) -> Parameter:
    """A path follows the keys of the scenario file, with a class or an aggregator by its name."""
    path, names = str(path).strip(), scenario.aggregators
    # Names may hold dots, so a path is matched and not split. Those of a few MAs serve as hints.
    named = [k for k, name in enumerate(names) if path.startswith(f"aggregator.{name}.")]
    of_aggregators = (_of_aggregator(scenario, k) for k in named or range(min(len(names), 100)))
    known = {each.path: each for each in chain(_of_network(scenario), *of_aggregators)}
    if path not in known:
        raise InputError(f"--vary: this scenario has no {quoted(path)}. {suggestion(path, known)}")
    return known[path]


def _of_network(scenario: Scenario) -> Iterator[Parameter]:
    yield Parameter("traffic", units.PLAIN, "", partial(_scale_traffic, slice(None)))
    yield Parameter("server.rate", units.RATE, "B/s", _set_server_rate)
    if scenario.spectrum is not None:
        yield Parameter("spectrum.subcarriers", units.PLAIN, "", _set_subcarriers, whole=True)
        yield Parameter(
            "spectrum.bandwidth", units.BANDWIDTH, "Hz", partial(_set_band, "bandwidth")
        )
        yield Parameter("spectrum.snr", units.DECIBELS, "dB", _set_snr)
    for i, name in enumerate(scenario.classes.names):
        if scenario.server_arrivals is not None:
            yield Parameter(
                f"server.arrivals.{name}", *_PACKETS, partial(_set, "server_arrivals", i)
            )
        for key, (column, kind, unit) in _OF_A_CLASS.items():
            yield Parameter(f"class.{name}.{key}", kind, unit, partial(_set_class, column, i))
        yield Parameter(f"class.{name}.deadline", units.DURATION, "s", partial(_set_deadline, i))
        yield Parameter(f"class.{name}.traffic", units.PLAIN, "", partial(_scale_traffic, i))


def _of_aggregator(scenario: Scenario, k: int) -> Iterator[Parameter]:
    stem = f"aggregator.{scenario.aggregators[k]}"
    if scenario.spectrum is None:
        yield Parameter(f"{stem}.rate", units.RATE, "B/s", partial(_set, "rates", k))
    else:
        yield Parameter(f"{stem}.gain", units.PLAIN, "", partial(_set, "gains", k))
        yield Parameter(f"{stem}.snr", units.DECIBELS, "dB", partial(_set_link_snr, k))
    for i, name in enumerate(scenario.classes.names):
        yield Parameter(f"{stem}.arrivals.{name}", *_PACKETS, partial(_set, "arrivals", (k, i)))


def _with(array: Floats, at: int | tuple[int, int], value: float) -> Floats:
    changed = array.copy()
    changed[at] = value
    return changed


def _set(column: str, at: int | tuple[int, int], scenario: Scenario, value: float) -> Scenario:
    changes: dict[str, Any] = {column: _with(getattr(scenario, column), at, value)}
    return replace(scenario, **changes)


def _set_class(column: str, i: int, scenario: Scenario, value: float) -> Scenario:
    changes: dict[str, Any] = {column: _with(getattr(scenario.classes, column), i, value)}
    return replace(scenario, classes=replace(scenario.classes, **changes))


def _set_deadline(i: int, scenario: Scenario, deadline: float) -> Scenario:
    if deadline <= 0:
        raise InputError(f"--values: a deadline of {deadline:g} s will not do. Give more than 0.")
    a, b = sigmoid_for(deadline)
    return _set_class("b", i, _set_class("a", i, scenario, a), b)


def _scale_traffic(classes: int | slice, scenario: Scenario, factor: float) -> Scenario:
    column = "arrivals" if scenario.server_arrivals is None else "server_arrivals"
    changes: dict[str, Any] = {column: getattr(scenario, column).copy()}
    changes[column][..., classes] *= factor
    return replace(scenario, **changes)


def _set_server_rate(scenario: Scenario, rate: float) -> Scenario:
    return replace(scenario, server_rate=rate)


def _set_band(key: str, scenario: Scenario, value: Any) -> Scenario:
    assert scenario.spectrum is not None
    return replace(scenario, spectrum=replace(scenario.spectrum, **{key: value}))


def _set_subcarriers(scenario: Scenario, count: float) -> Scenario:
    return _set_band("subcarriers", scenario, int(count))


def _ratio(decibels: float) -> float:
    if abs(decibels) > MOST_DECIBELS:
        raise InputError(
            f"--values: {decibels:g} dB is out of range. Keep within ±{MOST_DECIBELS}."
        )
    return float(10 ** (decibels / 10))


def _set_snr(scenario: Scenario, decibels: float) -> Scenario:
    return _set_band("snr", scenario, _ratio(decibels))


def _set_link_snr(k: int, scenario: Scenario, decibels: float) -> Scenario:
    assert scenario.spectrum is not None
    return _set("gains", k, scenario, _ratio(decibels) / scenario.spectrum.snr)
