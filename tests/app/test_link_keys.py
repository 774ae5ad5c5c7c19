"""The keys of [links], from a file or from arrays to a stored result and back."""

import numpy as np
import pytest

import m2msched
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.framing import Framing
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.scenarios.document import fingerprint, scenario_from_document, scenario_to_document
from m2msched.text.notes import InputNote

CLASSES = """
[server]
rate = "1 Mbps"
[[class]]
name = "alarm"
size = "100 B"
size_cv = 0
deadline = "1 s"
"""
AGGREGATORS = """
[[aggregator]]
name = "near"
rate = "1000 B/s"
arrivals = { alarm = 5 }
[[aggregator]]
name = "far"
rate = "1000 B/s"
delay = "300 ms"
arrivals = { alarm = 5 }
"""


def load(folder, links, aggregators=AGGREGATORS, top=""):
    path = folder / "scenario.toml"
    path.write_text(f"{top}\n{CLASSES}\n{aggregators}\n[links]\n{links}\n")
    return m2msched.load_scenario(path)


def made(**links):
    return m2msched.make_scenario(
        [[5], [5]], size=100, size_cv=0, deadline=1, server_rate=125_000, rates=1000, **links
    )


def test_an_aggregator_has_its_own_delay_or_that_of_all_links(tmp_path):
    scenario = load(tmp_path, 'header = "28 B"\nmtu = "1.5 kB"\ndelay = "20 ms"')
    assert scenario.framing == Framing(header=28, mtu=1500)
    assert scenario.delays.tolist() == [0.02, 0.3]


def test_a_table_may_have_a_column_of_delays(tmp_path):
    rows = "name,rate (B/s),alarm,Delay (ms)\na,1000,1,300\nb,1000,1,\nc,1000,1,0\n"
    (tmp_path / "sites.csv").write_text(rows)
    scenario = load(tmp_path, 'delay = "20 ms"', aggregators="", top='aggregators = "sites.csv"')
    assert scenario.delays.tolist() == [0.3, 0.02, 0]


def test_each_key_is_stored_and_changes_the_fingerprint():
    variants = [{}, {"header": 28}, {"mtu": 90}, {"delay": [0, 1]}, {"buffers": [0, 1]}]
    scenarios = [made(**keys) for keys in variants]
    assert len(set(map(fingerprint, scenarios))) == len(variants)
    for scenario in scenarios:
        again = scenario_from_document(scenario_to_document(scenario))
        assert again.framing == scenario.framing
        assert np.array_equal(again.delays, scenario.delays)
        assert fingerprint(again) == fingerprint(scenario)


def test_keys_that_change_nothing_leave_no_mark():
    assert scenario_to_document(made(header=0, delay=0)) == scenario_to_document(made())


def test_stability_counts_the_header_of_every_fragment():
    assert made(header=30, mtu=70).offered.tolist() == [950, 950]
    with pytest.raises(InfeasibleError, match=r"load of 1\.1,"):
        made(header=30, mtu=60)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ('header = "28 B"\nmtu = "28 B"', "links: an mtu of 28 B leaves no room beside a header"),
        ('header = "-1 B"', "links, header: .* is negative"),
        ("header = 28", "links, header: .*unit"),
        ("delay = 20", "links, delay: .*unit"),
        ('overhead = "28 B"', "header"),
    ],
)
def test_a_bad_key_in_a_file_is_named(tmp_path, links, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, links)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"header": 28, "mtu": 20}, "leaves no room"),
        ({"header": np.nan}, "header: nan"),
        ({"delay": [1, -1]}, "'ma2', delay: -1 is negative"),
        ({"delay": [1, 1, 1]}, "delay: has the shape"),
    ],
)
def test_a_bad_argument_is_named(links, message):
    with pytest.raises(InputError, match=message):
        made(**links)


def test_a_server_alone_has_no_delay():
    with pytest.raises(InputError, match="no link to delay"):
        m2msched.make_scenario([1], size=1, deadline=1, server_rate=9, delay=0.1)


def test_a_delay_past_a_deadline_is_named_and_fails_its_site(tmp_path):
    with pytest.warns(InputNote, match="'near' has a delay of 2 s, and 'alarm' a deadline of 1 s"):
        scenario = load(tmp_path, 'delay = "2 s"')
    worst = m2msched.solve(scenario).worst_site["alarm"]
    assert (worst["aggregator"], worst["late"], worst["verdict"]) == ("near", 1, "missed")


@pytest.mark.parametrize(
    ("keys", "holds"),
    [
        ({"header": 28, "delay": 0.1}, True),
        ({"header": 28, "mtu": 128}, True),
        ({"header": 28, "mtu": 127}, False),
    ],
)
def test_the_formulas_hold_unless_packets_are_cut(keys, holds):
    assert formulas_hold(made(**keys)) == holds
