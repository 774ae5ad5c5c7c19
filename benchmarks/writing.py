"""What `--out` and the report cost at a million MAs, in processor time beside the run itself."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import m2msched
from benchmarks.harness import Row, report

RELAYED = partial(m2msched.run, exchange="price", fan_in=100, backend="local")


def processor_time(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        RELAYED(m2msched.generate(200), out=folder)  # Loads the kernels and Matplotlib.
        m2msched.report(folder)
        run = partial(RELAYED, m2msched.generate(1_000_000))
        alone, written = processor_time(run), processor_time(partial(run, out=folder))
        explained = processor_time(partial(m2msched.report, folder))
        sizes = {path.name: path.stat().st_size for path in Path(folder).iterdir()}
    yield Row(
        "`run --out`, 1,000,000 MAs, against the run alone",
        "≤ 2 times",
        f"{written / alone:.2f} times ({written:.3g} s), and {sum(sizes.values()) / 1e6:.0f} MB",
        written <= 2 * alone,
    )
    yield Row(
        "`report` on that folder, against the run alone",
        "no longer, and under 200 kB",
        f"{explained / alone:.2f} times ({explained:.3g} s), {sizes['report.html'] / 1e3:.0f} kB",
        explained <= alone and sizes["report.html"] < 200_000,
    )


if __name__ == "__main__":
    sys.exit(not report(measure()))
