"""The packet simulator against Ciw, over many MAs, over a long run, and at a second start."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import ciw

import m2msched
from benchmarks.harness import Row, report, timed, watched
from m2msched import Scenario

PACKETS, CIW_PACKETS = 1_500_000, 15_000
SIMULATE = (sys.executable, "-m", "m2msched", "simulate")


def ciw_rate(scenario: Scenario) -> float:
    """Ciw's packets a second, under the server's likeliest preemptive order."""
    names, sizes = scenario.classes.names, scenario.classes.size
    order = m2msched.solve(scenario).schedules[0]["mix"][0]["order"]
    network = ciw.create_network(
        arrival_distributions={
            name: [ciw.dists.Exponential(float(rate))]
            for name, rate in zip(names, scenario.totals, strict=True)
        },
        service_distributions={
            name: [ciw.dists.Deterministic(float(size) / scenario.server_rate)]
            for name, size in zip(names, sizes, strict=True)
        },
        number_of_servers=[1],
        priority_classes=({name: order.index(name) for name in names}, ["resume"]),
    )
    seconds, _ = timed(lambda: ciw.Simulation(network).simulate_until_max_customers(CIW_PACKETS))
    return CIW_PACKETS / seconds


def own_rate(scenario: Scenario, policy: str = "optimal") -> float:
    """Packets a second through `simulate`, with its solve, its warm-up and its statistics."""
    seconds, result = timed(lambda: m2msched.simulate(scenario, policy=policy, packets=PACKETS))
    return (result.packets + result.warm_up) / seconds


def best_rates(runs: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each run's best of five. They take turns, so that a slow spell of the machine hits all."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(5)]
    return {name: max(rates[name] for rates in rounds) for name in runs}


def against_ciw() -> Iterator[Row]:
    scenario = m2msched.load_scenario("single-server")
    targets = {"optimal": 200, "priority:c4": 200}
    targets |= dict.fromkeys(("fcfs", "wrr", "drr", "wfs", "max-weight"), 100)
    runs = {policy: partial(own_rate, scenario, policy) for policy in targets}
    rates = best_rates({"ciw": partial(ciw_rate, scenario), **runs})
    for policy, target in targets.items():
        rate, peer = rates[policy], rates["ciw"]
        yield Row(
            f"`single-server`, `{policy}`, against Ciw",
            f"≥ {target} times its packets a second",
            f"{rate / peer:.0f} times ({rate:,.0f} against {peer:,.0f})",
            rate >= target * peer,
        )


def many_aggregators() -> Row:
    runs = {f"{count} MAs": partial(own_rate, m2msched.generate(count)) for count in (4, 1000)}
    few, many = best_rates(runs).values()
    return Row(
        "simulating 1,000 MAs against 4",
        "≥ 0.25 of the packets a second",
        f"{many / few:.2f} ({many:,.0f} against {few:,.0f})",
        many >= few / 4,
    )


def long_run() -> Row:
    usage = watched([*SIMULATE, "single-server", "--packets", "100000000", "--json"])
    measured = f"{usage.mebibytes:.0f} MiB, in {usage.seconds:.0f} s"
    return Row("simulating 100 million packets", "< 500 MiB", measured, usage.mebibytes < 500)


def second_start() -> Row:
    """Numba writes a file for whatever it compiles, so the cache must stay as it was."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"NUMBA_CACHE_DIR={cache}", *SIMULATE, "four-aggregators"]

        def start(policy: str) -> tuple[float, set[tuple[Path, int]]]:
            usage = watched([*command, "--policy", policy, "--packets", "10000", "--json"])
            files = Path(cache).rglob("*.nbc")
            return usage.seconds, {(file, file.stat().st_mtime_ns) for file in files}

        (cold, compiled), (warm, afterwards) = start("optimal"), start("wfs")
    again = len(afterwards - compiled)
    return Row(
        "a second start of `simulate`",
        "no compiling",
        f"{again} of {len(compiled)} kernels compiled; {warm:.1f} s against {cold:.1f} s",
        bool(compiled) and not again,
    )


def measure() -> Iterator[Row]:
    yield from against_ciw()
    yield many_aggregators()
    yield long_run()
    yield second_start()


if __name__ == "__main__":
    sys.exit(not report(measure()))
