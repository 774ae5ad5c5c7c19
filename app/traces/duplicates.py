"""Finding a packet that was recorded more than once, and telling that from one sent again.

A gateway that forwards shows each packet as it comes in and as it goes out, and several radios may
hear one transmission. Each such record has the packet's *identity*, which is what does not change
on the way, and a *vantage*, which is where it was seen.

A vantage sees each transmission once. So a second record from the same vantage is a retransmission,
and a packet of its own, while the n-th record from another vantage is a copy of the n-th packet:

    vantage     in    out    in    out
    packet      1     1      2     2

Packets are forgotten after a short window, so the memory does not grow with the trace.
"""

from array import array
from collections import deque
from collections.abc import Hashable

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.traces.account import Omission

SEEN_TWICE = Omission(
    "duplicates",
    "the same packet, seen again at another interface, port or gateway",
    "duplicates",
)

_MOST_REMEMBERED = 50_000
"""On a fast link the window closes after so many packets."""


class _Transmissions:
    """The packets of one identity that are still in the window."""

    __slots__ = ("earliest", "forgotten", "seen")

    def __init__(self) -> None:
        self.earliest: list[tuple[float, int]] = []
        """The time and the row of each one's earliest record."""
        self.forgotten = 0
        self.seen: dict[Hashable, int] = {}
        """How many of them each vantage has seen, with those that are forgotten."""


class DuplicateFinder:
    """Takes a trace's records in the file's order, and lists the rows that are copies."""

    def __init__(self, window: float) -> None:
        """`window` is the most seconds between two records of one packet."""
        self._window = window
        self._by_identity: dict[Hashable, _Transmissions] = {}
        self._by_age: deque[tuple[float, Hashable]] = deque()
        self._copies = array("q")

    def add(self, row: int, time: float, identity: Hashable, vantage: Hashable) -> bool:
        """Take a record, and tell whether its packet was seen before."""
        self._forget(time)
        known = self._by_identity.get(identity)
        if known is None:
            known = self._by_identity[identity] = _Transmissions()
        index = max(known.seen.get(vantage, 0) - known.forgotten, 0)
        known.seen[vantage] = known.forgotten + index + 1
        if index == len(known.earliest):
            known.earliest.append((time, row))
            self._by_age.append((time, identity))
            return False
        # A recorder writes its interfaces in batches, so the later record may come first.
        kept, (_, copy) = sorted([known.earliest[index], (time, row)])
        known.earliest[index] = kept
        self._copies.append(copy)
        return True

    def _forget(self, now: float) -> None:
        """Forget the packets that are outside the window. The clock may also have been set back."""
        by_age = self._by_age
        while by_age and (abs(now - by_age[0][0]) > self._window or len(by_age) > _MOST_REMEMBERED):
            _, identity = by_age.popleft()
            known = self._by_identity[identity]
            del known.earliest[0]
            known.forgotten += 1
            if not known.earliest:
                del self._by_identity[identity]

    def copies(self, rows: int) -> Flags:
        """Flag the copies among so many rows."""
        flags = np.zeros(rows, np.bool_)
        flags[np.array(self._copies, np.int64)] = True
        return flags
