"""A node takes frames and the time, and gives frames and its next deadline. It has no I/O.

One object may be many nodes of a kind, its *members*, as rows of arrays. Each has its own address,
frames and timers. They share only the reading of broadcasts, so no answer depends on the packing.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Batch, Codec, Reason, columns_of
from m2msched.protocol.messages import Message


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


class ProtocolNode(ABC):
    """What MAs, relays and the AS have in common."""

    def __init__(self, codec: Codec, addresses: Ints) -> None:
        self.codec, self.addresses = codec, addresses
        self.refused: Counter[str] = Counter()
        """Deliveries not acted on, by reason."""

    def receive(self, heard: Heard) -> list[Sent]:
        """Act on frames. A bad or stale one is refused and counted, and changes nothing."""
        sent = [sent for delivered in self.read(heard) for sent in self._hear(delivered)]
        return sent + self._proceed()

    @property
    def deadlines(self) -> Floats:
        """When each member's timer runs out; infinity where none is running."""
        return np.full(len(self.addresses), np.inf)

    def expire(self, now: Floats | float) -> list[Sent]:
        """Tell the members the time, so that those whose deadline has passed act on that."""
        return []

    @abstractmethod
    def _hear(self, delivered: Delivered) -> list[Sent]: ...

    def _proceed(self) -> list[Sent]:
        """Go on, if all that was awaited has come."""
        return []

    def read(self, heard: Heard) -> list[Delivered]:
        if heard.which is not None and len(heard.frames) > 1:
            # All relays pass on the same bytes, which are read once.
            distinct: dict[bytes, int] = {}
            places = np.array([distinct.setdefault(f, len(distinct)) for f in heard.frames])
            heard = heard._replace(frames=list(distinct), which=places[heard.which])
        return by_batch(heard, self.codec.read(heard.frames, self.refused))

    def refuse(self, delivered: Delivered, reason: Reason) -> list[Sent]:
        if delivered:
            self.refused[reason] += len(delivered.entries)
        return []

    def admit(self, delivered: Delivered, good: Flags, reason: Reason) -> Delivered:
        """The good deliveries. The others are refused for this reason."""
        if good.all():
            return delivered
        self.refuse(delivered.only(~good), reason)
        return delivered.only(good)

    def send(
        self,
        message: type[Message],
        turn: int,
        rows: Ints,
        targets: Ints | int,
        times: Floats,
        columns: Sequence[Any] = (),
        deliveries: int | None = None,
    ) -> list[Sent]:
        """A frame from each of these members, with its row of the columns."""
        if not len(rows):
            return []
        sources, tag = self.addresses[rows], self.codec.tags[message]
        targets = np.full(len(rows), targets) if isinstance(targets, int) else targets
        frames, values = self.codec.pack(message, turn, sources, targets, columns)
        deliveries = len(rows) if deliveries is None else deliveries
        return [
            Sent(frames, sources, targets, times, tag, turn, self._kind(tag), values, deliveries)
        ]

    def say(
        self, message: Message, turn: int, row: int, target: int, now: float, deliveries: int = 1
    ) -> list[Sent]:
        """One frame."""
        rows, times, columns = np.array([row]), np.array([now]), columns_of(message)
        return self.send(type(message), turn, rows, target, times, columns, deliveries)

    def _kind(self, tag: int) -> str:
        return self.codec.kinds[tag]
