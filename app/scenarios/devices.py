"""Device counts, and the storms that strike them.

Traffic may be given in two ways: as arrivals, in packets a second, or as devices that each report
once in a class's interval, `every`. The formulas need only the arrivals, so counts are always added
to them as devices / every. But the simulator needs the counts too, for a class that is periodic or
aligned, or that a storm strikes. Where such a class has only arrivals, the counts are worked back
from them, with a note.

Outside the program a storm is a dict with the keys of a [[storm]] section, which names its class
and its aggregators. Inside it is a `Storm`, which holds their indices.
"""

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
"""The interval in one term of traffic, such as "30 devices, every 100 s"."""

_REQUIRED_STORM_KEYS = ("name", "class", "share", "over")
_STORM_KEYS = (*_REQUIRED_STORM_KEYS, "shape", "aggregators")


def needs_counts(scenario: Scenario) -> Flags:
    """Flag the classes whose devices must be counted: those that are timed, or in a storm."""
    struck = [storm.class_index for storm in scenario.storms]
    return scenario.classes.timed | np.isin(np.arange(len(scenario.classes)), struck)


def intervals_in(texts: Iterable[str]) -> list[float]:
    """List the distinct intervals, in seconds, in traffic written as "30 devices, every 100 s"."""
    phrases = {phrase for text in texts for phrase in _INTERVAL.findall(text)}
    intervals = set()
    for phrase in phrases:
        with suppress(InputError):  # A number that only its table's other cells make plain.
            interval = 1 / units.TRAFFIC.parse(f"1 device, {phrase}")
            intervals.add(float(f"{interval:.12g}"))  # This undoes the two divisions' rounding.
    return sorted(intervals)


def with_devices(scenario: Scenario, counts: Floats, where: str) -> Scenario:
    """Give the scenario its device counts, and add their traffic to its arrivals.

    `counts` has the shape of `scenario.traffic`. Where a class needs counts and has only arrivals,
    these stand for arrivals × every devices.
    """
    needed = needs_counts(scenario)
    if not (needed.any() or counts.any()):
        return scenario

    problems = Problems()
    traffic = scenario.traffic.copy()
    counts = counts.copy()
    for i in np.flatnonzero(needed | counts.any(axis=0)):
        place = f"{where}, class {quoted(scenario.classes.names[i])}"
        with problems.gathering():
            traffic[:, i], counts[:, i] = _count_class(
                scenario, int(i), counts[:, i], needed=bool(needed[i]), place=place
            )
    problems.stop()

    devices = whole_devices(counts)
    if scenario.server_arrivals is None:
        return replace(scenario, arrivals=traffic, devices=devices)
    return replace(scenario, server_arrivals=traffic[0], devices=devices)


def _count_class(
    scenario: Scenario, i: int, given: Floats, *, needed: bool, place: str
) -> tuple[Floats, Floats]:
    """Give class i's arrivals and device counts at each node, from the counts that were `given`."""
    classes = scenario.classes
    timed = classes.timed[i]
    arrivals = scenario.traffic[:, i]
    every = np.nan if classes.every is None else classes.every[i]
    if np.isnan(every):
        if given.any():
            cause = "device counts need"
        else:
            cause = "its timing needs" if timed else "a storm needs"
        raise InputError(f'{place}, every: missing, but {cause} it. Add it, as "15 min".')

    # All of a timed class's traffic comes from devices. A storm needs some where none were given.
    from_devices = timed | (needed & (given == 0))
    implied = np.where(from_devices, arrivals * every, 0)
    if implied.any():
        note(
            f"{place}: its arrivals are taken as {counted(round(implied.sum()), 'device')}, "
            f"each sending every {duration(every)}."
        )
    counts = given + implied
    if (given > MOST_DEVICES).any():
        found = _describe_fraction(scenario, given, row=int(given.argmax()))
        raise InputError(f"{place}: {found}, which is the limit. Check the count.")
    whole = whole_devices(counts)

    # A count that is implied only for a storm's sake may be rounded, as the arrivals stay.
    must_be_whole = timed | (implied == 0)
    fractional = must_be_whole & ~np.isclose(counts, whole, rtol=1e-9, atol=0)
    if fractional.any():
        found = _describe_fraction(scenario, counts, row=int(fractional.argmax()))
        if needed:
            raise InputError(
                f"{place}: {found}. Give whole `devices`, and thousands with no mark, as 1700."
            )
        # Where only the mean rate is used, part of a device does no harm, but is likely a slip.
        note(f"{place}: {found}. It is used as it stands. Write thousands with no mark, as 1700.")

    if timed:
        return whole / every, counts
    return arrivals + given / every, counts


def _describe_fraction(scenario: Scenario, counts: Floats, row: int) -> str:
    """Say why one node's count of devices cannot be kept as a whole number."""
    at = f" at {quoted(scenario.aggregators[row])}" if scenario.aggregators else ""
    if counts[row] > MOST_DEVICES:
        return f"{counts[row]:g} devices{at} is more than {MOST_DEVICES:g}"
    return f"{counts[row]:.12g} devices{at} is not a whole number"


def storms_from(
    entries: Sequence[Mapping[str, Any]],
    classes: Sequence[str],
    aggregators: Sequence[str],
    where: str,
) -> tuple[Storm, ...]:
    """Make storms from dicts, by looking up their names among `classes` and `aggregators`.

    Their other values are taken as they stand, for `check_form` to judge.
    """
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise InputError(f"{where}, storms: give a list with a dict for each storm.")
    problems = Problems()
    storms = []
    for number, entry in enumerate(entries, 1):
        place = f"{where}, storm {quoted(entry.get('name', number))}"
        with problems.gathering():
            storms.append(_storm(entry, classes, aggregators, place))
    problems.stop()
    return tuple(storms)


def _storm(
    entry: Mapping[str, Any], classes: Sequence[str], aggregators: Sequence[str], place: str
) -> Storm:
    """Make one storm, or raise the problems of its keys, and then those of its names."""
    problems = Problems()
    for key in entry:
        if key not in _STORM_KEYS:
            problems.add(f"{place}, {key}", f"unknown key. {suggestion(str(key), _STORM_KEYS)}")
    for key in _REQUIRED_STORM_KEYS:
        if key not in entry:
            problems.add(f"{place}, {key}", "missing. Add it.")
    problems.stop()

    class_indices = _look_up(problems, f"{place}, class", [entry["class"]], classes)
    struck = None
    if (named := entry.get("aggregators")) is not None:
        wanted = named if isinstance(named, list | tuple) else [named]
        struck = _look_up(problems, f"{place}, aggregators", wanted, aggregators)
    problems.stop()

    return Storm(
        name=entry["name"],
        class_index=class_indices[0],
        share=entry["share"],
        over=entry["over"],
        shape=entry.get("shape", "beta"),
        aggregators=struck,
    )


def _look_up(
    problems: Problems, place: str, wanted: Sequence[object], names: Sequence[str]
) -> tuple[int, ...]:
    """Give the sorted indices of the `wanted` names, and record those that are unknown."""
    index = {name: at for at, name in enumerate(names)}
    found = set()
    for name in map(str, wanted):
        if name in index:
            found.add(index[name])
        else:
            problems.add(place, f"{quoted(name)} is unknown. {suggestion(name, names)}")
    return tuple(sorted(found))


def storm_entries(scenario: Scenario) -> list[dict[str, Any]]:
    """Write a scenario's storms as the dicts that `storms_from` reads."""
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
