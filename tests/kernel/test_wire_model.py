"""`run --wire` against a capture of the nodes' programs, which talk through a real Mosquitto."""

import pytest
from brokers import needs_mosquitto
from real_nodes import rates_of, run_nodes

import m2msched
from m2msched.solving.warm_up import warm_up_node
from m2msched.text.progress import quiet

pytestmark = [pytest.mark.kernel, needs_mosquitto]

SPEED_UP = 20
"""The links are this many times as fast as the scenario's, which changes no frame."""


@pytest.mark.parametrize("wire", ["mqtt", "mqtts"])
@pytest.mark.parametrize("exchange", ["alpha", "gamma", "price"])
@pytest.mark.parametrize("classes", [4, 7])
def test_the_bytes_are_within_a_quarter_of_a_captures(network, tmp_path, classes, exchange, wire):
    scenario = m2msched.generate(4, classes=classes, out=tmp_path / "scenario")
    said = m2msched.run(scenario, exchange=exchange, wire=wire, backend="local")
    warm_up_node(scenario.classes, quiet)  # Or each program would compile the same kernels.
    capture = run_nodes(
        network,
        tmp_path / "scenario" / "scenario.toml",
        tmp_path,
        rates={name: SPEED_UP * rate for name, rate in rates_of(scenario).items()},
        tls=wire == "mqtts",
        flags=("--exchange", exchange),
    )
    print(classes, exchange, wire, said.wire, capture.whole)
    assert said.wire["bytes"] == pytest.approx(capture.whole.bytes, rel=0.25)
