"""Reading a trace of packets: for a scenario, or by itself."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.tables.headers import folded, readings
from m2msched.tables.table import note_unread
from m2msched.tables.times import EXACT, Times
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.columns import LEFT_OUT, ROLES, parse_choices
from m2msched.traces.groups import OTHER, Grouping, choose, indices, own_names
from m2msched.traces.times_and_sizes import read_measures
from m2msched.traces.trace_table import TraceTable, open_trace


@dataclass(frozen=True, eq=False)
class TraceRows:
    """Where a trace's packets came from."""

    source: TraceTable
    times: Times
    order: Ints
    """Each packet's row."""
    positions: Mapping[str, int]
    """The column that each role was read from, where its cells were taken as they stand."""

    def with_departures(
        self, left: Floats, size: Floats | None, names: Mapping[str, Callable[[int], str]]
    ) -> tuple[list[str], Iterator[list[object]]]:
        """Every column and every packet's row, in the file's order, as a trace with usual names.

        `left` and `size` have an entry for each packet, and `names` gives one for each role.
        """
        table, elapsed = self.source.table, self.times.elapsed
        packets = np.full(len(table), -1)
        packets[self.order] = np.arange(len(self.order))
        origin = EXACT.add(self.times.origin, Decimal(repr(float(elapsed[self.order[0]]))))
        header = list(table.header)
        roles = ["time", *names, *["size"] * (size is not None), "departure"]
        places = {role: self._place(header, role) for role in roles}

        def rows() -> Iterator[list[object]]:
            for index, (cells, packet) in enumerate(zip(table.rows(), packets, strict=True)):
                if packet < 0:
                    continue
                cells += [""] * (len(header) - len(cells))
                values = {role: name(packet) for role, name in names.items()} | {
                    "time": _plain(
                        cells[places["time"]], _after(self.times.origin, elapsed[index])
                    ),
                    "departure": _after(origin, left[packet]) if left[packet] < np.inf else "",
                }
                if size is not None:
                    values["size"] = _plain(cells[places["size"]], float(size[packet]))
                row: list[object] = list(cells)
                for role, value in values.items():
                    row[places[role]] = value
                yield row

        return header, rows()

    def _place(self, header: list[str], role: str) -> int:
        """A role goes in the column of its name if it was read from there, or else in a new one."""
        place = len(header)
        for _, columns in self.source.header.ranked([role]):
            for at, _ in columns:
                if at == self.positions.get(role) or (role == "departure" and len(columns) == 1):
                    place = at
                else:
                    header[at] = f"original {header[at]}"
        header[place : place + 1] = [role]
        return place


def _after(origin: Decimal, seconds: float) -> Decimal | float:
    """A time on the trace's own clock, with no digit lost to an epoch."""
    if not origin:
        return float(seconds)
    time = EXACT.add(origin, Decimal(repr(float(seconds))))
    return Decimal(f"{EXACT.normalize(time):f}")


def _plain(cell: str, value: Decimal | float) -> object:
    """The cell as it was typed if that is the bare number, and else the number."""
    try:
        return cell if cell[:1].isdigit() and float(cell) == float(value) else value
    except ValueError:
        return value


ONLY_CLASS = "packets"


@dataclass(frozen=True, eq=False)
class PacketTrace:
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
class ScenarioTrace(PacketTrace):
    """A recording under a scenario's names, whose packets all have sizes if it was read for one."""

    rows: TraceRows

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
) -> PacketTrace:
    """Read a trace with no scenario: its classes and aggregators are those that it names."""
    return _read(Path(path), None, columns)


def read_trace(
    path: str | os.PathLike[str], scenario: Scenario, columns: Mapping[str, str] | None = None
) -> ScenarioTrace:
    """Read a trace of a scenario's traffic. `columns` says which column has which role.

    With no aggregator the packets arrive at the server, and with no size they have their class's
    mean size.
    """
    return _read(Path(path), scenario, columns)


def _read(
    path: Path, scenario: Scenario | None, columns: Mapping[str, str] | None
) -> ScenarioTrace:
    choices = parse_choices(columns)
    source = open_trace(path, choices)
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
    rows = TraceRows(source, times, order, positions)
    return ScenarioTrace(
        path, source.sha256, used, time, classes, kind, sites[:-1], entry, size, rows
    )


def _order(source: TraceTable, elapsed: Floats, groupings: Sequence[Grouping]) -> Ints:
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
    source: TraceTable, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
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
    source: TraceTable, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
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


def _note_columns(source: TraceTable, guessed: Mapping[str, str], used: Mapping[str, str]) -> None:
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
