"""Late shares and `size` against the simulator, and what the verdict costs a million MAs."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import m2msched
from benchmarks.harness import Row, report, tenfold, timed
from m2msched import Scenario, Sizing

CASES = Path(__file__).parents[1] / "tests" / "cases"
VALLEY = CASES / "valley"
PACKETS = 20_000_000
YARDSTICK = 200_000_000
"""A planner's network is sized within the time for so many packets of single-server."""


def seconds(work: Callable[[], object]) -> float:
    """Processor time."""
    start = time.process_time()
    work()
    return time.process_time() - start


def late_shares() -> Iterator[Row]:
    """Contested networks, whose schedules are mixes."""
    m2msched.simulate(small := m2msched.generate(4), packets=1000)
    m2msched.solve(small).to_dict()
    for sizes in ("exponential", "constant"):
        scenario = m2msched.generate(10_000, packet_sizes=sizes)
        solved = m2msched.solve(scenario)
        simulating = seconds(partial(m2msched.simulate, scenario, schedule=solved, packets=PACKETS))
        took = seconds(partial(getattr, solved, "sites"))
        yield Row(
            f"late shares for 10,000 sites, {sizes} sizes",
            "≤ simulating 20 million packets",
            f"{took / simulating:.2f} times ({took:.3g} s against {simulating:.3g} s)",
            took <= simulating,
        )


def million() -> Iterator[Row]:
    scenario = m2msched.generate(1_000_000)
    solving = seconds(partial(m2msched.solve, scenario))
    solved = m2msched.solve(scenario)
    untouched = "judgement" not in vars(solved)
    judging = seconds(lambda: solved.verdict)
    yield Row(
        "`solve`, 1,000,000 MAs",
        "no late share is worked out unless asked for",
        f"{solving:.3g} s; asking for the verdict adds {judging:.3g} s",
        untouched,
    )


def _strict(scenario: Scenario) -> Scenario:
    on_time = np.full(len(scenario.classes), 0.99)
    return replace(scenario, classes=replace(scenario.classes, on_time=on_time))


def _ten_of(scenario: Scenario) -> Scenario:
    """Each site ten times, with ten times the server."""
    assert scenario.spectrum and scenario.gains is not None and scenario.devices is not None
    # No two links are quite alike, or they would share their simulations.
    unlike = 1 + 1e-4 * np.arange(10).repeat(len(scenario.gains))
    return replace(
        scenario,
        aggregators=tuple(f"{name}-{n}" for n in range(10) for name in scenario.aggregators),
        arrivals=np.tile(scenario.arrivals, (10, 1)),
        devices=np.tile(scenario.devices, (10, 1)),
        gains=np.tile(scenario.gains, 10) * unlike,
        cqi=None,
        server_rate=10 * scenario.server_rate,
        spectrum=replace(scenario.spectrum, subcarriers=10 * scenario.spectrum.subcarriers),
    )


def sizing() -> Iterator[Row]:
    valley = m2msched.load_scenario(VALLEY)
    m2msched.simulate(valley, packets=1000)
    m2msched.size(_strict(valley), packets=1000)
    simulating = min(seconds(partial(m2msched.simulate, valley)) for _ in range(2))
    for name, scenario in (("on average", valley), ("99% on time", _strict(valley))):
        took = seconds(partial(m2msched.size, scenario))
        yield Row(
            f"`size`, the valley's 25 sites, {name}",
            "≤ 20 times a default `simulate`",
            f"{took / simulating:.1f} times ({took:.3g} s against {simulating:.3g} s)",
            took <= 20 * simulating,
        )
        yield tenfold(f"`size`, {name}", took, seconds(partial(m2msched.size, _ten_of(scenario))))


def _sized(scenario: Scenario) -> tuple[float, float, Sizing]:
    """The wall time of `size` with its defaults, that to its first safe answer, and its result."""
    start = time.perf_counter()
    safe_at: list[float] = []

    def note(stage: str, done: int = 0, total: int | None = None) -> None:
        if stage.startswith("Safe so far"):
            safe_at.append(time.perf_counter() - start)

    took, sized = timed(partial(m2msched.size, scenario, progress=note))
    return took, safe_at[0], sized


def planners() -> Iterator[Row]:
    """Networks with timers, storms and rare classes, by the clock, as `size` uses every core."""
    networks = {
        name: m2msched.load_scenario(CASES / name) for name in ("cells", "collectors", "gateways")
    }
    m2msched.size(networks["cells"], packets=100_000)
    # The simulator's time is linear in its packets, so a tenth of them tells it.
    tenth, _ = timed(partial(m2msched.simulate, "single-server", packets=YARDSTICK // 10), 2)
    yardstick = 10 * tenth
    for name, scenario in networks.items():
        took, safe_at, sized = _sized(scenario)
        yield Row(
            f"`size`, {name}: {sized.amount} subcarriers",
            "≤ simulating 200 million packets",
            f"{took / yardstick:.2f} times ({took:.3g} s against {yardstick:.3g} s)",
            took <= yardstick,
        )
        yield Row(
            f"its first safe answer, {sized.safe_amount}",
            "≤ a tenth of that",
            f"{safe_at / yardstick:.3f} times ({safe_at:.3g} s)",
            safe_at <= yardstick / 10,
        )
        if name != "collectors":
            sites = len(scenario.aggregators)
            yield tenfold(f"`size`, from {sites} {name}", took, _sized(_ten_of(scenario))[0])


if __name__ == "__main__":
    parts = (late_shares, million, sizing, planners)
    met = [report(part()) for part in parts]
    sys.exit(not all(met))
