"""A trace's times and sizes: finding their columns, reading them, and doubting them.

A trace must have times, and need not have sizes. A log that has none may hold the messages
themselves, whose lengths then stand in. Whatever could make latencies look wrong gets a note: whole
seconds, rows out of order, or sizes that leave out the headers.
"""

import re
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.tables.headers import Column
from m2msched.tables.table import Table
from m2msched.tables.times import Times, are_timestamps, read_times
from m2msched.text import limits
from m2msched.text.formatting import duration
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.units import BYTES
from m2msched.traces.columns import FIELDS, PAYLOADS, USUAL, ColumnChoice, spelled
from m2msched.traces.trace_table import TraceTable

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.,]*\s*[A-Za-z]*(?:[-+][\d:]+)?")
_HEX = re.compile(r"(?:[0-9a-fA-F]{2})*")
_BASE64 = re.compile(r"(?:[\w+/-]{4})*(?:[\w+/-]{2}==|[\w+/-]{3}=)?", re.ASCII)
_NS3_PHY = {"cellid", "imsi", "rnti", "layer", "mcs", "rv", "ndi"}
"""ns-3's LTE statistics of the physical layer, which alone count their time in milliseconds."""

_MOST_LAG = 60.0
"""The seconds by which a row may be out of order, on a clock that can be set back."""
_JITTER = 0.1
_FEW_FALLS = 3
"""However short the trace, this many rows may each be out of order by the jitter's seconds."""


class Measures(NamedTuple):
    """Each row's time, and its bytes or NaN, with the columns that they came from."""

    times: Times
    size: Floats
    columns: dict[str, Column]


def read_measures(
    source: TraceTable, time: ColumnChoice | None, size: ColumnChoice | None
) -> Measures:
    """Read the times and sizes: from the columns that the user chose, or else the usual ones."""
    size_names = USUAL["size"]
    if source.table.item == "record":
        size_names += PAYLOADS
    time_column = _find(source, "time", time, USUAL["time"])
    size_column = _find(source, "size", size, size_names)
    assert time_column  # open_trace has seen to it.
    if not time_column.unit and _NS3_PHY.issubset(map(spelled, source.keys)):
        time_column = Column(time_column.position, unit="ms")
        note(f"{source.place}: these are ns-3's PHY statistics, so the time is in milliseconds.")

    columns = {"time": time_column}
    if size_column is not None:
        columns["size"] = size_column
    # Both are read from one table, as either may show what the other's commas mean.
    table = source.view(*columns.values())
    times = _times(source, table, time_column)
    if size_column is None:
        return Measures(times, np.full(len(table), np.nan), columns)
    return Measures(times, _sizes(source, table, size_column, size), columns)


def _find(
    source: TraceTable, role: str, choice: ColumnChoice | None, usual: tuple[str, ...]
) -> Column | None:
    """Find the column for a role. Only one that the user did not choose may be missing."""
    if choice is None:
        columns = source.header.best(usual)
        return source.only(role, columns) if columns else None
    # The user may name a role or a capture's field, which this file spells in its own way.
    spellings = usual if choice.name == role else FIELDS.get(choice.name, ())
    columns = source.header.named(choice.name) or source.header.best(spellings)
    if not columns:
        raise source.unknown(role, choice.name)
    return source.only(role, columns)


def _times(source: TraceTable, table: Table, clock: Column) -> Times:
    """Read the times. Times of day are joined to a column of dates, if there is one."""
    name = source.name(clock)
    if _TIME_OF_DAY.fullmatch(source.cells(clock)[0]):
        dates = source.header.best(["date"])
        if dates and dates[0].position != clock.position:
            date = dates[0]
            source.view(date, clock).refuse_blanks(source.name(date))
            table.refuse_blanks(name)
            days = np.strings.replace(source.cells(date), " 00:00:00", "")  # As workbooks have.
            table = source.derived(name, days + " " + source.cells(clock))
    times = read_times(table, name)
    _check_order(table, name, times)

    elapsed = times.elapsed
    is_logged = times.is_universal or are_timestamps([table.column(name)[0]])
    is_coarse = is_logged and not (elapsed % 1).any()
    if is_coarse and len(np.unique(elapsed)) < 0.9 * len(elapsed):
        note(
            f"{table.place(0, name)}: the times are whole seconds, so the packets of each second "
            "seem to come at once. That can overstate their latency."
        )
    return times


