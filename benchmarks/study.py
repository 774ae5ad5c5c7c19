"""What `study` adds to its runs, and what a second worker gains, on 200 small runs.

Each trial starts its worker afresh, so that start-up counts in the time and in the processor time.
"""

import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import m2msched
from benchmarks.harness import Row, report

EXCHANGES = ("alpha", "price")
AGGREGATORS = (10, 30)
LOSSES = (0.0, 0.1)
SEEDS = 25
TRIALS = 3


class Taken(NamedTuple):
    seconds: float
    processor_time: float


def loop() -> list[float | None]:
    """The study's runs as a user would write them, in the study's order."""
    return [
        m2msched.run(
            m2msched.generate(aggregators, seed=seed),
            exchange=exchange,
            loss=loss,
            seed=seed,
            start="listed",
            backend="local",
        ).log_utility
        for aggregators, loss, exchange, seed in itertools.product(
            AGGREGATORS, LOSSES, EXCHANGES, range(SEEDS)
        )
    ]


def study(workers: int) -> list[float | None]:
    result = m2msched.study(
        exchange=EXCHANGES,
        aggregators=AGGREGATORS,
        loss=LOSSES,
        seeds=SEEDS,
        workers=workers,
        address="local",
    )
    assert result.summary
    return [run.log_utility for run in result.runs]


def taken(work: Callable[[], object], expected: object) -> Taken:
    """Time some work, with the processor time of the children that it started and ended."""
    started, spent = time.perf_counter(), sum(os.times()[:4])
    assert work() == expected
    return Taken(time.perf_counter() - started, sum(os.times()[:4]) - spent)


def measure() -> Iterator[Row]:
    expected = loop()  # This also loads the kernels.
    ways = (loop, partial(study, 1), partial(study, 2))
    trials = [[taken(way, expected) for way in ways] for _ in range(TRIALS)]
    looped, alone, shared = (
        Taken(*map(min, zip(*each, strict=True))) for each in zip(*trials, strict=True)
    )
    work = f"a study of {len(expected)} small runs"
    for name, own in (("one worker", alone), ("two workers", shared)):
        ratio = own.processor_time / looped.processor_time
        yield Row(
            f"{work} on {name}, against a loop",
            "≤ 1.2 times the processor time",
            f"{ratio:.2f} times ({own.processor_time:.3g} s against {looped.processor_time:.3g} s)",
            ratio <= 1.2,
        )
    gain = looped.seconds / shared.seconds
    yield Row(
        f"{work} on two workers, against a loop",
        "≥ 1.6 times faster",
        f"{gain:.2f} times ({shared.seconds:.3g} s against {looped.seconds:.3g} s)",
        gain >= 1.6,
    )


if __name__ == "__main__":
    sys.exit(not report(measure()))
