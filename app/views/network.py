"""The network in a view: its traffic, its busiest nodes and its subcarriers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from m2msched.core.arrays import Floats, Ints, floats
from m2msched.core.queueing.stability import is_stable
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.scenarios.validity import server_load
from m2msched.solving.centralized import in_order
from m2msched.text import limits
from m2msched.text.formatting import (
    amount,
    bit_rate,
    byte_count,
    counted,
    duration,
    frequency,
    percent,
)
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    TOP_ROWS,
    Bar,
    Cell,
    Parts,
    ViewSection,
    ViewTable,
    sentences,
)

_BUSY = 0.9
"""From this load on, a node's bar takes a warning colour."""
_ABSURD_LOAD = 100
_LOAD_BINS = 10
_PREEMPTION = {
    "always": "An urgent packet interrupts the one in service there.",
    "never": "It finishes each packet before it takes the next.",
    "either": "It may interrupt a packet for a more urgent one, where that pays.",
}


@dataclass(frozen=True, eq=False)
class Uplinks:
    """The links from the MAs to the AS, once the subcarriers are shared out."""

    scenario: Scenario
    subcarriers: Ints | Floats | None
    """Each MA's count, or None where the links have fixed rates."""

    @classmethod
    def of(cls, scenario: Scenario, counts: Mapping[str, float] | None) -> Self:
        """Take the subcarriers as a result lists them, by name."""
        return cls(scenario, in_order(scenario, counts))

    @classmethod
    def fewest(cls, scenario: Scenario) -> Self:
        """Put each MA on the fewest subcarriers that would do, for a network that has no plan."""
        return cls(scenario, None if scenario.spectrum is None else floats(scenario.fewest))

    @cached_property
    def rates(self) -> Floats:
        """Each link's rate, in bytes a second."""
        return self.scenario.link_rates(self.subcarriers)

    @cached_property
    def loads(self) -> Floats:
        """Each link's load. One that carries nothing is taken as very slow, to keep this finite."""
        return self.scenario.offered / np.maximum(self.rates, limits.SMALLEST)

    def busiest(self) -> tuple[str, float]:
        """Return the node with the highest load, and that load."""
        at_server = server_load(self.scenario)
        if at_server >= self.loads.max(initial=0):
            return SERVER, at_server
        index = int(self.loads.argmax())
        return self.scenario.aggregators[index], float(self.loads[index])

    def headroom(self) -> str:
        """Say which node rising traffic would overload first, and when."""
        node, load = self.busiest()
        what = "The server" if node == SERVER else f"The link of {node}"
        if not is_stable(load):
            return f"{what} is offered {amount(load)} times what it can carry."
        if load == 0:
            return "No node has any traffic."
        growth = 1 / load
        room = f"by {percent(growth - 1)}" if growth < 2 else f"{amount(round(growth, 1))}-fold"
        held = "" if node == SERVER or self.subcarriers is None else " on these subcarriers"
        return (
            f"{what} is the busiest, in use {percent(load)} of the time. "
            f"It would overflow{held} if traffic grew {room}."
        )


def largest(values: Ints | Floats, count: int) -> list[int]:
    """Return the indices of the `count` largest values. Of equal ones, the first comes first."""
    if len(values) <= count:
        candidates = np.arange(len(values))
    else:  # A million values are not sorted for the sake of ten.
        candidates = np.flatnonzero(values >= np.partition(values, -count)[-count])
    order = np.argsort(-values[candidates], kind="stable")
    return [int(index) for index in candidates[order[:count]]]


def _rows_for(values: Ints | Floats, most: int = MOST_ROWS) -> list[int]:
    """Choose a table's MAs: all in order if they are few, or else those of the largest values."""
    return list(range(len(values))) if len(values) <= most else largest(values, TOP_ROWS)


def _load_bar(load: float) -> Bar:
    """Show a load, in a warning colour if it is near or past what the node can carry."""
    text = percent(load) if load < _ABSURD_LOAD else "overloaded"
    if not is_stable(load):
        return Bar(text, load, "bad")
    return Bar(text, load, "doubt" if load >= _BUSY else "plain")


def network_section(links: Uplinks, remark: str = "") -> ViewSection:
    """Describe the traffic and the nodes that carry it. `remark` ends the first paragraph."""
    scenario = links.scenario
    count = len(scenario.aggregators)
    route = f"pass through {counted(count, 'aggregator')} to" if count else "arrive directly at"
    opening = sentences(
        f"{amount(scenario.totals.sum())} packets a second {route} one server of "
        f"{bit_rate(scenario.server_rate)}.",
        _PREEMPTION[scenario.preemption],
        remark,
    )
    parts: Parts = [opening, _traffic_table(scenario), _nodes_table(links), links.headroom()]
    if count > MOST_ROWS:
        parts.append(_load_histogram(links.loads))
    return ViewSection("The network", parts)


