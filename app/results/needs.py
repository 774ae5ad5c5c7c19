"""What an overloaded network needs for every queue to be stable, as a sweep's result holds it."""

from typing import NotRequired

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import Scenario
from m2msched.text import limits
from m2msched.text.formatting import amount, bit_rate, counted, listed
from m2msched.text.units import RATE

_MOST_LINKS = 10
_TINY = 1e-300
"""Stands for no traffic in a divisor."""


class Needs(TypedDict):
    """Only what falls short is named. Rates are in bytes a second, and must be exceeded."""

    subcarriers: NotRequired[int]
    server_rate: NotRequired[float]
    link_rates: NotRequired[dict[str, float]]
    """Those of the most overloaded links, which are fixed or have no signal."""
    links: NotRequired[int]
    """How many such links there are."""


def needs_of(scenario: Scenario) -> Needs:
    """Work out what the server, the links and the spectrum lack."""
    needs: Needs = {}
    if not scenario.server_is_stable:
        needs["server_rate"] = float(scenario.classes.offered(scenario.totals))

    offered = scenario.offered
    if scenario.spectrum is None:
        hopeless = np.flatnonzero(~is_stable(offered, scenario.links))
    else:
        # More subcarriers mend any link, unless a subcarrier carries nothing there.
        hopeless = np.flatnonzero(scenario.links < limits.SMALLEST)

    if len(hopeless):
        room = scenario.links[hopeless] / offered[hopeless].clip(min=_TINY)
        worst = hopeless[np.argsort(room)[:_MOST_LINKS]]
        needs["link_rates"] = {scenario.aggregators[row]: float(offered[row]) for row in worst}
        needs["links"] = len(hopeless)
    elif scenario.spectrum is not None and scenario.spare < 0:
        needs["subcarriers"] = scenario.spectrum.subcarriers - scenario.spare
    return needs


def needs_in_words(needs: Needs, unit: str = "") -> str:
    """Write needs as in `27 subcarriers and over 4 Mbps at the server`.

    Rates are written in `unit` if that is a rate's, and otherwise in bits a second.
    """
    worth = RATE.scales(unit)

    def shown(rate: float) -> str:
        return f"{amount(rate / worth)} {unit}" if worth else bit_rate(rate)

    parts = []
    if "subcarriers" in needs:
        parts.append(counted(needs["subcarriers"], "subcarrier"))
    if "server_rate" in needs:
        parts.append(f"over {shown(needs['server_rate'])} at the server")
    if "link_rates" in needs:
        rate, name = max((rate, name) for name, rate in needs["link_rates"].items())
        parts.append(f"over {shown(rate)} on the link of {name}")
        others = needs["links"] - 1
        if others:
            parts.append(f"more on {counted(others, 'other link')}")
    return listed(parts)
