"""The simulator on real links: what headers, fragments and delays cost it in time and memory."""

import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np

import m2msched
from benchmarks.harness import Row, report
from benchmarks.simulator import best_rates, own_rate
from m2msched import Scenario

LINKS = {"header": 28, "mtu": 1500, "delay": 0.02}
EVENTS = 1_000_000
"""The packets, or the fragments, of one timed run."""


def network(long: float, **links: float) -> Scenario:
    """Ten links and a server at a load of 0.6, with as many short packets as `long` ones."""
    scenario = partial(
        m2msched.make_scenario,
        np.full((10, 3), 1.0),
        size=[100, 1000, long],
        size_cv=0,
        deadline=[1, 5, 60],
        **links,
    )
    offered = scenario(rates=1e12, server_rate=1e12).offered
    return scenario(rates=offered / 0.6, server_rate=offered.sum() / 0.6)


def fragments_a_packet(scenario: Scenario) -> float:
    fragments, _ = scenario.framing.cut(scenario.classes.size)
    return float(np.average(fragments, weights=scenario.totals))


def fragment_rates() -> Iterator[Row]:
    """A packet of two fragments is the hardest case, as each bears half of a packet's work."""
    for long, policy in (2000, "optimal"), (500_000, "optimal"), (50_000, "wfs"):
        cut = network(long, **LINKS)
        each = fragments_a_packet(cut)
        runs = {
            "whole": partial(own_rate, network(long), EVENTS, policy=policy),
            "cut": partial(own_rate, cut, round(EVENTS / each), policy=policy),
        }
        packets, cut_packets = best_rates(runs, turns=3).values()
        fragments = cut_packets * each
        yield Row(
            f"fragments of {long / 1000:g} kB packets, with a header and a delay, under `{policy}`",
            "≥ 0.5 of the packets a second with no `[links]`",
            f"{fragments / packets:.2f} ({fragments:,.0f} against {packets:,.0f})",
            fragments >= packets / 2,
        )


def peak_memory(scenario: Scenario) -> int:
    """The most bytes that a run holds. All of the simulator's are NumPy's, which are traced."""
    run = partial(m2msched.simulate, scenario, policy="edf", packets=50_000)
    run()  # What is loaded or compiled once must not count.
    tracemalloc.start()
    run()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def long_packets() -> Row:
    whole = peak_memory(network(500_000))
    cut = peak_memory(network(500_000, **LINKS))
    return Row(
        "500 kB packets in 340 fragments each, against whole ones",
        "≤ 1.1 times the memory",
        f"{cut / whole:.2f} ({cut / 2**20:.1f} MiB against {whole / 2**20:.1f} MiB)",
        cut <= 1.1 * whole,
    )


def measure() -> Iterator[Row]:
    yield from fragment_rates()
    yield long_packets()


if __name__ == "__main__":
    sys.exit(not report(measure()))
