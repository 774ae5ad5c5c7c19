"""`TraceFormat`, from which each format derives, and what holds for any table."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.tables.headers import Column, folded
from m2msched.traces.account import SizeMeaning
from m2msched.traces.formats.frames import DOWNLINK
from m2msched.traces.trace_table import TraceTable


class Unread(NamedTuple):
    """A text that gets taken for a trace and is none: what it is, and what to give instead."""

    what: str
    remedy: str


class TraceFormat:
    """What the records of one kind of table mean. By default each is a packet, as it stands.

    Several formats may fit one table, as when a LoRaWAN server's log came through MQTT. Each then
    leaves out its own records, and for the rest the first that has an answer decides.
    """

    kind: ClassVar[str] = ""
    """What the account calls it, as in "an MQTT log"."""
    keys: ClassVar[tuple[str, ...]] = ()
    """The names that it needs beside the usual ones. A log's other keys are not kept."""
    unread: ClassVar[Mapping[str, Unread]] = {}
    """The texts of its family that are refused, by a pattern of how they start."""

    def fits(self, source: TraceTable) -> bool:
        """Tell whether a table is of this format."""
        raise NotImplementedError

    def packets(self, source: TraceTable) -> TraceTable:
        """Give the table without the records that are no packets, or refuse it."""
        return source

    def preferred(self, source: TraceTable, role: str) -> tuple[str, ...]:
        """Give the names that are tried for a role before the usual ones."""
        return ()

    def time_unit(self, source: TraceTable, column: Column) -> str:
        """Give the unit of the times in a column, if it is not the second."""
        return ""

    def copies(self, source: TraceTable, rows: Ints, elapsed: Floats) -> Flags | None:
        """Flag the records of a packet that an earlier one shows, among `rows` in order of time."""
        return None

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        """Say what the sizes in a column stand for. The format may complete `size` in place."""
        return None


_DIRECTIONS = ("DL/UL", "UL/DL", "direction", "dir", "link_direction")
_DOWN = ("dl", "down", "downlink", "dn", "downstream")


class AnyTable(TraceFormat):
    """Any table may have a column that marks the downlink, which the uplink does not carry."""

    keys = _DIRECTIONS
    unread: ClassVar = {
        r"\s*<[?!\w]": Unread("XML or HTML", "Export the packets as CSV or JSON."),
        r"(?ms).*^\[(?:server\]|\[class\]\])": Unread(
            "a scenario and no trace", "Give recorded packets."
        ),
        r"version \d\nrun ": Unread(
            "an OMNeT++ result",
            "Export a vector of packet sizes with opp_scavetool, as CSV with a row for each.",
        ),
    }

    def fits(self, source: TraceTable) -> bool:
        return True

    def packets(self, source: TraceTable) -> TraceTable:
        # A nested key may be a device's own reading, such as a lift's direction.
        column = source.outer(*_DIRECTIONS)
        if column is None:
            return source
        cells = source.cells(column)
        values = np.unique(cells).tolist()
        is_down = np.isin(cells, [value for value in values if folded(value) in _DOWN])
        if not is_down.any():
            return source
        source.use(column)
        return source.without(is_down, DOWNLINK)
