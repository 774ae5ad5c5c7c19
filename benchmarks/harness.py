"""What every benchmark shares: timing, memory, and the table that it prints."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import psutil

T = TypeVar("T")


class Row(NamedTuple):
    """One target, and what was measured against it."""

    work: str
    target: str
    measured: str
    met: bool


class Usage(NamedTuple):
    """What a command took."""

    seconds: float
    mebibytes: float
    stdout: str


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least wall time of `repeats` calls, and the last call's value."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


def _tree_memory(root: psutil.Process) -> int:
    total = 0
    try:
        for process in [root, *root.children(recursive=True)]:
            total += process.memory_full_info().pss
    except psutil.Error:
        pass  # A process ended while it was being read; the next sample sees the rest.
    return total


def watched(command: Sequence[str], sample: bool = True) -> Usage:
    """Run a command, and sample the proportional set size of all its processes together."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        root = psutil.Process(child.pid)
        while True:
            peak = max(peak, _tree_memory(root) if sample else 0)
            try:
                stdout, stderr = child.communicate(timeout=0.25)
                break
            except subprocess.TimeoutExpired:
                continue
    if child.returncode:
        raise RuntimeError(f"{command} ended with {child.returncode}:\n{stderr}")
    return Usage(time.perf_counter() - start, peak / 2**20, stdout)


def report(rows: Iterable[Row]) -> bool:
    """Print the rows as Markdown, as they come, and tell whether all targets were met."""
    met = True
    for row in rows:
        verdict = "met" if row.met else "**missed**"
        print(f"| {row.work} | {row.target} | {row.measured} | {verdict} |", flush=True)
        met &= row.met
    return met


def python(code: str) -> list[str]:
    """The command that runs some code in a new process, with m2msched imported."""
    return [sys.executable, "-c", f"import m2msched\n{code}"]


def tenfold(work: str, small: float, large: float) -> Row:
    """The row for what ten times the MAs cost."""
    measured = f"{large / small:.1f} times ({large:.3g} s against {small:.3g} s)"
    return Row(f"ten times the MAs: {work}", "≤ 12 times the time", measured, large <= 12 * small)
