"""Judging a link by itself, where the server does not couple the links.

The bound gives a time d that all but a tiny share ε of a class spends at the server. A packet that
is late has then taken over its deadline less d on its link, or is one of those few:

    P(late) ≤ P(on the link for over deadline − d) + ε

So a site can be judged from its link alone, with d set aside. That costs only the site's own
packets, and the outcome holds whatever the other sites are given, for as long as d does. For a
class that is judged by its mean, d bounds its mean at the server.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.bound.network import Bound
from m2msched.core.scenario import Classes, Scenario, Storm
from m2msched.core.simulator.policies import Policy
from m2msched.core.verdict import Bounded, SiteLatency, allowed_late, deadlines
from m2msched.sizing.evaluation import Candidate

_SHARE_OF_ALLOWED = 1e-4
"""ε, as a share of the late share that a class is allowed."""
_LEAST_SET_ASIDE = 2.0**-9
"""This share of a deadline is too little to matter."""
_FAST = 1e6
"""A server that is so many times as fast as a link adds nothing to its latency."""


def slow_at_server(classes: Classes) -> Floats:
    """Return ε for each class. It is NaN for a class that is judged by its mean."""
    return _SHARE_OF_ALLOWED * allowed_late(classes)


def set_aside(candidate: Candidate, policy: Policy, storm: Storm | None, wanted: Flags) -> Floats:
    """Return d in seconds for each `wanted` class. It is infinite where there is none."""
    scenario = candidate.scenario
    bound = Bound(scenario, candidate.rates, policy, storm)
    shares = slow_at_server(scenario.classes)
    seconds = np.full(len(shares), np.inf)
    for own in np.flatnonzero(wanted).tolist():
        seconds[own] = bound.server_seconds(own, float(shares[own]))
    return seconds


def rounded_up(classes: Classes, seconds: Floats) -> Floats:
    """Round each d up to its deadline over a power of two.

    It then seldom changes from one candidate to the next, and a link's run can be used again.
    """
    due = deadlines(classes)
    part = np.maximum(seconds / due, _LEAST_SET_ASIDE)
    return np.asarray(due * 2 ** np.ceil(np.log2(part)))


def with_no_server(scenario: Scenario, link_rates: Floats, seconds: Floats) -> Scenario:
    """Return the scenario with a server that takes no time, and deadlines shorter by `seconds`."""
    classes = replace(scenario.classes, b=scenario.classes.b - seconds)
    return replace(scenario, classes=classes, server_rate=_FAST * float(link_rates.sum()))


def link_alone(
    candidate: Candidate, site: int, storm: Storm | None, seconds: Floats
) -> tuple[Scenario, Storm | None]:
    """Make the scenario of one site on a fixed link, and the storm as that site meets it."""
    scenario = candidate.scenario
    row = slice(site, site + 1)
    if storm is not None:
        struck = storm.aggregators is None or site in storm.aggregators
        # A link that the storm spares has only its normal traffic to bear.
        storm = replace(storm, aggregators=None) if struck else None
    alone = replace(
        scenario,
        aggregators=scenario.aggregators[row],
        arrivals=scenario.arrivals[row],
        rates=candidate.rates[row],
        gains=None,
        spectrum=None,
        cqi=None,
        devices=None if scenario.devices is None else scenario.devices[row],
        buffers=None if scenario.buffers is None else scenario.buffers[row],
        delays=None if scenario.delays is None else scenario.delays[row],
        storms=() if storm is None else (storm,),
    )
    return with_no_server(alone, candidate.rates[row], seconds), storm


def link_key(candidate: Candidate, site: int, storm: Storm | None) -> Hashable:
    """Make a key that is equal only where `link_alone` would give the same, but for the name."""
    scenario = candidate.scenario
    columns = (candidate.rates, scenario.arrivals, scenario.devices, scenario.buffers)
    figures = [each[site].tobytes() for each in (*columns, scenario.delays) if each is not None]
    struck = storm is not None and (storm.aggregators is None or site in storm.aggregators)
    return storm.name if storm and struck else None, *figures


def from_end_to_end(on_link: SiteLatency, scenario: Scenario, seconds: Floats) -> SiteLatency:
    """Add the server's part to figures from links alone, whose deadlines were `seconds` shorter."""
    served = scenario.classes.link_size / scenario.server_rate
    mean = on_link.mean
    late = on_link.late
    return on_link._replace(
        mean=Bounded(mean.value + served, mean.low + served, mean.high + seconds),
        late=late._replace(high=late.high + slow_at_server(scenario.classes)),
        at_server=np.broadcast_to(served, on_link.traffic.shape),
    )
