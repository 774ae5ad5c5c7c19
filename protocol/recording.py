"""The frames of an earlier run, from which MAs take their answers in place of solving again."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Ints
from m2msched.protocol.codec import Codec
from m2msched.protocol.messages import SERVER_ADDRESS, Message


class Recording:
    """It holds only while the AS says just what it said then."""

    def __init__(self, codec: Codec, turns: Mapping[int, Sequence[bytes]]) -> None:
        self._codec, self._turns = codec, dict(turns)

    def compare(self, turn: int, message: Message) -> None:
        """Note what the AS has said in this turn."""
        for batch in self._codec.read(self._turns.get(turn, ()), Counter()):
            if batch.message is type(message) and batch.senders[0] == SERVER_ADDRESS:
                then = batch.row(0)
                if all(np.array_equal(getattr(then, f), getattr(message, f)) for f in then.fields):
                    return
        self._turns.clear()

    def answers(self, turn: int, message: type[Message], addresses: Ints) -> list[Any] | None:
        """The columns of these MAs' answers, if all of them are on record."""
        read = self._codec.read(self._turns.get(turn, ()), Counter())
        batches = [batch for batch in read if batch.message is message]
        if not batches:
            return None
        senders = np.concatenate([batch.senders for batch in batches])
        if not np.isin(addresses, senders).all():
            return None
        order = np.argsort(senders)
        rows = order[np.searchsorted(senders, addresses, sorter=order)]
        columns = zip(*(batch.columns for batch in batches), strict=True)
        return [np.concatenate(column)[rows] for column in columns]
