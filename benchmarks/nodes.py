"""What the nodes' programs send through a real Mosquitto, beyond the protocol's own frames."""

import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import m2msched
from benchmarks.harness import Row, report

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from brokers import running_broker  # noqa: E402
from real_nodes import running_hub  # noqa: E402
from testbed import new_network  # noqa: E402

MINUTE = 60.0
SLOW_LINK = TESTS / "cases" / "four-slow-links" / "scenario.toml"


def many_nodes(folder: Path, count: int = 200) -> Row:
    """Run each node in a thread of this process, with a connection of its own."""
    scenario = m2msched.generate(count)
    expected = m2msched.run(scenario, exchange="price", backend="local")
    counted = sum(tally["frames"] for tally in expected.messages.values())

    with running_broker(folder) as broker, ThreadPoolExecutor(count + 1) as pool:
        options = {"broker": broker.url, "deadline": 10 * MINUTE}
        # The server loads its solvers first, or it would have to share this process for that.
        stages = []
        serving = pool.submit(
            m2msched.run_server,
            scenario,
            expect=scenario.aggregators,
            exchange="price",
            progress=lambda stage, *_: stages.append(stage),
            **options,
        )
        while "Waiting for the aggregators" not in stages and not serving.done():
            time.sleep(0.1)
        aggregators = [
            pool.submit(m2msched.run_aggregator, scenario, name=name, **options)
            for name in scenario.aggregators
        ]
        server = serving.result()
        assert all(aggregator.result().confirmed for aggregator in aggregators)
    assert server.confirmed and abs(server.log_utility - expected.log_utility) < 1e-9

    # Each MA counts before its last two signals, Ready and Holding.
    sent = sum(tally["frames"] for tally in server.messages.values()) + 2 * count
    return Row(
        f"{count} nodes with prices: frames and signals, against `run`'s frames",
        "≤ 3 times",
        f"{sent / counted:.2f} times ({sent:,} against {counted:,})",
        sent <= 3 * counted,
    )


def waiting_nodes(folder: Path) -> Iterator[Row]:
    """Count both ways of each link in the second minute of a wait, with TLS."""
    roles = {
        "an MA with no server": ["aggregator", "--name", "ma1"],
        "a server that lacks an MA": ["server", "--expect", "ma1,ma2"],
        "an MA of that server": ["aggregator", "--name", "ma1"],
    }
    with new_network() as one, new_network() as other:
        hosts = [one.add_host(), other.add_host(), other.add_host()]
        for name in "one", "other":
            (folder / name).mkdir()
        with (
            running_hub(one, folder / "one", tls=True) as lonely,
            running_hub(other, folder / "other", tls=True) as joined,
        ):
            places = list(zip(roles, hosts, [lonely, joined, joined], strict=True))
            nodes = [
                hub.start_node(host, role, *roles[role], SLOW_LINK, "--deadline", "150 s")
                for role, host, hub in places
            ]
            while not (lonely.publications and len(joined.publications) > 2):
                assert all(node.poll() is None for node in nodes)
                time.sleep(0.1)
            start = time.time() + MINUTE
            time.sleep(2 * MINUTE)
            assert all(node.poll() is None for node in nodes)

    for role, host, hub in places:
        rate = hub.traffic(host, since=start, until=start + MINUTE).bytes / MINUTE
        yield Row(f"IP bytes on the link of {role}", "< 20 B/s", f"{rate:.1f} B/s", rate < 20)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        m2msched.run(SLOW_LINK, backend="local")  # The first run compiles.
        yield from waiting_nodes(Path(folder))
        yield many_nodes(Path(folder))


if __name__ == "__main__":
    sys.exit(not report(measure()))
