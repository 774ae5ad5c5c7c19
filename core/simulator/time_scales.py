"""How long queues remember their past, which spaces storms and probes and sets a run's length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Classes, Scenario, Storm
from m2msched.core.simulator.sources import storm_packets

# Nearer to saturation a backlog is taken to clear as at this load, lest a run never end.
_HIGHEST_LOAD = 0.99


def with_timing(classes: Classes, timing: str) -> Flags:
    """Which classes have this timing."""
    return np.array([each == timing for each in classes.timing or ["random"] * len(classes)])


def buffers(scenario: Scenario) -> Floats:
    """The bytes that may wait at each MA, and last at the server."""
    sizes = np.full(len(scenario.aggregators) + 1, np.inf)
    if scenario.buffers is not None:
        sizes[:-1] = scenario.buffers
    if scenario.server_buffer is not None:
        sizes[-1] = scenario.server_buffer
    return sizes


@dataclass(frozen=True, eq=False)
class TimeScales:
    """The time scales of each node, in seconds. The rows are the MAs, and last the server."""

    scenario: Scenario
    link_rates: Floats
    storm: Storm | None = None

    @cached_property
    def rates(self) -> Floats:
        return np.append(self.link_rates, self.scenario.server_rate)

    @cached_property
    def arrivals(self) -> Floats:
        return np.vstack([self.scenario.arrivals, self.scenario.totals])

    @cached_property
    def spare(self) -> Floats:
        """The bytes a second that each node has left, on average."""
        spare = self.rates - self.scenario.classes.offered(self.arrivals)
        return np.maximum(spare, (1 - _HIGHEST_LOAD) * self.rates)

    @cached_property
    def noise(self) -> Floats:
        """The variance of the bytes that each class brings in a second, over a long time.

        It is λ·E[s²] for a Poisson stream. Devices on timers vary only in their sizes.
        """
        classes = self.scenario.classes
        return np.asarray(self.arrivals * classes.size**2 * (classes.cv**2 + ~classes.timed))

    @cached_property
    def relaxation(self) -> Floats:
        """A queue forgets its past in about λ·E[x²]/(1 − ρ)², or sooner if its buffer is small."""
        classes = self.scenario.classes
        noise, spare = self.noise.sum(axis=1), self.rates - classes.offered(self.arrivals)
        room = buffers(self.scenario) + (classes.size * (1 + classes.cv**2)).max()
        with np.errstate(divide="ignore", invalid="ignore"):
            unbounded = np.where(spare > 0, noise / spare**2, np.inf)
            crossing = np.fmin(room**2 / noise, room / abs(spare))
        return np.asarray(np.fmin(unbounded, crossing))

    @cached_property
    def phasing(self) -> Floats:
        """How long it remembers its periodic devices: as if they were random, or for a period."""
        classes = self.scenario.classes
        periodic = with_timing(classes, "periodic")
        if classes.every is None or not periodic.any():
            return np.zeros(len(self.rates))
        squares = self.arrivals @ (periodic * classes.size**2)
        longest_service = classes.size[periodic].max() / self.spare
        as_random = squares / self.spare**2 + longest_service
        return np.asarray(np.minimum(as_random, classes.every[periodic].max()))

    def _clearing(self, storm: Storm | None) -> Floats:
        """The time to work off the storm and a burst of each aligned class, all sent at once."""
        scenario, classes = self.scenario, self.scenario.classes
        aligned = with_timing(classes, "aligned")
        stormy = np.zeros(len(scenario.traffic))
        if storm is not None:
            stormy = storm_packets(scenario, storm) * classes.size[storm.class_index]
        stormy = np.append(stormy[: len(self.link_rates)], stormy.sum())
        room, seconds = buffers(scenario), np.zeros(len(self.rates))
        if classes.every is not None and aligned.any():
            load = self.arrivals[:, aligned] * classes.size[aligned]
            burst = load @ classes.every[aligned]
            seconds = np.minimum(burst, room) / (self.spare + load.sum(axis=1))
        return np.asarray(seconds + np.minimum(stormy, room) / self.spare)

    @cached_property
    def clearing(self) -> Floats:
        """The time that each node needs to work off its bursts, the storm among them."""
        return self._clearing(self.storm)

    @cached_property
    def clearing_without_storm(self) -> Floats:
        return self._clearing(None)
