"""A network at one moment: whether it can be stable, and how far a plan is from its best.

A scenario describes a network once and for all. `Conditions` holds only what the AS knows of it
now, from the MAs' hellos or their latest reports, as traffic drifts and links fade.

An *allocation* here is each MA's subcarriers, or None with fixed links. A fixed link is treated as
one subcarrier of that rate, so that both kinds of network take the same path.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m2msched.core.allocation.branch_and_bound import Allocations
from m2msched.core.arrays import Floats, Ints
from m2msched.core.queueing.latency import Queues
from m2msched.core.queueing.stability import fewest_subcarriers, is_stable
from m2msched.core.scenario import Scenario
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue

_SEARCH_EFFORT = 400
"""Branch and bound gets little time here, since a bound may be tightened in every block."""
_WORTH_A_SEARCH = 1e-9
"""The allocation must seem to lose this much of log V before that search is made."""


class Standing(NamedTuple):
    """What a stable plan is worth, and proven bounds on what it loses, in log V."""

    latency: Floats
    log_utility: float
    gap: float
    """The most that better schedules could add, on the same subcarriers."""
    loss: float
    """The most that better schedules and a better allocation could add together."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """The traffic and the links, as they are at one moment."""

    server: ServerQueue
    arrivals: Floats
    """λ_ik, the packets a second of each class at each MA."""
    links: Floats
    """Each MA's rate on one subcarrier, or on its fixed link."""
    subcarriers: int | None
    """The size of the spectrum, or None with fixed links."""
    delays: Floats | None = None
    """Each MA's delay, if any has one."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Conditions":
        """The conditions that a scenario describes."""
        total = None if scenario.spectrum is None else scenario.spectrum.subcarriers
        return cls(
            ServerQueue.of(scenario), scenario.arrivals, scenario.links, total, scenario.delays
        )

    @cached_property
    def per_subcarrier(self) -> Queues:
        """The MAs' queues on one subcarrier each."""
        server = self.server
        return Queues.of(server.classes, self.arrivals, self.links, server.totals, self.delays)

    @cached_property
    def offered(self) -> Floats:
        """The bytes a second that reach each MA."""
        return self.server.classes.offered(self.arrivals)

    @cached_property
    def fewest(self) -> Ints:
        """The fewest subcarriers on which each MA is stable. A fixed link is stable if it is 1."""
        return fewest_subcarriers(self.offered, self.links)

    @cached_property
    def server_overloaded(self) -> bool:
        """Whether the AS cannot keep up, whatever the plan."""
        return not is_stable(self.server.classes.offered(self.server.totals), self.server.rate)

    @property
    def outage(self) -> bool:
        """Whether no plan at all keeps every queue stable."""
        room = len(self.links) if self.subcarriers is None else self.subcarriers
        return self.server_overloaded or int(self.fewest.sum()) > room

    def is_stable(self, allocation: Ints | None) -> bool:
        """Whether the AS and every MA keep up under an allocation."""
        held = 1 if allocation is None else allocation
        return not self.server_overloaded and bool(np.all(self.fewest <= held))

    def queues(self, allocation: Ints | None) -> Queues:
        """The MAs' queues under an allocation."""
        return self.per_subcarrier if allocation is None else self.per_subcarrier.scaled(allocation)

    def allocations(self) -> Allocations:
        """The ways to share out the spectrum that keep every MA stable."""
        total = self.subcarriers or 0
        spare = total - int(self.fewest.sum())
        return Allocations(
            self.server, self.per_subcarrier, low=self.fewest, high=self.fewest + spare, total=total
        )

    def standing(self, allocation: Ints | None, latency: Floats, enough: float = 0.0) -> Standing:
        """Judge a stable plan by its latencies. A gap under `enough` is not made any tighter."""
        value = self.server.utility.log_value(latency)
        gap = exact.gap(self.server, self.queues(allocation), latency, enough)
        if allocation is None:
            return Standing(latency, value, gap, loss=gap)
        allocations = self.allocations()
        bound = allocations.bound()
        if bound - value > max(gap, enough) + _WORTH_A_SEARCH:
            bound = allocations.search(_SEARCH_EFFORT).bound
        return Standing(latency, value, gap, loss=max(bound - value, gap))
