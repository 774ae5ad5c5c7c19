"""When a parent repeats a frame, and when it gives up on a child."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Codec
from m2msched.protocol.messages import (
    EVERYONE,
    SERVER_ADDRESS,
    Ack,
    Busy,
    Dropped,
    Message,
    Missing,
    Repeat,
)
from m2msched.protocol.node import Delivered, Heard, ProtocolNode, Sent, first_of_each
from m2msched.protocol.server_state import Expected
from m2msched.protocol.tree import Children

_LEAST_PATIENCE = 60.0
"""The seconds that a parent waits without a deadline, however fast its repeats ran out."""


@dataclass(frozen=True)
class Timers:
    """How a node is set up for its links."""

    reliable: bool = True
    """Whether every frame arrives, once, so that nothing needs acknowledging."""
    timeout: float = 0.01
    """The seconds between repeats: a round trip to an MA."""
    repeats: int = 200
    """Before giving up. At 30% loss all 200 round trips fail with chance 0.51^200."""
    deadline: float | None = None
    """The seconds after which to give up on an MA, however few the repeats."""

    @property
    def patience(self) -> float:
        return _LEAST_PATIENCE if self.deadline is None else self.deadline


HELLO_TURN = 1


class Child(ProtocolNode):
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


class Downlink:
    """The children of all the members of a node, who are all in the same turn."""

    def __init__(self, node: ProtocolNode, children: Children, timers: Timers) -> None:
        self._node, self._children, self._timers = node, children, timers
        parents, count = len(node.addresses), int(children.bounds[-1])
        self.parent_of = np.repeat(np.arange(parents), np.diff(children.bounds))
        self.live = np.ones(count, bool)
        self.deadlines = np.full(parents, np.inf)
        self._answers: list[tuple[Ints, list[Any]]] = []
        self._given_up: list[int] = []
        self.lost_below: dict[int, list[Ints]] = {}
        """By parent, the MAs that it or a relay below it has just given up on."""
        self._owing, self._speaking, self._slow = np.zeros((3, count), bool)
        self._waited, self._repeats = np.zeros(count), np.zeros(count, np.int64)
        self._clock = np.zeros(parents)
        self._turn = self._reply_turn = 0
        self._expected: Expected | None = None
        self._frames: bytes | dict[int, bytes] = b""
        self._broadcasts: dict[int, bytes] = {}
        self._last_broadcasts: dict[int, bytes] = {}
        """The MAs' shared answers to the frame before, which some of them may have missed."""
        self._missing: set[int] = set()

    def begin(
        self, turn: int, frames: bytes | dict[int, bytes], expected: Expected | None, last: int
    ) -> None:
        """Start a turn, whose replies belong to turn `last`. `frames` is for all, or by child."""
        self._last_broadcasts, self._broadcasts = self._broadcasts, {}
        self._turn, self._frames, self._expected, self._reply_turn = turn, frames, expected, last
        self._speaking = self.live & (expected is not None)
        if expected is not None and expected.speakers is not None:
            self._speaking &= expected.speakers

    def open(self, parents: Ints, times: Floats) -> None:
        """These parents have just sent the turn's frame."""
        own = self._of(parents)
        self._owing |= own & (self._speaking if self._timers.reliable else self.live)
        if not self._timers.reliable:
            self._waited[own], self._repeats[own], self._slow[own] = 0.0, 0, False
        is_patient = self._timers.reliable and not (self._expected and self._expected.optional)
        wait = self._timers.patience if is_patient else self._timeout()
        self._clock[parents], self.deadlines[parents] = times, times + wait

    def listeners(self) -> Ints:
        """How many children each parent still has."""
        return self._count(self.live)

    def finished(self) -> tuple[Ints, Floats]:
        """The parents that have newly heard from all their children, and when they did."""
        parents = np.flatnonzero((self.deadlines < np.inf) & (self._count(self._owing) == 0))
        self.deadlines[parents] = np.inf
        return parents, self._clock[parents]

    def collect(self) -> tuple[list[tuple[Ints, list[Any]]], Ints]:
        """What is new: children with the columns of their answers, and those given up on."""
        news = self._answers, np.array(self._given_up, np.int64)
        self._answers, self._given_up = [], []
        return news

    def hear(self, delivered: Delivered, depth: int = 0) -> None:
        """Take frames from children."""
        node, message = self._node, delivered.batch.message
        children = delivered.senders - self._children.first
        known = (children >= 0) & (children < len(self.live))
        known[known] = self.live[children[known]] & (
            self.parent_of[children[known]] == delivered.rows[known]
        )
        to = delivered.recipients
        known &= (to == node.addresses[delivered.rows]) | (to == EVERYONE)
        delivered, children = node.admit(delivered, known, "address"), children[known]
        turn = delivered.batch.turn
        timely = turn == self._reply_turn or (
            turn == self._turn and message in (Repeat, Busy, Missing)
        )
        fresh = self._owing[children] & first_of_each(children) & timely
        delivered, children = node.admit(delivered, fresh, "stale"), children[fresh]
        if not delivered:
            return
        if message is Busy and self._children.tier:
            self._waited[children], self._repeats[children], self._slow[children] = 0.0, 0, True
        elif message is Missing:
            self._missing.update(delivered.columns[0].ravel().tolist())
        elif depth < 2 and (message is Repeat or (message is Dropped and self._children.tier)):
            self._unwrap(delivered, children, depth)
        else:
            self._take(delivered, children)

    def expire(self, now: Floats | float) -> list[Sent]:
        """Repeat the frame for the children that owe a reply, or give up on them."""
        now = np.broadcast_to(now, self.deadlines.shape)
        parents, timers = np.flatnonzero(self.deadlines <= now), self._timers
        silent = np.flatnonzero(self._owing & self._of(parents))
        whose = self.parent_of[silent]
        # A deep fade can take the clock so far that adding a timeout no longer changes it.
        self._waited[silent] += np.maximum(now - self._clock, self._timeout())[whose]
        self._clock[parents] = now[parents]
        tired = self._repeats[silent] >= timers.repeats
        hasty = timers.deadline is not None and not self._children.tier
        hopeless = ((self._waited[silent] >= timers.patience) & (tired | hasty)) | timers.reliable
        self._owing[silent[hopeless]] = False
        if not (timers.reliable and self._expected and self._expected.optional):
            self._give_up(silent[hopeless])
        self._slow[silent[tired]] = True
        self._repeats[silent] += 1
        is_brisk = self._count(self._owing & ~self._slow)[parents] > 0
        wait = np.maximum(self._timeout(), np.where(is_brisk, 0.0, self._timers.patience / 100))
        self.deadlines[parents] = now[parents] + wait
        return self._repeat(silent[~hopeless], now)

    def _repeat(self, children: Ints, now: Floats) -> list[Sent]:
        node, sent, nobody = self._node, [], np.empty(0, np.int64)
        for sender in sorted(self._missing & self._last_broadcasts.keys()):
            again = Repeat(self._last_broadcasts[sender], nobody)
            sent += node.say(again, self._turn - 1, 0, EVERYONE, now[0], len(children))
        self._missing.clear()
        frames, first = self._frames, self._children.first
        if isinstance(frames, dict):
            rows, targets = self.parent_of[children], children + first
            columns = [frames[child] for child in children.tolist()], targets[:, None]
            return sent + node.send(Repeat, self._turn, rows, targets, now[rows], columns)
        parents, starts = np.unique(self.parent_of[children], return_index=True)
        for parent, own in zip(parents.tolist(), np.split(children, starts[1:]), strict=False):
            again = Repeat(frames, own + first)
            sent += node.say(again, self._turn, parent, EVERYONE, now[parent], len(own))
        return sent

    def _unwrap(self, delivered: Delivered, children: Ints, depth: int) -> None:
        fields = dict(zip(delivered.batch.message.fields, delivered.columns, strict=True))
        for inner in self._node.read(Heard(fields["frame"], None, *delivered[3:])):
            same = inner.senders == delivered.senders[inner.batch.places]
            self.hear(self._node.admit(inner, same, "address"), depth + 1)
        if "aggregators" in fields:
            for at in np.flatnonzero(~self._owing[children]).tolist():
                low, high = self._children.spans[children[at] :][:2]
                named = fields["aggregators"][at]
                self._note_lost(int(delivered.rows[at]), named[(low <= named) & (named < high)])

    def _take(self, delivered: Delivered, children: Ints) -> None:
        node, expected, batch = self._node, self._expected, delivered.batch
        if batch.message is Ack:
            good = ~self._speaking[children] | bool(expected and expected.optional)
            delivered, children = node.admit(delivered, good, "unexpected"), children[good]
        elif expected is None or batch.message is not expected.message:
            node.refuse(delivered, "unexpected")
            return
        elif any(c.shape[1] != n for c, n in zip(batch.columns, expected.widths, strict=False)):
            node.refuse(delivered, "values")
            return
        else:
            good = self._speaking[children]
            delivered, children = node.admit(delivered, good, "unexpected"), children[good]
            if expected.accepts is not None:
                good = expected.accepts(delivered.columns)
                delivered, children = node.admit(delivered, good, "values"), children[good]
            self._answers.append((children, delivered.columns))
            if expected.shared and not self._timers.reliable:
                frames = map(delivered.frame, delivered.entries.tolist())
                self._broadcasts.update(zip(children.tolist(), frames, strict=True))
        self._owing[children] = False
        np.maximum.at(self._clock, delivered.rows, delivered.times)

    def _give_up(self, children: Ints) -> None:
        self.live[children] = False
        self._given_up += children.tolist()
        for child in children.tolist():
            self._note_lost(
                int(self.parent_of[child]), np.arange(*self._children.spans[child:][:2])
            )

    def _note_lost(self, parent: int, aggregators: Ints) -> None:
        self.lost_below.setdefault(parent, []).append(aggregators)

    def _timeout(self) -> float:
        return self._timers.timeout * (self._children.tier + 1)

    def _of(self, parents: Ints) -> Flags:
        chosen = np.zeros(len(self.deadlines), bool)
        chosen[parents] = True
        return np.repeat(chosen, np.diff(self._children.bounds))

    def _count(self, flags: Flags) -> Ints:
        if len(self.deadlines) == 1:
            return np.array([np.count_nonzero(flags)])
        return np.add.reduceat(flags, self._children.bounds[:-1], dtype=np.int64)
