"""The network in a report: its traffic, its busiest nodes and its subcarriers."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.reporting.layout import MOST_ROWS, Bar, Cell, Part, Section, Table
from m2msched.scenarios.validity import server_load
from m2msched.solving.centralized import in_order
from m2msched.text.formatting import (
    amount,
    bit_rate,
    byte_count,
    counted,
    duration,
    frequency,
    percent,
)

_BUSY = 0.9
_BINS = 10
_PREEMPTION = {
    "always": "An urgent packet interrupts the one in service there.",
    "never": "It finishes each packet before it takes the next.",
    "either": "It may interrupt a packet for a more urgent one, where that pays.",
}


class Links(NamedTuple):
    """A scenario on its subcarriers, which are None with fixed links."""

    scenario: Scenario
    subcarriers: Ints | Floats | None

    @classmethod
    def of(cls, scenario: Scenario, counts: Mapping[str, float] | None) -> "Links":
        return cls(scenario, in_order(scenario, counts))

    @classmethod
    def fewest(cls, scenario: Scenario) -> "Links":
        """For a network that has no plan: each MA on the fewest subcarriers that would do."""
        return cls(scenario, None if scenario.spectrum is None else floats(scenario.fewest))

    @property
    def rates(self) -> Floats:
        return self.scenario.link_rates(self.subcarriers)

    @property
    def loads(self) -> Floats:
        """Each MA's. A link that carries nothing is taken as very slow, to keep its load finite."""
        return self.scenario.offered / np.maximum(self.rates, 1e-30)

    def busiest(self) -> tuple[str, float]:
        """The node with the highest load, and that load."""
        loads, own = self.loads, server_load(self.scenario)
        if own >= loads.max(initial=0):
            return SERVER, own
        return self.scenario.aggregators[int(loads.argmax())], float(loads.max())

    def headroom(self) -> str:
        """Which node rising traffic would overload first, and when."""
        node, load = self.busiest()
        what = "The server" if node == SERVER else f"The link of {node}"
        if load >= 1:
            return f"{what} is offered {amount(load)} times what it can carry."
        if load == 0:
            return "No node has any traffic."
        room = f"by {percent(1 / load - 1)}" if load > 0.5 else f"{amount(round(1 / load, 1))}-fold"
        held = " on these subcarriers" * (node != SERVER and self.subcarriers is not None)
        return (
            f"{what} is the busiest, in use {percent(load)} of the time. "
            f"It would overflow{held} if traffic grew {room}."
        )


def _load_bar(load: float) -> Bar:
    text = percent(load) if load < 100 else "overloaded"
    return Bar(text, load, "bad" if load >= 1 else "doubt" if load >= _BUSY else "plain")


def network_section(links: Links, remark: str = "") -> Section:
    scenario, count = links.scenario, len(links.scenario.aggregators)
    source = f"pass through {counted(count, 'aggregator')} to" if count else "arrive directly at"
    opening = (
        f"{amount(scenario.totals.sum())} packets a second {source} one server of "
        f"{bit_rate(scenario.server_rate)}. {_PREEMPTION[scenario.preemption]} {remark}"
    )
    parts: list[Part] = [opening, _classes(scenario), _nodes(links), links.headroom()]
    if count > MOST_ROWS:
        parts.append(_spread(links.loads))
    return Section("The network", parts)


def _classes(scenario: Scenario) -> Table:
    classes = scenario.classes
    offered = scenario.totals * classes.size
    shares = offered / (offered.sum() or 1)
    columns = (
        classes.names,
        map(amount, scenario.totals),
        map(byte_count, classes.size),
        map(duration, deadlines(classes)),
        map(amount, classes.beta),
        map(Bar, map(percent, shares), shares),
    )
    header = "Class", "Packets/s", "Average size", "Deadline", "Weight", "Share of data"
    return Table("Traffic", header, list(zip(*columns, strict=True)))


def _largest(values: Ints | Floats) -> list[int]:
    """Every index in order if they are few, or else those of the largest values."""
    if len(values) <= MOST_ROWS:
        return list(range(len(values)))
    return [int(k) for k in np.argsort(-values, kind="stable")[: MOST_ROWS - 2]]


def _nodes(links: Links) -> Table:
    scenario, rates, loads = links.scenario, links.rates, links.loads
    shown, load = _largest(loads), server_load(scenario)
    nodes = [(SERVER, load * scenario.server_rate, scenario.server_rate, load)]
    nodes += [(scenario.aggregators[k], scenario.offered[k], rates[k], loads[k]) for k in shown]
    rows = [(name, bit_rate(a), bit_rate(b), _load_bar(load)) for name, a, b, load in nodes]
    busiest = f"The server, and the {len(shown)} busiest of {len(loads):,} aggregators"
    caption = "Nodes" if len(shown) == len(loads) else busiest
    return Table(caption, ("Node", "Traffic", "Capacity", "Time in use"), rows)


def _spread(loads: Floats) -> Table:
    counts = np.bincount(np.minimum(loads * _BINS, _BINS).astype(np.int64)).tolist()
    rows = [
        (
            f"{k / _BINS:.0%} to {(k + 1) / _BINS:.0%}" if k < _BINS else "Overloaded",
            Bar(f"{count:,}", count / max(counts)),
        )
        for k, count in enumerate(counts)
        if count
    ]
    return Table("How busy all the links are", ("Time in use", "Aggregators"), rows)


def allocation_section(links: Links, remark: str = "") -> Section:
    scenario, counts = links
    spectrum, gains = scenario.spectrum, scenario.gains
    if spectrum is None or counts is None or gains is None:
        return Section("The subcarriers", [])
    left = f", which leaves {scenario.spare:,} to cut delays" if scenario.spare > 0 else ""
    opening = (
        f"The aggregators share {counted(spectrum.subcarriers, 'subcarrier')} of "
        f"{frequency(spectrum.bandwidth)}. They need {int(scenario.fewest.sum()):,} just to keep "
        f"up with their traffic{left}. {remark}"
    )

    def row(k: int) -> list[Cell]:
        snr = f"{10 * math.log10(gains[k] * spectrum.snr):.1f} dB" if gains[k] else "no signal"
        if scenario.cqi is not None and scenario.cqi[k]:
            snr = f"CQI {scenario.cqi[k]}"
        given = Bar(amount(counts[k]), counts[k] / counts.max())
        return [scenario.aggregators[k], snr, f"{scenario.fewest[k]:,}", given]

    shown, caption, note = _largest(counts), "Allocation", ""
    if len(shown) < len(counts):
        caption = f"The {len(shown)} largest of {len(counts):,} shares"
        note = (
            f"The smallest is {amount(counts.min())}, and the median {amount(np.median(counts))}."
        )
    table = Table(
        caption, ("Aggregator", "Signal", "To keep up", "Gets"), list(map(row, shown)), 1, note
    )
    return Section("The subcarriers", [opening, table])
