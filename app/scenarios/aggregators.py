"""A scenario file's aggregators, from its [[aggregator]] sections or from its table.

A few aggregators are easiest to write as sections, and thousands as a spreadsheet. Both forms are
read into `AggregatorColumns`, so nothing after this module knows which it was.

Most of the work is in the table, whose columns are:

    name
    rate, gain, snr or cqi    the link: a fixed rate, or its quality on the shared spectrum
    buffer                    the room for packets that wait
    delay                     the link's delay, one way
    CLASS                     that class's arrivals
    CLASS devices             its count of devices
    devices                   one count for each class that has an interval and neither of those
"""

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
from m2msched.scenarios.totals import rows_of_totals, sum_of_the_others
from m2msched.scenarios.validity import name_problems, out_of_range, range_problem
from m2msched.tables.headers import LONGEST_HEADING, folded, lacking
from m2msched.tables.table import Table, read_table
from m2msched.text import units
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

LINKS = {"rate": units.RATE, "gain": units.PLAIN, "snr": units.DECIBELS}
"""The keys that describe a link by a quantity, each with its kind."""
LINK_KEYS = (*LINKS, "cqi")
"""All the keys that describe a link. An aggregator gives exactly one."""

_RESERVED_COLUMNS = ("name", *LINKS)
"""No class may take these names."""
_YIELDING_COLUMNS = ("cqi", "buffer", "delay", "devices")
"""A class may take one of these names, and the column is then its traffic."""
OWN_COLUMNS = (*_RESERVED_COLUMNS, *_YIELDING_COLUMNS)
"""The table's columns that belong to no class."""

_CQI = units.Quantity("a CQI", "7", units.no_unit)


class AggregatorColumns(NamedTuple):
    """What a file says of its MAs, with an entry for each. A value that is not given is NaN."""

    names: Sequence[str]
    rate: Floats
    gain: Floats
    snr: Floats
    """As a ratio, not in decibels."""
    cqi: Floats
    buffer: Floats
    delay: Floats
    arrivals: Floats
    """Packets a second, M × R, with 0 where none are given. The devices' traffic is not in it."""
    devices: Floats
    """Device counts, M × R, with 0 where none are given."""
    first_rate: str
    """The first MA's rate as it was written, so that messages can use its unit."""
    written_traffic: Callable[[str], Iterable[str]]
    """Gives a class's arrivals as they were written, for the intervals in them."""


def check_links(
    problems: Problems, given: Mapping[str, Flags], shared: bool, place: Callable[[int], str]
) -> None:
    """Record the aggregators that lack the right kind of link, for a `shared` spectrum or not.

    For each of LINK_KEYS, `given` flags the aggregators that have it. `place` names one by index.
    """

    def refuse(bad: Flags, problem: str) -> None:
        problems.add_each(bad, lambda at: (place(at), problem))

    fixed = given["rate"]
    radio_keys = np.sum([given["gain"], given["snr"], given["cqi"]], axis=0)
    if shared:
        refuse(fixed, "a fixed rate cannot go with a [spectrum]. Give a gain or an snr, or a cqi.")
        refuse(~fixed & (radio_keys != 1), "give either a gain or an snr or a cqi for its link.")
    else:
        refuse(radio_keys > 0, "a gain, snr or cqi needs a [spectrum]. Add one, or give a rate.")
        refuse(~fixed & (radio_keys == 0), 'no link. Give a rate, such as "64 kbps".')


# From sections


def from_sections(
    sections: Sequence[AggregatorSection],
    classes: Sequence[ClassSection],
    written: Sequence[Mapping[str, Any]],
) -> AggregatorColumns:
    """Gather the validated [[aggregator]] sections into columns. `written` is their raw TOML."""

    def column(key: str) -> Floats:
        return np.array([getattr(section, key) for section in sections], np.float64)

    def class_columns(key: str) -> Floats:
        rows = [by_class(getattr(section, key), classes) for section in sections]
        return np.reshape(rows, (-1, len(classes)))

    def written_traffic(name: str) -> Iterable[str]:
        return (str(section.get("arrivals", {}).get(name, "")) for section in written)

    return AggregatorColumns(
        names=[section.name for section in sections],
        rate=column("rate"),
        gain=column("gain"),
        snr=column("snr"),
        cqi=column("cqi"),
        buffer=column("buffer"),
        delay=column("delay"),
        arrivals=class_columns("arrivals"),
        devices=class_columns("devices"),
        first_rate=written[0].get("rate", "") if sections else "",
        written_traffic=written_traffic,
    )


