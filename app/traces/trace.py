"""A trace's packets as arrays, in order of time.

`read_recording` reads a trace by itself, for `init --from`: its classes and aggregators are those
that it names. `read_trace` reads it under a scenario's names, to be replayed in the simulator. Such
a trace keeps its rows, so that it can be written back with the time at which each packet left.
"""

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
from m2msched.traces.groups import OTHER, Grouping, choose_grouping, label_indices, own_names
from m2msched.traces.times_and_sizes import read_measures
from m2msched.traces.trace_table import TraceTable, open_trace

ONLY_CLASS = "packets"
"""The class of all packets, in a trace that names none."""


@dataclass(frozen=True, eq=False)
class PacketTrace:
    """A trace's packets in order of time, which starts at 0."""

    path: Path
    sha256: str
    """The hash of the file as it is stored, by which a result names its trace."""
    columns: dict[str, str]
    """The column or key that each role was read from."""
    time: Floats
    """When each packet arrives, in seconds."""
    classes: tuple[str, ...]
    kind: Ints
    """The index of each packet's class."""
    aggregators: tuple[str, ...]
    entry: Ints
    """The index of each packet's aggregator; their number where it goes straight to the server."""
    size: Floats
    """Bytes, or NaN where neither the trace nor a scenario gives them."""

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True, eq=False)
class ScenarioTrace(PacketTrace):
    """A trace that can be replayed. If it was read for a scenario, all its packets have sizes."""

    rows: "TraceRows"

    @property
    def arrivals(self) -> Arrivals:
        """The packets, as the simulator takes them."""
        return Arrivals(self.time, self.kind, self.entry, self.size)

    def with_departures(self, left: Floats) -> tuple[list[str], Iterator[list[object]]]:
        """Give the trace's header and rows with a `departure` column, empty for a lost packet."""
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
    """Read a trace, under a scenario's names if there is one."""
    choices = parse_choices(columns)
    source = open_trace(path, choices)
    times, size, measured = read_measures(source, choices.get("time"), choices.get("size"))
    classes = None if scenario is None else scenario.classes.names
    sites = None if scenario is None else (*scenario.aggregators, SERVER)
    by_class = choose_grouping(source, "class", choices.get("class"), classes)
    by_site = choose_grouping(source, "aggregator", choices.get("aggregator"), sites)
    groupings = [grouping for grouping in (by_class, by_site) if grouping]
    order = _order(source, times.elapsed, groupings)
    classes, kind = _classes(source, by_class, classes, order)
    sites, entry = _sites(source, by_site, sites, order)

    size = size[order]
    unsized = np.isnan(size).sum()
    if unsized and "size" in measured and source.table.item == "record":
        note(f"{path}: {unsized:,} of the records have no size, so their class's mean stands in.")
    if scenario is not None:
        size = np.where(np.isnan(size), scenario.classes.size[kind], size)

    used = {role: source.name(column) for role, column in measured.items()}
    used |= {grouping.role: grouping.field.name for grouping in groupings}
    used = {role: used[role] for role in ROLES if role in used}
    guessed = {role: name for role, name in used.items() if role not in choices}
    _note_columns(source, guessed, used)

    positions = {role: column.position for role, column in measured.items()}
    positions |= {each.role: each.field.columns[0].position for each in groupings}
    return ScenarioTrace(
        path=path,
        sha256=source.sha256,
        columns=used,
        time=times.elapsed[order] - times.elapsed[order[0]],
        classes=classes,
        kind=kind,
        aggregators=sites[:-1],
        entry=entry,
        size=size,
        rows=TraceRows(source, times, order, positions),
    )


def _order(source: TraceTable, elapsed: Floats, groupings: Sequence[Grouping]) -> Ints:
    """List the rows that no rule leaves out, by time. Those of one time keep their order."""
    kept = np.ones(len(elapsed), np.bool_)
    for grouping in groupings:
        kept &= grouping.codes >= 0
    path = source.table.path
    rows = np.flatnonzero(kept)
    if not len(rows):
        raise InputError(f"{path}: the rules of --column leave out every packet. Check the values.")
    if len(rows) < len(kept):
        note(f"{path}: --column leaves out {len(kept) - len(rows):,} of {len(kept):,} packets.")
    return rows[np.argsort(elapsed[rows], kind="stable")]


