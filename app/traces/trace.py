"""A trace's packets as arrays, in order of time.

`read_recording` reads a trace by itself, for `init --from`: its classes and aggregators are those
that it names. `read_trace` reads it under a scenario's names, to be replayed in the simulator. Such
a trace keeps its rows, so that it can be written back with the time at which each packet left.
"""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Unpack

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.state import Arrivals
from m2msched.tables.headers import folded
from m2msched.tables.table import note_unread
from m2msched.tables.times import EXACT, Times
from m2msched.text import limits
from m2msched.text.formatting import counted
from m2msched.text.notes import ShownNote, kept_notes, note
from m2msched.text.problems import quoted
from m2msched.traces.account import (
    AccountBook,
    Omission,
    SizeMeaning,
    TraceAccount,
    correction_lines,
)
from m2msched.traces.columns import LEFT_OUT, ROLES, ColumnChoice, parse_choices
from m2msched.traces.duplicates import SEEN_TWICE
from m2msched.traces.formats.plain import TraceFormat
from m2msched.traces.groups import OTHER, Grouping, choose_grouping, label_indices, own_names
from m2msched.traces.opening import open_trace
from m2msched.traces.options import CheckedReading, ReadingOptions, check_reading
from m2msched.traces.times_and_sizes import read_measures
from m2msched.traces.trace_table import TraceTable

_BY_RULE = Omission("rules", f"named {LEFT_OUT} by a rule of --column")
_PLAIN_KINDS = {"row": "a table", "record": "a JSON log"}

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
    """Bytes, or NaN where neither the trace nor a scenario gives them.

    They are without the scenario's header, which the simulator adds. Where there is none, they
    include all the headers that are known.
    """
    meaning: SizeMeaning | None
    """What the recorded sizes stand for. None where there are none."""
    account: TraceAccount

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
    path: str | os.PathLike[str],
    columns: Mapping[str, str] | None = None,
    **reading: Unpack[ReadingOptions],
) -> PacketTrace:
    """Read a trace with no scenario: its classes and aggregators are those that it names."""
    return _accounted(Path(path), None, columns, check_reading(reading))


def read_trace(
    path: str | os.PathLike[str],
    scenario: Scenario,
    columns: Mapping[str, str] | None = None,
    **reading: Unpack[ReadingOptions],
) -> ScenarioTrace:
    """Read a trace of a scenario's traffic. `columns` says which column has which role.

    With no aggregator the packets arrive at the server, and with no size they have their class's
    mean size.
    """
    return _accounted(Path(path), scenario, columns, check_reading(reading))


def _accounted(
    path: Path,
    scenario: Scenario | None,
    columns: Mapping[str, str] | None,
    reading: CheckedReading,
) -> ScenarioTrace:
    """Read a trace, and enter every note on it in its account.

    A program still gets those notes as warnings, with one for each correction.
    """
    with kept_notes(ShownNote) as notes:
        trace = _read(path, scenario, parse_choices(columns), reading)
        trace.account["notes"] += notes
        for line in correction_lines(trace.account):
            note(f"{path}: {line}")
    return trace


def _read(
    path: Path,
    scenario: Scenario | None,
    choices: Mapping[str, ColumnChoice],
    reading: CheckedReading,
) -> ScenarioTrace:
    """Read a trace, under a scenario's names if there is one."""
    book = AccountBook(reading.keep)
    source, formats = open_trace(path, choices, book)
    source, times, size, meaning, measured = read_measures(source, formats, choices, reading.dates)

    def grouping(role: str, known: Sequence[str] | None) -> Grouping | None:
        preferred = [name for each in formats for name in each.preferred(source, role)]
        return choose_grouping(source, role, choices.get(role), known, preferred)

    classes = None if scenario is None else scenario.classes.names
    sites = None if scenario is None else (*scenario.aggregators, SERVER)
    by_class = grouping("class", classes)
    by_site = grouping("aggregator", sites)
    groupings = [each for each in (by_class, by_site) if each]
    order = _order(source, formats, times.elapsed, groupings)
    classes, kind = _classes(source, by_class, classes, order)
    sites, entry = _sites(source, by_site, sites, order)
    time = times.elapsed[order] - times.elapsed[order[0]]

    if meaning and not book.corrects("sizes"):
        meaning = SizeMeaning("unknown", "A size is as it was recorded.")
    framing = Framing() if scenario is None else scenario.framing
    size, size_words = _without_header(size[order], meaning, framing.header)
    unsized = int(np.isnan(size).sum())
    if unsized and meaning:
        note(
            f"{path}: {counted(unsized, 'packet')} with no size, for which its class's mean stands."
        )
    if scenario is not None:
        size = np.where(np.isnan(size), scenario.classes.size[kind], size)
    _, link_size = framing.cut(size[~np.isnan(size)])

    used = {role: source.name(column) for role, column in measured.items()}
    used |= {each.role: each.field.name for each in groupings}
    used = {role: used[role] for role in ROLES if role in used}
    _note_unread(source)
    account: TraceAccount = {
        "kind": next((each.kind for each in formats if each.kind), "")
        or _PLAIN_KINDS[source.table.item],
        "parts": book.parts,
        "records": book.records,
        "added": book.added,
        "left_out": book.omissions(),
        "packets": len(order),
        "bytes": float(link_size.sum()) if len(link_size) else None,
        "seconds": float(time[-1]),
        "columns": used,
        "scope": meaning.scope if meaning else "unknown",
        "sizes": size_words,
        "notes": [],
    }

    positions = {role: column.position for role, column in measured.items()}
    positions |= {each.role: each.field.columns[0].position for each in groupings}
    return ScenarioTrace(
        path=path,
        sha256=source.sha256,
        columns=used,
        time=time,
        classes=classes,
        kind=kind,
        aggregators=sites[:-1],
        entry=entry,
        size=size,
        meaning=meaning,
        account=account,
        rows=TraceRows(source, times, order, positions),
    )


