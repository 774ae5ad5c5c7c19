"""Frames as they leave a node and as they reach one, in columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Batch


class Sent(NamedTuple):
    """Frames of one message and turn. The arrays have an entry for each."""

    frames: list[bytes]
    sources: Ints
    """Who transmits it, which for a frame that a relay passes on is not its sender."""
    targets: Ints
    """An address; or below −1 for a broadcast, which a parent's children or an MA's peers hear."""
    times: Floats
    tag: int
    turn: int
    kind: str
    values: int
    deliveries: int


class Heard(NamedTuple):
    """Deliveries: member `rows[i]` of a node heard `frames[which[i]]` at `times[i]`."""

    frames: Sequence[bytes]
    which: Ints | None
    """None where each frame is one delivery."""
    rows: Ints | None
    """None where each member heard all the frames. Then `times` has an entry for each frame."""
    times: Floats

    @classmethod
    def at(cls, now: float, frames: Sequence[bytes]) -> "Heard":
        """What a node of one member has just received."""
        return cls(frames, None, np.zeros(len(frames), np.int64), np.full(len(frames), now))


class Delivered(NamedTuple):
    """The deliveries of one batch: member `rows[i]` heard its entry `entries[i]` at `times[i]`."""

    batch: Batch
    frames: Sequence[bytes]
    """Those that were read, in which `batch.places` finds the batch's."""
    entries: Ints
    rows: Ints
    """−1 for all members."""
    times: Floats

    def __bool__(self) -> bool:
        return len(self.entries) > 0

    @property
    def senders(self) -> Ints:
        return self.batch.senders[self.entries]

    @property
    def recipients(self) -> Ints:
        return self.batch.recipients[self.entries]

    @property
    def columns(self) -> list[Any]:
        """The fields, with a row for each delivery."""
        return [
            c[self.entries] if isinstance(c, np.ndarray) else [c[e] for e in self.entries.tolist()]
            for c in self.batch.columns
        ]

    def frame(self, entry: int) -> bytes:
        return self.frames[int(self.batch.places[entry])]

    def only(self, keep: Flags | Ints) -> "Delivered":
        return Delivered(*self[:2], self.entries[keep], self.rows[keep], self.times[keep])


def by_batch(heard: Heard, batches: Sequence[Batch]) -> list[Delivered]:
    """Sort deliveries by the batch of their frame, earlier turns first."""
    frames, which, rows, times = heard
    rows = np.full(len(times), -1) if rows is None else rows
    if which is None:
        found = [
            Delivered(b, frames, np.arange(len(b.places)), rows[b.places], times[b.places])
            for b in batches
        ]
    elif len(batches) == 1 and len(batches[0].places) == len(frames):
        found = [Delivered(batches[0], frames, which, rows, times)]
    else:
        number, entry = np.full((2, len(frames)), len(batches))
        for at, batch in enumerate(batches):
            number[batch.places], entry[batch.places] = at, np.arange(len(batch.places))
        order = np.argsort(number[which], kind="stable")
        starts = np.searchsorted(number[which[order]], np.arange(1, len(batches) + 1))
        found = [
            Delivered(batch, frames, entry[which[own]], rows[own], times[own])
            for batch, own in zip(batches, np.split(order, starts), strict=False)
        ]
    return sorted(found, key=lambda delivered: delivered.batch.turn)


def first_of_each(keys: Ints) -> Flags:
    """Which entries are the first with their key."""
    if (keys[1:] > keys[:-1]).all():
        return np.ones(len(keys), bool)
    first = np.zeros(len(keys), bool)
    first[np.unique(keys, return_index=True)[1]] = True
    return first
