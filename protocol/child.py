"""A node's link to its parent: it takes the turns in order, replies, and says so again if asked."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.protocol.codec import Codec
from m2msched.protocol.frames import Delivered, Heard, Sent, first_of_each
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Ack, Message, Repeat
from m2msched.protocol.node import Node
from m2msched.protocol.relay_messages import Busy

HELLO_TURN = 1


class Child(Node):
    """An MA or a relay. On a `reliable` link nothing is acknowledged, or kept to repeat."""

    def __init__(self, codec: Codec, addresses: Ints, parents: Ints, reliable: bool) -> None:
        super().__init__(codec, addresses)
        self.parents, self._reliable = parents, reliable
        self._next = np.full(len(addresses), HELLO_TURN + 1)
        """The turn that each member is waiting for. One that was given up on waits for ever."""
        self._replies = np.full(0 if reliable else len(addresses), None)

    @abstractmethod
    def _follow(self, delivered: Delivered) -> list[Sent]:
        """Act on the AS's frame of the turn that these members are waiting for."""

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        return self.refuse(delivered, "address")

    def _hear(self, delivered: Delivered) -> list[Sent]:
        batch = delivered.batch
        if batch.message is Repeat:
            ours = delivered.senders == self.parents[delivered.rows]
            others = self._hear_other(delivered.only(~ours)) if not ours.all() else []
            return others + self._hear_repeat(delivered.only(ours))
        announced = batch.senders == SERVER_ADDRESS
        if not announced.all():
            others = self._hear_other(delivered.only(~announced[delivered.entries]))
            own = delivered.only(announced[delivered.entries])
            return others + (self._hear_server(own) if own else [])
        return self._hear_server(delivered)

    def _hear_server(self, delivered: Delivered) -> list[Sent]:
        if (delivered.batch.recipients > EVERYONE).any():
            to = delivered.recipients
            ours = (to <= EVERYONE) | (to == self.addresses[delivered.rows])
            delivered = self.admit(delivered, ours, "address")
        awaited = (self._next[delivered.rows] == delivered.batch.turn) & first_of_each(
            delivered.rows
        )
        delivered = self.admit(delivered, awaited, "stale")
        return self._follow(delivered) if delivered else []

    def _hear_repeat(self, delivered: Delivered) -> list[Sent]:
        frames, children = delivered.batch.columns
        turn, sent = delivered.batch.turn, []
        if children.size:  # Otherwise it is another MA's broadcast, for all that missed it.
            delivered = delivered.only(np.isin(self.addresses[delivered.rows], children))
            delivered = self.admit(delivered, first_of_each(delivered.rows), "stale")
            taken = self._next[delivered.rows] > turn
            sent = self._reply_again(turn, delivered.rows[taken], delivered.times[taken])
            delivered = delivered.only(~taken)
        if delivered:
            for inner in self.read(Heard(frames, *delivered[2:])):
                is_nested = inner.batch.message is Repeat
                sent += self.refuse(inner, "malformed") if is_nested else self._hear(inner)
        return sent

    def _reply_again(self, turn: int, rows: Ints, times: Floats) -> list[Sent]:
        if self._reliable:
            return []
        ready = self._replies[rows].astype(bool)
        again, busy = rows[ready], rows[~ready]
        columns = self._replies[again].tolist(), np.empty((len(again), 0), np.int64)
        return [
            *self.send(Repeat, turn, again, self.parents[again], times[ready], columns),
            *self.send(Busy, turn, busy, self.parents[busy], times[~ready]),
        ]

    def _take_turn(self, rows: Ints | slice, last: int) -> None:
        """These members have had their parent's frame, and their replies belong to turn `last`."""
        self._next[rows] = last + 1
        if not self._reliable:
            self._replies[rows] = None

    def _reply(
        self, message: type[Message], turn: int, rows: Ints, times: Floats, columns: Sequence[Any]
    ) -> list[Sent]:
        return self._kept(rows, self.send(message, turn, rows, self.parents[rows], times, columns))

    def _acknowledge(self, turn: int, rows: Ints, times: Floats) -> list[Sent]:
        return [] if self._reliable else self._reply(Ack, turn, rows, times, ())

    def _kept(self, rows: Ints, replies: list[Sent]) -> list[Sent]:
        if replies and not self._reliable:
            self._replies[rows] = np.array(replies[0].frames, object)
        return replies
