"""What an overloaded network needs for every queue to be stable."""

from typing import NotRequired

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.scenario import Scenario
from m2msched.scenarios.validity import server_load
from m2msched.text import limits
from m2msched.text.formatting import amount, bit_rate, counted, listed
from m2msched.text.units import RATE

_FULL = 1 - 1e-12
_MOST_LINKS = 10


class Needs(TypedDict):
    """Only what falls short is named. Rates are in bytes a second, and must be exceeded."""

    subcarriers: NotRequired[int]
    server_rate: NotRequired[float]
    link_rates: NotRequired[dict[str, float]]
    """Those of the most overloaded links, which are fixed or have no signal."""
    links: NotRequired[int]
    """How many such links there are."""


def needs_of(scenario: Scenario) -> Needs:
    needs: Needs = {}
    if (load := server_load(scenario)) >= _FULL:
        needs["server_rate"] = load * scenario.server_rate
    offered, links, spectrum = scenario.offered, scenario.links, scenario.spectrum
    slow = np.flatnonzero(links < limits.SMALLEST if spectrum else offered >= _FULL * links)
    if len(slow):
        worst = slow[np.argsort(links[slow] / offered[slow].clip(min=1e-300))[:_MOST_LINKS]]
        needs["link_rates"] = {scenario.aggregators[k]: float(offered[k]) for k in worst}
        needs["links"] = len(slow)
    elif spectrum and scenario.spare < 0:
        needs["subcarriers"] = spectrum.subcarriers - scenario.spare
    return needs


def needs_in_words(needs: Needs, unit: str = "") -> str:
    """`27 subcarriers and over 4 Mbps at the server`. Rates are in `unit`, if it is a rate's."""
    worth = RATE.scales(unit)

    def shown(rate: float) -> str:
        return f"{amount(rate / worth)} {unit}" if worth else bit_rate(rate)

    parts = [counted(needs["subcarriers"], "subcarrier")] if "subcarriers" in needs else []
    if "server_rate" in needs:
        parts.append(f"over {shown(needs['server_rate'])} at the server")
    if "link_rates" in needs:
        name, rate = max(needs["link_rates"].items(), key=lambda pair: pair[::-1])
        parts.append(f"over {shown(rate)} on the link of {name}")
        if others := needs["links"] - 1:
            parts.append(f"more on {counted(others, 'other link')}")
    return listed(parts)
