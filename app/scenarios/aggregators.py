"""What a scenario says of its aggregators, and how [[aggregator]] sections say it."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER
from m2msched.scenarios.schema import MOST_DECIBELS, AggregatorSection, ClassSection
from m2msched.scenarios.shorthands import NOT_A_CQI, is_cqi
from m2msched.scenarios.validity import name_problems, out_of_range, range_problem
from m2msched.tables.headers import folded, lacking
from m2msched.tables.table import Table, read_table
from m2msched.text import units
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

LINKS = {"rate": units.RATE, "gain": units.PLAIN, "snr": units.DECIBELS}
LINK_KEYS = (*LINKS, "cqi")


class AggregatorColumns(NamedTuple):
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


def by_class(
    given: Mapping[str, float] | float | None, classes: Sequence[ClassSection]
) -> list[float]:
    """A value for each class. One number is a device count for all that have an interval."""
    if given is None or isinstance(given, Mapping):
        return [(given or {}).get(entry.name, 0.0) for entry in classes]
    # Where no class has one, the count goes to all, so that the missing interval is reported.
    any_interval = any(entry.every for entry in classes)
    return [given if entry.every or not any_interval else 0.0 for entry in classes]


def from_sections(
    sections: Sequence[AggregatorSection],
    classes: Sequence[ClassSection],
    written: Sequence[Mapping[str, Any]],
) -> AggregatorColumns:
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
    return AggregatorColumns(
        names, rate, gain, snr, cqi, buffer, arrivals, devices, first_rate, written_traffic
    )


TOTALS = ("total", "totals", "total:", "grand total", "sum", "all")
_CQI = units.Quantity("a CQI", "7", lambda unit: None)
_REQUIRED = ("name", *LINKS)
"""No class may take these names."""
_OPTIONAL = ("cqi", "buffer", "devices")
"""A class may take one of these names, and the column is then its traffic."""
OWN_COLUMNS = (*_REQUIRED, *_OPTIONAL)


def from_table(
    path: Path, classes: Sequence[str], with_interval: Collection[str], shared: bool
) -> AggregatorColumns:
    """Read the columns name; one of LINK_KEYS; buffer; and CLASS, "CLASS devices" or devices.

    The devices column feeds each class that is `with_interval` and has no column of its own.
    """
    counts = [f"{name} devices" for name in classes]
    if clashes := {name for name in classes if name.lower() in (*_REQUIRED, *counts)}:
        raise InputError(
            f"{path}: the class {quoted(min(clashes))} has the name of another column. Rename it."
        )
    optional = [key for key in _OPTIONAL if key not in map(folded, classes)]
    table = read_table(path, ["name"], [*_REQUIRED[1:], *optional, *classes, *counts])
    columns = _Columns(table, [key for key in (*_REQUIRED, *optional) if key in table])
    names, (rate, gain, snr, cqi) = columns.names(), columns.links(shared)
    buffer = columns.own("buffer", units.SIZE)
    arrivals = np.column_stack([columns.numbers(name, units.TRAFFIC, 0.0) for name in classes])
    sources = columns.device_columns(classes, with_interval)
    read = {key: columns.numbers(key, units.COUNT, 0.0) for key in dict.fromkeys(sources)}
    devices = np.column_stack([read[key] for key in sources])
    if folded(names[-1]) in TOTALS:
        traffic = np.hstack([arrivals, devices])
        if len(names) > 1 and np.allclose(traffic[-1], traffic[:-1].sum(axis=0), rtol=1e-2, atol=0):
            columns.problems.add(table.place(len(table) - 1, "name"), "a row of totals. Remove it.")
    columns.problems.stop()
    first_rate = ""
    if not shared:
        unit = table.columns["rate"].unit
        first_rate = f"1 {unit}" if unit else table.texts("rate")[0]

    def written_traffic(name: str) -> set[str]:
        return set(table.texts(name) if name in table else ())

    return AggregatorColumns(
        names, rate, gain, snr, cqi, buffer, arrivals, devices, first_rate, written_traffic
    )


class _Columns:
    """Reads a table's columns, and gathers the problems of them all."""

    def __init__(self, table: Table, own: Collection[str]) -> None:
        """`own` are the table's columns that belong to no class."""
        self._table, self._own, self.problems = table, own, Problems()

    def names(self) -> list[str]:
        names = self._table.texts("name")
        for bad, problem in name_problems(names, SERVER):
            self._refuse(bad, "name", problem)
        return names

    def numbers(self, key: str, kind: units.Quantity, blank: float) -> Floats:
        table, values = self._table, np.full(len(self._table), blank)
        if key in table:
            with self.problems.gathering():
                values = table.numbers(key, kind, blank)
        if key in table and kind is not units.DECIBELS:
            zero = kind is not units.RATE
            bad = out_of_range(values, zero) & ~np.isnan(values)
            cells = table.texts(key) if bad.any() else []
            self.problems.add_each(
                bad,
                lambda row: (table.place(row, key), range_problem(values[row], zero, cells[row])),
            )
        return values

    def own(self, key: str, kind: units.Quantity) -> Floats:
        if key not in self._own:
            return np.full(len(self._table), np.nan)
        return self.numbers(key, kind, np.nan)

    def links(self, shared: bool) -> tuple[Floats, Floats, Floats, Floats]:
        table, absent = self._table, np.zeros(len(self._table), np.bool_)
        rate, gain, decibels = (self.own(key, kind) for key, kind in LINKS.items())
        problem = f"is out of range. Keep within ±{MOST_DECIBELS} dB."
        self._refuse(abs(decibels) > MOST_DECIBELS, "snr", problem)
        given = {key: ~table.blank(key) if key in self._own else absent for key in LINK_KEYS}
        # A radio survey lists several measures of one link, of which the CQI is the coarsest.
        described = given["rate"] | given["gain"] | given["snr"]
        if (given["cqi"] & described).any():
            note(f"{table.path}: ignoring the column 'cqi' in rows that give a rate, gain or snr.")
        given["cqi"], cqi = given["cqi"] & ~described, np.full(len(table), np.nan)
        if given["cqi"].any():
            cqi = np.where(given["cqi"], self.own("cqi", _CQI), np.nan)
            self._refuse((cqi >= 0) & ~is_cqi(cqi), "cqi", NOT_A_CQI)
        if any(key in self._own for key in LINK_KEYS):
            rows = table.row_numbers
            check_links(self.problems, given, shared, lambda at: f"{table.path}, row {rows[at]}")
        elif shared:
            remedy = "Add it, or 'snr (dB)' or 'cqi' in its place."
            self.problems.add(str(table.path), lacking("gain", table.ignored, remedy))
        else:
            self.problems.add(str(table.path), lacking("rate", table.ignored))
        return rate, gain, 10 ** (np.minimum(decibels, MOST_DECIBELS) / 10), cqi

    def device_columns(self, classes: Sequence[str], with_interval: Collection[str]) -> list[str]:
        """For each class, the column that holds its device counts, if the table has it."""
        table, sources, path = self._table, [], str(self._table.path)
        for name in classes:
            sources.append(count := f"{name} devices")
            if name in table or count in table:
                continue
            # A misspelt class must not pass for an extra column, its traffic lost or replaced.
            if "devices" not in self._own:
                if table.ignored:
                    remedy = f"Add it for packets a second, or {quoted(count)} for device counts."
                    self.problems.add(path, lacking(name, table.ignored, remedy))
                else:
                    note(f"{path}: no column for the class {quoted(name)}, so it has no traffic.")
            elif meant := [key for key in (name, count) if self._is_misspelt(key)]:
                self.problems.add(path, lacking(meant[0], table.ignored))
            elif name in with_interval:
                sources[-1] = "devices"
            else:
                self.problems.add(
                    path,
                    f"the column 'devices' cannot feed the class {quoted(name)}, which has no "
                    "`every`. Give the class one, or a column of its own.",
                )
        if "devices" in self._own and "devices" not in sources:
            note(f"{path}: ignoring the column 'devices', which no class needs.")
        return sources

    def _is_misspelt(self, key: str) -> bool:
        others = [folded(other[:300]) for other in self._table.ignored]
        return bool(get_close_matches(folded(key), others, cutoff=0.8))

    def _refuse(self, bad: Flags, key: str, problem: str) -> None:
        with self.problems.gathering():
            self._table.refuse(bad, key, problem)
