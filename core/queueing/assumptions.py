"""The one rule for whether the queueing formulas hold, and if they do not, why.

The formulas are those of M/G/1 priority queues: packets arrive as Poisson streams, none is cut
into fragments, and none is dropped. Where that is not so they still give figures, but no verdict
may rest on them. A header and a delay are no obstacle: one shifts the size, the other the latency.

`broken_assumptions` lists the reasons, so that a caller can put each into words. A new limit of
the formulas needs a name in `Assumption` and a test in that function, and nothing else decides it.

Even where they hold, the formulas are only near the truth at the server of a network, and their
margins are fitted. `margins_hold` decides whether a case is like those that they were tested on.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.verdict import deadlines

Assumption: TypeAlias = Literal[
    "no_trace", "random_timing", "no_storm", "endless_buffers", "whole_packets"
]
"""What the formulas take for granted."""

StormScope: TypeAlias = Storm | Literal["any"] | None
"""The storm that strikes in one run, None for a run with none, or "any" for all the scenario's."""

MOST_SIZE_RATIO = 5
"""The margins were tested on all sorts of links, with mean sizes up to so many times apart."""
SLOW_LINK = 0.1
"""With any sizes, they were tested on links of up to this share of the server's rate."""
BRIEF = 0.05
"""On any links, they were tested where the server works off a large packet in this share of the
deadline."""


class BrokenAssumption(NamedTuple):
    """One reason why the formulas do not hold."""

    assumption: Assumption
    names: tuple[str, ...] = ()
    """The classes that are timed or cut, or the storms. It is empty for the other assumptions."""


def broken_assumptions(
    scenario: Scenario, *, storm: StormScope = "any", trace: bool = False
) -> list[BrokenAssumption]:
    """Every reason why the formulas do not describe this traffic. There is none if they hold.

    Args:
        scenario: The network.
        storm: By default the question is about the scenario as a whole, so any storm that it has
            counts. To ask about one run, give that run's storm, or None if it has none.
        trace: Whether recorded packets are replayed in place of the scenario's own traffic.
    """
    broken = []
    if trace:
        broken.append(BrokenAssumption("no_trace"))
    elif scenario.timed.any():
        timed = tuple(scenario.classes.names[i] for i in np.flatnonzero(scenario.timed))
        broken.append(BrokenAssumption("random_timing", timed))

    if isinstance(storm, Storm):
        broken.append(BrokenAssumption("no_storm", (storm.name,)))
    elif storm == "any" and scenario.storms:
        broken.append(BrokenAssumption("no_storm", tuple(each.name for each in scenario.storms)))

    if not scenario.lossless:
        broken.append(BrokenAssumption("endless_buffers"))

    # With no link, a packet only gains headers, which leave a constant size constant.
    cut = scenario.fragmented
    if not scenario.aggregators:
        cut = cut & (scenario.classes.cv > 0) & (scenario.framing.header > 0)
    if cut.any():
        names = tuple(scenario.classes.names[i] for i in np.flatnonzero(cut))
        broken.append(BrokenAssumption("whole_packets", names))
    return broken


def formulas_hold(scenario: Scenario, *, storm: StormScope = "any", trace: bool = False) -> bool:
    """Whether a verdict may rest on the formulas. The arguments are `broken_assumptions`'s."""
    return not broken_assumptions(scenario, storm=storm, trace=trace)


def margins_hold(scenario: Scenario, link_rates: Floats) -> Flags:
    """For which classes the formulas' upper limits can be trusted, on these links.

    A large packet holds small ones up on its link, and they then follow it to the server in a
    clump. The formulas know nothing of that. It does no harm if the sizes are not far apart, if
    every link is far slower than the server, or if the server is over it long before the deadline.
    """
    classes = scenario.classes
    sending = scenario.totals > 0
    sizes = classes.link_size[sending]
    alike = sizes.max(initial=0) <= MOST_SIZE_RATIO * sizes.min(initial=np.inf)
    slow_links = link_rates.max(initial=0) <= SLOW_LINK * scenario.server_rate
    if alike or slow_links:
        return np.ones(len(classes), bool)
    largest = (classes.link_size * (1 + classes.link_cv**2))[sending].max()
    spare = scenario.server_rate - classes.offered(scenario.totals)
    return np.asarray(~sending | (largest <= BRIEF * deadlines(classes) * spare))
