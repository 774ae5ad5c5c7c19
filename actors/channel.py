"""A bad network: what becomes of each delivery.

A *delivery* is one frame on its way to one receiver, over the *path* between those two nodes. It
may be lost, cut short, doubled and delayed.

The draws come from no shared generator, whose order of use would depend on how the nodes are packed
into actors. Each is a hash of the seed, the path's two addresses, and the number of deliveries on
that path so far. So one seed fixes every fate, wherever the nodes run.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints, kernel, lean_kernel
from m2msched.protocol.link import Timers

_LONGEST_ROUND_TRIP = 3
"""In mean delays: each way takes at most one and a half."""


class Silence(NamedTuple):
    """An MA or a relay is cut off from the start of a turn, for so many emulated seconds."""

    address: int
    turn: int
    seconds: float = math.inf


@dataclass(frozen=True)
class Faults:
    """What is wrong with the network. The default is a network with no fault.

    The chances are for each delivery, so a broadcast may reach some nodes and not others.
    """

    loss: float = 0.0
    burst: float = 1.0
    """The mean number of deliveries in a row, on one path, that share their fate."""
    duplicate: float = 0.0
    corrupt: float = 0.0
    """The chance that only a first part of the frame arrives."""
    delay: float = 0.0
    """The mean, in seconds. Delays are uniform between half of it and one and a half."""
    silences: tuple[Silence, ...] = ()
    deadline: float | None = None
    """The seconds of silence after which a parent gives up on a child."""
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
        """The timers that suit such a network: they outlast its round trips and its bursts."""
        return Timers(
            reliable=self.reliable,
            timeout=max(_LONGEST_ROUND_TRIP * self.delay, Timers.timeout),
            repeats=math.ceil(Timers.repeats * self.burst),
            deadline=self.deadline,
        )


class Fates(NamedTuple):
    """What becomes of some deliveries. The arrays have an entry for each."""

    lost: Flags
    kept: Floats
    """The share of the frame that arrives."""
    doubled: Flags
    delay: Floats


class Channel:
    """Draws the fates on some paths. Path p leads from `senders[p]` to `receivers[p]`."""

    def __init__(self, faults: Faults, senders: Ints, receivers: Ints) -> None:
        self._faults = faults
        # Both addresses in one number, which is the same in any actor. The AS's address is −1.
        self._path_ids = ((senders + 1) << 32) + receivers + 1
        self._deliveries = np.zeros(len(senders), np.int64)
        self._was_lost = np.zeros(len(senders), bool)

    @classmethod
    def warm_up(cls) -> None:
        """Compile or load the kernel that draws the fates."""
        one_path = np.zeros(1, np.int64)
        cls(Faults(), senders=one_path, receivers=one_path).fates(one_path)

    def fates(self, paths: Ints, datagrams: Ints | None = None) -> Fates:
        """Draw the fate of the next delivery on each of these paths. A path may come again.

        A delivery that goes in several `datagrams` is lost if any of them is.
        """
        faults = self._faults
        lost, kept, doubled, delay = _draw_fates(
            seed=np.uint64(faults.seed % 2**64),
            loss=float(faults.loss),
            renewal=1 / faults.burst,
            corrupt=float(faults.corrupt),
            duplicate=float(faults.duplicate),
            mean_delay=float(faults.delay),
            path_ids=self._path_ids,
            deliveries=self._deliveries,
            was_lost=self._was_lost,
            paths=paths,
            datagrams=np.ones_like(paths) if datagrams is None else datagrams,
        )
        return Fates(lost, kept, doubled, delay)


@lean_kernel
def _hash(x: np.uint64) -> np.uint64:
    """Take one step of SplitMix64, which makes unrelated numbers of neighbouring ones."""
    x += np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


@lean_kernel
def _state_of(seed: np.uint64, path_id: int, deliveries: int) -> np.uint64:
    """Return the state from which a path's next delivery takes its draws, a hash each."""
    state = _hash(seed)
    state = _hash(state ^ np.uint64(path_id))
    return _hash(state ^ np.uint64(deliveries))


@lean_kernel
def _as_share(state: np.uint64) -> float:
    """Return the top 53 bits, as a share of 1."""
    return float((state >> np.uint64(11)) * 2.0**-53)


@lean_kernel
def is_next_lost(
    seed: np.uint64,
    loss: float,
    renewal: float,
    path_ids: Ints,
    deliveries: Ints,
    was_lost: Flags,
    path: int,
) -> bool:
    """Draw whether the next packet on a path is lost, and move `deliveries` and `was_lost` on.

    Loss is a two-state Markov chain. With chance `renewal` a packet draws its fate afresh, and
    otherwise it shares that of the one before. So the long-run loss is `loss`, whatever the bursts.
    """
    for_renewal = _hash(_state_of(seed, path_ids[path], deliveries[path]))
    if deliveries[path] == 0 or _as_share(for_renewal) < renewal:
        was_lost[path] = _as_share(_hash(for_renewal)) < loss
    deliveries[path] += 1
    return bool(was_lost[path])


# The place of each of a delivery's uniform draws. `is_next_lost` takes the first two.
_DUPLICATE, _CUT_AT, _CORRUPT, _DELAY = range(2, 6)


@kernel
def _draw_fates(
    seed: np.uint64,
    loss: float,
    renewal: float,
    corrupt: float,
    duplicate: float,
    mean_delay: float,
    path_ids: Ints,
    deliveries: Ints,
    was_lost: Flags,
    paths: Ints,
    datagrams: Ints,
) -> tuple[Flags, Floats, Flags, Floats]:
    """Return the columns of `Fates`, and move each path's `deliveries` and `was_lost` on."""
    lost = np.zeros(len(paths), np.bool_)
    kept = np.ones(len(paths))
    doubled = np.zeros(len(paths), np.bool_)
    delay = np.zeros(len(paths))
    draws = np.empty(_DELAY + 1)
    for at, path in enumerate(paths):
        state = _state_of(seed, path_ids[path], deliveries[path])
        for j in range(len(draws)):
            state = _hash(state)
            draws[j] = _as_share(state)

        for _ in range(datagrams[at]):
            lost[at] |= is_next_lost(seed, loss, renewal, path_ids, deliveries, was_lost, path)
        doubled[at] = draws[_DUPLICATE] < duplicate
        if draws[_CORRUPT] < corrupt:
            kept[at] = draws[_CUT_AT]
        delay[at] = mean_delay * (0.5 + draws[_DELAY])
    return lost, kept, doubled, delay
