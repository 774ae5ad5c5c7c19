"""A trace of any format as one table of text, in which columns are looked up by name.

A capture, a JSON log, a workbook and CSV each give a `Sheet`, and from there on they are alike. The
table's `item` still tells which it was: a "packet", a "record" or a "row".
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.tables.file_types import unpacked
from m2msched.tables.headers import Column, check_width
from m2msched.tables.sheets import WORKBOOK, Sheet, text_sheet, workbook_sheet
from m2msched.tables.table import Cells, Table, gather, refuse_uncomputed
from m2msched.text import limits
from m2msched.text.encodings import decode, read_bytes
from m2msched.text.problems import quoted, suggestion
from m2msched.traces.captures import is_capture
from m2msched.traces.columns import USUAL, ColumnChoice, TraceHeader, WantedColumns
from m2msched.traces.json_logs import is_json, log_sheet

_CAPTURE = "Give the capture itself."
_OTHER_TEXTS = {
    r"(?s).{0,600}<(?:pdml|psml)": ("Wireshark's XML", _CAPTURE),
    r"(?s).{0,200}<FlowMonitor": ("ns-3's FlowMonitor, with totals only", "Use EnablePcap."),
    r"\s*<[?!\w]": ("XML or HTML", "Export the packets as CSV or JSON."),
    r"[-+dtr] [\d.e-]+ (?:/NodeList/|ns3::)": ("an ASCII trace of ns-3", "Use EnablePcap."),
    r"% start\tend\t": (
        "ns-3's RLC or PDCP statistics, with totals for each interval and no packets",
        "Give UlMacStats.txt or UlTxPhyStats.txt, or use EnablePcap.",
    ),
    r"[\d:.]+ (?:IP6?|ARP,) ": ("tcpdump's text", "Record a capture, with tcpdump -w FILE."),
    r"No\. +Time +Source| *\d+ +[\d.]+ +\S+ +(?:→|->) ": ("Wireshark's plain text", _CAPTURE),
    r"(?ms).*^\[(?:server\]|\[class\]\])": ("a scenario and no trace", "Give recorded packets."),
    r"#separator ": ("a Zeek log, with connections and no packets", _CAPTURE),
    r"version \d\nrun ": (
        "an OMNeT++ result",
        "Export a vector of packet sizes with opp_scavetool, as CSV with a row for each packet.",
    ),
}
"""Texts that get taken for a trace, by how they start: what each is, and what to give instead."""


@dataclass(frozen=True, eq=False)
class TraceTable:
    """A trace's cells, before any is given a meaning."""

    table: Table
    header: TraceHeader
    keys: Sequence[str]
    """All its columns' names. A log's table has only those that may be needed."""
    sha256: str
    read: set[int] = field(default_factory=set)
    """The positions of the columns that have been put to use."""

    def name(self, column: Column) -> str:
        """Give a column's name, as the file spells it."""
        return self.table.header[column.position].strip()

    def cells(self, column: Column) -> Cells:
        """Give a column's cells."""
        return self.table.cells[:, column.position]

    def view(self, *columns: Column) -> Table:
        """Give the table with these columns under their own names, and count them as read."""
        self.use(*columns)
        return replace(self.table, columns={self.name(column): column for column in columns})

    def use(self, *columns: Column) -> None:
        """Count these columns as read, and refuse any uncomputed formula in them."""
        refuse_uncomputed(self.table, [column.position for column in columns])
        self.read.update(column.position for column in columns)

    def derived(self, name: str, cells: Cells) -> Table:
        """Make a table of one column that was worked out from others, in the same rows."""
        return replace(
            self.table, columns={name: Column(0, "")}, cells=cells[:, None], numeric=None
        )

    def only(self, role: str, columns: Sequence[Column]) -> Column:
        """Give the one column that fits a role, or refuse to choose among several."""
        if len(columns) > 1:
            one, other = map(self.name, columns[:2])
            raise InputError(
                f"{self.place}: the {role} comes twice, as {quoted(one)} and {quoted(other)}. "
                f"Keep one, or choose with --column {role}=NAME."
            )
        return columns[0]

    def unknown(self, role: str, name: str) -> InputError:
        """Make the error for a column that the user named, and that is not in the trace."""
        hint = suggestion(name, filter(None, map(str.strip, self.keys)))
        return InputError(f"{self.place}: no column {quoted(name)} for the {role}. {hint}")

    @property
    def place(self) -> str:
        """The header's place, with which an error starts."""
        table = self.table
        return f"{table.path}, row {table.header_row}" if table.header_row else str(table.path)


def open_trace(path: Path, choices: Mapping[str, ColumnChoice]) -> TraceTable:
    """Read a file in the format that its content shows, whatever its name.

    One with no column for the time is refused before its rows are gathered.
    """
    data = read_bytes(path, limits.TABLE_BYTES)
    digest = hashlib.sha256(data).hexdigest()
    wanted = WantedColumns(choice.name for choice in choices.values())
    sheet, keys = _sheet(unpacked(data, path), path, wanted)

    place = f"{path}, row {sheet.header_row}" if sheet.header_row else str(path)
    check_width(sheet.header, place)
    header = TraceHeader(sheet.header, is_nested=sheet.item == "record")
    if "time" not in choices and not header.best(USUAL["time"]):
        names = ", ".join(quoted(key) for key in keys[:12] if key)
        starts_with_data = not keys or re.match(r"\s*(?:[-+.]?\d|$)", keys[0])
        if starts_with_data:
            remedy = "Add a header: tshark writes one with -E header=y."
        else:
            remedy = "Say which is the time, with --column time=NAME."
        raise InputError(f"{place}: no column 'time' among {names or 'its keys'}. {remedy}")

    table = gather(sheet, path, columns={}, ignored=())
    return TraceTable(table=table, header=header, keys=keys, sha256=digest)


def _sheet(data: bytes, path: Path, wanted: WantedColumns) -> tuple[Sheet, Sequence[str]]:
    """Open a file's content as a sheet, and list the names of all its columns."""
    if is_capture(data):
        from m2msched.traces.dissection import capture_sheet  # Here, as dpkt is slow to load.

        sheet = capture_sheet(data, path)
    elif data.startswith(WORKBOOK):
        sheet = workbook_sheet(data, path, wanted.score)
    else:
        remedy = (
            "A trace is a pcap or pcapng capture, CSV, .xlsx or JSON. Export it as one of these."
        )
        text = decode(data, path, remedy)
        if is_json(text):
            return log_sheet(text, path, wanted.has_key)
        for start, (kind, export) in _OTHER_TEXTS.items():
            if re.match(start, text[:1000]):
                raise InputError(f"{path}: this is {kind}, which is not read. {export}")
        sheet = text_sheet(text, path, wanted.score)
        sheet = sheet._replace(may_be_cut=not text.endswith("\n"))
    return sheet, sheet.header
