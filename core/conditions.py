"""A network at one moment: whether it can be stable, and how far a plan is from its best."""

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
"""Small, since a bound may be tightened in every block."""


class Standing(NamedTuple):
    """What a stable plan is worth, and proven bounds on what it loses, in log V."""

    latency: Floats
    log_utility: float
    gap: float
    """To the best schedules on its subcarriers."""
    loss: float
    """To the best schedules on the best subcarriers."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """The traffic and the links. `subcarriers` is the spectrum's; None with fixed links."""

    server: ServerQueue
    arrivals: Floats
    links: Floats
    subcarriers: int | None

    @classmethod
    def of(cls, scenario: Scenario) -> "Conditions":
        total = None if scenario.spectrum is None else scenario.spectrum.subcarriers
        return cls(ServerQueue.of(scenario), scenario.arrivals, scenario.links, total)

    @cached_property
    def per_subcarrier(self) -> Queues:
        return Queues.of(self.server.classes, self.arrivals, self.links, self.server.totals)

    @cached_property
    def offered(self) -> Floats:
        return self.server.classes.offered(self.arrivals)

    @cached_property
    def fewest(self) -> Ints:
        """With fixed links, this is 1 for an MA that is stable."""
        return fewest_subcarriers(self.offered, self.links)

    @cached_property
    def server_overloaded(self) -> bool:
        return not is_stable(self.server.classes.offered(self.server.totals), self.server.rate)

    @property
    def outage(self) -> bool:
        """Whether no plan at all keeps every queue stable."""
        room = len(self.links) if self.subcarriers is None else self.subcarriers
        return self.server_overloaded or int(self.fewest.sum()) > room

    def is_stable(self, allocation: Ints | None) -> bool:
        held = 1 if allocation is None else allocation
        return not self.server_overloaded and bool(np.all(self.fewest <= held))

    def queues(self, allocation: Ints | None) -> Queues:
        return self.per_subcarrier if allocation is None else self.per_subcarrier.scaled(allocation)

    def allocations(self) -> Allocations:
        """The ways to share out the spectrum."""
        total = self.subcarriers or 0
        high = self.fewest + total - int(self.fewest.sum())
        return Allocations(self.server, self.per_subcarrier, self.fewest, high, total)

    def standing(self, allocation: Ints | None, latency: Floats, enough: float = 0.0) -> Standing:
        """Of a stable plan with these latencies. A gap under `enough` is not made any tighter."""
        value = self.server.utility.log_value(latency)
        gap = exact.gap(self.server, self.queues(allocation), latency, enough)
        if allocation is None:
            return Standing(latency, value, gap, gap)
        allocations = self.allocations()
        bound = allocations.bound()
        if bound - value > max(gap, enough) + 1e-9:
            bound = allocations.search(_SEARCH_EFFORT).bound
        return Standing(latency, value, gap, max(bound - value, gap))