def _order(
    source: TraceTable,
    formats: Sequence[TraceFormat],
    elapsed: Floats,
    groupings: Sequence[Grouping],
) -> Ints:
    """List the rows that are no copies and that no rule leaves out, by time.

    Those of one time keep their order.
    """
    book = source.book
    kept = np.ones(len(elapsed), np.bool_)
    for grouping in groupings:
        kept &= grouping.codes >= 0
    if not kept.any():
        raise InputError(
            f"{source.table.path}: the rules of --column leave out every packet. Check the values."
        )
    book.count(_BY_RULE, int((~kept).sum()))
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(elapsed[rows], kind="stable")]
    # The rules come first, so a packet stays if any of the gateways that they keep has heard it.
    for each in formats if book.corrects("duplicates") else ():
        copies = each.copies(source, rows, elapsed)
        if copies is not None:
            book.count(SEEN_TWICE, int(copies.sum()))
            rows = rows[~copies[rows]]
    return rows


def _without_header(size: Floats, meaning: SizeMeaning | None, header: float) -> tuple[Floats, str]:
    """Give the sizes to which a scenario's `header` is yet to be added, and say what they include.

    This is the one place that keeps a header from being counted twice, or not at all.
    """
    added = f"The scenario's header of {header:g} B is added to it."
    if meaning is None:
        words = (
            "The trace gives no sizes, so each packet has its class's mean. If it does give them,"
        )
        return size, f"{words} name their column with --column size=NAME."
    if meaning.scope == "link" and header:
        words = f"The scenario's header of {header:g} B is not added again."
        if short := int((size < header).sum()):
            words += f" For {counted(short, 'packet')} shorter than that, the header's size stands."
        return np.maximum(size - header, 0), f"{meaning.words} {words}"
    if meaning.scope == "link":
        return size, meaning.words
    if header:
        return size, f"{meaning.words} {added}"
    if meaning.is_header_sure:
        words = f"{meaning.header:g} B are added for {meaning.header_name}; --keep sizes adds none."
        return size + meaning.header, f"{meaning.words} {words}"
    if meaning.scope == "unknown":
        return size, f"{meaning.words} The trace does not say whether that includes headers."
    lacking = "the packet's headers"
    if meaning.header:
        lacking = f"{meaning.header_name}, which are {meaning.header:g} B or more"
    return (
        size,
        f"{meaning.words} That leaves out {lacking}. A scenario's [links] header adds them.",
    )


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
        rule = shlex.quote(f"class={column}:{names[0][:60]}=first,*={OTHER}")
        raise InputError(
            f"{source.place}: {quoted(column)} gives {len(names):,} classes, over the limit of "
            f"{limits.CLASSES}. Choose another column with --column class=NAME, or group its "
            f"values, as in --column {rule}."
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
        rule = shlex.quote(f"aggregator={column}:={LEFT_OUT}")
        note(
            f"{path}: {lack:,} of the packets have no {quoted(column)}, so they pass the server "
            f"alone. To leave them out, give --column {rule}"
        )
    return tuple(names), entry


def _note_unread(source: TraceTable) -> None:
    """Note a table's columns that were passed over."""
    table = source.table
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
