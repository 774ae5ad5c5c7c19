"""`size` on networks as planners write them. The right sizes are from an independent simulator."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import m2msched
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing

CASES = Path(__file__).parents[1] / "cases"
FEW = 100_000
LENGTHS = [FEW, pytest.param(None, marks=pytest.mark.soak)]
"""A right answer does not rest on the default's many packets."""


def all_met(sized):
    return sized.found and set(sized.verdict.values()) == {"met"}


@pytest.mark.parametrize("packets", LENGTHS)
@pytest.mark.parametrize(
    ("name", "least", "most"), [("cells", 94, 99), ("collectors", 43, 43), ("gateways", 397, 423)]
)
def test_a_planners_network_gets_its_size(name, least, most, packets):
    sized = m2msched.size(CASES / name, packets=packets)
    assert all_met(sized)
    assert sized.best_possible <= sized.amount <= sized.safe_amount
    assert least <= sized.amount <= most


def test_headers_all_but_double_what_the_cells_need():
    cells = with_framing(m2msched.load_scenario(CASES / "cells"), Framing(header=65))
    sized = m2msched.size(cells, packets=FEW)
    assert sized.amount == pytest.approx(181, rel=0.03)
    assert not any("header" in caveat for caveat in sized.caveats)


@pytest.mark.parametrize("packets", [FEW, pytest.param(4_000_000, marks=pytest.mark.soak)])
def test_an_upload_that_comes_once_a_day_decides_the_size(packets):
    """Telemetry is late while the upload lasts, less a second, and 1e-4 of a day may be."""
    sized = m2msched.size(CASES / "daily-upload", packets=packets)
    rate = float(sized.scenario.links[0])
    assert (500e3 / (10 * rate) - 1) / 86400 > 1e-4
    assert sized.amount == 11


@pytest.mark.parametrize("packets", [FEW, pytest.param(4_000_000, marks=pytest.mark.soak)])
def test_at_most_one_deployment_of_the_feeders_in_twenty_misses(packets):
    sized = m2msched.size(CASES / "polled-feeders", packets=packets)
    assert 46 < sized.amount <= 70

    # Lindley's recursion over two periods, for each of many draws of the phases.
    random = np.random.default_rng(0)
    draws = 2000
    misses = np.zeros(draws, bool)
    rates = sized.scenario.link_rates(np.array(list(sized.subcarriers.values())))
    for rate, devices in zip(rates, sized.scenario.devices[:, 0], strict=True):
        phases = np.sort(random.uniform(0, 4, (draws, devices)))
        left = np.zeros(draws)
        for index, born in enumerate(np.hstack([phases, phases + 4]).T):
            left = np.maximum(left, born) + 250 / rate
            # With under 100 devices, one that is always late is over the 1% that may be.
            misses |= (index >= devices) & (left - born > 0.2)
    assert misses.mean() <= 0.05


def test_a_storm_must_be_borne_when_it_meets_the_reads():
    """Alarms that come behind 250 kB of reads have at most 10 s and their own spread to get by."""
    sized = m2msched.size(CASES / "storm-at-the-mark", policy="fcfs", packets=FEW)
    assert all_met(sized)
    assert sized.amount * sized.scenario.links[0] > 250e3 / 20
    assert sized.amount <= 4


def test_on_a_trace_where_more_room_hurts_it_finds_the_least_all_the_same():
    folder = CASES / "trace-proven"
    sized = m2msched.size(folder, trace=folder / "trace.csv")
    assert (sized.amount, sized.policy) == (6, "order:a,b")
    assert "every allocation of fewer subcarriers" in sized.proven[-1]


def test_either_lets_the_server_do_without_preemption(tmp_path):
    sized = m2msched.size(CASES / "either-proven", packets=2000, out=tmp_path)
    assert 8 * sized.amount == 781e3
    assert (sized.forgoes_preemption, sized.scenario.preemption) == (True, "never")
    assert not sized.schedules[0]["mix"][0]["preemptive"]
    assert "780 kbit/s, every fixed priority order misses, with or without" in sized.proven[-1]
    again = m2msched.simulate(CASES / "either-proven", schedule=tmp_path, packets=2000)
    assert again.scenario.preemption == "never"

    always = replace(sized.scenario, preemption="always")
    assert 8 * m2msched.size(always, packets=2000).amount == 838e3


def test_a_rare_large_class_gets_a_server_that_is_on_time():
    sized = m2msched.size(CASES / "size-gives-up", policy="order:telemetry,log", packets=FEW)
    assert all_met(sized)
    # A log takes 1.6 s on its link. The server must pass it in the rest, beside the telemetry.
    assert 62_400 + 100e3 / 1.4 < sized.amount < 3 * (62_400 + 100e3 / 1.4)


def test_the_most_daily_devices_are_found_in_little_memory():
    m2msched.size(CASES / "daily-devices", packets=1000)  # Loading kernels takes memory too.
    tracemalloc.start()
    sized = m2msched.size(CASES / "daily-devices", "devices", packets=FEW)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 45 <= sized.amount <= sized.best_possible <= 65
    assert peak < 100e6


def test_a_long_period_is_sized_within_the_packets_allowed(cli):
    done = cli("size", CASES / "long-period", "--packets", 10_000, "--json")
    sized = json.loads(done.stdout)
    assert sized["found"]
    assert sized["packets_simulated"] <= 10 * 10_000
    assert "its shortest run takes" in done.stderr
