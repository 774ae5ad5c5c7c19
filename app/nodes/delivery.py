"""Getting every frame through, without acknowledging any and without repeating one that arrives.

MQTT runs on TCP, so a frame is lost only when a connection breaks or the broker sheds load. Far
more often it is merely slow, and a repeat would then queue behind it and make that worse. No timer
can tell the two apart. So a timer never repeats a frame. It only asks:

    AS                                   MA
     | ---- frames, the last a poll ---->  |
     |  (the timer runs out)               |
     | ---- Beat, which asks this MA --->  |    It travels behind the frames,
     | <--- Position(turn) -------------   |    and this travels behind the MA's answer.

If the MA has not come as far as the AS had when it asked, a frame was lost, and the AS sends its
`Backlog` from that turn on. If it has, and its answer is still missing, the AS asks for that again.
An MA that notices a gap in the turns gives its position without being asked.

An answer shows that its MA has had every frame before it, so nothing else is acknowledged.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection
from typing import NamedTuple

from m2msched.core.scenario import Classes
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.messages import EVERYONE

SLOWEST_RATE = 250.0
"""The bytes a second that a link is taken to have, until it has shown more."""
_PACKET_OVERHEAD = 120
"""About what a topic and the headers of MQTT, TCP and IP add to a payload, in bytes."""
_FLOAT_SIZE = 9
_FIRST_TIMEOUT = 3.0
_SHORTEST_TIMEOUT = 1.0
_LONGEST_TIMEOUT = 20.0


def answer_size(exchange: Exchange, classes: Classes) -> int:
    """Return about the bytes of one answer in stage 2. With γ it is the longest frame by far."""
    return _FLOAT_SIZE * exchange.width(len(classes))


class RoundTrip:
    """How long one peer takes to answer. It is smoothed as TCP's is, by RFC 6298."""

    def __init__(self) -> None:
        self._mean: float | None = None
        self._deviation = 0.0
        self.rate = SLOWEST_RATE
        """The most bytes a second that an exchange has shown the link to carry."""

    def measure(self, seconds: float, size: float = 0.0) -> None:
        """Take the time of one exchange, in which so many bytes crossed the link."""
        if self._mean is None:
            self._mean = seconds
            self._deviation = seconds / 2
        else:
            self._deviation += (abs(seconds - self._mean) - self._deviation) / 4
            self._mean += (seconds - self._mean) / 8
        self.rate = max(self.rate, size / max(seconds, 1e-3))

    @property
    def timeout(self) -> float:
        """The seconds after which a small answer is overdue."""
        if self._mean is None:
            return _FIRST_TIMEOUT
        return max(self._mean + 4 * self._deviation, _SHORTEST_TIMEOUT)


def backed_off(timeout: float, tries: int, patience: float) -> float:
    """Return the wait after so many tries. It doubles, but leaves several within the patience."""
    return min(timeout * 2.0 ** min(tries, 16), patience / 6, _LONGEST_TIMEOUT)


class Watch:
    """The AS's timer: when to ask the MAs that it is waiting for, and when to give up on them.

    Both count from the last answer of any MA, since answers share the AS's own link. Both allow for
    the time that the bytes under way should take.

    Args:
        patience: The seconds without an answer after which to give up.
    """

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._round_trips = defaultdict[str, RoundTrip](RoundTrip)
        self._broadcast = 0
        """The bytes that have gone to all MAs."""
        self._delivered: dict[str, int] = {}
        """How many of those each MA had been sent when it last answered."""
        self._asked_at: float | None = None
        """When the wait began, or None if its length would say nothing of the links."""
        self._timeout = _FIRST_TIMEOUT
        self._transfer = 0.0
        self._tries = 0
        self.ask_at = math.inf
        self.give_up_at = math.inf

    def note_broadcast(self, payload: bytes) -> None:
        """Count something that is on its way to every MA."""
        self._broadcast += len(payload) + _PACKET_OVERHEAD

    def begin(
        self, now: float, names: Collection[str], answer_size: int = 0, *, measured: bool
    ) -> None:
        """Start to wait for these MAs, whose answers will have so many bytes in all.

        If the wait is `measured`, each answer gives a round trip.
        """
        self._asked_at = now if measured else None
        self._timeout = max((self._round_trips[name].timeout for name in names), default=math.inf)
        transfers = (
            (self._under_way(name) + answer_size) / self._round_trips[name].rate for name in names
        )
        self._transfer = max(transfers, default=0.0)
        self._restart(now)

    def note_answer(self, name: str, now: float, size: int = 0) -> None:
        """Note that an MA has given what was awaited of it, in so many bytes."""
        if self._asked_at is not None:
            self._round_trips[name].measure(now - self._asked_at, self._under_way(name) + size)
        self._delivered[name] = self._broadcast
        self._restart(now)

    def note_question(self, now: float) -> None:
        """Note that the MAs have been asked, and wait longer for the next time."""
        self._tries += 1
        self.ask_at = now + backed_off(self._timeout, self._tries, self._patience)

    def note_repeat(self, now: float) -> None:
        """Note that a loss has been mended. The link works, so the next question may come soon."""
        self._asked_at = None
        self._tries = 0
        self.ask_at = min(self.ask_at, now + backed_off(self._timeout, 0, self._patience))

    def _under_way(self, name: str) -> int:
        return self._broadcast - self._delivered.setdefault(name, self._broadcast)

    def _restart(self, now: float) -> None:
        self._tries = 0
        self.ask_at = now + self._transfer + backed_off(self._timeout, 0, self._patience)
        self.give_up_at = now + self._transfer + self._patience


class _Entry(NamedTuple):
    turn: int
    sender: int
    target: int
    frame: bytes


class Backlog:
    """The frames that some MA may still lack: the AS's own, and those that MAs have broadcast."""

    def __init__(self) -> None:
        self._entries = deque[_Entry]()

    def add(self, frame: bytes, *, turn: int, sender: int, target: int) -> None:
        """Keep a frame. They must be added in the order in which MAs are to hear them."""
        self._entries.append(_Entry(turn, sender, target, frame))

    def missed_by(self, address: int, turn: int) -> list[bytes]:
        """List all that an MA needs if it is waiting for the AS's frame of this turn."""
        # The other MAs' answers to the poll before have the turn before.
        return [
            entry.frame
            for entry in self._entries
            if entry.turn >= turn - (entry.sender >= 0)
            and entry.sender != address
            and (entry.target <= EVERYONE or entry.target == address)
        ]

    def forget_before(self, turn: int) -> None:
        """Drop what no MA needs, now that all are waiting for this turn or a later one."""
        while self._entries and self._entries[0].turn < turn - 1:
            self._entries.popleft()
