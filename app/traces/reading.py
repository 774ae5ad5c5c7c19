"""Reading a trace of packets: for a scenario, or by itself."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.tables.headers import folded, readings
from m2msched.tables.table import note_unread
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.departures import Rows
from m2msched.traces.groups import OTHER, Grouping, choose, indices, own_names
from m2msched.traces.roles import LEFT_OUT, ROLES, parse_choices
from m2msched.traces.source import Source, open_source
from m2msched.traces.times_and_sizes import read_measures

ONLY_CLASS = "packets"


@dataclass(frozen=True, eq=False)
class Recording:
    """A trace's packets in order of time, which starts at 0."""

    path: Path
    sha256: str
    """Of the file as it is stored."""
    columns: dict[str, str]
    """The column or key that each role was read from."""
    time: Floats
    classes: tuple[str, ...]
    kind: Ints
    aggregators: tuple[str, ...]
    entry: Ints
    """The index of each packet's aggregator; their number where it goes straight to the server."""
    size: Floats
    """Bytes, or NaN where neither the trace nor a scenario gives them."""

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True, eq=False)
class Trace(Recording):
    """A recording under a scenario's names, whose packets all have sizes if it was read for one."""

    rows: Rows

    @property
    def arrivals(self) -> Arrivals:
        """The packets, as the simulator takes them."""
        return Arrivals(self.time, self.kind, self.entry, self.size)

    def with_departures(self, left: Floats) -> tuple[list[str], Iterator[list[object]]]:
        """The header and rows of the trace with a `departure` column, empty for a lost packet."""
        sites = (*self.aggregators, SERVER)
        names = {"class": lambda packet: self.classes[self.kind[packet]]}
        if "aggregator" in self.columns:
            names["aggregator"] = lambda packet: sites[self.entry[packet]]
        return self.rows.with_departures(left, self.size if "size" in self.columns else None, names)


def read_recording(
    path: str | os.PathLike[str], columns: Mapping[str, str] | None = None
) -> Recording:
    """Read a trace with no scenario: its classes and aggregators are those that it names."""
    return _read(Path(path), None, columns)


def read_trace(
    path: str | os.PathLike[str], scenario: Scenario, columns: Mapping[str, str] | None = None
) -> Trace:
    """Read a trace of a scenario's traffic. `columns` says which column has which role.

    With no aggregator the packets arrive at the server, and with no size they have their class's
    mean size.
    """
    return _read(Path(path), scenario, columns)


def _read(path: Path, scenario: Scenario | None, columns: Mapping[str, str] | None) -> Trace:
    choices = parse_choices(columns)
    source = open_source(path, choices)
    times, size, measured = read_measures(source, choices.get("time"), choices.get("size"))
    classes = None if scenario is None else scenario.classes.names
    sites = None if scenario is None else (*scenario.aggregators, SERVER)
    by_class = choose(source, "class", choices.get("class"), classes)
    by_site = choose(source, "aggregator", choices.get("aggregator"), sites)
    groupings = [grouping for grouping in (by_class, by_site) if grouping]
    order = _order(source, times.elapsed, groupings)
    classes, kind = _classes(source, by_class, classes, order)
    sites, entry = _sites(source, by_site, sites, order)

    size = size[order]
    if "size" in measured and source.table.item == "record" and (lack := np.isnan(size).sum()):
        note(f"{path}: {lack:,} of the records have no size, so their class's mean stands in.")
    if scenario is not None:
        size = np.where(np.isnan(size), scenario.classes.size[kind], size)
    used = {role: source.name(column) for role, column in measured.items()}
    used |= {grouping.role: grouping.field.name for grouping in groupings}
    used = {role: used[role] for role in ROLES if role in used}
    _note_columns(source, {role: name for role, name in used.items() if role not in choices}, used)

    positions = {role: column.position for role, column in measured.items()}
    positions |= {each.role: each.field.columns[0].position for each in groupings}
    time = times.elapsed[order] - times.elapsed[order[0]]
    rows = Rows(source, times, order, positions)
    return Trace(path, source.sha256, used, time, classes, kind, sites[:-1], entry, size, rows)


