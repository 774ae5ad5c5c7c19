"""Reading measured gains, link rates and arrival rates over time.

A row of the table says what was measured at one MA at one time. Each distinct time starts a block,
and whatever no row of that time mentions stays as it was.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.aggregators import LINKS
from m2msched.scenarios.schema import MOST_DECIBELS
from m2msched.scenarios.validity import out_of_range, range_problem
from m2msched.tables.table import Table, read_table
from m2msched.tables.times import read_times
from m2msched.text import units
from m2msched.text.problems import Problems, quoted, suggestion

_REQUIRED = ("time", "aggregator")
_OPTIONAL = ("class", "arrivals", *LINKS)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows in the order of time. NaN leaves a value as it was."""

    time: Floats
    aggregator: Ints
    link: Floats
    """The gain with a spectrum, and else the rate."""
    arrivals: Floats
    """Packets a second, with a column for each class."""

    def __len__(self) -> int:
        """The number of blocks."""
        return len(np.unique(self.time))

    def blocks(self, scenario: Scenario) -> Iterator[tuple[float, Scenario]]:
        """The scenario at each distinct time."""
        fixed_links = scenario.gains is None
        links = scenario.links if scenario.gains is None else scenario.gains
        # In both, column 0 is the link and the others are the classes' arrivals.
        state = np.column_stack([links, scenario.arrivals])
        readings = np.column_stack([self.link, self.arrivals])
        times, starts = np.unique(self.time, return_index=True)
        ends = np.append(starts[1:], len(self.time))
        for time, start, end in zip(times.tolist(), starts, ends, strict=True):
            rows, columns = np.nonzero(~np.isnan(readings[start:end]))
            state[self.aggregator[start + rows], columns] = readings[start + rows, columns]
            links = state[:, 0].copy()
            arrivals = state[:, 1:].copy()
            if fixed_links:
                yield time, replace(scenario, arrivals=arrivals, rates=links)
            else:
                yield time, replace(scenario, arrivals=arrivals, gains=links)


def read_conditions(path: str | os.PathLike[str], scenario: Scenario) -> Measurements:
    """Read `time`, `aggregator`, a link, and either a column a class or `class` and `arrivals`."""
    classes = scenario.classes.names
    by_column = [name for name in classes if name.lower() not in _REQUIRED + _OPTIONAL]
    table = read_table(path, _REQUIRED, [*_OPTIONAL, *by_column])
    _check_header(table, by_column)

    time = read_times(table, "time").seconds
    backwards = np.diff(time, prepend=time[0]) < 0
    problem = "is before the row above, so time runs backwards. Sort the rows by time."
    table.refuse(backwards, "time", problem)
    aggregator = table.indices("aggregator", scenario.aggregators)
    arrivals = np.full((len(table), len(classes)), np.nan)
    for name in by_column:
        arrivals[:, classes.index(name)] = _amounts(table, name, units.TRAFFIC)
    if "class" in table:
        kind = table.indices("class", classes, blank=-1)
        rate = _amounts(table, "arrivals", units.TRAFFIC)
        table.refuse(np.isnan(rate) != (kind < 0), "class", "needs its arrivals, and they a class.")
        given = kind >= 0
        arrivals[given, kind[given]] = rate[given]
    return Measurements(time, aggregator, _links(table, scenario), arrivals)


def _check_header(table: Table, classes: list[str]) -> None:
    """Refuse a header that would lose measurements without a word, or that gives none."""
    place = f"{table.path}, row {table.header_row}"
    if ("class" in table) != ("arrivals" in table):
        raise InputError(f"{place}: the columns 'class' and 'arrivals' go together. Add the other.")
    # A misspelt class must not pass for an extra column, with its measurements lost.
    if "class" not in table and (absent := [name for name in classes if name not in table]):
        first_row = dict(zip(map(str.strip, table.header), next(table.rows()), strict=True))
        for name in table.ignored:
            if first_row[name].replace(",", "", 1).replace(".", "", 1).isdigit():
                hint = suggestion(name, absent)
                raise InputError(f"{place}: the column {quoted(name)} is not a class. {hint}")
    if len(table.columns) == len(_REQUIRED):
        raise InputError(f"{place}: nothing is measured. Add gain, snr or rate, or a class's name.")


def _amounts(table: Table, column: str, kind: units.Quantity) -> Floats:
    """A column of quantities, with NaN where a cell is empty or the column is absent."""
    if column not in table:
        return np.full(len(table), np.nan)
    values = table.numbers(column, kind, np.nan)
    problems = Problems()
    problems.add_each(
        out_of_range(values, zero=True) & ~np.isnan(values),
        lambda row: (table.place(row, column), range_problem(values[row], zero=True)),
    )
    problems.stop()
    return values


def _links(table: Table, scenario: Scenario) -> Floats:
    """Each row's link: a rate with fixed links, and else a gain, which may be given as an SNR."""
    spectrum = scenario.spectrum
    wrong = ("gain", "snr") if spectrum is None else ("rate",)
    remedy = "rate" if spectrum is None else "gain or snr"
    for column in wrong:
        if column in table:
            problem = f"does not describe this scenario's links. Give {remedy}."
            table.refuse(~table.blank(column), column, problem)
    if spectrum is None:
        return _amounts(table, "rate", LINKS["rate"])
    gain = _amounts(table, "gain", LINKS["gain"])
    if "snr" not in table:
        return gain
    decibels = table.numbers("snr", LINKS["snr"], np.nan)
    problem = f"is out of range. Keep within ±{MOST_DECIBELS} dB."
    table.refuse(abs(decibels) > MOST_DECIBELS, "snr", problem)
    table.refuse(~np.isnan(decibels + gain), "snr", "stands beside a gain. Give one of the two.")
    return np.where(np.isnan(gain), 10 ** (decibels / 10) / spectrum.snr, gain)
