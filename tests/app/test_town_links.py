"""Sizes for a small town change once its links have headers, and again once they have an MTU."""

from dataclasses import replace
from pathlib import Path

import pytest

import m2msched
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing

TOWN = Path(__file__).parents[1] / "cases" / "town" / "steady"
ORDER = "order:alarm,telemetry,reading"
BARE_SERVER = 320_000 / 8
"""A server on which every deadline is met, as long as packets have no header."""


def town(**links):
    return with_framing(m2msched.load_scenario(TOWN), Framing(**links))


def test_a_server_that_was_sized_for_bare_packets_is_overloaded_by_their_headers():
    assert m2msched.check(replace(town(), server_rate=BARE_SERVER)).ok
    [fault] = m2msched.check(replace(town(header=28), server_rate=BARE_SERVER)).faults
    assert "server: overloaded" in fault


@pytest.mark.soak
def test_the_server_is_sized_for_the_headers_too():
    sized = m2msched.size(town(header=28), "server", policy=ORDER)
    offered = 800 / 60 * 228 + 210 / 10 * 1028 + 3500 / 900 * 4028
    assert sized.found
    assert sized.server_rate > offered > BARE_SERVER


@pytest.mark.parametrize(("links", "fewest"), [({}, [15]), ({"header": 28, "mtu": 1500}, [13, 14])])
def test_fragments_save_spectrum_as_alarms_overtake_between_them(links, fewest):
    sized = m2msched.size(town(**links), policy=ORDER)
    assert sized.found
    assert sized.amount in fewest
