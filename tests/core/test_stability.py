"""One rule says whether a queue is stable, and one whether the formulas hold."""

from dataclasses import replace

import numpy as np
import pytest

import m2msched
from m2msched.core.conditions import Conditions
from m2msched.core.queueing.assumptions import broken_assumptions, formulas_hold
from m2msched.core.queueing.stability import fewest_subcarriers, is_stable


@pytest.mark.parametrize(("load", "stable"), [(1 - 1e-9, True), (1 - 1e-15, False), (1, False)])
def test_every_view_of_a_load_near_one_agrees(load, stable):
    roomy = m2msched.make_scenario([[7]], size=100, deadline=1, rates=1e4, server_rate=1e4)
    tight_link = replace(roomy, rates=np.array([700 / load]))
    tight_server = replace(roomy, server_rate=700 / load)
    assert is_stable(load) == stable
    assert fewest_subcarriers(tight_link.offered, tight_link.links) == (1 if stable else 2)
    for scenario in (tight_link, tight_server):
        assert scenario.is_stable(None) == stable
        assert Conditions.of(scenario).is_stable(None) == stable
        assert Conditions.of(scenario).outage != stable


def meters(readers, **keys):
    return m2msched.make_scenario(
        devices=[[100, readers]],
        classes=["alarm", "reading"],
        size=100,
        every=60,
        deadline=1,
        timing=["random", "periodic"],
        rates=1e4,
        server_rate=1e5,
        **keys,
    )


def test_a_class_with_no_devices_has_no_timing():
    assert formulas_hold(meters(0))
    assert broken_assumptions(meters(1)) == [("random_timing", ("reading",))]


def test_a_storm_counts_for_the_scenario_and_for_the_run_that_it_strikes():
    scenario = meters(0, storms=[{"name": "outage", "class": "alarm", "share": 0.5, "over": 10}])
    assert broken_assumptions(scenario) == [("no_storm", ("outage",))]
    assert not formulas_hold(scenario, storm=scenario.storms[0])
    assert formulas_hold(scenario, storm=None)


def test_every_reason_is_given():
    assert broken_assumptions(meters(1, buffers=5000), trace=True) == [
        ("no_trace", ()),
        ("endless_buffers", ()),
    ]
