"""From device counts to traffic, and back where a class's timing or a storm needs the counts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import MOST_DEVICES, Scenario, Storm, whole_devices
from m2msched.text import units
from m2msched.text.formatting import counted, duration
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion

_INTERVAL = re.compile(r"\bevery\s[^+]+|\b(?:hourly|daily|weekly)\b", re.IGNORECASE)


def needs_counts(scenario: Scenario) -> Flags:
    """Which classes are timed, or struck by a storm."""
    struck = [storm.class_index for storm in scenario.storms]
    return scenario.classes.timed | np.isin(np.arange(len(scenario.classes)), struck)


def intervals_in(texts: Iterable[str]) -> list[float]:
    """The distinct intervals in traffic that is written as "30 devices, every 100 s"."""
    intervals = set()
    for phrase in {phrase for text in texts for phrase in _INTERVAL.findall(text)}:
        with suppress(InputError):  # A number that only its table's other cells make plain.
            intervals.add(float(f"{1 / units.TRAFFIC.parse(f'1 device, {phrase}'):.12g}"))
    return sorted(intervals)


def with_devices(scenario: Scenario, counts: Floats, where: str) -> Scenario:
    """Add the traffic of `counts`, which has the shape of `scenario.traffic`, and keep them.

    Where a class needs counts and has only arrivals, these stand for arrivals × every devices.
    """
    problems, classes, needed = Problems(), scenario.classes, needs_counts(scenario)
    if not (needed.any() or counts.any()):
        return scenario
    traffic, counts = scenario.traffic.copy(), counts.copy()
    for i in np.flatnonzero(needed | counts.any(axis=0)):
        place, timed = f"{where}, class {quoted(classes.names[i])}", classes.timed[i]
        if classes.every is None or np.isnan(every := classes.every[i]):
            cause = "its timing needs" if timed else "a storm needs"
            cause = "device counts need" if counts[:, i].any() else cause
            problems.add(f"{place}, every", f'missing, but {cause} it. Add it, as "15 min".')
            continue
        implied = np.where(timed | (needed[i] & (counts[:, i] == 0)), traffic[:, i] * every, 0)
        if implied.any():
            note(
                f"{place}: its arrivals are taken as {counted(round(implied.sum()), 'device')}, "
                f"each sending every {duration(every)}."
            )
        traffic[:, i] += counts[:, i] / every
        counts[:, i] += implied
        whole = whole_devices(counts[:, i])
        broken = ~np.isclose(counts[:, i], whole, rtol=1e-9, atol=0) & (timed | (implied == 0))
        if broken.any():
            _tell_of_fraction(problems, scenario, place, counts[:, i], broken, bool(needed[i]))
        if timed:
            traffic[:, i] = whole / every
    problems.stop()
    if scenario.server_arrivals is None:
        return replace(scenario, arrivals=traffic, devices=whole_devices(counts))
    return replace(scenario, server_arrivals=traffic[0], devices=whole_devices(counts))


def _tell_of_fraction(
    problems: Problems, scenario: Scenario, place: str, counts: Floats, broken: Flags, refuse: bool
) -> None:
    """Where only the mean rate is used, part of a device does no harm, but is likely a slip."""
    row = int(broken.argmax())
    at = f" at {quoted(scenario.aggregators[row])}" if scenario.aggregators else ""
    found = f"{counts[row]:.12g} devices{at} is not a whole number"
    if counts[row] > MOST_DEVICES:
        found = f"{counts[row]:g} devices{at} is more than {MOST_DEVICES:g}"
    if refuse:
        problems.add(place, f"{found}. Give whole `devices`, and thousands with no mark, as 1700.")
    else:
        note(f"{place}: {found}. It is used as it stands. Write thousands with no mark, as 1700.")


_REQUIRED = ("name", "class", "share", "over")
_KEYS = (*_REQUIRED, "shape", "aggregators")


def storms_from(
    entries: Sequence[Mapping[str, Any]],
    classes: Sequence[str],
    aggregators: Sequence[str],
    where: str,
) -> tuple[Storm, ...]:
    """Look up the names in each entry, which has the keys of a [[storm]]."""
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise InputError(f"{where}, storms: give a list with a dict for each storm.")
    problems, storms = Problems(), []
    for number, entry in enumerate(entries, 1):
        with problems.gathering():
            place = f"{where}, storm {quoted(entry.get('name', number))}"
            storms.append(_storm(entry, classes, aggregators, place))
    problems.stop()
    return tuple(storms)


def _storm(
    entry: Mapping[str, Any], classes: Sequence[str], aggregators: Sequence[str], place: str
) -> Storm:
    problems = Problems()

    def indices(key: str, wanted: Sequence[object], names: Sequence[str]) -> list[int]:
        index = {name: at for at, name in enumerate(names)}
        for name in map(str, wanted):
            if name not in index:
                hint = suggestion(name, names)
                problems.add(f"{place}, {key}", f"{quoted(name)} is unknown. {hint}")
        return sorted({index.get(str(name), 0) for name in wanted})

    for key in entry:
        if key not in _KEYS:
            problems.add(f"{place}, {key}", f"unknown key. {suggestion(str(key), _KEYS)}")
    for key in _REQUIRED:
        if key not in entry:
            problems.add(f"{place}, {key}", "missing. Add it.")
    problems.stop()
    (class_index,) = indices("class", [entry["class"]], classes)
    if (struck := entry.get("aggregators")) is not None:
        wanted = struck if isinstance(struck, list | tuple) else [struck]
        struck = tuple(indices("aggregators", wanted, aggregators))
    problems.stop()
    shape = entry.get("shape", "beta")
    return Storm(entry["name"], class_index, entry["share"], entry["over"], shape, struck)


def storm_entries(scenario: Scenario) -> list[dict[str, Any]]:
    """What `storms_from` reads."""
    names = scenario.aggregators
    return [
        {
            "name": storm.name,
            "class": scenario.classes.names[storm.class_index],
            "share": float(storm.share),
            "over": float(storm.over),
            "shape": storm.shape,
            "aggregators": storm.aggregators and [names[k] for k in storm.aggregators],
        }
        for storm in scenario.storms
    ]
