"""Storms as plain data, which names their class and their aggregators."""

from collections.abc import Mapping, Sequence
from typing import Any

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario, Storm
from m2msched.text.problems import Problems, quoted, suggestion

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