def _order(source: Source, elapsed: Floats, groupings: Sequence[Grouping]) -> Ints:
    """The rows that no rule leaves out, by time. Those of one time keep their order."""
    kept = np.ones(len(elapsed), np.bool_)
    for grouping in groupings:
        kept &= grouping.codes >= 0
    path, rows = source.table.path, np.flatnonzero(kept)
    if not len(rows):
        raise InputError(f"{path}: the rules of --column leave out every packet. Check the values.")
    if len(rows) < len(kept):
        note(f"{path}: --column leaves out {len(kept) - len(rows):,} of {len(kept):,} packets.")
    return rows[np.argsort(elapsed[rows], kind="stable")]


def _classes(
    source: Source, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
) -> tuple[tuple[str, ...], Ints]:
    if grouping is None:
        if names is not None and len(names) > 1:
            keys = ", ".join(quoted(key) for key in source.keys[:12] if key)
            raise InputError(
                f"{source.place}: no column 'class' among {keys}. The scenario has several "
                "classes, so add one, or name it with --column class=NAME."
            )
        return tuple(names or [ONLY_CLASS]), np.zeros(len(order), np.int64)
    names = names or own_names(source, grouping, OTHER, order)
    if len(names) > limits.CLASSES:
        column = grouping.field.name
        raise InputError(
            f"{source.place}: {quoted(column)} gives {len(names):,} classes, over the limit of "
            f"{limits.CLASSES}. Choose another column with --column class=NAME, or group its "
            f"values, as in --column 'class={column}:{names[0][:60]}=first,*={OTHER}'."
        )
    return tuple(names), indices(source, grouping, names, OTHER, order)


def _sites(
    source: Source, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
) -> tuple[tuple[str, ...], Ints]:
    """The aggregators' names and then the server's, and where each packet arrives."""
    path = source.table.path
    if grouping is None:
        has_source = bool(source.header.ranked(["source", "ip.src", "src_ip"]))
        if (names is None and has_source) or len(names or ()) > 1:
            note(
                f"{path}: no column 'aggregator', so the packets pass the server alone. If another "
                f"column names it, give --column aggregator={'source' if has_source else 'NAME'}."
            )
        names = names or [SERVER]
        return tuple(names), np.full(len(order), len(names) - 1)
    if names is None:
        found = own_names(source, grouping, SERVER, order)
        names = [*(name for name in found if folded(name) != SERVER), SERVER]
    entry = indices(source, grouping, names, SERVER, order)
    if "" in grouping.labels and (
        lack := np.sum(grouping.codes[order] == grouping.labels.index(""))
    ):
        column = grouping.field.name
        note(
            f"{path}: {lack:,} of the packets have no {quoted(column)}, so they pass the server "
            f"alone. To leave them out, give --column 'aggregator={column}:={LEFT_OUT}'."
        )
    return tuple(names), entry


def _note_columns(source: Source, guessed: Mapping[str, str], used: Mapping[str, str]) -> None:
    """Say what was guessed, and what was passed over."""
    table = source.table
    guesses = [
        f"{quoted(name)} as the {role}"
        for role, name in guessed.items()
        if all(folded(reading) != role for reading, _ in readings(name))
        and (table.item, role) != ("packet", "size")
    ]
    if guesses:
        note(f"{source.place}: reading {', '.join(guesses)}. --column ROLE=NAME chooses otherwise.")
    if table.item == "record" and "size" not in used:
        note(f"{table.path}: no key gives a size. If one does, name it with --column size=NAME.")
    if table.item == "row":
        unread = (cell.strip() for at, cell in enumerate(table.header) if at not in source.read)
        note_unread(table, [name for name in unread if name and folded(name) != "departure"])
