"""A trace's rows, to be written back with the time at which each packet left the server."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.tables.times import EXACT, Times
from m2msched.traces.source import Source


@dataclass(frozen=True, eq=False)
class Rows:
    """Where a trace's packets came from."""

    source: Source
    times: Times
    order: Ints
    """Each packet's row."""
    positions: Mapping[str, int]
    """The column that each role was read from, where its cells were taken as they stand."""

    def with_departures(
        self, left: Floats, size: Floats | None, names: Mapping[str, Callable[[int], str]]
    ) -> tuple[list[str], Iterator[list[object]]]:
        """Every column and every packet's row, in the file's order, as a trace with usual names.

        `left` and `size` have an entry for each packet, and `names` gives one for each role.
        """
        table, elapsed = self.source.table, self.times.elapsed
        packets = np.full(len(table), -1)
        packets[self.order] = np.arange(len(self.order))
        origin = EXACT.add(self.times.origin, Decimal(repr(float(elapsed[self.order[0]]))))
        header = list(table.header)
        roles = ["time", *names, *["size"] * (size is not None), "departure"]
        places = {role: self._place(header, role) for role in roles}

        def rows() -> Iterator[list[object]]:
            for index, (cells, packet) in enumerate(zip(table.rows(), packets, strict=True)):
                if packet < 0:
                    continue
                cells += [""] * (len(header) - len(cells))
                values = {role: name(packet) for role, name in names.items()} | {
                    "time": _plain(
                        cells[places["time"]], _after(self.times.origin, elapsed[index])
                    ),
                    "departure": _after(origin, left[packet]) if left[packet] < np.inf else "",
                }
                if size is not None:
                    values["size"] = _plain(cells[places["size"]], float(size[packet]))
                row: list[object] = list(cells)
                for role, value in values.items():
                    row[places[role]] = value
                yield row

        return header, rows()

    def _place(self, header: list[str], role: str) -> int:
        """A role goes in the column of its name if it was read from there, or else in a new one."""
        place = len(header)
        for _, columns in self.source.header.ranked([role]):
            for at, _ in columns:
                if at == self.positions.get(role) or (role == "departure" and len(columns) == 1):
                    place = at
                else:
                    header[at] = f"original {header[at]}"
        header[place : place + 1] = [role]
        return place


def _after(origin: Decimal, seconds: float) -> Decimal | float:
    """A time on the trace's own clock, with no digit lost to an epoch."""
    if not origin:
        return float(seconds)
    time = EXACT.add(origin, Decimal(repr(float(seconds))))
    return Decimal(f"{EXACT.normalize(time):f}")


def _plain(cell: str, value: Decimal | float) -> object:
    """The cell as it was typed if that is the bare number, and else the number."""
    try:
        return cell if cell[:1].isdigit() and float(cell) == float(value) else value
    except ValueError:
        return value
