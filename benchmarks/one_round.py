"""`sums` through relays: against prices at a million MAs, and alone at ten million."""

import json
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import m2msched
from benchmarks.harness import Row, python, report, timed, watched
from m2msched.deploy.ray.session import ray_session
from m2msched.solving.distributed import agree
from m2msched.solving.settings import Settings

MILLION = 1_000_000
FAN_IN = 100
WHOLE_RUN = """
import json
network = m2msched.generate({count})
result = m2msched.run(network, exchange="sums", fan_in={fan_in}, timeout="10 min")
print(json.dumps([result.converged, result.rounds, result.gap]))
"""


class WholeRun(NamedTuple):
    """A run from a new process, with its network's making, Ray's start and all its processes."""

    converged: bool
    rounds: int
    gap: float
    seconds: float
    mebibytes: float


def whole_run(count: int) -> WholeRun:
    usage = watched(python(WHOLE_RUN.format(count=count, fan_in=FAN_IN)))
    converged, rounds, gap = json.loads(usage.stdout)
    return WholeRun(converged, rounds, gap, usage.seconds, usage.mebibytes)


def ten_million() -> Iterator[Row]:
    small = whole_run(MILLION)
    large = whole_run(10 * MILLION)
    work = f"10,000,000 MAs on Ray, `--exchange sums --fan-in {FAN_IN}`"
    yield Row(
        work,
        "converges, under 8 GiB",
        f"{large.gap:.0e} below the optimum after {large.rounds} round; {large.mebibytes:,.0f} MiB",
        large.converged and large.gap <= 1e-8 and large.mebibytes < 8192,
    )
    growth = large.seconds / small.seconds
    yield Row(
        f"{work}, against 1,000,000",
        "≤ 12 times",
        f"{growth:.1f} times ({large.seconds:.0f} s against {small.seconds:.0f} s)",
        growth <= 12,
    )


def against_prices() -> Row:
    """The median of three pairs, on two actors that are already running."""
    from m2msched.actors.ray_backend import RayBackend

    network = m2msched.generate(MILLION)
    with ray_session(), closing(RayBackend(Settings().timeout)) as backend:

        def seconds(scenario: m2msched.Scenario, exchange: str) -> float:
            settings = Settings(exchange=exchange, fan_in=FAN_IN)
            taken, result = timed(lambda: agree(scenario, settings, (backend, 2)))
            assert result.converged and result.gap <= 1e-8
            return taken

        for exchange in ("sums", "price"):  # This loads the kernels in the actors.
            seconds(m2msched.generate(10 * FAN_IN), exchange)
        pairs = [(seconds(network, "sums"), seconds(network, "price")) for _ in range(3)]
    sums, price = sorted(pairs, key=lambda pair: pair[0] / pair[1])[1]
    return Row(
        f"`sums` against `price`, 1,000,000 MAs on Ray with `--fan-in {FAN_IN}`",
        "≤ 0.6 of the time",
        f"{sums / price:.2f} ({sums:.1f} s against {price:.1f} s)",
        sums <= 0.6 * price,
    )


def measure() -> Iterator[Row]:
    yield from ten_million()
    yield against_prices()


if __name__ == "__main__":
    sys.exit(not report(measure()))
