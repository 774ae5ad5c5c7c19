import json
from dataclasses import replace

import pytest

import m2msched


def test_at_a_server_alone_measuring_agrees_with_the_formula():
    measured = m2msched.solve("single-server", method="simulated", packets=100_000)
    exact = m2msched.solve("single-server")
    assert measured.schedules == exact.schedules
    assert measured.latency == pytest.approx(exact.latency, rel=0.03)
    assert measured.latency != pytest.approx(exact.latency, rel=1e-6)


def test_it_sees_that_a_slower_link_leaves_the_server_no_queue():
    # Constant packets leave the MA at least 0.1 s apart, and the server needs 0.08 s for one.
    network = m2msched.make_scenario(
        [[3.0, 4.0]], size=10, size_cv=0, rates=100, server_rate=125, deadline=2
    )
    result = m2msched.solve(network, method="simulated", packets=20_000)
    at_the_link = 0.1 + 0.7 * 0.1 / (2 * 0.3)  # Pollaczek–Khinchine, whatever the order.
    mean = (3 * result.latency["c1"] + 4 * result.latency["c2"]) / 7
    assert mean == pytest.approx(at_the_link + 0.08, rel=1e-6)
    assert result.log_utility > m2msched.solve(network).log_utility


def test_it_proves_nothing_and_flags_a_rare_class(cli, tmp_path):
    options = "--method", "simulated", "--packets", 5000, "--seed", 3
    done = cli("solve", "smart-metering", *options, "--json", "--out", tmp_path)
    record = json.loads(done.stdout)
    assert (record["gap"], record["bound"], record["seed"]) == (None, None, 3)
    assert "'on-demand'" in done.stderr
    assert record["latency"]["on-demand"] > 0
    assert m2msched.load_result(tmp_path).latency == record["latency"]


def test_a_server_that_may_do_either_stops_preempting_equal_packets():
    network = m2msched.make_scenario([3.0, 3.0], size=10, size_cv=0, server_rate=100, deadline=1)
    result = m2msched.solve(
        replace(network, preemption="either"), method="simulated", packets=20_000
    )
    assert not any(entry.preemptive for entry in result.plan.schedules.server)


def test_too_many_orders_and_unused_packets_are_refused():
    with pytest.raises(m2msched.InputError, match="5,040 orders"):
        m2msched.solve(m2msched.generate(2, classes=7), method="simulated")
    with pytest.raises(m2msched.InputError, match="--method simulated"):
        m2msched.solve("single-server", packets=1000)