def by_class(
    given: Mapping[str, float] | float | None, classes: Sequence[ClassSection]
) -> list[float]:
    """Turn a section's `arrivals` or `devices` into a value for each class, 0 by default.

    A single number is a count of devices, for every class that has an interval.
    """
    if given is None:
        return [0.0] * len(classes)
    if isinstance(given, Mapping):
        return [given.get(entry.name, 0.0) for entry in classes]
    if not any(entry.every for entry in classes):
        # The count goes to all, so that the missing interval is reported and no traffic is lost.
        return [given] * len(classes)
    return [given if entry.every else 0.0 for entry in classes]


# From a table


def from_table(
    path: Path, classes: Sequence[str], with_interval: Collection[str], shared: bool
) -> AggregatorColumns:
    """Read a table of aggregators, or raise the problems of all its columns at once.

    `classes` are the scenario's, of which those `with_interval` have an `every`. `shared` says
    whether it has a spectrum.
    """
    count_columns = [f"{name} devices" for name in classes]
    if clashes := {
        name for name in classes if name.lower() in (*_RESERVED_COLUMNS, *count_columns)
    }:
        raise InputError(
            f"{path}: the class {quoted(min(clashes))} has the name of another column. Rename it."
        )
    class_names = set(map(folded, classes))
    optional = [*LINKS, *(key for key in _YIELDING_COLUMNS if key not in class_names)]
    table = read_table(path, required=["name"], optional=[*optional, *classes, *count_columns])

    reader = _ColumnReader(table, own=[key for key in optional if key in table])
    names = reader.names()
    links = reader.links(shared)
    buffer = reader.own("buffer", units.SIZE)
    delay = reader.own("delay", units.DELAY)
    arrivals = np.column_stack([reader.numbers(name, units.TRAFFIC, blank=0.0) for name in classes])
    devices = reader.devices(classes, with_interval)
    reader.problems.stop()
    _check_totals(table, names, np.hstack([arrivals, devices]))

    first_rate = ""
    if not shared:
        header_unit = table.columns["rate"].unit
        first_rate = f"1 {header_unit}" if header_unit else table.texts("rate")[0]

    def written_traffic(name: str) -> set[str]:
        return set(table.texts(name) if name in table else ())

    return AggregatorColumns(
        names=names,
        rate=links["rate"],
        gain=links["gain"],
        snr=links["snr"],
        cqi=links["cqi"],
        buffer=buffer,
        delay=delay,
        arrivals=arrivals,
        devices=devices,
        first_rate=first_rate,
        written_traffic=written_traffic,
    )


def _check_totals(table: Table, names: Sequence[str], traffic: Floats) -> None:
    """Refuse the rows of totals, and note a row that may be one."""
    table.refuse(rows_of_totals(names, traffic), "name", "is a row of totals. Remove it.")
    if (row := sum_of_the_others(traffic)) is not None:
        note(
            f"{table.place(row, 'name')}: {quoted(names[row])} has as much traffic as all other "
            "rows together. If it is their total, remove it, as it doubles the traffic."
        )


