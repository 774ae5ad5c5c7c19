"""What measuring a run costs, and how `--wire` times a run against real nodes on shaped links."""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import m2msched
from benchmarks.harness import Row, report
from m2msched.actors.actor import Emulation
from m2msched.core.choices import WireName
from m2msched.scenarios.writer import write_generated
from m2msched.solving.settings import Settings
from m2msched.solving.warm_up import warm_up_node
from m2msched.text.progress import quiet

AGGREGATORS = 100_000
PAIRS = 5


class TimedCase(NamedTuple):
    """A run of `generate 4` that takes over 5 s, so that the programs' computing does not count."""

    classes: int
    exchange: str
    wire: WireName
    slowdown: float | None
    """With None the network is as generated, and its data flows too."""


# They share three threads, so the longest come first.
TIMED_CASES = (
    TimedCase(7, "gamma", "mqtts", slowdown=None),
    TimedCase(7, "price", "mqtts", slowdown=100),
    TimedCase(4, "price", "mqtt", slowdown=100),
    TimedCase(4, "alpha", "mqtts", slowdown=30),
    TimedCase(4, "gamma", "mqtt", slowdown=30),
    TimedCase(7, "gamma", "mqtt", slowdown=0.5),
    TimedCase(7, "alpha", "mqtt", slowdown=5),
)


def median_ratio(work: Callable[[], object], against: Callable[[], object]) -> tuple[float, str]:
    """Time two pieces of work in turn, and give the middle ratio of their processor times."""
    work()
    pairs = []
    for _ in range(PAIRS):
        start = time.process_time()
        work()
        middle = time.process_time()
        against()
        pairs.append((middle - start, time.process_time() - middle))
    more, less = sorted(pairs, key=lambda pair: pair[0] / pair[1])[PAIRS // 2]
    return more / less, f"{more / less:.2f} times ({more:.2f} s against {less:.2f} s)"


def costs_of_measuring() -> Iterator[Row]:
    run = partial(m2msched.run, m2msched.generate(AGGREGATORS), exchange="price", backend="local")
    emulation = Settings.emulation

    def unobserved(settings: Settings, *arguments: Any, **options: Any) -> Emulation:
        return emulation(settings, *arguments, **options | {"observed": False})

    def unscored() -> None:
        with patch.object(Settings, "emulation", unobserved):
            by_round = run().by_round
        assert by_round is not None and not by_round["round"]

    ratio, measured = median_ratio(run, against=unscored)
    work = f"a price run of {AGGREGATORS:,} MAs that scores each round, against one that does not"
    yield Row(work, "≤ 1.15 times the processor time", measured, ratio <= 1.15)

    ratio, measured = median_ratio(partial(run, wire="mqtt"), against=run)
    work = f"`--wire mqtt` against ideal links, {AGGREGATORS:,} MAs"
    yield Row(work, "≤ 1.5 times the processor time", measured, ratio <= 1.5)


def idle_and_slow(scenario: m2msched.Scenario, slowdown: float) -> m2msched.Scenario:
    """The network with its rates and deadlines so many times slower, and next to no traffic."""
    classes = scenario.classes
    return replace(
        scenario,
        classes=replace(classes, a=classes.a / slowdown, b=classes.b * slowdown),
        arrivals=scenario.arrivals / slowdown / 1000,
        rates=scenario.links / slowdown,
        server_rate=scenario.server_rate / slowdown,
    )


def times_of_real_nodes() -> Iterator[Row]:
    """Set emulated times against real ones, from the last hello until all nodes have left."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    testbed, real_nodes = import_module("testbed"), import_module("real_nodes")
    if reason := testbed.why_unavailable():
        yield Row("`--wire` against real nodes", "within 25%", f"not measured: {reason}", False)
        return

    def real_seconds(scenario: m2msched.Scenario, case: TimedCase) -> float:
        with TemporaryDirectory() as name, testbed.new_network() as network:
            folder = Path(name)
            write_generated(folder, scenario)
            capture = real_nodes.run_nodes(
                network,
                folder / "scenario.toml",
                folder,
                rates=real_nodes.rates_of(scenario),
                tls=case.wire == "mqtts",
                data=case.slowdown is None,
                flags=("--exchange", case.exchange),
            )
        return float(capture.seconds)

    networks = {}
    for case in TIMED_CASES:
        scenario = m2msched.generate(4, classes=case.classes)
        if case.slowdown is not None:
            scenario = idle_and_slow(scenario, case.slowdown)
        warm_up_node(scenario.classes, quiet)
        said = m2msched.run(scenario, exchange=case.exchange, wire=case.wire, backend="local")
        assert said.by_stage is not None
        emulated = sum(said.by_stage[each]["seconds"] for each in ("stage_1", "stage_2", "leaving"))
        networks[case] = scenario, emulated

    with ThreadPoolExecutor(3) as pool:  # The nodes mostly wait.
        running = {case: pool.submit(real_seconds, networks[case][0], case) for case in networks}
        for case, future in running.items():
            real, emulated = future.result(), networks[case][1]
            links = "beside the scenario's data" if case.slowdown is None else "on idle links"
            yield Row(
                f"`--wire {case.wire}` against real nodes: {case.exchange}, {case.classes} "
                f"classes, {links}",
                "within 25% of a time above 5 s",
                f"{emulated / real - 1:+.0%} ({emulated:.1f} s against {real:.1f} s)",
                real > 5 and abs(emulated / real - 1) <= 0.25,
            )


def measure() -> Iterator[Row]:
    yield from costs_of_measuring()
    yield from times_of_real_nodes()


if __name__ == "__main__":
    sys.exit(not report(measure()))
