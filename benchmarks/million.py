"""A million MAs behind relays, and what a frame costs on the way there."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from statistics import mean, median
from tempfile import TemporaryDirectory
from typing import Any

import msgpack

import m2msched
from benchmarks.harness import Row, python, report, tenfold, timed, watched
from m2msched.deploy.ray.session import ray_session
from m2msched.results.frame_log import read_frames
from m2msched.solving.distributed import agree
from m2msched.solving.settings import Settings

MILLION, FAN_IN = 1_000_000, 100
RELAYED: dict[str, Any] = {"exchange": "price", "fan_in": FAN_IN}
WHOLE_RUN = """
import json
result = m2msched.run(m2msched.generate({count}, spare={spare}), **{options})
short = result.gap if result.bound is None else result.bound - result.log_utility
print(json.dumps([result.converged, result.rounds, short]))
"""


def frame_cost() -> Row:
    """The whole run's processor time over its frames, against msgpack alone on the same frames."""
    scenario = m2msched.generate(100_000)
    run = partial(m2msched.run, scenario, exchange="price", backend="local")
    with TemporaryDirectory() as folder:
        run(out=folder)
        contents = [msgpack.unpackb(f) for turn in read_frames(folder)[1] for f in turn.frames]
    pairs = []
    for _ in range(5):
        start = time.process_time()
        run()
        middle = time.process_time()
        for content in contents:
            msgpack.unpackb(msgpack.packb(content))
        pairs.append(((middle - start), time.process_time() - middle))
    ours, bare = (1e6 * s / len(contents) for s in sorted(pairs, key=lambda p: p[0] / p[1])[2])
    return Row(
        "a frame of a price run, 100,000 MAs, against msgpack packing and unpacking it",
        "≤ 4 times",
        f"{ours / bare:.1f} times ({ours:.1f} µs against {bare:.1f} µs)",
        ours <= 4 * bare,
    )


def whole_runs() -> Iterator[Row]:
    """Each from a new process, with Ray's start and all its processes."""
    for links, spare in {"fixed links": None, "priced, 2,000,000 spare": 2 * MILLION}.items():
        options = RELAYED | {"allocation": "priced" if spare else "greedy"}
        usage = watched(python(WHOLE_RUN.format(count=MILLION, spare=spare, options=options)))
        converged, rounds, short = json.loads(usage.stdout)
        yield Row(
            f"1,000,000 MAs on Ray with `--fan-in {FAN_IN}`, {links}",
            "converges within 1e-4 of the bound, under 4 GiB",
            f"{short:.0e} below it; {rounds} rounds, {usage.seconds:.0f} s, "
            f"{usage.mebibytes:,.0f} MiB",
            converged and short <= 1e-4 and usage.mebibytes < 4096,
        )


def frames_heard() -> Row:
    most = {}
    for count in (FAN_IN, FAN_IN + 1, FAN_IN**2, FAN_IN**2 + 1, MILLION):
        with TemporaryDirectory() as folder:
            m2msched.run(m2msched.generate(count), backend="local", out=folder, **RELAYED)
            turns = m2msched.trace(folder, turns=1000)
        server = len(turns.lanes) - 1
        most[count] = max(
            sum(arrow.frames for arrow in turn.arrows if arrow.target == server)
            for turn in turns.turns
        )
    measured = ", ".join(f"{heard} of {count:,}" for count, heard in most.items())
    work = "frames that the AS hears in a turn, of so many MAs"
    return Row(work, f"≤ {FAN_IN}", measured, max(most.values()) <= FAN_IN)


def on_running_actors() -> Iterator[Row]:
    """Medians of three. A machine's pace drifts, so each run is set against its neighbours."""
    from m2msched.actors.ray_backend import RayBackend

    few, many = m2msched.generate(MILLION // 10), m2msched.generate(MILLION)
    settings, shares, speedups, growths = Settings.of(RELAYED), [], [], []
    with closing(RayBackend(settings.timeout)) as backend:

        def run(scenario: m2msched.Scenario, actors: int) -> tuple[float, m2msched.RunResult]:
            return timed(lambda: agree(scenario, settings, (backend, actors)))

        run(few, 2)
        for _ in range(3):
            small = mean(run(few, 2)[0] for _ in range(3))
            (two, result), (one, _) = run(many, 2), run(many, 1)
            spent = result.processor_time
            shares.append(1 - spent["aggregators"] / sum(spent.values()))
            speedups.append((one / two, two, one))
            growths.append((two / small, small, two))
    yield Row(
        "the AS's and the coordinator's share of the processor time, 1,000,000 MAs",
        "≤ 10%",
        f"{median(shares):.1%}",
        median(shares) <= 0.1,
    )
    speedup, two, one = sorted(speedups)[1]
    measured = f"{speedup:.2f} times ({two:.1f} s against {one:.1f} s)"
    yield Row(
        "two actors against one, 1,000,000 MAs", "≥ 1.6 times faster", measured, speedup >= 1.6
    )
    yield tenfold(f"`--fan-in {FAN_IN}`, to 1,000,000", *sorted(growths)[1][1:])


def measure() -> Iterator[Row]:
    yield frame_cost()
    yield from whole_runs()
    yield frames_heard()
    with ray_session():
        yield from on_running_actors()


if __name__ == "__main__":
    sys.exit(not report(measure()))
