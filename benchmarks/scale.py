"""The distributed protocol on Ray, with many MAs."""

import json
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from statistics import mean, median

import m2msched
from benchmarks.harness import Row, python, report, tenfold, timed, watched
from benchmarks.warm import cost_of_fault_tolerance, warm_run
from m2msched.actors.backend import Backend
from m2msched.deploy.ray.session import ray_session
from m2msched.solving.settings import Settings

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


def tenfolds(backend: Backend) -> Iterator[Row]:
    """The median of five pairs. A machine's pace drifts, so a run is set against its neighbours."""
    for name, (count, spare, options) in CASES.items():
        few, many = (m2msched.generate(count // n, spare=spare and spare // n) for n in (10, 1))
        run = partial(warm_run, backend, **options)
        run(few)
        pairs = [(mean(run(few) for _ in range(3)), run(many)) for _ in range(5)]
        pairs.sort(key=lambda pair: pair[1] / pair[0])
        yield tenfold(f"{name}, to {count:,}", *pairs[2])


def fault_tolerance() -> Row:
    scenario = m2msched.generate(10_000)
    costs = sorted(cost_of_fault_tolerance(scenario) for _ in range(9))
    return Row(
        "fault tolerance on a clean network, 10,000 MAs",
        "≤ 20% more time",
        f"{median(costs):+.0%} (nine pairs, from {costs[0]:+.0%} to {costs[-1]:+.0%})",
        median(costs) <= 0.2,
    )


def packing() -> Row:
    run = partial(m2msched.run, m2msched.generate(100))
    (packed, _), (apart, _) = timed(run, 2), timed(partial(run, actors=100, timeout=600))
    return Row(
        "100 MAs on a running cluster, packed against one actor each",
        "≥ 10 times faster",
        f"{apart / packed:.0f} times ({packed:.1f} s against {apart:.0f} s)",
        apart >= 10 * packed,
    )


def measure() -> Iterator[Row]:
    yield from whole_runs()
    yield fault_tolerance()
    with ray_session():
        from m2msched.actors.ray_backend import RayBackend

        with closing(RayBackend(Settings().timeout)) as backend:
            yield from tenfolds(backend)
        yield packing()


if __name__ == "__main__":
    sys.exit(not report(measure()))