def _check_order(table: Table, column: str, times: Times) -> None:
    """Note rows that are out of order, or refuse them if the clock may have been set back."""
    elapsed = times.elapsed
    lag = np.maximum.accumulate(elapsed) - elapsed
    if not lag.any():
        return
    # A column of gaps between packets falls often, and by as much as it ever rises.
    slight = min(_MOST_LAG, elapsed.max() / 10)
    if np.count_nonzero(np.diff(elapsed) < 0) <= _FEW_FALLS:
        slight = max(slight, _JITTER)
    if lag.max() > slight and not times.is_universal:
        row = int((lag > slight).argmax())
        cause = (
            "If summer time ended here, give each time its zone. Otherwise sort"
            if 3000 < lag[row] <= 3600
            else "If the clock was set back, split the trace here. Otherwise sort"
        )
        raise InputError(
            f"{table.place(row, column)}: {quoted(table.column(column)[row])} is "
            f"{duration(lag[row])} before an earlier {table.item}, so time runs backwards. {cause} "
            f"the {table.item}s by time, which must be that of arrival and not a gap."
        )
    count = int(np.count_nonzero(lag))
    note(
        f"{table.place(int(lag.argmax()), column)}: {count:,} of the {table.item}s came out of "
        f"order, this one by most ({duration(lag.max())}). They are sorted by time."
    )


def _sizes(source: TraceTable, table: Table, length: Column, choice: ColumnChoice | None) -> Floats:
    """Read each row's bytes, or NaN. A column of payloads gives their lengths."""
    name = source.name(length)
    is_payload = any(length in columns for _, columns in source.header.ranked(PAYLOADS))
    # A user may choose a column called "payload" that holds the payloads' lengths.
    if is_payload and not (choice and all(map(_is_count, table.sample(name)))):
        return _payload_sizes(source, table, name)
    size = table.numbers(name, BYTES, blank=np.nan)
    table.refuse(size < 0, name, "is negative. Give the packet's bytes.")
    table.refuse(size > limits.LARGEST, name, "is too large. Give the packet's bytes.")
    _note_thousands(table, name, size)
    # ns-3 lists a transmission's two transport blocks apart.
    if spelled(name) == "sizetb1" and (columns := source.header.best(["size_tb2"])):
        second = columns[0]
        size += source.view(second).numbers(source.name(second), BYTES, blank=0.0)
    return size


def _note_thousands(table: Table, name: str, size: Floats) -> None:
    """Note sizes such as 1.400 if only they have fractions, as they may be thousands."""
    rows = np.flatnonzero(size % 1 > 0)[:1000]
    cells = [table.column(name)[row] for row in rows]
    if cells and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells):
        note(
            f"{table.place(int(rows[0]), name)}: {quoted(cells[0])} is read as {size[rows[0]]:g} "
            "bytes. If its mark groups thousands, leave the mark out."
        )


def _is_count(cell: str) -> bool:
    """Tell whether a cell is empty or a small whole number, and so is hardly a payload."""
    return bool(re.fullmatch(r"(?:0|[1-9]\d{0,5})?", cell))


def _payload_sizes(source: TraceTable, table: Table, name: str) -> Floats:
    """Measure the payloads in a column, which are hexadecimal, base64 or plain text.

    MQTT's are mostly text, and a reading such as 1234 is valid in both codes by chance. So they are
    taken for base64 only if some have its padding.
    """
    texts = table.texts(name)
    is_mqtt = spelled(name).endswith("payload") and bool(source.header.named("topic"))
    is_mqtt &= not spelled(name).endswith(("frmpayload", "phypayload"))
    if not is_mqtt and all(map(_HEX.fullmatch, texts)):
        code = "hexadecimal"
        sizes = (len(text) // 2 for text in texts)
    elif all(map(_BASE64.fullmatch, texts)) and (not is_mqtt or any("=" in text for text in texts)):
        code = "base64"
        sizes = (len(text.rstrip("=")) * 3 // 4 for text in texts)
    else:
        code = "text"
        sizes = (len(text.encode()) for text in texts)
    note(
        f"{source.place}: each size is the length of {quoted(name)}, read as {code}. "
        "That leaves out the packet's headers."
    )
    return np.where(table.blank(name), np.nan, np.fromiter(sizes, np.float64))
