"""The distributed protocol on Ray, with many MAs."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import m2msched
from benchmarks.harness import Row, python, report, tenfold, timed, watched
from m2msched.deploy.session import ray_session

WHOLE_RUN = """
import json
result = m2msched.run(m2msched.generate({count}, spare={spare}), **{options})
print(json.dumps([result.converged, result.rounds, result.gap, result.bound, result.log_utility]))
"""
CASES = {
    "`run --exchange price`": (100_000, None, {"exchange": "price"}),
    "`run` (α and IO)": (10_000, None, {}),
    "`run --allocation priced`": (10_000, 20_000, {"allocation": "priced"}),
}


def whole_runs() -> Iterator[Row]:
    """Each from a new process, with Ray's start and all its processes."""
    for name, (count, spare, options) in CASES.items():
        usage = watched(python(WHOLE_RUN.format(count=count, spare=spare, options=options)))
        converged, rounds, gap, bound, value = json.loads(usage.stdout)
        cost = f"{rounds} rounds, {usage.seconds:.0f} s, {usage.mebibytes:,.0f} MiB"
        if spare is None:
            met = converged and usage.mebibytes < 4096
            work, measured = f"{name} on Ray, {count:,} MAs", f"gap {gap:.0e}; {cost}"
            yield Row(work, "converges, under 4 GiB", measured, met)
        else:
            work = f"{name} on Ray, {count:,} MAs, {spare:,} spare subcarriers"
            measured = f"{bound - value:.0e} below it; {cost}"
            yield Row(work, "within 1e-4 of `bound`", measured, bound - value <= 1e-4)


def seconds(count: int, spare: int | None = None, repeats: int = 2, **options: object) -> float:
    scenario = m2msched.generate(count, spare=spare)
    return timed(partial(m2msched.run, scenario, **options), repeats)[0]


def on_a_running_cluster() -> Iterator[Row]:
    for name, (count, spare, options) in CASES.items():
        small = seconds(count // 10, spare and spare // 10, **options)
        yield tenfold(f"{name}, to {count:,}", small, seconds(count, spare, **options))

    with tempfile.TemporaryDirectory() as folder:
        yield fault_tolerance(folder)

    packed, apart = seconds(100), seconds(100, repeats=1, actors=100, timeout=600)
    yield Row(
        "100 MAs on a running cluster, packed against one actor each",
        "≥ 10 times faster",
        f"{apart / packed:.0f} times ({packed:.1f} s against {apart:.0f} s)",
        apart >= 10 * packed,
    )


def fault_tolerance(folder: str) -> Row:
    """The journal, the emulated clock and the checkpoint, against a run with none of them."""
    from benchmarks.bare import bare_run, guarded_run

    scenario = m2msched.generate(10_000)
    runs = partial(bare_run, scenario), partial(guarded_run, scenario, folder)
    bare, guarded = map(min, zip(*([run() for run in runs] for _ in range(4)), strict=True))
    return Row(
        "fault tolerance on a clean network, 10,000 MAs",
        "≤ 20% more time",
        f"{guarded / bare - 1:+.0%} ({guarded:.2f} s against {bare:.2f} s)",
        guarded <= 1.2 * bare,
    )


def measure() -> Iterator[Row]:
    yield from whole_runs()
    with ray_session():
        yield from on_a_running_cluster()


if __name__ == "__main__":
    sys.exit(not report(measure()))
