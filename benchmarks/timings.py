"""Devices on timers, and storms, against Poisson traffic at the same rates."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import m2msched
from benchmarks.harness import Row, report
from benchmarks.simulator import best_rates, own_rate
from m2msched import Scenario

STORM = {"name": "outage", "class": "alarm", "share": 0.6, "over": 10}
TRAFFIC: dict[str, dict[str, Any]] = {
    "Poisson": {},
    "periodic": {"timing": ["random", "periodic"]},
    "aligned": {"timing": ["random", "aligned"]},
    "aligned, spread over 1 min": {"timing": ["random", "aligned"], "spread": [0, 60]},
    "a storm": {"storms": [STORM]},
}


def meters(sites: int, devices: int, **traffic: Any) -> Scenario:
    """Each meter sends a reading each quarter hour and an alarm each hour. Links are 30% loaded."""
    size, every = np.array([200, 1000]), np.array([3600, 900])
    offered = devices // sites * (size / every).sum()
    return m2msched.make_scenario(
        devices=np.full((sites, 2), devices // sites),
        classes=["alarm", "reading"],
        size=size,
        size_cv=0,
        every=every,
        deadline=[10, 600],
        rates=offered / 0.3,
        server_rate=sites * offered / 0.1,
        **traffic,
    )


def timings(sites: int, devices: int, packets: int, turns: int) -> Iterator[Row]:
    runs = {
        name: partial(
            own_rate,
            meters(sites, devices, **traffic),
            packets,
            storm=STORM["name"] if "storms" in traffic else None,
        )
        for name, traffic in TRAFFIC.items()
    }
    rates = best_rates(runs, turns)
    poisson = rates.pop("Poisson")
    for name, rate in rates.items():
        yield Row(
            f"{devices:,} devices at {sites} MAs, {name}",
            "≥ 0.5 of Poisson's packets a second",
            f"{rate / poisson:.2f} ({rate:,.0f} against {poisson:,.0f})",
            rate >= poisson / 2,
        )


def measure() -> Iterator[Row]:
    yield from timings(4, 1000, 2_000_000, turns=5)
    yield from timings(100, 1_000_000, 25_000_000, turns=2)  # Twenty periods take so many.


if __name__ == "__main__":
    sys.exit(not report(measure()))
