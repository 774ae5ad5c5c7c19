"""The AS's own part of a scenario."""

from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.solvers.orders import ServerQueue


@dataclass(frozen=True, eq=False)
class Site:
    """What the AS knows before any frame."""

    classes: Classes
    rate: float
    preemption: Preemption
    aggregators: int
    subcarriers: int | None
    """None with fixed links."""
    own_arrivals: Floats | None = None
    """For a server with no MAs."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Site":
        subcarriers = scenario.spectrum.subcarriers if scenario.spectrum else None
        own = scenario.classes, scenario.server_rate, scenario.preemption
        return cls(*own, len(scenario.aggregators), subcarriers, scenario.server_arrivals)

    def queue(self, totals: Floats) -> ServerQueue:
        totals = totals if self.own_arrivals is None else np.array(self.own_arrivals, float)
        return ServerQueue(self.classes, totals, self.rate, self.preemption)