def _classes(
    source: TraceTable, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
) -> tuple[tuple[str, ...], Ints]:
    """Give the classes, which are a scenario's `names` if given, and each packet's class."""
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
    return tuple(names), label_indices(source, grouping, names, OTHER, order)


def _sites(
    source: TraceTable, grouping: Grouping | None, names: Sequence[str] | None, order: Ints
) -> tuple[tuple[str, ...], Ints]:
    """Give the aggregators' names and then the server's, and where each packet arrives."""
    path = source.table.path
    if grouping is None:
        has_source = bool(source.header.best(["source", "ip.src", "src_ip"]))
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
    entry = label_indices(source, grouping, names, SERVER, order)
    lack = 0
    if "" in grouping.labels:
        lack = int(np.sum(grouping.codes[order] == grouping.labels.index("")))
    if lack:
        column = grouping.field.name
        note(
            f"{path}: {lack:,} of the packets have no {quoted(column)}, so they pass the server "
            f"alone. To leave them out, give --column 'aggregator={column}:={LEFT_OUT}'."
        )
    return tuple(names), entry


def _note_columns(source: TraceTable, guessed: Mapping[str, str], used: Mapping[str, str]) -> None:
    """Note which columns were `guessed` for their roles, and which were passed over."""
    table = source.table
    # A column with the role's own name is no guess, and nor is a capture's length.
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


# Writing a trace back


@dataclass(frozen=True, eq=False)
class TraceRows:
    """The rows that a trace's packets came from, kept to be written back."""

    source: TraceTable
    times: Times
    order: Ints
    """Each packet's row."""
    positions: Mapping[str, int]
    """The column that each role was read from, where its cells were taken as they stand."""

    def with_departures(
        self, left: Floats, size: Floats | None, names: Mapping[str, Callable[[int], str]]
    ) -> tuple[list[str], Iterator[list[object]]]:
        """Give the header and the packets' rows, in the file's order, with a `departure` column.

        Every column is kept, and each role gets one under its own name, so that the new file is a
        trace that needs no `--column`. `left` and `size` have an entry for each packet. For the
        class and the aggregator, `names` has a function that gives a packet's.
        """
        table = self.source.table
        elapsed = self.times.elapsed
        packet_of_row = np.full(len(table), -1)
        packet_of_row[self.order] = np.arange(len(self.order))
        # Departures count from the first packet. An earlier row may have been left out.
        start = EXACT.add(self.times.origin, Decimal(repr(float(elapsed[self.order[0]]))))

        header = list(table.header)
        roles = ["time", *names]
        if size is not None:
            roles.append("size")
        roles.append("departure")
        places = {role: self._place(header, role) for role in roles}

        def rows() -> Iterator[list[object]]:
            for cells, packet, arrival in zip(table.rows(), packet_of_row, elapsed, strict=True):
                if packet < 0:
                    continue
                cells += [""] * (len(header) - len(cells))
                row: list[object] = list(cells)
                at = places["time"]
                row[at] = _plain(cells[at], _after(self.times.origin, arrival))
                for role, name_of in names.items():
                    row[places[role]] = name_of(packet)
                if size is not None:
                    at = places["size"]
                    row[at] = _plain(cells[at], float(size[packet]))
                is_lost = not left[packet] < np.inf
                row[places["departure"]] = "" if is_lost else _after(start, left[packet])
                yield row

        return header, rows()

    def _place(self, header: list[str], role: str) -> int:
        """Give a role its column in `header`, which is changed in place.

        That is the column of its name if it was read from there, or else a new one. Any other
        column of that name is renamed, so that the role does not come twice.
        """
        place = len(header)
        columns = self.source.header.best([role])
        for at, _ in columns:
            if at == self.positions.get(role) or (role == "departure" and len(columns) == 1):
                place = at
            else:
                header[at] = f"original {header[at]}"
        header[place : place + 1] = [role]
        return place


def _after(origin: Decimal, seconds: float) -> Decimal | float:
    """Give a time on the trace's own clock, with no digit lost to an epoch."""
    if not origin:
        return float(seconds)
    time = EXACT.add(origin, Decimal(repr(float(seconds))))
    return Decimal(f"{EXACT.normalize(time):f}")


def _plain(cell: str, value: Decimal | float) -> object:
    """Give the cell as it was typed if that is the bare number, and else the number."""
    try:
        return cell if cell[:1].isdigit() and float(cell) == float(value) else value
    except ValueError:
        return value