class _ColumnReader:
    """Reads the columns of a table of aggregators, and goes on after a bad one.

    What is read means nothing unless `problems` stays empty.
    """

    def __init__(self, table: Table, own: Collection[str]) -> None:
        """`own` are the table's columns of numbers that belong to no class."""
        self._table = table
        self._own = own
        self.problems = Problems()

    def names(self) -> list[str]:
        """Read the aggregators' names."""
        names = self._table.texts("name")
        for bad, problem in name_problems(names, reserved=SERVER):
            self._refuse(bad, "name", problem)
        return names

    def numbers(self, key: str, kind: units.Quantity, blank: float) -> Floats:
        """Read a column of quantities. An empty cell is `blank`, as is all of a missing column."""
        table = self._table
        values = np.full(len(table), blank)
        if key not in table:
            return values
        with self.problems.gathering():
            values = table.numbers(key, kind, blank)
        if kind is units.DECIBELS:  # These may be negative, and have bounds of their own.
            return values

        zero = kind is not units.RATE
        bad = out_of_range(values, zero) & ~np.isnan(values)
        if bad.any():
            cells = table.texts(key)
            self.problems.add_each(
                bad,
                lambda row: (table.place(row, key), range_problem(values[row], zero, cells[row])),
            )
        return values

    def own(self, key: str, kind: units.Quantity) -> Floats:
        """Read one of OWN_COLUMNS, with NaN for no value. A class may have taken its name."""
        if key not in self._own:
            return np.full(len(self._table), np.nan)
        return self.numbers(key, kind, blank=np.nan)

    def links(self, shared: bool) -> dict[str, Floats]:
        """Read a column for each of LINK_KEYS, and check that each row has one that fits."""
        table = self._table
        links = {key: self.own(key, kind) for key, kind in LINKS.items()}
        decibels = links["snr"]
        problem = f"is out of range. Keep within ±{MOST_DECIBELS} dB."
        self._refuse(abs(decibels) > MOST_DECIBELS, "snr", problem)
        links["snr"] = 10 ** (np.minimum(decibels, MOST_DECIBELS) / 10)

        nowhere = np.zeros(len(table), np.bool_)
        given = {key: ~table.blank(key) if key in self._own else nowhere for key in LINK_KEYS}

        # A radio survey lists several measures of one link, of which the CQI is the coarsest.
        has_better = given["rate"] | given["gain"] | given["snr"]
        if (given["cqi"] & has_better).any():
            note(f"{table.path}: ignoring the column 'cqi' in rows that give a rate, gain or snr.")
        given["cqi"] = given["cqi"] & ~has_better
        links["cqi"] = np.full(len(table), np.nan)
        if given["cqi"].any():
            links["cqi"] = np.where(given["cqi"], self.own("cqi", _CQI), np.nan)
            self._refuse((links["cqi"] >= 0) & ~is_cqi(links["cqi"]), "cqi", NOT_A_CQI)

        if any(key in self._own for key in LINK_KEYS):
            rows = table.row_numbers
            check_links(self.problems, given, shared, lambda at: f"{table.path}, row {rows[at]}")
        elif shared:
            remedy = "Add it, or 'snr (dB)' or 'cqi' in its place."
            self.problems.add(str(table.path), lacking("gain", table.ignored, remedy))
        else:
            self.problems.add(str(table.path), lacking("rate", table.ignored))
        return links

    def devices(self, classes: Sequence[str], with_interval: Collection[str]) -> Floats:
        """Read the device counts, M × R. The column `devices` may feed several classes."""
        sources = [self._device_column(name, name in with_interval) for name in classes]
        if "devices" in self._own and "devices" not in sources:
            note(f"{self._table.path}: ignoring the column 'devices', which no class needs.")
        counts = {key: self.numbers(key, units.COUNT, blank=0.0) for key in dict.fromkeys(sources)}
        return np.column_stack([counts[key] for key in sources])

    def _device_column(self, name: str, has_interval: bool) -> str:
        """Name the column of a class's device counts, which the table need not have."""
        table = self._table
        path = str(table.path)
        own_count = f"{name} devices"
        if name in table or own_count in table:
            return own_count

        # The class has no column. If one is misspelt, it must not pass for an extra column, with
        # its traffic lost or replaced by that of `devices`.
        if "devices" not in self._own:
            if table.ignored:
                remedy = f"Add it for packets a second, or {quoted(own_count)} for device counts."
                self.problems.add(path, lacking(name, table.ignored, remedy))
            else:
                note(f"{path}: no column for the class {quoted(name)}, so it has no traffic.")
        elif misspelt := [key for key in (name, own_count) if self._is_misspelt(key)]:
            self.problems.add(path, lacking(misspelt[0], table.ignored))
        elif has_interval:
            return "devices"
        else:
            self.problems.add(
                path,
                f"the column 'devices' cannot feed the class {quoted(name)}, which has no "
                "`every`. Give the class one, or a column of its own.",
            )
        return own_count

    def _is_misspelt(self, key: str) -> bool:
        """Tell whether one of the columns that nothing reads is nearly called `key`."""
        others = [folded(other[:LONGEST_HEADING]) for other in self._table.ignored]
        return bool(get_close_matches(folded(key), others, cutoff=0.8))

    def _refuse(self, bad: Flags, key: str, problem: str) -> None:
        """Record a problem of the flagged cells in one column."""
        with self.problems.gathering():
            self._table.refuse(bad, key, problem)
