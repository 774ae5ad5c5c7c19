"""Reading tables: ten times the rows must cost at most 12 times the time and the memory."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import Timer

import openpyxl

from benchmarks.harness import Row, report
from m2msched import generate, load_scenario
from m2msched.tables.table import read_table
from m2msched.tables.times import read_times

Reading = Callable[[], object]


def _aggregators(folder: Path, rows: int) -> Reading:
    generate(rows, out=folder)
    return partial(load_scenario, folder)


def _decimal_commas(folder: Path, rows: int) -> Reading:
    read, table = _aggregators(folder, rows), folder / "aggregators.csv"
    text = table.read_text(encoding="utf-8")
    table.write_text(text.replace(",", ";").replace(".", ","), encoding="utf-16")
    return read


def _workbook(folder: Path, rows: int) -> Reading:
    read, table = _aggregators(folder, rows), folder / "aggregators.csv"
    header, *lines = (line.split(",") for line in table.read_text(encoding="utf-8").splitlines())
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(header)
    for name, *values in lines:
        sheet.append([name, *map(float, values)])
    book.save(table)  # The reader goes by a file's content, not by its name.
    return read


def _dated_trace(folder: Path, rows: int) -> Reading:
    path, start = folder / "trace.csv", datetime(2025, 3, 31)
    lines = (f"{start + timedelta(seconds=row / 8)},c{row % 2}\n" for row in range(rows))
    path.write_text("time,class\n" + "".join(lines), encoding="utf-8")

    def read() -> object:
        table = read_table(path, ["time", "class"])
        return read_times(table, "time"), table.indices("class", ["c0", "c1"])

    return read


def _peak_mebibytes(read: Reading) -> float:
    tracemalloc.start()
    read()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def _seconds(read: Reading, times: int) -> float:
    return Timer(read, gc.enable, time.process_time).timeit(times) / times


def measure() -> Iterator[Row]:
    """Each kind of table at two sizes: processor time, and the most that is allocated at once."""
    for kind, prepare, rows in (
        ("MAs from CSV", _aggregators, 100_000),
        ("MAs from UTF-16 with decimal commas", _decimal_commas, 50_000),
        ("MAs from .xlsx", _workbook, 10_000),
        ("dated packets from CSV", _dated_trace, 200_000),
    ):
        with TemporaryDirectory() as one, TemporaryDirectory() as other:
            few, many = prepare(Path(one), rows // 10), prepare(Path(other), rows)
            # In turn and for as long, so that a change in the machine's pace falls on both.
            turns = [(_seconds(few, 10), _seconds(many, 1)) for _ in range(3)]
            few_seconds, seconds = map(min, zip(*turns, strict=True))
            few_memory, memory = _peak_mebibytes(few), _peak_mebibytes(many)
        slower, larger = seconds / few_seconds, memory / few_memory
        yield Row(
            f"reading {rows:,} {kind}, against a tenth as many",
            "≤ 12 times the time and memory",
            f"{slower:.1f} times the time ({seconds:.2f} s), "
            f"{larger:.1f} times the memory ({memory:.0f} MiB)",
            max(slower, larger) <= 12,
        )


if __name__ == "__main__":
    raise SystemExit(not report(measure()))
