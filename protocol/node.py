"""A node takes frames and the time, and gives frames and its next deadline. It has no I/O.

One object may be many nodes of a kind, its *members*, as rows of arrays. Each has its own address,
frames and timers. They share only the reading of broadcasts, so no answer depends on the packing.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Codec, Reason, columns_of
from m2msched.protocol.frames import Delivered, Heard, Sent, by_batch
from m2msched.protocol.messages import Message


class Node(ABC):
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
