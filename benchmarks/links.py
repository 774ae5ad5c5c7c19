"""The simulator on real links: what headers, fragments and delays cost it in time and memory."""

import os
import subprocess
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import m2msched
from benchmarks.harness import Row, report
from benchmarks.simulator import PACKETS, best_rates, own_rate
from m2msched import Scenario

LINKS = {"header": 28, "mtu": 1500, "delay": 0.02}
EVENTS = 1_000_000
"""The packets, or the fragments, of one timed run."""
BEFORE_LINKS = "45977e8"
"""Release 0.2.0, whose simulator has no headers, fragments or delays."""
ROOT = Path(__file__).parents[1]
# This repeats `own_rate`, whose module imports names that the release lacks.
SERVE_RATES = f"""
import sys, time, m2msched
print(m2msched.__file__, flush=True)
for name in sys.stdin:
    scenario = m2msched.load_scenario(name.strip())
    start = time.process_time()
    result = m2msched.simulate(scenario, packets={PACKETS})
    print((result.packets + result.warm_up) / (time.process_time() - start), flush=True)
"""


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


def install(commit: str, folder: Path) -> Path:
    """Install a commit of this project, without what it depends on, and say where."""
    source, site = folder / "source.tar", folder / "site"
    subprocess.run(["git", "archive", "--prefix=m/", "-o", source, commit], cwd=ROOT, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--no-deps", "--no-build-isolation", "-t", site, source], check=True)
    return site


@contextmanager
def simulator_in(site: Path) -> Iterator[Callable[[str], float]]:
    """Give the packets a second, by a bundled scenario's name, of the m2msched in this folder."""
    with subprocess.Popen(
        [sys.executable, "-c", SERVE_RATES],
        env=os.environ | {"PYTHONPATH": str(site)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stdout.readline().startswith(str(site))

        def rate(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield rate


def without_links() -> Iterator[Row]:
    """A scenario with no `[links]` must not pay for them."""
    with (
        TemporaryDirectory() as folder,
        simulator_in(Path(m2msched.__file__).parents[1]) as rate_now,
        simulator_in(install(BEFORE_LINKS, Path(folder))) as rate_then,
    ):
        for name in "single-server", "four-aggregators":
            runs = {"now": partial(rate_now, name), "then": partial(rate_then, name)}
            now, then = best_rates(runs, turns=9).values()
            yield Row(
                f"`{name}`, which has no `[links]`, against release 0.2.0",
                "no fewer packets a second",
                f"{now / then:.2f} ({now:,.0f} against {then:,.0f})",
                now >= then,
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
    yield from without_links()
    yield from fragment_rates()
    yield long_packets()


if __name__ == "__main__":
    sys.exit(not report(measure()))
