"""The relay: it passes the AS's frames down as they are, and its children's answers up as one."""

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Classes
from m2msched.protocol.child import HELLO_TURN, Child
from m2msched.protocol.codec import Codec
from m2msched.protocol.downlink import Downlink
from m2msched.protocol.frames import Delivered, Sent
from m2msched.protocol.messages import EVERYONE, POLL, Ack
from m2msched.protocol.relay_messages import Dropped
from m2msched.protocol.subtotals import Hellos, Subtotals
from m2msched.protocol.timers import Timers
from m2msched.protocol.tree import Children

RELAYED = "relay"
"""The kind of all that relays sum or pass on, so that the other kinds count as without them."""
RELAYS_OWN = "ack", "repeat", "lost"


class Relays(Child):
    """Neighbouring relays of one tier."""

    def __init__(
        self,
        classes: Classes,
        addresses: Ints,
        parents: Ints,
        children: Children,
        stand_in: Hellos,
        timers: Timers,
    ) -> None:
        super().__init__(Codec(), addresses, parents, timers.reliable)
        self._downlink = Downlink(self, children, timers)
        self._subtotals = Subtotals(classes, children, stand_in)
        self._turn = self._last = HELLO_TURN

    def start(self, now: float) -> list[Sent]:
        self._downlink.begin(HELLO_TURN, b"", self._subtotals.asked, HELLO_TURN)
        self._downlink.open(np.arange(len(self.addresses)), np.full(len(self.addresses), now))
        return []

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _follow(self, delivered: Delivered) -> list[Sent]:
        batch, (rows, times) = delivered.batch, delivered[3:]
        entry, downlink = int(delivered.entries[0]), self._downlink
        frame, message = delivered.frame(entry), batch.row(entry)
        if batch.turn > self._turn:
            polled = bool(batch.recipients[entry] == POLL)
            self._turn, self._last = batch.turn, batch.turn + polled
            self._subtotals.follow(message, polled)
            downlink.begin(self._turn, frame, self._subtotals.asked, self._last)
        self._take_turn(rows, self._last)
        downlink.open(rows, times)
        fields = list(message.fields)[: message.counted]
        values = len(rows) * sum(np.size(getattr(message, name)) for name in fields)
        route = self.addresses[rows], np.full(len(rows), EVERYONE), times
        about = self.codec.tags[batch.message], batch.turn, RELAYED
        passed_on = Sent(
            [frame] * len(rows), *route, *about, values, int(downlink.listeners()[rows].sum())
        )
        return [passed_on, *self._proceed()]

    def _proceed(self) -> list[Sent]:
        downlink, subtotals = self._downlink, self._subtotals
        answers, given_up = downlink.collect()
        for children, columns in answers:
            subtotals.enter(children, columns)
        if len(given_up):
            subtotals.lose(given_up)
        rows, times = downlink.finished()
        if not len(rows):
            return []
        speaks, sent = subtotals.answering()[rows], []
        whole = ~np.isin(rows, list(downlink.lost_below))
        message, columns = subtotals.total() if speaks.any() else (Ack, [])
        for at in np.flatnonzero(~whole):
            own, now = rows[at : at + 1], times[at : at + 1]
            reply = (message, [c[own] for c in columns]) if speaks[at] else (Ack, [])
            (inner,) = self.send(reply[0], self._last, own, self.parents[own], now, reply[1])
            lost = np.concatenate(downlink.lost_below.pop(int(own[0])))
            sent += self._reply(Dropped, self._last, own, now, (lost[None], inner.frames))
        own, quiet = rows[whole & speaks], whole & ~speaks
        sent += self._reply(
            message, self._last, own, times[whole & speaks], [c[own] for c in columns]
        )
        return sent + self._acknowledge(self._last, rows[quiet], times[quiet])

    def _kind(self, tag: int) -> str:
        return kind if (kind := self.codec.kinds[tag]) in RELAYS_OWN else RELAYED
