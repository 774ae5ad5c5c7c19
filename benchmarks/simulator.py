"""The packet simulator: against Ciw, with a user's policy, at many MAs, and over a long run."""

import gc
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ciw

import m2msched
from benchmarks.harness import Row, report, watched
from m2msched import Scenario
from m2msched.policies.named_policy import resolve_policy

PACKETS = 1_500_000
CIW_PACKETS = 15_000
SIMULATE = (sys.executable, "-m", "m2msched", "simulate")
EXAMPLE = f"{Path(__file__).parents[1] / 'examples' / 'shortest_first.py'}:policy"


def ciw_preemptive(scenario: Scenario) -> Any:
    """The server in Ciw, under its likeliest preemptive order. Ciw cannot mix orders."""
    names = scenario.classes.names
    order = m2msched.solve(scenario).schedules[0]["mix"][0]["order"]
    return ciw.create_network(
        arrival_distributions={
            name: [ciw.dists.Exponential(float(rate))]
            for name, rate in zip(names, scenario.totals, strict=True)
        },
        service_distributions={
            name: [ciw.dists.Deterministic(float(size) / scenario.server_rate)]
            for name, size in zip(names, scenario.classes.size, strict=True)
        },
        number_of_servers=[1],
        priority_classes=({name: order.index(name) for name in names}, ["resume"]),
    )


def ciw_fcfs(scenario: Scenario) -> Any:
    """The least work that Ciw can be given for this traffic: one merged stream, served FCFS."""
    rate = float(scenario.totals.sum())
    services = (scenario.classes.size / scenario.server_rate).tolist()
    shares = (scenario.totals / rate).tolist()
    shares[-1] = 1 - sum(shares[:-1])
    return ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)],
        service_distributions=[ciw.dists.Pmf(services, shares)],
        number_of_servers=[1],
    )


def ciw_rate(network: Any, scenario: Scenario) -> float:
    """Ciw's packets a second of processor time, for its event loop alone.

    It runs until a time, which spares it a count at each event. Python's collector is off, as it
    would keep walking the packets that Ciw holds on to.
    """
    simulation = ciw.Simulation(network)
    gc.disable()
    try:
        start = time.process_time()
        simulation.simulate_until_max_time(CIW_PACKETS / scenario.totals.sum())
        seconds = time.process_time() - start
    finally:
        gc.enable()
    return float(simulation.nodes[-1].number_of_individuals / seconds)


def own_rate(scenario: Scenario, packets: int = PACKETS, **options: Any) -> float:
    """Packets a second of processor time through `simulate`, with its solve and its statistics."""
    start = time.process_time()
    result = m2msched.simulate(scenario, packets=packets, **options)
    return (result.packets + result.warm_up) / (time.process_time() - start)


def best_rates(runs: Mapping[str, Callable[[], float]], turns: int = 5) -> dict[str, float]:
    """Each run's best. They take turns, so that a slow spell of the machine hits all."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(turns)]
    return {name: max(rates[name] for rates in rounds) for name in runs}


def against_ciw() -> Iterator[Row]:
    """A policy that preempts meets Ciw's preemptive server, and any other Ciw's fastest."""
    scenario = m2msched.load_scenario("single-server")
    targets = {"optimal": 200, "priority:c4": 200}
    others = "accumulating", "edf", "order:c4,c3,c2,c1", "fcfs", "wrr", "drr", "wfs", "max-weight"
    targets |= dict.fromkeys(others, 100)
    runs = {policy: partial(own_rate, scenario, policy=policy) for policy in targets}
    # A server that preempts would keep its orders, and use no rates.
    runs["accumulating"] = partial(
        own_rate, replace(scenario, preemption="never"), policy="accumulating"
    )
    preempting = ("optimal", "priority:c4", "order:c4,c3,c2,c1")
    runs["Ciw, preemptive"] = partial(ciw_rate, ciw_preemptive(scenario), scenario)
    runs["Ciw, FCFS"] = partial(ciw_rate, ciw_fcfs(scenario), scenario)
    rates = best_rates(runs)
    for policy, target in targets.items():
        rate = rates[policy]
        peer = rates["Ciw, preemptive" if policy in preempting else "Ciw, FCFS"]
        yield Row(
            f"`single-server`, `{policy}`, against Ciw",
            f"≥ {target} times its packets a second",
            f"{rate / peer:.0f} times ({rate:,.0f} against {peer:,.0f})",
            rate >= target * peer,
        )


def own_policy() -> Iterator[Row]:
    """A file is compiled anew at each call, which a long run pays once."""
    scenario = m2msched.load_scenario("single-server")
    compiled = resolve_policy(EXAMPLE, scenario.classes.names)
    for what, policy, packets, turns in (
        ("once compiled", compiled, PACKETS, 5),
        ("with its compiling, on 20 million packets", EXAMPLE, 20_000_000, 2),
    ):
        runs = {
            name: partial(own_rate, scenario, packets, policy=each)
            for name, each in (("example", policy), ("peer", "max-weight"))
        }
        rate, peer = best_rates(runs, turns).values()
        yield Row(
            f"`shortest_first.py:policy` against `max-weight`, {what}",
            "≥ 0.5 of the packets a second",
            f"{rate / peer:.2f} ({rate:,.0f} against {peer:,.0f})",
            rate >= peer / 2,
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


def second_starts() -> Iterator[Row]:
    """Numba writes a file for whatever it compiles, so the cache must stay as it was."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"NUMBA_CACHE_DIR={cache}", *SIMULATE, "four-aggregators"]

        def start(policy: str) -> tuple[float, set[tuple[Path, int]]]:
            usage = watched([*command, "--policy", policy, "--packets", "10000", "--json"])
            files = Path(cache).rglob("*.nbc")
            return usage.seconds, {(file, file.stat().st_mtime_ns) for file in files}

        cold, compiled = start("optimal")
        for which, policy in (("the same", "optimal"), ("another", "wfs")):
            warm, afterwards = start(policy)
            again = len(afterwards - compiled)
            yield Row(
                f"a second start of `simulate`, with {which} policy",
                "no compiling",
                f"{again} of {len(compiled)} kernels compiled; {warm:.1f} s against {cold:.1f} s",
                bool(compiled) and not again,
            )


def measure() -> Iterator[Row]:
    yield from against_ciw()
    yield from own_policy()
    yield many_aggregators()
    yield long_run()
    yield from second_starts()


if __name__ == "__main__":
    sys.exit(not report(measure()))
