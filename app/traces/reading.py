"""Reading a trace of packets."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.tables.table import Table, read_table
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.units import BYTES


@dataclass(frozen=True, eq=False)
class Recording:
    """A trace's packets, under the trace's own names."""

    path: Path
    sha256: str
    columns: dict[str, str]
    time: Floats
    classes: tuple[str, ...]
    kind: Ints
    aggregators: tuple[str, ...]
    entry: Ints
    size: Floats


@dataclass(frozen=True, eq=False)
class Trace:
    """A user's packets, and the table that they came from."""

    path: Path
    sha256: str
    columns: dict[str, str]
    arrivals: Arrivals
    table: Table

    def __len__(self) -> int:
        return len(self.table)

    def with_departures(self, left: Floats) -> tuple[list[str], Iterator[list[str | float]]]:
        """Every row and column, with times in seconds on one clock, and sizes in bytes."""
        places = {name: column.position for name, column in self.table.columns.items()}
        header = list(self.table.header)
        if "departure" not in places:
            places["departure"] = len(header)
            header.append("departure")
        for name, place in places.items():
            header[place] = name
        numbers = {"time": self.arrivals.time, "size": self.arrivals.size}
        rewritten = [(places[name], values) for name, values in numbers.items() if name in places]
        last = places["departure"]

        def rows() -> Iterator[list[str | float]]:
            for index, cells in enumerate(self.table.rows()):
                gone = float(left[index]) if np.isfinite(left[index]) else ""
                row: list[str | float] = [*cells[:last], gone, *cells[last + 1 :]]
                for place, values in rewritten:
                    row[place] = _plain(cells[place], values[index])
                yield row

        return header, rows()


def _plain(cell: str, value: float) -> str | float:
    """The cell as it was typed if that is the bare number, and else the number."""
    try:
        return cell if cell[:1].isdigit() and float(cell) == value else float(value)
    except ValueError:
        return float(value)


def _read(
    path: str | os.PathLike[str], columns: Mapping[str, str] | None
) -> tuple[Table, str, dict[str, str], Floats, Floats]:
    names = {role: role for role in ("time", "class", "aggregator", "size")} | dict(columns or {})
    table = read_table(
        path, (names["time"], names["class"]), (names["aggregator"], names["size"], "departure")
    )
    used = {role: name for role, name in names.items() if name in table}
    for role, name in used.items():
        table.columns[role] = table.columns.pop(name)
    time = table.times("time")
    table.refuse(np.abs(time) > limits.LARGEST, "time", "is too large. Give seconds.")
    table.refuse(
        np.diff(time, prepend=time[0]) < 0,
        "time",
        "is before the row above, so time runs backwards. Sort the rows by time.",
    )
    size = np.full(len(table), np.nan)
    if "size" in table:
        size = table.numbers("size", BYTES, blank=np.nan)
        table.refuse(size < 0, "size", "is negative. Give the packet's bytes.")
        table.refuse(size > limits.LARGEST, "size", "is too large. Give the packet's bytes.")
    return table, hashlib.sha256(table.path.read_bytes()).hexdigest(), used, time, size


def read_recording(
    path: str | os.PathLike[str], columns: Mapping[str, str] | None = None
) -> Recording:
    """Read a trace with no scenario."""
    table, digest, used, time, size = _read(path, columns)
    classes = tuple(dict.fromkeys(table.texts("class")))
    sites: tuple[str, ...] = ()
    entry = np.zeros(len(table), np.int64)
    if "aggregator" in table:
        sites = tuple(name for name in dict.fromkeys(table.texts("aggregator")) if name != SERVER)
        entry = table.indices("aggregator", (*sites, SERVER))
    kind = table.indices("class", classes)
    return Recording(table.path, digest, used, time - time[0], classes, kind, sites, entry, size)


def read_trace(
    path: str | os.PathLike[str], scenario: Scenario, columns: Mapping[str, str] | None = None
) -> Trace:
    """Read `time` and `class`, and `aggregator` and `size` where they are given.

    With no `aggregator` the packets arrive at the server, and with no `size` they have their
    class's mean size.
    """
    table, digest, used, time, size = _read(path, columns)
    kind = table.indices("class", scenario.classes.names)
    size = np.where(np.isnan(size), scenario.classes.size[kind], size)
    entry = np.full(len(table), len(scenario.aggregators))
    if "aggregator" in table:
        entry = table.indices("aggregator", (*scenario.aggregators, SERVER))
    elif scenario.aggregators:
        note(f"{table.path}: no column 'aggregator', so the packets pass the server alone.")
    return Trace(table.path, digest, used, Arrivals(time, kind, entry, size), table)
