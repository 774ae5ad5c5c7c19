"""The exact method, against CVXPY and at scale."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from runpy import run_path

import m2msched
from benchmarks.harness import Row, python, report, tenfold, timed, watched

# By path, since Ciw installs a package of its own called `tests`.
PLAIN = run_path(str(Path(__file__).parents[1] / "tests" / "enumeration.py"))
MILLION = "print(m2msched.solve(m2msched.generate(1_000_000, classes=8)).gap)"


def against_cvxpy() -> Row:
    """CVXPY gets the table of latencies for nothing; `solve` is timed from the scenario."""
    scenario = m2msched.generate(1000)
    table = PLAIN["tables"](scenario)
    problem = PLAIN["cvxpy_problem"]
    own, result = timed(partial(m2msched.solve, scenario), 5)
    peer, value = timed(lambda: problem(scenario, table).solve(solver="CLARABEL"), 3)
    apart = abs(value - result.log_utility)
    return Row(
        "exact solve, M = 1,000, R = 4, against CVXPY with Clarabel",
        "≥ 50 times faster, same value",
        f"{peer / own:.0f} times ({own * 1e3:.1f} ms against {peer:.2f} s); {apart:.0e} apart",
        peer >= 50 * own and apart <= 1e-6,
    )


def seconds(aggregators: int, **shape: object) -> tuple[float, m2msched.Result]:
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
