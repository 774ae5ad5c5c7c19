"""Reading tables and traces: ten times the rows may cost 12 times the time and memory."""

import gc
import gzip
import json
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import Timer

import dpkt
import openpyxl

from benchmarks.harness import Row, report
from m2msched import InputNote, generate, load_scenario
from m2msched.traces.account import AccountBook
from m2msched.traces.formats.frames import Frame, FrameSurvey, Vantage
from m2msched.traces.trace import read_recording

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
    return partial(read_recording, path)


def _capture(folder: Path, rows: int) -> Reading:
    """Modbus polls of 200 devices, in 16 sizes."""
    frames = []
    for number in range(400):
        segment = dpkt.tcp.TCP(sport=40_000 + number, dport=502, data=bytes(12 + number % 16))
        packet = dpkt.ip.IP(src=bytes([10, 0, 0, number % 200]), p=6, data=segment)
        frames.append(bytes(dpkt.ethernet.Ethernet(data=packet)))
    with (path := folder / "trace.pcap").open("wb") as file:
        packets = ((1.7e9 + row / 1000, frames[row % len(frames)]) for row in range(rows))
        dpkt.pcap.Writer(file).writepkts(packets)
    return partial(read_recording, path, {"aggregator": "source"})


def _log(folder: Path, rows: int) -> Reading:
    with gzip.open(path := folder / "trace.jsonl.gz", "wt") as file:
        for row in range(rows):
            uplink = {"fPort": row % 3, "data": "AQIDBA==", "rxInfo": [{"gatewayID": row % 20}]}
            print(json.dumps({"timestamp": 1_700_000_000_000 + row, "uplink": uplink}), file=file)
    return partial(read_recording, path)


def _peak_mebibytes(read: Reading) -> float:
    tracemalloc.start()
    read()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def _seconds(read: Reading, times: int) -> float:
    return Timer(read, gc.enable, time.process_time).timeit(times) / times


def _copies_memory(packets: int) -> float:
    """The mebibytes that finding copies takes, on a gateway that forwards 1,000 packets a second.

    The list of the copies' rows, of 8 bytes each, is the answer and is not counted.
    """

    def find() -> None:
        survey = FrameSurvey(AccountBook(keep=frozenset()))
        for number in range(packets):
            for side in (0, 1):
                frame = Frame(content=number, hops=64 - side, number=number % 2**16)
                vantage = Vantage(interface=side, link_header=side, is_gateway=True)
                survey.add(frame, number / 1000 + side / 10**4, length=100, vantage=vantage)

    return _peak_mebibytes(find) - 8 * packets / 2**20


def measure() -> Iterator[Row]:
    """Each kind of table at two sizes: processor time, and the most that is allocated at once."""
    short, long = _copies_memory(10_000), _copies_memory(100_000)
    yield Row(
        "finding the copies of 100,000 forwarded packets, against a tenth as many",
        "≤ 1.2 times the memory",
        f"{long / short:.2f} times the memory ({long:.1f} MiB)",
        long <= 1.2 * short,
    )
    for kind, prepare, rows in (
        ("MAs from CSV", _aggregators, 100_000),
        ("MAs from UTF-16 with decimal commas", _decimal_commas, 50_000),
        ("MAs from .xlsx", _workbook, 10_000),
        ("dated packets from CSV", _dated_trace, 200_000),
        ("packets from a capture", _capture, 100_000),
        ("packets from a gzipped JSON log", _log, 30_000),
    ):
        with (
            TemporaryDirectory() as one,
            TemporaryDirectory() as other,
            warnings.catch_warnings(action="ignore", category=InputNote),
        ):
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
