"""A trace's times and sizes."""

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


class Measures(NamedTuple):
    """Each row's time, and its bytes or NaN, with the columns that they came from."""

    times: Times
    size: Floats
    columns: dict[str, Column]


def read_measures(
    source: TraceTable, time: ColumnChoice | None, size: ColumnChoice | None
) -> Measures:
    """From the columns that the user chose, or else from those with the usual names."""
    is_log = source.table.item == "record"
    clock = _find(source, "time", time, USUAL["time"])
    length = _find(source, "size", size, USUAL["size"] + PAYLOADS * is_log)
    assert clock  # open_source has seen to it.
    if not clock.unit and _NS3_PHY.issubset(map(spelled, source.keys)):
        clock = Column(clock.position, "ms")
        note(f"{source.place}: these are ns-3's PHY statistics, so the time is in milliseconds.")
    if length is None:
        times = _times(source, source.view(clock), clock)
        return Measures(times, np.full(len(source.table), np.nan), {"time": clock})
    # Both in one table, as either may show what the other's commas mean.
    table = source.view(clock, length)
    columns = {"time": clock, "size": length}
    return Measures(_times(source, table, clock), _sizes(source, table, length, size), columns)


def _find(
    source: TraceTable, role: str, choice: ColumnChoice | None, usual: tuple[str, ...]
) -> Column | None:
    if choice is not None:
        if columns := source.header.named(choice.name):
            return source.only(role, columns)
        usual = usual if choice.name == role else FIELDS.get(choice.name, ())
    for _, columns in source.header.ranked(usual):
        return source.only(role, columns)
    if choice is not None:
        raise source.unknown(role, choice.name)
    return None


def _times(source: TraceTable, table: Table, clock: Column) -> Times:
    name = source.name(clock)
    if _TIME_OF_DAY.fullmatch(source.cells(clock)[0]):
        for _, (date, *_) in source.header.ranked(["date"]):
            if date.position != clock.position:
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
    """Rows out of order get a note; or a refusal, where the clock itself may have been set back."""
    elapsed = times.elapsed
    lag = np.maximum.accumulate(elapsed) - elapsed
    if not lag.any():
        return
    steps = np.diff(elapsed, prepend=elapsed[0]) < 0
    # A column of gaps between packets falls often, and by as much as it ever rises.
    slight = max(min(60.0, elapsed.max() / 10), 0.1 if steps.sum() <= 3 else 0.0)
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
    name = source.name(length)
    is_payload = any(length in columns for _, columns in source.header.ranked(PAYLOADS))
    if is_payload and not (choice and all(map(_is_count, table.sample(name)))):
        return _payload_sizes(source, table, name)
    size = table.numbers(name, BYTES, blank=np.nan)
    table.refuse(size < 0, name, "is negative. Give the packet's bytes.")
    table.refuse(size > limits.LARGEST, name, "is too large. Give the packet's bytes.")
    _note_thousands(table, name, size)
    if spelled(name) == "sizetb1":  # ns-3 lists a transmission's two transport blocks apart.
        for _, (second, *_) in source.header.ranked(["size_tb2"]):
            size += source.view(second).numbers(source.name(second), BYTES, blank=0.0)
    return size


def _note_thousands(table: Table, name: str, size: Floats) -> None:
    """A size need not be whole. But where only those such as 1.400 are not, it may be meant so."""
    rows = np.flatnonzero(size % 1 > 0)[:1000]
    cells = [table.column(name)[row] for row in rows]
    if cells and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells):
        note(
            f"{table.place(int(rows[0]), name)}: {quoted(cells[0])} is read as {size[rows[0]]:g} "
            "bytes. If its mark groups thousands, leave the mark out."
        )


def _is_count(cell: str) -> bool:
    return bool(re.fullmatch(r"(?:0|[1-9]\d{0,5})?", cell))


def _payload_sizes(source: TraceTable, table: Table, name: str) -> Floats:
    texts = table.texts(name)
    is_mqtt = spelled(name).endswith("payload") and bool(source.header.named("topic"))
    is_mqtt &= not spelled(name).endswith(("frmpayload", "phypayload"))
    if not is_mqtt and all(map(_HEX.fullmatch, texts)):
        code, sizes = "hexadecimal", (len(text) // 2 for text in texts)
    elif all(map(_BASE64.fullmatch, texts)) and (not is_mqtt or any("=" in text for text in texts)):
        code, sizes = "base64", (len(text.rstrip("=")) * 3 // 4 for text in texts)
    else:
        code, sizes = "text", (len(text.encode()) for text in texts)
    note(
        f"{source.place}: each size is the length of {quoted(name)}, read as {code}. "
        "That leaves out the packet's headers."
    )
    return np.where(table.blank(name), np.nan, np.fromiter(sizes, np.float64))
