"""From device counts to traffic, and back where a class's timing or a storm needs the counts."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.changes import MOST_DEVICES, whole_devices
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.text import units
from m2msched.text.formatting import counted, duration
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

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
