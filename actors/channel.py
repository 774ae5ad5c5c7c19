"""A bad network: what becomes of each delivery.

A draw is a hash of the seed, the path and the deliveries on that path so far. So one seed fixes it
all, on whichever hosts the nodes are.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints, kernel, lean_kernel
from m2msched.protocol.link import Timers


class Silence(NamedTuple):
    """An MA or a relay is cut off from the start of a turn, for so many emulated seconds."""

    address: int
    turn: int
    seconds: float = math.inf


@dataclass(frozen=True)
class Faults:
    """The chances are for each delivery, so a broadcast may reach some nodes and not others."""

    loss: float = 0.0
    burst: float = 1.0
    """The mean number of deliveries in a row, on one path, that share their fate."""
    duplicate: float = 0.0
    corrupt: float = 0.0
    delay: float = 0.0
    """The mean, in seconds. Delays are uniform between half of it and one and a half."""
    silences: tuple[Silence, ...] = ()
    deadline: float | None = None
    seed: int = 0

    @property
    def reliable(self) -> bool:
        """Whether every frame arrives, once."""
        return not (self.loss or self.duplicate or self.corrupt or self.silences)

    @property
    def is_ideal(self) -> bool:
        """Whether every frame arrives once and without delay, so that nothing need be drawn."""
        return self.reliable and not self.delay

    @property
    def timers(self) -> Timers:
        """How nodes are set up for such a network."""
        repeats = math.ceil(Timers.repeats * self.burst)
        return Timers(self.reliable, max(3 * self.delay, Timers.timeout), repeats, self.deadline)


class Fates(NamedTuple):
    lost: Flags
    kept: Floats
    """The share of the frame that arrives."""
    doubled: Flags
    delay: Floats


class Channel:
    """Paths, numbered from 0, each with a name that is the same on any host."""

    def __init__(self, faults: Faults, senders: Ints, receivers: Ints) -> None:
        self._faults = faults
        self._names = ((senders + 1) << 32) + receivers + 1
        self._used, self._was_lost = np.zeros(len(senders), np.int64), np.zeros(len(senders), bool)

    @classmethod
    def warm_up(cls) -> None:
        """Compile or load the kernel that draws the fates."""
        one_path = np.zeros(1, np.int64)
        cls(Faults(), senders=one_path, receivers=one_path).fates(one_path)

    def fates(self, paths: Ints) -> Fates:
        """Those of the next delivery on each of these paths, in order."""
        f = self._faults
        chances = np.array([f.loss, 1 / f.burst, f.corrupt, f.duplicate, f.delay], np.float64)
        seed = np.uint64(f.seed % (1 << 64))
        return Fates(*_fates(seed, chances, self._names, self._used, self._was_lost, paths))


@lean_kernel
def _mix(x: np.uint64) -> np.uint64:
    """One step of SplitMix64."""
    x += np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


@kernel
def _fates(
    seed: np.uint64, chances: Floats, names: Ints, used: Ints, was_lost: Flags, paths: Ints
) -> tuple[Flags, Floats, Flags, Floats]:
    loss, renewal, corrupt, duplicate, mean = chances
    lost, doubled = np.zeros(len(paths), np.bool_), np.zeros(len(paths), np.bool_)
    kept, delay, draws = np.ones(len(paths)), np.zeros(len(paths)), np.empty(6)
    for at, path in enumerate(paths):
        state = _mix(_mix(_mix(seed) ^ np.uint64(names[path])) ^ np.uint64(used[path]))
        for j in range(len(draws)):
            state = _mix(state)
            draws[j] = (state >> np.uint64(11)) * 2.0**-53
        # A two-state Markov chain whose long-run loss is `loss`, whatever the bursts.
        if not used[path] or draws[0] < renewal:
            was_lost[path] = draws[1] < loss
        used[path] += 1
        lost[at], doubled[at] = was_lost[path], draws[2] < duplicate
        kept[at] = draws[3] if draws[4] < corrupt else 1.0
        delay[at] = mean * (0.5 + draws[5])
    return lost, kept, doubled, delay
