"""What a scenario says of its aggregators, and how [[aggregator]] sections say it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.scenarios.schema import Aggregator, Class
from m2msched.text import units
from m2msched.text.problems import Problems

LINKS = {"rate": units.RATE, "gain": units.PLAIN, "snr": units.DECIBELS}
LINK_KEYS = (*LINKS, "cqi")


class Aggregators(NamedTuple):
    """What was said of each aggregator. A link's value or a buffer is NaN where none was given."""

    names: Sequence[str]
    rate: Floats
    gain: Floats
    snr: Floats
    """As a ratio."""
    cqi: Floats
    buffer: Floats
    arrivals: Floats
    devices: Floats
    first_rate: str
    """As it was written, for its unit."""
    written_traffic: Callable[[str], Iterable[str]]
    """A class's arrivals as they were written, for the intervals in them."""


def check_links(
    problems: Problems, given: Mapping[str, Flags], shared: bool, place: Callable[[int], str]
) -> None:
    """Record the aggregators that lack the right kind of link, for a `shared` spectrum or not."""

    def refuse(bad: Flags, problem: str) -> None:
        problems.add_each(bad, lambda at: (place(at), problem))

    rate, gain, snr, cqi = (given[key] for key in LINK_KEYS)
    radio = np.sum([gain, snr, cqi], axis=0)
    if shared:
        refuse(rate, "a fixed rate cannot go with a [spectrum]. Give a gain or an snr, or a cqi.")
        refuse(~rate & (radio != 1), "give either a gain or an snr or a cqi for its link.")
    else:
        refuse(radio > 0, "a gain, snr or cqi needs a [spectrum]. Add one, or give a rate.")
        refuse(~rate & (radio == 0), 'no link. Give a rate, such as "64 kbps".')


def by_class(given: Mapping[str, float] | float | None, classes: Sequence[Class]) -> list[float]:
    """A value for each class. One number is a device count for all that have an interval."""
    if given is None or isinstance(given, Mapping):
        return [(given or {}).get(entry.name, 0.0) for entry in classes]
    # Where no class has one, the count goes to all, so that the missing interval is reported.
    any_interval = any(entry.every for entry in classes)
    return [given if entry.every or not any_interval else 0.0 for entry in classes]


def from_sections(
    sections: Sequence[Aggregator], classes: Sequence[Class], written: Sequence[Mapping[str, Any]]
) -> Aggregators:
    """Gather the [[aggregator]] sections into columns. `written` is their TOML."""
    rate, gain, snr, cqi, buffer = (
        np.array([getattr(section, key) for section in sections], np.float64)
        for key in (*LINK_KEYS, "buffer")
    )
    arrivals, devices = (
        np.reshape([by_class(getattr(s, key), classes) for s in sections], (-1, len(classes)))
        for key in ("arrivals", "devices")
    )

    def written_traffic(name: str) -> Iterable[str]:
        return (str(section.get("arrivals", {}).get(name, "")) for section in written)

    names, first_rate = [s.name for s in sections], written[0].get("rate", "") if sections else ""
    return Aggregators(
        names, rate, gain, snr, cqi, buffer, arrivals, devices, first_rate, written_traffic
    )
