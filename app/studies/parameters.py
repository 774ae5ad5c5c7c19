"""The numbers of a scenario by path, such as `class.c1.b`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario, scale_traffic
from m2msched.scenarios.schema import SHARE
from m2msched.studies import setters
from m2msched.text import units
from m2msched.text.problems import quoted, suggestion

_OF_A_CLASS = {
    "size": ("size", units.SIZE, "B"),
    "size_cv": ("cv", units.PLAIN, ""),
    "a": ("a", units.FREQUENCY, "1/s"),
    "b": ("b", units.DURATION, "s"),
    "beta": ("beta", units.PLAIN, ""),
    "on_time": ("on_time", SHARE, ""),
}
_PLAIN, _SECONDS, _DECIBELS = (units.PLAIN, ""), (units.DURATION, "s"), (units.DECIBELS, "dB")
_RATE, _BYTES = (units.RATE, "B/s"), (units.SIZE, "B")
_LACKING = {
    "every": "The class needs `every` and `devices` in the scenario. Or vary its traffic.",
    "spread": 'The class needs timing = "aligned" in the scenario.',
}


class Parameter(NamedTuple):
    """One number of a scenario."""

    path: str
    kind: units.Quantity
    unit: str
    """That of the value which `change` takes."""
    change: Callable[[Scenario, float], Scenario]
    """Returns a copy, which is not checked."""
    whole: bool = False
    simulated: bool = False
    """Whether the formulas pass it over, so that only a simulated policy shows its effect."""
    storm: str | None = None
    """The storm that it belongs to."""


def find_parameter(scenario: Scenario, path: str) -> Parameter:
    """A path follows the keys of the scenario file, with a class or an aggregator by its name."""
    path, names = str(path).strip(), scenario.aggregators
    # Names may hold dots, so a path is matched and not split. Those of a few MAs serve as hints.
    named = [k for k, name in enumerate(names) if path.startswith(f"aggregator.{name}.")]
    groups = chain(
        [_of_network(scenario), _of_storms(scenario)],
        (_of_class(scenario, i) for i in range(len(scenario.classes))),
        (_of_aggregator(scenario, k) for k in named or range(min(len(names), 100))),
    )
    known = {each.path: each for each in chain.from_iterable(groups)}
    if path in known:
        return known[path]
    stem, _, key = path.rpartition(".")
    lacks = key in _LACKING and f"{stem}.deadline" in known
    advice = _LACKING[key] if lacks else suggestion(path, known)
    raise InputError(f"--vary: this scenario has no {quoted(path)}. {advice}")


def _of_network(scenario: Scenario) -> Iterator[Parameter]:
    yield Parameter("traffic", *_PLAIN, scale_traffic)
    yield Parameter("server.rate", *_RATE, partial(setters.field, "server_rate"))
    buffer = partial(setters.field, "server_buffer")
    yield Parameter("server.buffer", *_BYTES, buffer, simulated=True)
    if scenario.server_arrivals is not None:
        yield from _of_traffic(scenario, "server", 0)
    if scenario.spectrum is not None:
        yield Parameter("spectrum.subcarriers", *_PLAIN, setters.subcarriers, whole=True)
        yield Parameter("spectrum.bandwidth", units.BANDWIDTH, "Hz", setters.bandwidth)
        for key in ("snr", "snr_gap"):
            yield Parameter(f"spectrum.{key}", *_DECIBELS, partial(setters.decibels, key))


def _of_storms(scenario: Scenario) -> Iterator[Parameter]:
    for index, storm in enumerate(scenario.storms):
        for key, kind, unit in (("share", SHARE, ""), ("over", *_SECONDS)):
            path, change = f"storm.{storm.name}.{key}", partial(setters.of_storm, key, index)
            yield Parameter(path, kind, unit, change, simulated=True, storm=storm.name)


def _of_class(scenario: Scenario, i: int) -> Iterator[Parameter]:
    classes = scenario.classes
    stem = f"class.{classes.names[i]}"
    for key, (column, kind, unit) in _OF_A_CLASS.items():
        yield Parameter(f"{stem}.{key}", kind, unit, partial(setters.of_class, column, i))
    yield Parameter(f"{stem}.deadline", *_SECONDS, partial(setters.deadline, i))
    yield Parameter(f"{stem}.traffic", *_PLAIN, partial(setters.class_traffic, i))
    if _counts_devices(scenario, i):
        yield Parameter(f"{stem}.every", units.INTERVAL, "s", partial(setters.interval, i))
    if classes.timing is not None and classes.timing[i] == "aligned":
        spread = partial(setters.of_class, "spread", i)
        yield Parameter(f"{stem}.spread", *_SECONDS, spread, simulated=True)


def _of_aggregator(scenario: Scenario, k: int) -> Iterator[Parameter]:
    stem = f"aggregator.{scenario.aggregators[k]}"
    if scenario.spectrum is None:
        yield Parameter(f"{stem}.rate", *_RATE, partial(setters.link_rate, k))
    else:
        yield Parameter(f"{stem}.gain", *_PLAIN, partial(setters.gain, k))
        yield Parameter(f"{stem}.snr", *_DECIBELS, partial(setters.link_snr, k))
        yield Parameter(f"{stem}.cqi", *_PLAIN, partial(setters.cqi, k), whole=True)
    yield Parameter(f"{stem}.buffer", *_BYTES, partial(setters.buffer, k), simulated=True)
    yield from _of_traffic(scenario, stem, k)


def _of_traffic(scenario: Scenario, stem: str, row: int) -> Iterator[Parameter]:
    for i, name in enumerate(scenario.classes.names):
        arrivals = partial(setters.arrivals, (row, i))
        yield Parameter(f"{stem}.arrivals.{name}", units.TRAFFIC, "packets/s", arrivals)
        if _counts_devices(scenario, i):
            devices = partial(setters.devices, (row, i))
            yield Parameter(f"{stem}.devices.{name}", *_PLAIN, devices, whole=True)


def _counts_devices(scenario: Scenario, i: int) -> bool:
    every = scenario.classes.every
    return scenario.devices is not None and every is not None and not np.isnan(every[i])
