"""A trace's times and sizes: finding their columns, reading them, and doubting them.

A trace must have times, and need not have sizes. A log that has none may hold the messages
themselves, whose lengths then stand in. Whatever could make latencies look wrong gets a note, such
as whole seconds or rows out of order.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.choices import Dates
from m2msched.core.errors import InputError
from m2msched.tables.headers import Column
from m2msched.tables.table import Table
from m2msched.tables.times import Times, are_timestamps, read_times
from m2msched.text import limits
from m2msched.text.formatting import duration
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.text.units import BYTES
from m2msched.traces.account import Omission, SizeMeaning
from m2msched.traces.columns import FIELDS, PAYLOADS, USUAL, ColumnChoice, spelled
from m2msched.traces.formats.json_logs import EMPTY_PAYLOAD
from m2msched.traces.formats.plain import TraceFormat
from m2msched.traces.trace_table import TraceTable

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.,]*\s*[A-Za-z]*(?:[-+][\d:]+)?")
_FRACTION = re.compile(r"(?:^\d+|:\d\d)[.,]0*[1-9]\d*(?![\d.])")
"""A fraction of a second that is not zero."""
_HEX = re.compile(r"(?:[0-9a-fA-F]{2})*")
_BASE64 = re.compile(r"(?:[\w+/-]{4})*(?:[\w+/-]{2}==|[\w+/-]{3}=)?", re.ASCII)
_PAYLOAD_LENGTHS = ("payload_len", "payload_size", "payload_length")
_TIMELESS = Omission("timeless", "no time and no size, as in a log's own metadata")

_MOST_LAG = 60.0
"""The seconds by which a row may be out of order, on a clock that can be set back."""
_JITTER = 0.1
_FEW_FALLS = 3
"""However short the trace, this many rows may each be out of order by the jitter's seconds."""


class Measures(NamedTuple):
    """Each row's time, and its bytes or NaN, with the columns that they came from."""

    source: TraceTable
    """The table, without the records that turned out to be no packets."""
    times: Times
    size: Floats
    meaning: SizeMeaning | None
    """None where no column gives sizes."""
    columns: dict[str, Column]


def read_measures(
    source: TraceTable,
    formats: Sequence[TraceFormat],
    choices: Mapping[str, ColumnChoice],
    dates: Dates | None,
) -> Measures:
    """Read the times and sizes: from the columns that the user chose, or else the usual ones."""
    size_names = USUAL["size"]
    if source.table.item == "record":
        size_names += PAYLOADS
    time_column = _find(source, formats, "time", choices.get("time"), USUAL["time"])
    size_column = _find(source, formats, "size", choices.get("size"), size_names)
    assert time_column  # open_trace has seen to it.
    for each in formats:
        unit = time_column.unit or each.time_unit(source, time_column)
        time_column = Column(time_column.position, unit)
    if source.table.item == "record":
        source = _without_metadata(source, time_column, size_column)

    columns = {"time": time_column}
    if size_column is not None:
        columns["size"] = size_column
    # Both are read from one table, as either may show what the other's commas mean.
    table = source.view(*columns.values())
    times = _times(source, table, time_column, dates)
    if size_column is None:
        return Measures(source, times, np.full(len(table), np.nan), None, columns)

    size, code = _sizes(source, table, size_column, choices.get("size"))
    meanings = (each.sizes(source, size_column, size) for each in formats)
    meaning = next(filter(None, meanings), None)
    name = quoted(source.name(size_column))
    if meaning is None and (code or source.is_named(size_column, *_PAYLOAD_LENGTHS)):
        meaning = SizeMeaning("payload", "A size is that of the payload.")
    if meaning is None:
        meaning = SizeMeaning("unknown", f"A size is as {name} gives it.")
    if code:
        meaning = meaning._replace(words=f"{meaning.words} It is the length of {name} as {code}.")
    return Measures(source, times, size, meaning, columns)


def _find(
    source: TraceTable,
    formats: Sequence[TraceFormat],
    role: str,
    choice: ColumnChoice | None,
    usual: tuple[str, ...],
) -> Column | None:
    """Find the column for a role. Only one that the user did not choose may be missing."""
    if choice is None:
        preferred = [name for each in formats for name in each.preferred(source, role)]
        columns = source.header.best(preferred) or source.header.best(usual)
        # Of keys that fit alike, some may belong only to records that were left out.
        filled = [column for column in columns if source.is_filled(column).any()]
        return source.only(role, filled or columns) if columns else None
    # The user may name a role or a capture's field, which this file spells in its own way.
    spellings = usual if choice.name == role else FIELDS.get(choice.name, ())
    columns = source.header.named(choice.name) or source.header.best(spellings)
    if not columns:
        raise source.unknown(role, choice.name)
    return source.only(role, columns)


