"""The conditions, block by block: drawn from a seed, or as a user measured them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, repeat

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.fading import drifting, rayleigh
from m2msched.core.scenario import Scenario
from m2msched.tracking.measurements import Measurements

_DEAD_LINK = 1e-9
"""A gain or rate of zero is taken as this, so that loads and air times stay finite."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Iterates over `count` blocks, each as its time (None if drawn) and its scenario.

    No block is kept, so a run may be long. Each iteration draws the same ones again.
    """

    scenario: Scenario
    count: int
    seed: int
    fading: bool
    correlation: float
    drift: float
    measured: Measurements | None
    """If there are any, they take the place of fading and drift."""

    def __iter__(self) -> Iterator[tuple[float | None, Scenario]]:
        blocks = self._drawn() if self.measured is None else self.measured.blocks(self.scenario)
        for time, block in islice(blocks, self.count):
            if block.gains is not None:
                yield time, replace(block, gains=np.maximum(block.gains, _DEAD_LINK))
            else:
                yield time, replace(block, rates=np.maximum(block.links, _DEAD_LINK))

    def _drawn(self) -> Iterator[tuple[None, Scenario]]:
        """Endless blocks. The channel and the traffic each have a random stream of their own."""
        scenario = self.scenario
        channel_stream, traffic_stream = np.random.default_rng(self.seed).spawn(2)
        channel: Iterator[Floats | None] = repeat(scenario.gains)
        if self.fading and scenario.gains is not None:
            channel = rayleigh(scenario.gains, self.correlation, channel_stream)
        traffic = drifting(scenario.arrivals, self.drift, traffic_stream)
        for gains, arrivals in zip(channel, traffic, strict=True):
            yield None, replace(scenario, gains=gains, arrivals=arrivals)
