"""From a trace's files to one table of its packets, and the formats that say what it means."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.core.errors import InputError
from m2msched.tables.headers import check_width
from m2msched.tables.sheets import WORKBOOK, Sheet, headerless_sheet, text_sheet, workbook_sheet
from m2msched.tables.table import NoRows, Table, gather, joined
from m2msched.text.encodings import decode
from m2msched.text.notes import note
from m2msched.text.problems import quoted
from m2msched.traces.account import AccountBook, Omission
from m2msched.traces.columns import USUAL, ColumnChoice, TraceHeader, WantedColumns
from m2msched.traces.formats import flows, mqtt
from m2msched.traces.formats.influx import InfluxExport
from m2msched.traces.formats.json_logs import is_json, json_records, log_table
from m2msched.traces.formats.lorawan import LorawanLog
from m2msched.traces.formats.ns3 import Ns3Statistics
from m2msched.traces.formats.pcap import CaptureFile, is_capture
from m2msched.traces.formats.plain import AnyTable, TraceFormat
from m2msched.traces.formats.wireshark import Capture, PacketList, TsharkExport
from m2msched.traces.parts import TracePart, read_parts
from m2msched.traces.trace_table import TraceTable

FORMATS: tuple[TraceFormat, ...] = (
    Capture(),
    flows.FlowLog(),
    TsharkExport(),
    PacketList(),
    InfluxExport(),
    LorawanLog(),
    mqtt.MqttLog(),
    Ns3Statistics(),
    AnyTable(),
)
"""Where several fit a table, the earlier decides."""

_Opened = TypeVar("_Opened")

_REPEATED_HEADER = Omission("headings", "the header again")
_FIGURE = re.compile(r"\s*[-+.]?\d[\d\s.,:/TZe+-]*")
"""A number or a time, which no heading is."""


def open_trace(
    path: Path, choices: Mapping[str, ColumnChoice], book: AccountBook
) -> tuple[TraceTable, list[TraceFormat]]:
    """Read a trace in the format that its content shows, whatever its name.

    Returns the table of the records that may be packets, and the formats that fit it.
    """
    parts, digest = read_parts(path)
    _check_all_captures_or_none(parts)
    if is_capture(parts[0].data):
        table = _open_captures(parts, path, book)
        keys = list(table.header)
    else:
        table, keys = _open_tables(parts, path, choices, book)
    header = TraceHeader(table.header, is_nested=table.item == "record")
    source = TraceTable(table, header, keys, digest, book).unless_empty()
    if table.item == "row":
        source = source.without(_repeats_header(table), _REPEATED_HEADER)
    formats = [each for each in FORMATS if each.fits(source)]
    for each in formats:
        source = each.packets(source)
    return source, formats


def _open_captures(parts: list[TracePart], path: Path, book: AccountBook) -> Table:
    """Make one table of some captures."""
    from m2msched.traces.formats.dissection import capture_table  # dpkt is slow to load.

    files = list(_each_with_records(parts, lambda part: CaptureFile(part.data, part.path)))
    book.parts = len(files)
    return capture_table(files, path, book)


def _open_tables(
    parts: list[TracePart], path: Path, choices: Mapping[str, ColumnChoice], book: AccountBook
) -> tuple[Table, list[str]]:
    """Make one table of some tables or logs, and list the names of all their columns."""
    wanted = WantedColumns(
        given=(choice.name for choice in choices.values()),
        needed=(key for each in FORMATS for key in each.keys),
    )
    open_part = partial(_open_table, choices=choices, wanted=wanted, book=book)
    tables: list[Table] = []
    keys: dict[str, None] = {}
    for table, own_keys in _each_with_records(parts, open_part):
        if tables:
            _check_alike(tables[0], table)
        tables.append(table)
        keys |= dict.fromkeys(own_keys)
    book.parts = len(tables)
    return tables[0] if len(tables) == 1 else joined(tables, path), list(keys)


def _each_with_records(
    parts: list[TracePart], open_part: Callable[[TracePart], _Opened]
) -> Iterator[_Opened]:
    """Open each part, and pass over those with no records unless all have none.

    The list is emptied on the way, so that each part's bytes can be freed.
    """
    has_records = False
    while parts:
        part = parts.pop(0)
        try:
            opened = open_part(part)
        except NoRows:
            if not (has_records or parts):
                raise
            note(f"{part.path}: passing over this file, which holds no records.")
        else:
            has_records = True
            yield opened


def _open_table(
    part: TracePart, choices: Mapping[str, ColumnChoice], wanted: WantedColumns, book: AccountBook
) -> tuple[Table, Sequence[str]]:
    """Make a table of one file, and list the names of all its columns."""
    path, data = part
    if data.startswith(WORKBOOK):
        sheet = workbook_sheet(data, path, wanted.score)
    else:
        remedy = (
            "A trace is a pcap or pcapng capture, CSV, .xlsx or JSON. Export it as one of these."
        )
        text = decode(data, path, remedy)
        if is_json(text) or mqtt.is_verbose_log(text):
            records = json_records(text, path) if is_json(text) else mqtt.verbose_records(text)
            table, keys = log_table(records, path, wanted, book)
            _check_time(TraceHeader(table.header, is_nested=True), keys, choices, str(path))
            return table, keys
        _refuse_unread(text, path)
        sheet = text_sheet(text, path, wanted.score)
        if not wanted.score(sheet.header) and _is_data(sheet.header):
            sheet = _without_header(text, path, choices)
        sheet = sheet._replace(may_be_cut=not text.endswith("\n"))

    place = f"{path}, row {sheet.header_row}" if sheet.header_row else str(path)
    check_width(sheet.header, place)
    _check_time(TraceHeader(sheet.header, is_nested=False), sheet.header, choices, place)
    table = gather(sheet, path, columns={}, ignored=())
    book.records += len(table)
    return table, table.header


def _refuse_unread(text: str, path: Path) -> None:
    """Refuse a text that some format knows to be no trace."""
    for each in FORMATS:
        for start, (what, remedy) in each.unread.items():
            if re.match(start, text[:1000]):
                raise InputError(f"{path}: this is {what}, which is not read. {remedy}")


def _is_data(row: Sequence[str]) -> bool:
    """Tell whether what was taken for the header is a row of data. pandas numbers its columns."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if len(cells) > 1 and cells == [str(number) for number in range(len(cells))]:
        return False
    if len(cells) > 1:
        return any(map(_FIGURE.fullmatch, cells))
    # A line with no delimiter may have spaces for one. It may also be prose, with a figure in it.
    figures = [bool(_FIGURE.fullmatch(word)) for word in " ".join(cells).split()]
    return any(figures[:1]) or 2 * sum(figures) > len(figures)