def _without_metadata(source: TraceTable, time: Column, size: Column | None) -> TraceTable:
    """Leave out a log's records that have neither a time nor a size.

    One that has a size is a packet whose time is missing, and is refused later. So is any in a log
    with no sizes, where more than a few lack their times.
    """
    is_timeless = ~source.is_filled(time) & ~source.is_filled(size)
    if size is None and is_timeless.sum() > max(2, len(is_timeless) / 100):
        return source
    return source.without(is_timeless, _TIMELESS)


def _times(source: TraceTable, table: Table, clock: Column, dates: Dates | None) -> Times:
    """Read the times. Times of day are joined to a column of dates, if there is one."""
    name = source.name(clock)
    if _TIME_OF_DAY.fullmatch(source.cells(clock)[0]):
        date = source.anywhere("date")
        if date and date.position != clock.position:
            source.view(date, clock).refuse_blanks(source.name(date))
            table.refuse_blanks(name)
            days = np.strings.replace(source.cells(date), " 00:00:00", "")  # As workbooks have.
            table = source.derived(name, days + " " + source.cells(clock))
            table.columns[name] = Column(0, date.unit)
    times = read_times(table, name, dates, option="--dates")
    if table.part_of_row is None:
        _check_order(table, name, times)
    else:
        _check_parts(table, name, times)

    elapsed = times.elapsed
    first_cell = table.column(name)[0]
    is_logged = times.is_universal or are_timestamps([first_cell])
    is_coarse = is_logged and not (elapsed % 1).any() and not _FRACTION.search(first_cell)
    if is_coarse and len(np.unique(elapsed)) < 0.9 * len(elapsed):
        note(
            f"{table.place(0, name)}: the times are whole seconds, so the packets of each second "
            "seem to come at once. That can overstate their latency."
        )
    return times


def _check_parts(table: Table, column: str, times: Times) -> None:
    """Check the order within each of several files, and that they are on one clock."""
    spans = []
    for part, rows in zip(table.parts, table.rows_by_part(), strict=True):
        elapsed = times.elapsed[rows]
        if len(elapsed):
            own_times = times._replace(elapsed=elapsed - elapsed.min())
            _check_order(table.only_rows(rows), column, own_times)
            spans.append((elapsed.min(), elapsed.max(), part.name))
    spans.sort()
    for (_, end, earlier), (start, _, later) in pairwise(spans):
        if start >= end - _JITTER:
            continue
        overlap = f"{table.path}: {earlier} and {later} overlap in time"
        if not (times.is_universal or are_timestamps([table.column(column)[0]])):
            raise InputError(
                f"{overlap}, so each may count from its own start. Give one of them, or give all "
                "their times on one clock."
            )
        note(f"{overlap}. A packet that is in both counts twice, unless it is known for a copy.")
        return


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


def _sizes(
    source: TraceTable, table: Table, length: Column, choice: ColumnChoice | None
) -> tuple[Floats, str]:
    """Read each row's bytes, or NaN. A column of payloads gives their lengths, and their code."""
    name = source.name(length)
    is_payload = source.is_named(length, *PAYLOADS)
    # A user may choose a column called "payload" that holds the payloads' lengths.
    if is_payload and not (choice and all(map(_is_count, table.sample(name)))):
        return _payload_sizes(source, table, name)
    size = table.numbers(name, BYTES, blank=np.nan)
    table.refuse(size < 0, name, "is negative. Give the packet's bytes.")
    table.refuse(size > limits.LARGEST, name, "is too large. Give the packet's bytes.")
    return size, ""


def _is_count(cell: str) -> bool:
    """Tell whether a cell is empty or a small whole number, and so is hardly a payload."""
    return bool(re.fullmatch(r"(?:0|[1-9]\d{0,5})?", cell))


def _payload_sizes(source: TraceTable, table: Table, name: str) -> tuple[Floats, str]:
    """Measure the payloads in a column, which are hexadecimal, base64 or plain text.

    MQTT's are mostly text, and a reading such as 1234 is valid in both codes by chance. So they are
    taken for base64 only if some have its padding.
    """
    texts = ["" if text == EMPTY_PAYLOAD else text for text in table.texts(name)]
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
    return np.where(table.blank(name), np.nan, np.fromiter(sizes, np.float64)), code