def _traffic_table(scenario: Scenario) -> ViewTable:
    """List the classes, each with its share of all the bytes offered."""
    classes = scenario.classes
    offered = scenario.totals * classes.link_size
    shares = offered / (offered.sum() or 1)
    deadline = deadlines(classes)
    rows: list[list[Cell]] = [
        [
            name,
            amount(scenario.totals[i]),
            byte_count(classes.size[i]),
            duration(deadline[i]),
            amount(classes.beta[i]),
            Bar(percent(shares[i]), shares[i]),
        ]
        for i, name in enumerate(classes.names)
    ]
    header = ["Class", "Packets/s", "Average size", "Deadline", "Weight", "Share of data"]
    return ViewTable("Traffic", header, rows)


def _nodes_table(links: Uplinks) -> ViewTable:
    """Set the traffic of the AS and of the busiest MAs against what each can carry."""
    scenario = links.scenario

    def row(name: str, offered: float, rate: float, load: float) -> list[Cell]:
        return [name, bit_rate(offered), bit_rate(rate), _load_bar(load)]

    load = server_load(scenario)
    rows = [row(SERVER, load * scenario.server_rate, scenario.server_rate, load)]
    shown = _rows_for(links.loads)
    for k in shown:
        rows.append(
            row(scenario.aggregators[k], scenario.offered[k], links.rates[k], links.loads[k])
        )
    caption = "Nodes"
    if len(shown) < len(links.loads):
        caption = f"The server, and the {len(shown)} busiest of {len(links.loads):,} aggregators"
    return ViewTable(caption, ["Node", "Traffic", "Capacity", "Time in use"], rows)


def _load_histogram(loads: Floats) -> ViewTable:
    """Count the links in each tenth of the range of loads, and the overloaded ones after them."""
    bins = np.where(is_stable(loads), loads * _LOAD_BINS, _LOAD_BINS)
    counts = np.bincount(bins.astype(np.int64)).tolist()
    rows: list[list[Cell]] = []
    for k, count in enumerate(counts):
        if not count:
            continue
        span = f"{k / _LOAD_BINS:.0%} to {(k + 1) / _LOAD_BINS:.0%}"
        label = span if k < _LOAD_BINS else "Overloaded"
        rows.append([label, Bar(f"{count:,}", count / max(counts))])
    return ViewTable("How busy all the links are", ["Time in use", "Aggregators"], rows)


def allocation_section(
    links: Uplinks,
    remark: str = "",
    *,
    with_one_fewer: Mapping[str, str] | None = None,
    most_rows: int = MOST_ROWS,
) -> ViewSection:
    """Show how the subcarriers are shared out. With fixed links the section is empty.

    Args:
        links: The scenario and its allocation.
        remark: A sentence that ends the first paragraph.
        with_one_fewer: What would fail at each MA with a subcarrier less, for a column of its own.
        most_rows: Of more MAs than this, only those with the largest shares are listed.
    """
    title = "The subcarriers"
    scenario = links.scenario
    counts = links.subcarriers
    spectrum = scenario.spectrum
    if spectrum is None or counts is None:
        return ViewSection(title)

    spare = f", which leaves {scenario.spare:,} to cut delays" if scenario.spare > 0 else ""
    opening = sentences(
        f"The aggregators share {counted(spectrum.subcarriers, 'subcarrier')} of "
        f"{frequency(spectrum.bandwidth)}.",
        f"They need {int(scenario.fewest.sum()):,} just to keep up with their traffic{spare}.",
        remark,
    )

    header = ["Aggregator", "Signal", "To keep up", "Gets", "Time in use"]
    if with_one_fewer:
        header.insert(1, "With one fewer")
    most = counts.max()
    rows = []
    for k in _rows_for(counts, most_rows):
        name = scenario.aggregators[k]
        row: list[Cell] = [
            name,
            _signal(scenario, k),
            f"{scenario.fewest[k]:,}",
            Bar(amount(counts[k]), counts[k] / most),
            _load_bar(links.loads[k]).text,
        ]
        if with_one_fewer:
            row.insert(1, with_one_fewer.get(name, NO_VALUE))
        rows.append(row)

    caption = "Allocation"
    note = ""
    if len(rows) < len(counts):
        caption = f"The {len(rows)} largest of {len(counts):,} shares"
        median = np.median(counts)
        note = f"The smallest is {amount(counts.min())}, and the median {amount(median)}."
    table = ViewTable(caption, header, rows, text_columns=2 if with_one_fewer else 1, note=note)
    return ViewSection(title, [opening, table])


def _signal(scenario: Scenario, k: int) -> str:
    """Give the quality of the link of MA `k`, as a CQI if the scenario did and else as an SNR."""
    assert scenario.spectrum is not None and scenario.gains is not None
    if scenario.cqi is not None and scenario.cqi[k]:
        return f"CQI {scenario.cqi[k]}"
    if not scenario.gains[k]:
        return "no signal"
    return f"{10 * math.log10(scenario.gains[k] * scenario.spectrum.snr):.1f} dB"
