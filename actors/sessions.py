"""What a broker costs beside the frames: connecting and joining before them, and leaving after.

Every node plays the same short script, whatever the exchange. So the coordinator plays it for all
of them at once, on links like those of the actors, and the run's clock starts where joining ends.

    connect     Each node opens TCP and any TLS, logs in and subscribes.
    join        Each MA and the AS exchange signals, until the AS has admitted all.
    (the frames of the run)
    conclude    More signals, until all know that all hold the plan.
    disconnect  Each node says goodbye to the broker, and closes TCP.

A relay stands to its children as the AS does, and all tiers go through their signals at once.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from m2msched.actors.channel import Faults
from m2msched.actors.costs import RunCost
from m2msched.actors.links import Data, LinkFigures, WiredLinks
from m2msched.actors.wire import Wire
from m2msched.core.arrays import Floats, Ints, floats
from m2msched.core.scenario import Scenario
from m2msched.protocol.messages import SERVER_ADDRESS
from m2msched.protocol.tree import Tree

Way: TypeAlias = Literal["to broker", "from broker", "to parent", "from parent"]

_NO_TURN = 0
_FIRST_PATH = 2**40
"""Sets the draws of these links apart from those of the same links in the actors."""


class SessionStep(NamedTuple):
    """One message of the script, which each node sends or is sent."""

    way: Way
    size: int
    """The bytes that TCP carries, but for names."""
    own_names: int = 0
    """How often it has the node's name."""
    parent_names: int = 0
    receipt: int = 0
    """The bytes with which the broker confirms it to its sender, if it does."""


class SessionScript(NamedTuple):
    """All that the nodes say before the first frame, and after the last."""

    joining: Sequence[SessionStep]
    leaving: Sequence[SessionStep]


def aggregator_figures(scenario: Scenario, own: range) -> LinkFigures:
    """Describe some MAs' links. Their data goes out to the AS, and none comes back."""
    rows = slice(own.start, own.stop)
    least_rates = scenario.link_rates(scenario.fewest if scenario.spectrum else None)
    return LinkFigures(
        delays=scenario.link_delays[rows],
        least_rates=least_rates[rows],
        outgoing=Data.of(scenario.classes, scenario.arrivals[rows]),
        incoming=Data.none(len(own)),
    )


def server_figures(scenario: Scenario) -> LinkFigures:
    """Describe the AS's link, on which all the data comes in."""
    return LinkFigures.bare(1)._replace(incoming=Data.of(scenario.classes, scenario.totals[None]))


def play_session(
    steps: Sequence[SessionStep],
    scenario: Scenario,
    subcarriers: Ints | Floats | None,
    tree: Tree,
    wire: Wire,
    faults: Faults,
) -> tuple[RunCost, Ints]:
    """Play some steps on the links of all nodes, where the MAs have these subcarriers.

    Returns:
        Their cost, and the bytes that crossed each link, by address and with the AS's last.
    """
    assert wire.broker is not None
    links = _all_links(scenario, subcarriers, tree, wire, faults)
    everyone = np.arange(len(links.rates))
    children = everyone[:-1]
    parents = np.concatenate(
        [tree.parents(tier, range(size)) for tier, size in enumerate(tree.sizes)]
    )
    parents[parents == SERVER_ADDRESS] = everyone[-1]
    names = floats(wire.broker.name_lengths)

    clock = np.zeros(len(everyone))
    for step in steps:
        if step.way == "to broker":
            clock = links.send(everyone, clock, step.size + step.own_names * names, _NO_TURN).ends
        elif step.way == "from broker":
            clock = _pass_down(links, everyone, clock, step.size + step.own_names * names)
        else:
            sizes = step.size + step.own_names * names[:-1] + step.parent_names * names[parents]
            ends = (children, parents) if step.way == "to parent" else (parents, children)
            senders, receivers = ends
            at_broker = links.send(senders, clock[senders], sizes, _NO_TURN).ends
            if step.receipt:
                _pass_down(links, senders, at_broker, np.full(len(senders), float(step.receipt)))
            np.maximum.at(clock, receivers, _pass_down(links, receivers, at_broker, sizes))
    total = RunCost(seconds=float(clock.max()))
    for _, cost in links.costs:
        total = total.plus(cost)
    return total, links.bytes


def _pass_down(links: WiredLinks, rows: Ints, at_broker: Floats, sizes: Floats) -> Floats:
    """Have the broker send messages to these links as they come, and return when each is heard."""
    ready = at_broker + links.delays[rows]
    is_each_alone = (rows[1:] > rows[:-1]).all()
    order = np.arange(len(rows)) if is_each_alone else np.argsort(ready, kind="stable")
    return links.hear(order, rows, ready, sizes, _NO_TURN)


def _all_links(
    scenario: Scenario, subcarriers: Ints | Floats | None, tree: Tree, wire: Wire, faults: Faults
) -> WiredLinks:
    """Make the links of the MAs, the relays and the AS, in that order."""
    tiers = [
        aggregator_figures(scenario, range(tree.aggregators)),
        LinkFigures.bare(tree.relays),
        server_figures(scenario),
    ]
    # A bad network's delay is from node to node, so each of the two links has half.
    figures = LinkFigures(
        delays=np.concatenate([tier.delays for tier in tiers]) + faults.delay / 2,
        least_rates=np.concatenate([tier.least_rates for tier in tiers]),
        outgoing=Data(*np.hstack([tier.outgoing for tier in tiers])),
        incoming=Data(*np.hstack([tier.incoming for tier in tiers])),
    )
    above = np.full(tree.relays + 1, scenario.server_rate)
    rates = np.concatenate([scenario.link_rates(subcarriers), above])
    return WiredLinks(rates, _FIRST_PATH + np.arange(len(rates)), wire, figures, faults)
