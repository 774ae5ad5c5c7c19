"""A trace of any format as one table of text, in which columns are looked up by name.

The table's `item` still tells what it was made from: a capture's "packet", a log's "record", or a
"row" of CSV or a workbook.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.core.errors import InputError
from m2msched.tables.headers import Column
from m2msched.tables.table import Cells, Table, refuse_valueless
from m2msched.text.formatting import counted
from m2msched.text.problems import quoted, suggestion
from m2msched.traces.account import AccountBook, Omission
from m2msched.traces.columns import TraceHeader


@dataclass(frozen=True, eq=False)
class TraceTable:
    """A trace's cells, before any is given a meaning."""

    table: Table
    header: TraceHeader
    keys: Sequence[str]
    """All its columns' names. A log's table has only those that may be needed."""
    sha256: str
    book: AccountBook
    read: set[int] = field(default_factory=set)
    """The positions of the columns that have been put to use."""

    # Finding columns

    def outer(self, *names: str) -> Column | None:
        """Find the first of these names that is a whole heading, not the end of a nested one."""
        return self.header.outer(names)

    def anywhere(self, *names: str) -> Column | None:
        """Find the likeliest of these names, however deeply it is nested."""
        return next(iter(self.header.best(names)), None)

    def is_named(self, column: Column, *names: str) -> bool:
        """Tell whether a column answers to any of these names."""
        return self.header.answers_to(column.position, names)

    def only(self, role: str, columns: Sequence[Column]) -> Column:
        """Give the one column that fits a role, or refuse to choose among several."""
        if len(columns) > 1:
            one, other = map(self.name, columns[:2])
            raise InputError(
                f"{self.place}: the {role} comes twice, as {quoted(one)} and {quoted(other)}. "
                f"Keep one, or choose with --column {role}=NAME."
            )
        return columns[0]

    # Reading them

    def name(self, column: Column) -> str:
        """Give a column's name, as the file spells it."""
        return self.table.header[column.position].strip()

    def cells(self, column: Column) -> Cells:
        """Give a column's cells."""
        return self.table.cells[:, column.position]

    def is_filled(self, column: Column | None) -> Flags:
        """Flag the rows that have something in a column, which the table need not have."""
        if column is None:
            return np.zeros(len(self.table), np.bool_)
        return np.asarray(self.cells(column) != "")

    def view(self, *columns: Column) -> Table:
        """Give the table with these columns under their own names, and count them as read."""
        self.use(*columns)
        return replace(self.table, columns={self.name(column): column for column in columns})

    def use(self, *columns: Column) -> None:
        """Count these columns as read, and refuse any uncomputed formula or merged cell in them."""
        refuse_valueless(self.table, [column.position for column in columns])
        self.read.update(column.position for column in columns)

    def derived(self, name: str, cells: Cells) -> Table:
        """Make a table of one column that was worked out from others, in the same rows."""
        return replace(
            self.table, columns={name: Column(0, "")}, cells=cells[:, None], numeric=None
        )

    # Changing the table

    def without(self, flagged: Flags, omission: Omission) -> "TraceTable":
        """Leave out the flagged rows and enter them in the account, unless the user keeps them."""
        if not (flagged.any() and self.book.corrects(omission.correction)):
            return self
        self.book.count(omission, int(flagged.sum()))
        return replace(self, table=self.table.only_rows(~flagged)).unless_empty()

    def unless_empty(self) -> "TraceTable":
        """Give the table, or refuse it with the reasons if all its rows have been left out."""
        if len(self.table):
            return self
        reasons = (
            f"Left out {counted(each['records'], 'record')}: {each['why']}"
            for each in self.book.omissions()
        )
        raise InputError(f"{self.table.path}: no packet is left. {' '.join(reasons)}")

    def with_columns(self, columns: Mapping[str, Cells]) -> "TraceTable":
        """Add columns that were worked out from the others."""
        table = self.table
        header = (*table.header, *columns)
        self.read.update(range(len(table.header), len(header)))
        numeric = table.numeric
        if numeric is not None:
            numeric = np.pad(numeric, [(0, 0), (0, len(columns))])
        cells = np.column_stack([table.cells, *columns.values()])
        return replace(
            self,
            table=replace(table, header=header, cells=cells, numeric=numeric),
            header=TraceHeader(header, is_nested=table.item == "record"),
            keys=[*self.keys, *columns],
        )

    # Errors

    def unknown(self, role: str, name: str) -> InputError:
        """Make the error for a column that the user named, and that is not in the trace."""
        hint = suggestion(name, filter(None, map(str.strip, self.keys)))
        return InputError(f"{self.place}: no column {quoted(name)} for the {role}. {hint}")

    @property
    def place(self) -> str:
        """The header's place, with which an error starts."""
        table = self.table
        return f"{table.path}, row {table.header_row}" if table.header_row else str(table.path)
