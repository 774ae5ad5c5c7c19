"""The exact method, against CVXPY and at scale."""

import math
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from runpy import run_path

import cvxpy as cp
import numpy as np

import m2msched
from benchmarks.harness import Row, python, report, tenfold, timed, watched
from m2msched.core.arrays import Floats

# By path, since Ciw installs a package of its own called `tests`.
PLAIN = run_path(str(Path(__file__).parents[1] / "tests" / "enumeration.py"))
MILLION = "print(m2msched.solve(m2msched.generate(1_000_000, classes=8)).gap)"


def cvxpy_optimum(scenario: m2msched.Scenario, tables: list[Floats]) -> float:
    """State and solve the problem over R! shares for the AS, and R! for all MAs together."""
    shares = [cp.Variable(len(table), nonneg=True) for table in tables]
    latency = tables[0].T @ shares[0] + tables[1].T @ shares[1]
    classes = scenario.classes
    late = cp.logistic(cp.multiply(classes.a, latency - classes.b))
    log_utility = classes.beta @ (np.logaddexp(0, -classes.a * classes.b) - late)
    problem = cp.Problem(cp.Maximize(log_utility), [cp.sum(each) == 1 for each in shares])
    return float(problem.solve(solver="CLARABEL"))


def against_cvxpy() -> Row:
    """CVXPY gets its tables of latencies for nothing, while `solve` is timed from the scenario.

    One order is the cheapest at every MA, so all MAs can share one mix and their tables can be
    summed. `solve` makes use of that, so CVXPY is handed the sum too.
    """
    scenario = m2msched.generate(1000)
    at_server, *at_aggregators = PLAIN["tables"](scenario)
    tables = [at_server, np.sum(at_aggregators, axis=0)]
    own = peer = math.inf
    for _ in range(10):  # They take turns, so that a slow spell of the machine hits both.
        took, result = timed(partial(m2msched.solve, scenario), 5)
        own = min(own, took)
        took, value = timed(partial(cvxpy_optimum, scenario, tables), 5)
        peer = min(peer, took)
    apart = abs(value - result.log_utility)
    return Row(
        "exact solve, M = 1,000, R = 4, against CVXPY with Clarabel on the MAs' summed tables",
        "≥ 5 times faster, same value",
        f"{peer / own:.1f} times ({own * 1e3:.2f} ms against {peer * 1e3:.1f} ms); "
        f"{apart:.0e} apart",
        peer >= 5 * own and apart <= 1e-6,
    )


def seconds(aggregators: int, **shape: object) -> tuple[float, m2msched.Result]:
    """The best time of `solve` on a generated network, and its result."""
    return timed(partial(m2msched.solve, m2msched.generate(aggregators, **shape)), 3)


def priced_against_fixed() -> Row:
    """Both networks have 4 classes, and both times include checking the scenario."""
    fixed, _ = seconds(1_000_000)
    scenario = m2msched.generate(1_000_000, spare=2_000_000)
    priced, result = timed(partial(m2msched.solve, scenario, allocation="priced"), 2)
    lost = result.bound - result.log_utility
    return Row(
        "priced allocation, M = 1,000,000 with 2,000,000 spare subcarriers, against fixed links",
        "≤ 10 times as long, within 1e-6 of its bound",
        f"{priced / fixed:.1f} times ({priced:.2f} s against {fixed:.2f} s); {lost:.0e} below",
        priced <= 10 * fixed and lost <= 1e-6,
    )


def measure() -> Iterator[Row]:
    yield against_cvxpy()
    yield tenfold("exact solve, to 1,000", seconds(100)[0], seconds(1000)[0])

    usage = watched(python(MILLION))
    gap = float(usage.stdout)
    measured = f"gap {gap:.0e}, {usage.mebibytes:,.0f} MiB"
    met = gap <= 1e-6 and usage.mebibytes < 2048
    yield Row("exact solve, M = 1,000,000, R = 8", "gap ≤ 1e-6, under 2 GiB", measured, met)
    small, large = (seconds(count, classes=8)[0] for count in (100_000, 1_000_000))
    yield tenfold("exact solve, to 1,000,000", small, large)
    yield priced_against_fixed()

    shape = {"classes": 16, "packet_sizes": "constant"}
    (small, _), (large, result) = seconds(10, **shape), seconds(100, **shape)
    work = "exact solve, M = 100, R = 16, constant sizes"
    yield Row(work, "gap ≤ 1e-6", f"gap {result.gap:.0e}", result.gap <= 1e-6)
    yield tenfold("R = 16, to 100", small, large)


if __name__ == "__main__":
    sys.exit(not report(measure()))
