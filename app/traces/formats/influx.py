"""InfluxDB's export, which has a row for each field of a message."""

import numpy as np

from m2msched.traces.account import Omission
from m2msched.traces.columns import spelled
from m2msched.traces.formats.plain import TraceFormat
from m2msched.traces.trace_table import TraceTable

_FURTHER_FIELDS = Omission(
    "fields", "a further field of a message, with the same time and tags", "fields"
)
_OF_A_FIELD = ("field", "value", "table", "result", "record", "unit", "")
"""The columns that differ between the fields of one message."""


class InfluxExport(TraceFormat):
    """A table with the columns _field and _value."""

    kind = "an export of InfluxDB"
    keys = ("field", "value", "measurement")

    def fits(self, source: TraceTable) -> bool:
        return bool(source.outer("field") and source.outer("value"))

    def packets(self, source: TraceTable) -> TraceTable:
        field = source.outer("field")
        assert field
        source.use(field)
        # Each of its tables comes with annotations of its own, and with the header again.
        is_heading = np.strings.startswith(source.table.cells[:, 0], "#")
        is_heading |= source.cells(field) == source.name(field)
        source = source.without(is_heading, Omission("headings", "the heading of a further table"))

        header = source.table.header
        shared = [at for at, name in enumerate(header) if spelled(name) not in _OF_A_FIELD]
        # A field that comes again with the same time and tags is of another message.
        messages: dict[tuple[str, ...], str] = {}
        is_further = [
            messages.setdefault(tuple(row[at] for at in shared), row[field.position])
            != row[field.position]
            for row in source.table.rows()
        ]
        return source.without(np.array(is_further), _FURTHER_FIELDS)
