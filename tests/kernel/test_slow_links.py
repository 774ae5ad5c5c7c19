"""Real nodes and a real Mosquitto, on links that are slow, busy, lossy or long.

The cases mostly wait, so all run side by side, each in a network of its own.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from brokers import needs_mosquitto
from real_nodes import rates_of, run_nodes
from testbed import new_network, skip_if_unavailable

import m2msched
from m2msched.solving.warm_up import warm_up_node
from m2msched.text.progress import quiet

pytestmark = [pytest.mark.kernel, needs_mosquitto]

CASES = Path(__file__).parents[1] / "cases"
ONE_SLOW_LINK = CASES / "one-slow-link" / "scenario.toml"
FOUR_SLOW_LINKS = CASES / "four-slow-links" / "scenario.toml"


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, request):
    """For each case of the chosen tests, what `run` says, and the future of the nodes' capture."""
    skip_if_unavailable()

    def generated(aggregators, **options):
        folder = tmp_path_factory.mktemp("scenario")
        m2msched.generate(aggregators, out=folder, **options)
        return folder / "scenario.toml"

    def play(file, folder, exchange, plan, **options):
        rates = rates_of(plan.scenario, plan)
        with new_network() as network:
            flags = "--exchange", exchange
            return run_nodes(network, file, folder, rates=rates, flags=flags, **options)

    seven_classes = generated(4, classes=7)
    shared = generated(2, spare=3)
    cases = {
        "gamma beside data": (seven_classes, "gamma", {"data": True}),
        "gamma": (seven_classes, "gamma", {}),
        "four slow links": (FOUR_SLOW_LINKS, "alpha", {}),
        "one slow link": (ONE_SLOW_LINK, "alpha", {}),
        "one slow link, with TLS": (ONE_SLOW_LINK, "alpha", {"tls": True}),
        "loss": (shared, "alpha", {"loss": 0.1}),
        "a long round trip": (shared, "alpha", {"delay": 1.2, "tls": True}),
    }
    chosen = (item for item in request.session.items if item.module is request.module)
    wanted = {item.callspec.params["case"] for item in chosen}
    cases = {name: case for name, case in cases.items() if name in wanted}

    # Otherwise each of two dozen programs would compile the same kernels.
    for file in seven_classes, ONE_SLOW_LINK:
        warm_up_node(m2msched.load_scenario(file).classes, quiet)

    with ThreadPoolExecutor(len(cases)) as pool:
        started = {}
        for name, (file, exchange, options) in cases.items():
            plan = m2msched.run(file, exchange=exchange, backend="local")
            folder = tmp_path_factory.mktemp("nodes")
            started[name] = plan, pool.submit(play, file, folder, exchange, plan, **options)
        yield started


def agreed(outcomes, case):
    """The capture of a case, once its answer has been found to be `run`'s."""
    expected, future = outcomes[case]
    capture = future.result()
    print(case, capture.whole, capture.protocol, f"{capture.seconds:.1f} s")
    server = capture.results["server"]
    assert server["log_utility"] == pytest.approx(expected.log_utility, abs=1e-9)
    assert (server["rounds"], server["restarts"]) == (expected.rounds, 0)
    assert {kind: server["messages"][kind] for kind in expected.messages} == expected.messages
    mixes = {name: entry["mix"] for entry in expected.schedules for name in entry["nodes"]}
    for name in expected.scenario.aggregators:
        own = capture.results[name]
        assert (own["plan_id"], own["confirmed"]) == (server["plan_id"], True)
        assert own["subcarriers"] == (expected.subcarriers or {}).get(name)
        assert own["mix"] == [e | {"share": pytest.approx(e["share"])} for e in mixes[name]]
    return capture


@pytest.mark.parametrize("case", ["one slow link"])
def test_a_link_of_2_kbits_carries_under_5_kb(outcomes, case):
    assert agreed(outcomes, case).protocol.bytes < 5_000


@pytest.mark.parametrize("case", ["one slow link", "one slow link, with TLS", "four slow links"])
def test_nothing_is_repeated_on_slow_links(outcomes, case):
    assert agreed(outcomes, case).repeats == 0


@pytest.mark.parametrize("case", ["loss", "a long round trip"])
def test_what_tcp_mends_or_delays_is_not_repeated(outcomes, case):
    assert agreed(outcomes, case).repeats == 0


@pytest.mark.parametrize("case", ["gamma", "gamma beside data"])
def test_gamma_with_seven_classes_agrees_in_under_3_mb(outcomes, case):
    capture = agreed(outcomes, case)
    assert capture.whole.bytes < 3_000_000
    assert capture.repeats == 0
