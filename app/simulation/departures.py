"""A trace, written back with the time at which each packet left the server."""

from collections.abc import Iterator
from pathlib import Path

from m2msched.core.arrays import Floats
from m2msched.core.errors import InputError
from m2msched.storage.files import PathLike, make_folder, write_csv
from m2msched.traces.reading import Trace


def check_destination(path: PathLike, trace: PathLike | None) -> None:
    """Refuse, before the work, a file that cannot or must not be written."""
    target = Path(path)
    if trace is None:
        raise InputError("--departures: they are those of a trace's packets. Give a trace too.")
    if target.is_dir() or target.suffix.lower() == ".xlsx":
        raise InputError(f"{target}: departures are written as CSV. Name a .csv file.")
    if target.exists() and Path(trace).exists() and target.samefile(trace):
        raise InputError(f"{target}: this is the trace itself. Name another file for departures.")
    make_folder(target.parent)


def _plain(cell: str, value: float) -> str | float:
    """The cell as it was typed if that is the bare number, and else the number."""
    try:
        return cell if cell[:1].isdigit() and float(cell) == value else float(value)
    except ValueError:
        return float(value)


def write_departures(path: PathLike, trace: Trace, departures: Floats) -> None:
    """Keep every row and column, with times in seconds on one clock, and sizes in bytes."""
    table = trace.table
    places = {name: column.position for name, column in table.columns.items()}
    header = list(table.header)
    if "departure" not in places:
        places["departure"] = len(header)
        header.append("departure")
    for name, place in places.items():
        header[place] = name
    numbers = {"time": trace.arrivals.time, "size": trace.arrivals.size}
    rewritten = [(places[name], values) for name, values in numbers.items() if name in places]
    last = places["departure"]

    def rows() -> Iterator[list[str | float]]:
        for index, cells in enumerate(table.rows()):
            row: list[str | float] = [*cells[:last], float(departures[index]), *cells[last + 1 :]]
            for place, values in rewritten:
                row[place] = _plain(cells[place], values[index])
            yield row

    write_csv(path, header, rows())
