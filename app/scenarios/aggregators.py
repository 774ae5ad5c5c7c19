"""A scenario's aggregators, from its [[aggregator]] sections or from a table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER
from m2msched.scenarios.schema import MOST_DECIBELS, Aggregator
from m2msched.scenarios.validity import name_problems, out_of_range, range_problem
from m2msched.tables.headers import folded, lacking
from m2msched.tables.table import read_table
from m2msched.text import units
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

LINKS = {"rate": units.RATE, "gain": units.PLAIN, "snr": units.DECIBELS}
_TOTALS = ("total", "totals", "total:", "grand total", "sum", "all")


class Aggregators(NamedTuple):
    """What was said of each aggregator. A link's value is NaN where it was not given."""

    names: Sequence[str]
    rate: Floats
    gain: Floats
    snr: Floats
    """As a ratio."""
    arrivals: Floats
    devices: Floats


def check_links(
    problems: Problems, given: Mapping[str, Flags], shared: bool, place: Callable[[int], str]
) -> None:
    """Record the aggregators that lack the right one of LINKS, for a `shared` spectrum or not."""

    def refuse(bad: Flags, problem: str) -> None:
        problems.add_each(bad, lambda at: (place(at), problem))

    rate, gain, snr = (given[key] for key in LINKS)
    if shared:
        refuse(rate, "a fixed rate cannot go with a [spectrum]. Give a gain or an snr.")
        refuse(~rate & (gain == snr), "give either a gain or an snr for its link.")
    else:
        refuse(gain | snr, "a gain or snr needs a [spectrum]. Add one, or give a rate.")
        refuse(~(rate | gain | snr), 'no link. Give a rate, such as "64 kbps".')


def from_sections(sections: Sequence[Aggregator], classes: Sequence[str]) -> Aggregators:
    """Gather the [[aggregator]] sections into columns."""
    names = [section.name for section in sections]
    rate, gain, snr = (np.array([getattr(s, key) for s in sections], np.float64) for key in LINKS)
    arrivals, devices = (
        np.array(
            [[getattr(section, key).get(name, 0) for name in classes] for section in sections],
            float,
        ).reshape(len(names), len(classes))
        for key in ("arrivals", "devices")
    )
    return Aggregators(names, rate, gain, snr, arrivals, devices)


def from_table(path: Path, classes: Sequence[str], shared: bool) -> Aggregators:
    """Read a table with the columns name; rate, gain or snr; and CLASS or "CLASS devices"."""
    counts = [f"{name} devices" for name in classes]
    if clashes := {name for name in classes if name.lower() in ("name", *LINKS, *counts)}:
        raise InputError(
            f"{path}: the class {quoted(min(clashes))} has the name of another column. Rename it."
        )
    table, problems = read_table(path, ["name"], [*LINKS, *classes, *counts]), Problems()

    def column(key: str, kind: units.Quantity, blank: float) -> Floats:
        values = np.full(len(table), blank)
        if key in table:
            with problems.gathering():
                values = table.numbers(key, kind, blank)
                if key == "snr":
                    problem = f"is out of range. Keep within ±{MOST_DECIBELS} dB."
                    table.refuse(abs(values) > MOST_DECIBELS, key, problem)
                    return 10 ** (values / 10)
                zero = key != "rate"
                problems.add_each(
                    out_of_range(values, zero) & ~np.isnan(values),
                    lambda row: (table.place(row, key), range_problem(values[row], zero)),
                )
        return values

    names = table.texts("name")
    for bad, problem in name_problems(names, SERVER):
        with problems.gathering():
            table.refuse(bad, "name", problem)
    rate, gain, snr = (column(key, kind, np.nan) for key, kind in LINKS.items())
    arrivals = np.column_stack([column(name, units.TRAFFIC, 0.0) for name in classes])
    devices = np.column_stack([column(name, units.PLAIN, 0.0) for name in counts])
    if any(key in table for key in LINKS):
        absent = np.zeros(len(table), np.bool_)
        given = {key: ~table.blank(key) if key in table else absent for key in LINKS}
        check_links(problems, given, shared, lambda row: f"{path}, row {table.row_numbers[row]}")
    else:
        problems.add(str(path), lacking("gain" if shared else "rate", table.ignored))
    for name, count in zip(classes, counts, strict=True):
        if name in table or count in table:
            continue
        if table.ignored:  # A misspelt class must not pass for an extra column, its traffic lost.
            problems.add(str(path), lacking(name, table.ignored))
        else:
            note(f"{path}: no column for the class {quoted(name)}, so it has no traffic.")
    if folded(names[-1]) in _TOTALS:
        traffic = np.hstack([arrivals, devices])
        if len(names) > 1 and np.allclose(traffic[-1], traffic[:-1].sum(axis=0), rtol=1e-2, atol=0):
            problems.add(table.place(len(table) - 1, "name"), "a row of totals. Remove it.")
    problems.stop()
    return Aggregators(names, rate, gain, snr, arrivals, devices)
