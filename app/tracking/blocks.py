"""The conditions, block by block: drawn from a seed, or as a user measured them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, repeat

import numpy as np

from m2msched.core.fading import drifting, rayleigh
from m2msched.core.scenario import Scenario
from m2msched.tracking.measurements import Measurements

_DEAD_LINK = 1e-9
"""A gain or rate of zero is taken as this, so that loads and air times stay finite."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """`count` blocks, each as its time (None if drawn) and its scenario. None is kept."""

    scenario: Scenario
    count: int
    seed: int
    fading: bool
    correlation: float
    drift: float
    measured: Measurements | None

    def __iter__(self) -> Iterator[tuple[float | None, Scenario]]:
        blocks = self._drawn() if self.measured is None else self.measured.blocks(self.scenario)
        for time, block in islice(blocks, self.count):
            if block.gains is not None:
                yield time, replace(block, gains=np.maximum(block.gains, _DEAD_LINK))
            else:
                yield time, replace(block, rates=np.maximum(block.links, _DEAD_LINK))

    def _drawn(self) -> Iterator[tuple[None, Scenario]]:
        scenario = self.scenario
        channel, traffic = np.random.default_rng(self.seed).spawn(2)
        fades = self.fading and scenario.gains is not None
        gains = (
            rayleigh(np.asarray(scenario.gains), self.correlation, channel)
            if fades
            else repeat(scenario.gains)
        )
        for gain, arrivals in zip(
            gains, drifting(scenario.arrivals, self.drift, traffic), strict=True
        ):
            yield None, replace(scenario, gains=gain, arrivals=arrivals)