def _without_header(text: str, path: Path, choices: Mapping[str, ColumnChoice]) -> Sheet:
    """Open a text that has no header, if the user has said by number which column is the time."""
    sheet = headerless_sheet(text, path)
    if "time" in choices and choices["time"].name.isdecimal():
        return sheet
    first = next((row for row in sheet.rows if any(row)), [])
    cells = ", ".join(f"{at} is {quoted(cell)}" for at, cell in enumerate(first[:8], start=1))
    numbered = list(enumerate(first, start=1))
    likely = [at for at, cell in numbered if re.search(r"\d:\d\d", cell)]
    likely += [at for at, cell in numbered if _FIGURE.fullmatch(cell) and "." in cell]
    raise InputError(
        f"{path}: there is no header, as the first row holds data: {cells}. Name the columns by "
        f"number, as in --column time={likely[0] if likely else 1}, and likewise the size and the "
        "class. Or add a header: tshark writes one with -E header=y."
    )


def _check_time(
    header: TraceHeader, keys: Sequence[str], choices: Mapping[str, ColumnChoice], place: str
) -> None:
    """Refuse a file with no column for the time, with the likeliest cause."""
    if "time" in choices or header.best(USUAL["time"]):
        return
    if header.outer(flows.PACKET_COUNTS):
        raise InputError(f"{place}: these are flows or totals, not packets. {flows.REMEDY}")
    names = ", ".join(quoted(key) for key in keys[:12] if key)
    remedy = "Say which is the time, with --column time=NAME."
    if header.outer(["topic"]):
        remedy += f" If none is, the log lacks it. {mqtt.RECORD_IT}"
    raise InputError(f"{place}: no column 'time' among {names or 'its keys'}. {remedy}")


def _check_all_captures_or_none(parts: Sequence[TracePart]) -> None:
    """Refuse captures among other files."""
    first = parts[0]
    for part in parts:
        if is_capture(part.data) != is_capture(first.data):
            raise _unlike(part.path, first.path, "format is")


def _check_alike(first: Table, table: Table) -> None:
    """Refuse two files that cannot be parts of one log. A log's keys may come and go."""
    if table.item != first.item:
        raise _unlike(table.path, first.path, "format is")
    if table.item == "row" and set(table.header) != set(first.header):
        raise _unlike(table.path, first.path, "columns are")


def _unlike(path: Path, first: Path, what: str) -> InputError:
    return InputError(
        f"{path}: its {what} not as in {first.name}, so they are no parts of one log. "
        "Give one file, or a folder that holds only the parts."
    )


def _repeats_header(table: Table) -> Flags:
    """Flag the rows that are the header again, as where files were joined with cat."""
    flags = np.ones(len(table), np.bool_)
    for position, heading in enumerate(table.header):
        flags &= table.cells[:, position] == heading.strip()
        if not flags.any():
            break
    return flags
