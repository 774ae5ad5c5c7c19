"""The link between a parent and its children: stop and wait, on the parent's timer.

A parent is the AS or a relay, and a child is an MA or a relay. The parent sends one frame, and goes
on only when every child has replied or has been given up on. So a bad network changes the time and
the repeats, and nothing else. `Downlink` is the parent's end, and `Child` is the other.

The AS numbers the turns. A frame that polls takes two numbers, one for itself and the next for the
replies, which is the *reply turn*. For any other frame the reply turn is its own.

    parent                              child
      | -- frame, turn 7, a poll ------>  |    It follows the frame, and keeps its reply.
      |         x-- answer, turn 8 -----  |
      |  (the timer runs out)             |
      | -- Repeat(frame, children) ---->  |    It has had turn 7, so it does not follow it again.
      | <---------- Repeat(answer) -----  |

A child replies with its answer if the frame polls it, and otherwise with an Ack. Three more replies
cover the rest:

    Busy       A relay is still waiting for its own children, so the parent's patience starts anew.
    Missing    An MA lacks another's broadcast, which the parent then repeats for it.
    Dropped    A relay's reply, wrapped with the MAs below it that have been given up on.

Only parents have timers. On a *reliable* link, where every frame arrives once, nothing is
acknowledged or repeated, and the parent waits only for the answers that it has polled for.

A turn with a *quorum* is the one exception to waiting for all. It closes at the reply that makes up
the quorum, and later ones are stale. A child that never had the frame cannot follow the next, so
the parent keeps such frames, and sends each as a CatchUp ahead of any repeat for that child.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Codec
from m2msched.protocol.messages import (
    EVERYONE,
    SERVER_ADDRESS,
    Ack,
    Busy,
    CatchUp,
    Dropped,
    Message,
    Missing,
    Repeat,
)
from m2msched.protocol.node import Delivered, Heard, ProtocolNode, Sent, first_of_each
from m2msched.protocol.tree import Children

HELLO_TURN = 1
"""The first turn, in which the children speak without being asked."""

_DEFAULT_PATIENCE = 60.0
"""The seconds that a parent with no deadline waits, however fast its repeats ran out."""
_SLOW_REPEATS = 100
"""How often, within its patience, a parent repeats a frame for children that are slow."""
_SHORT_LIST = 16
"""How many children a broadcast repeat may always list, however short its frame."""
_DEEPEST_WRAPPING = 2
"""A reply can be wrapped twice at most: in a Dropped, and that in a Repeat."""


@dataclass(frozen=True)
class Timers:
    """When a parent repeats a frame, and when it gives up on a child."""

    reliable: bool = True
    """Whether every frame arrives, once, so that nothing needs acknowledging."""
    timeout: float = 0.01
    """The seconds between repeats, which should cover a round trip to an MA."""
    repeats: int = 200
    """The repeats before giving up. At 30% loss all 200 round trips fail with chance 0.51^200."""
    deadline: float | None = None
    """The seconds after which to give up on an MA, however few the repeats."""

    @property
    def patience(self) -> float:
        """The seconds for which a parent waits, at the least, before it gives up on a child."""
        return _DEFAULT_PATIENCE if self.deadline is None else self.deadline


class Expected(NamedTuple):
    """The answer that a parent polls for. It refuses any that does not fit."""

    message: type[Message]
    widths: tuple[int, ...] = ()
    """The lengths of the message's leading fields, where those are arrays."""
    speakers: Flags | None = None
    """The children that answer, or None for all. The others only acknowledge."""
    accepts: Callable[[list[Any]], Flags] | None = None
    """Takes the columns of some answers, and flags those that make sense."""
    optional: bool = False
    """Whether a speaker may have nothing to say."""
    shared: bool = False
    """Whether all MAs are to hear the answers, so that the parent keeps them to repeat."""


class Answers(NamedTuple):
    """The answers of some children, with a row of each column for each of them."""

    children: Ints
    columns: list[Any]


TurnFrames: TypeAlias = bytes | dict[int, bytes]
"""What a parent sent in a turn: one broadcast, or a frame for each child."""


class _ClosedTurn(NamedTuple):
    """A turn that a quorum has closed, on a link that may have lost its frame."""

    turn: int
    frame: bytes
    silent: Flags
    """The children that have not been heard from since it opened."""


class Child(ProtocolNode):
    """The child's end of a link, which is the base of MAs and relays.

    It hands each of the AS's frames to `_follow` once and in order, however often and in whatever
    wrapping it arrives. The subclass then calls `_take_turn`, and replies at once or later.

    Args:
        codec: Packs and reads the messages of this run.
        addresses: The address of each member.
        parents: The address of each member's parent.
        reliable: Whether the link is reliable, so that nothing is acknowledged or kept to repeat.
    """

    def __init__(self, codec: Codec, addresses: Ints, parents: Ints, reliable: bool) -> None:
        super().__init__(codec, addresses)
        self.parents = parents
        self._reliable = reliable
        self._turn = HELLO_TURN
        """The turn of the latest frame of the AS that any member has followed."""
        self._reply_turn = HELLO_TURN
        self._awaited = np.full(len(addresses), HELLO_TURN + 1)
        """The turn that each member is waiting for. One that was given up on waits for ever."""
        self._kept_replies = np.full(0 if reliable else len(addresses), None)
        """The frame of each member's last reply, or None while it has yet to make one."""

    @property
    def awaited_turn(self) -> int:
        """The turn of the AS's frame that the first member is waiting for."""
        return int(self._awaited[0])

    @abstractmethod
    def _follow(self, delivered: Delivered) -> list[Sent]:
        """Act on the AS's frame of the turn that these members are waiting for."""

    @abstractmethod
    def _hear_other(self, delivered: Delivered) -> list[Sent]:
        """Act on frames that come from neither the AS nor the parent."""

    def _hear(self, delivered: Delivered) -> list[Sent]:
        """Sort deliveries by where they come from."""
        batch = delivered.batch
        if batch.message is Repeat:
            from_parent = delivered.senders == self.parents[delivered.rows]
            sent = [] if from_parent.all() else self._hear_other(delivered.only(~from_parent))
            return sent + self._hear_repeat(delivered.only(from_parent))

        # Relays pass the AS's frames on unchanged, so these name the AS whoever the parent is.
        from_server = batch.senders == SERVER_ADDRESS
        if from_server.all():
            return self._hear_server(delivered)
        from_server = from_server[delivered.entries]
        sent = self._hear_other(delivered.only(~from_server))
        if from_server.any():
            sent += self._hear_server(delivered.only(from_server))
        return sent

    def _hear_server(self, delivered: Delivered) -> list[Sent]:
        """Follow those of the AS's frames that are meant for these members, and are due."""
        if (delivered.batch.recipients > EVERYONE).any():
            recipients = delivered.recipients
            is_ours = (recipients <= EVERYONE) | (recipients == self.addresses[delivered.rows])
            delivered = self.admit(delivered, is_ours, "address")
        is_due = self._awaited[delivered.rows] == delivered.batch.turn
        delivered = self.admit(delivered, is_due & first_of_each(delivered.rows), "stale")
        return self._follow(delivered) if delivered else []

    def _hear_repeat(self, delivered: Delivered) -> list[Sent]:
        """Reply again for members that had the repeated frame, and unwrap it for the others."""
        frames, children = delivered.batch.columns
        turn = delivered.batch.turn
        sent = []
        if children.size:  # Otherwise it is another MA's broadcast, for all that missed it.
            delivered = delivered.only(np.isin(self.addresses[delivered.rows], children))
            delivered = self.admit(delivered, first_of_each(delivered.rows), "stale")
            had_it = self._awaited[delivered.rows] > turn
            sent += self._reply_again(turn, delivered.rows[had_it], delivered.times[had_it])
            delivered = delivered.only(~had_it)
        if not delivered:
            return sent

        wrapped = Heard(frames, which=delivered.entries, rows=delivered.rows, times=delivered.times)
        for inner in self.read(wrapped):
            if inner.batch.message is Repeat:
                self.refuse(inner, "malformed")
            else:
                sent += self._hear(inner)
        return sent

    def _reply_again(self, turn: int, rows: Ints, times: Floats) -> list[Sent]:
        """Repeat these members' replies. A relay that has none yet says that it is busy."""
        if self._reliable:
            return []
        has_reply = self._kept_replies[rows].astype(bool)
        ready = rows[has_reply]
        busy = rows[~has_reply]
        no_children = np.empty((len(ready), 0), np.int64)
        sent = self.send(
            Repeat,
            turn,
            rows=ready,
            targets=self.parents[ready],
            times=times[has_reply],
            columns=[self._kept_replies[ready].tolist(), no_children],
        )
        sent += self.send(
            Busy, turn, rows=busy, targets=self.parents[busy], times=times[~has_reply]
        )
        return sent

    def _begin_turn(self, turn: int, polled: bool) -> None:
        """Note that the AS has opened a new turn, and which turn the replies belong to."""
        self._turn = turn
        self._reply_turn = turn + 1 if polled else turn

    def _take_turn(self, rows: Ints) -> None:
        """Note that these members have had the turn's frame, and now wait for the next."""
        self._awaited[rows] = self._reply_turn + 1
        if not self._reliable:
            self._kept_replies[rows] = None

    def _reply(
        self, message: type[Message], rows: Ints, times: Floats, columns: Sequence[Any] = ()
    ) -> list[Sent]:
        """Send these members' replies to their parents, and keep them to repeat."""
        sent = self.send(
            message,
            self._reply_turn,
            rows=rows,
            targets=self.parents[rows],
            times=times,
            columns=columns,
        )
        self._keep(rows, sent)
        return sent

    def _acknowledge(self, rows: Ints, times: Floats) -> list[Sent]:
        """Reply for members that have nothing to say, if the link needs that."""
        return [] if self._reliable else self._reply(Ack, rows, times)

    def _keep(self, rows: Ints, replies: list[Sent]) -> None:
        """Keep these members' replies, in case their parents ask again."""
        if replies and not self._reliable:
            self._kept_replies[rows] = np.array(replies[0].frames, object)


class Downlink:
    """The parent's end of its links, for all the members of a node, who are all in the same turn.

    In each turn the node calls `begin` once, and `open` for members as they send the frame. It then
    passes on its children's frames to `hear` and the time to `expire`, until `finished` names those
    members. `collect` and `lost_below` hold what came of the turn.

    Here a *parent* is a row of the node, and a *child* is counted from the first of `children`.
    """

    def __init__(self, node: ProtocolNode, children: Children, timers: Timers) -> None:
        self._node = node
        self._children = children
        self._timers = timers
        # A relay's reply takes one more round trip for each tier below it.
        self._timeout = timers.timeout * (children.tier + 1)
        parents = len(node.addresses)
        count = int(children.bounds[-1])

        # For each parent.
        self.deadlines = np.full(parents, np.inf)
        """When its timer runs out. This is finite just while it is in a turn."""
        self._clock = np.zeros(parents)
        """The latest time that it knows of."""

        # For each child.
        self._parent_of = np.repeat(np.arange(parents), np.diff(children.bounds))
        self.live = np.ones(count, bool)
        """Whether it has not been given up on."""
        self._speaking = np.zeros(count, bool)
        """Whether this turn polls it for an answer."""
        self._owing = np.zeros(count, bool)
        """Whether its parent is waiting for its reply."""
        self._slow = np.zeros(count, bool)
        """Whether it is busy or has used up its repeats, so that fast repeats are of no use."""
        self._waited = np.zeros(count)
        self._repeats = np.zeros(count, np.int64)

        # The turn.
        self._turn = 0
        self._reply_turn = 0
        self._frames: TurnFrames = b""
        self._expected: Expected | None = None
        self._broadcasts: dict[int, bytes] = {}
        """The MAs' shared answers in this turn, by sender."""
        self._last_broadcasts: dict[int, bytes] = {}
        """Those of the turn before. An MA finds out only now that it has missed one."""
        self._missed: set[int] = set()
        """The senders of the broadcasts that MAs have asked for."""

        # Quorums.
        self.quorum: int | None = None
        """How many replies close this turn, or None if it waits for all."""
        self.closed_at: float | None = None
        """When a quorum last closed a turn. The node may clear it."""
        self._replied_at = np.empty(0)
        """When each child gave a reply that counts towards the quorum."""
        self._unconfirmed: list[_ClosedTurn] = []
        """The closed turns whose frames some child may still lack."""

        # What has come of it.
        self._answers: list[Answers] = []
        self._given_up: list[int] = []
        self.lost_below: dict[int, list[Ints]] = {}
        """By parent, the MAs that it or a relay below it has just given up on."""

    def begin(
        self,
        turn: int,
        *,
        reply_turn: int,
        frames: TurnFrames,
        expected: Expected | None,
        quorum: int | None = None,
    ) -> None:
        """Start a turn that sends `frames`.

        With no `expected`, children only acknowledge. A `quorum` is for the AS's broadcasts alone.
        It counts answers if the turn has any, and otherwise acknowledgements.
        """
        self.quorum = quorum
        if quorum is not None:
            self._replied_at = np.full(len(self.live), np.inf)
        self._turn = turn
        self._reply_turn = reply_turn
        self._frames = frames
        self._expected = expected
        self._last_broadcasts = self._broadcasts
        self._broadcasts = {}
        self._speaking = self.live & (expected is not None)
        if expected is not None and expected.speakers is not None:
            self._speaking &= expected.speakers

    def open(self, parents: Ints, times: Floats) -> None:
        """Start the timers of these parents, which have just sent the turn's frame."""
        own = self._children_of(parents)
        if self._timers.reliable:
            self._owing |= own & self._speaking
            # Where answers are optional, silence is the usual reply and is not worth a long wait.
            wait = self._timeout if self._is_optional else self._timers.patience
        else:
            self._owing |= own & self.live
            self._restart_patience(own, slow=False)
            wait = self._timeout
        self._clock[parents] = times
        self.deadlines[parents] = times + wait

    def owing(self) -> Ints:
        """Return the children whose replies are still awaited."""
        return np.flatnonzero(self._owing)

    def listeners(self) -> Ints:
        """Count the children that each parent still has."""
        return self._count_by_parent(self.live)

    def finished(self) -> tuple[Ints, Floats]:
        """Return the parents that have newly heard from all their children, and when they did."""
        if self.quorum is not None:
            self._close_on_quorum(self.quorum)
        in_turn = self.deadlines < np.inf
        parents = np.flatnonzero(in_turn & (self._count_by_parent(self._owing) == 0))
        self.deadlines[parents] = np.inf
        return parents, self._clock[parents]

    def collect(self) -> tuple[list[Answers], Ints]:
        """Hand over the answers that came, and the children given up on, since the last call."""
        answers = self._answers
        given_up = np.array(self._given_up, np.int64)
        self._answers = []
        self._given_up = []
        return answers, given_up

    # Replies.

    def hear(self, delivered: Delivered, depth: int = 0) -> None:
        """Take frames from children. `depth` counts the wrappings that they came out of."""
        delivered = self._admit_owed(delivered)
        if not delivered:
            return
        message = delivered.batch.message
        from_relays = self._children.are_relays
        is_wrapper = message is Repeat or (message is Dropped and from_relays)
        if message is Busy and from_relays:
            self._restart_patience(self._senders(delivered), slow=True)
        elif message is Missing:
            (senders,) = delivered.columns
            self._missed.update(senders.ravel().tolist())
        elif is_wrapper and depth < _DEEPEST_WRAPPING:
            self._unwrap(delivered, depth)
        else:
            self._take_replies(delivered)

    def _admit_owed(self, delivered: Delivered) -> Delivered:
        """Keep the first frame of this turn from each child whose parent is waiting for it."""
        node = self._node
        children = self._senders(delivered)
        is_ours = (children >= 0) & (children < len(self.live))
        known = children[is_ours]
        is_ours[is_ours] = self.live[known] & (self._parent_of[known] == delivered.rows[is_ours])
        recipients = delivered.recipients
        is_ours &= (recipients == node.addresses[delivered.rows]) | (recipients == EVERYONE)
        delivered = node.admit(delivered, is_ours, "address")
        children = children[is_ours]

        # What a child says about the frame, and not in answer to it, has the frame's own turn.
        batch = delivered.batch
        is_about_frame = batch.turn == self._turn and batch.message in (Repeat, Busy, Missing)
        is_timely = batch.turn == self._reply_turn or is_about_frame
        is_fresh = self._owing[children] & first_of_each(children) & is_timely
        return node.admit(delivered, is_fresh, "stale")

    def _unwrap(self, delivered: Delivered, depth: int) -> None:
        """Hear the replies inside Repeat or Dropped frames, and note the losses that these name."""
        message = delivered.batch.message
        fields = dict(zip(message.fields, delivered.columns, strict=True))
        wrapped = Heard(fields["frame"], which=None, rows=delivered.rows, times=delivered.times)
        for inner in self._node.read(wrapped):
            same_sender = inner.senders == delivered.senders[inner.batch.places]
            self.hear(self._node.admit(inner, same_sender, "address"), depth + 1)
        if message is not Dropped:
            return

        # Losses count only once the reply itself is taken, and only within the sender's subtree.
        children = self._senders(delivered)
        spans = self._children.spans
        for at in np.flatnonzero(~self._owing[children]).tolist():
            child = children[at]
            named = fields["aggregators"][at]
            is_below = (spans[child] <= named) & (named < spans[child + 1])
            self._note_lost(int(delivered.rows[at]), named[is_below])

    def _take_replies(self, delivered: Delivered) -> None:
        """Take acknowledgements or answers, and stop waiting for the children that gave them."""
        if delivered.batch.message is Ack:
            may_be_quiet = ~self._speaking[self._senders(delivered)] | self._is_optional
            delivered = self._node.admit(delivered, may_be_quiet, "unexpected")
        else:
            delivered = self._take_answers(delivered)
        children = self._senders(delivered)
        self._owing[children] = False
        np.maximum.at(self._clock, delivered.rows, delivered.times)

        if self.quorum is not None:
            counts = self._speaking[children] | (self._expected is None)
            self._replied_at[children[counts]] = delivered.times[counts]
        for closed in self._unconfirmed:  # A child that replies has followed all earlier frames.
            closed.silent[children] = False

    def _take_answers(self, delivered: Delivered) -> Delivered:
        """Store the answers that are as expected, and return their deliveries."""
        node = self._node
        expected = self._expected
        batch = delivered.batch
        none = np.zeros(len(delivered.entries), bool)
        if expected is None or batch.message is not expected.message:
            return node.admit(delivered, none, "unexpected")
        for column, width in zip(batch.columns, expected.widths, strict=False):
            if column.shape[1] != width:
                return node.admit(delivered, none, "values")

        delivered = node.admit(delivered, self._speaking[self._senders(delivered)], "unexpected")
        if expected.accepts is not None:
            delivered = node.admit(delivered, expected.accepts(delivered.columns), "values")
        children = self._senders(delivered)
        self._answers.append(Answers(children, delivered.columns))
        if expected.shared and not self._timers.reliable:
            frames = map(delivered.frame, delivered.entries.tolist())
            self._broadcasts.update(zip(children.tolist(), frames, strict=True))
        return delivered

    # Quorums.

    def _close_on_quorum(self, quorum: int) -> None:
        """If enough replies have come, end the turn at the last of them and drop any later."""
        replied = np.flatnonzero(self._replied_at < np.inf)
        if len(replied) < quorum:
            return
        first = replied[np.argsort(self._replied_at[replied], kind="stable")[:quorum]]
        self.closed_at = float(self._replied_at[first[-1]])
        self._clock[:] = self.closed_at
        self.quorum = None

        # Frames may be handed over in bulk, so some that came later have been taken already.
        if len(replied) > quorum:
            self._node.refused["stale"] += len(replied) - quorum
        in_time = np.zeros(len(self.live), bool)
        in_time[first] = True
        self._answers = [
            Answers(children[in_time[children]], [column[in_time[children]] for column in columns])
            for children, columns in self._answers
        ]

        if not self._timers.reliable:
            assert isinstance(self._frames, bytes)
            self._unconfirmed.append(_ClosedTurn(self._turn, self._frames, self._owing.copy()))
            self._unconfirmed = [
                closed for closed in self._unconfirmed if (closed.silent & self.live).any()
            ]
        self._owing[:] = False

    def _catch_up(self, children: Ints, now: float) -> list[Sent]:
        """Broadcast again the frames of closed turns that any of these children may lack."""
        sent = []
        for turn, frame, silent in self._unconfirmed:
            listeners = int(silent[children].sum())
            if listeners:
                sent += self._node.say(
                    CatchUp(frame), turn, row=0, target=EVERYONE, now=now, deliveries=listeners
                )
        return sent

    # Silence.

    def expire(self, now: Floats | float) -> list[Sent]:
        """Repeat the frame for the children that owe a reply, or give up on them."""
        timers = self._timers
        now = np.broadcast_to(now, self.deadlines.shape)
        parents = np.flatnonzero(self.deadlines <= now)
        silent = np.flatnonzero(self._owing & self._children_of(parents))

        # A deep fade can take the clock so far that adding a timeout no longer changes it.
        elapsed = np.maximum(now - self._clock, self._timeout)
        self._waited[silent] += elapsed[self._parent_of[silent]]
        self._clock[parents] = now[parents]

        out_of_repeats = self._repeats[silent] >= timers.repeats
        out_of_time = self._waited[silent] >= timers.patience
        if timers.reliable:
            hopeless = np.ones(len(silent), bool)
        elif timers.deadline is not None and not self._children.are_relays:
            hopeless = out_of_time
        else:
            hopeless = out_of_time & out_of_repeats
        self._owing[silent[hopeless]] = False
        # On a reliable link, a child with nothing to say sends nothing, and is not lost for that.
        if not (timers.reliable and self._is_optional):
            self._give_up(silent[hopeless])

        self._slow[silent[out_of_repeats]] = True
        self._repeats[silent] += 1
        awaits_fast_child = self._count_by_parent(self._owing & ~self._slow)[parents] > 0
        slow_timeout = max(self._timeout, timers.patience / _SLOW_REPEATS)
        wait = np.where(awaits_fast_child, self._timeout, slow_timeout)
        self.deadlines[parents] = now[parents] + wait

        waiting = silent[~hopeless]
        sent = self._catch_up(waiting, now[0]) + self._repeat_broadcasts(len(waiting), now[0])
        return sent + self._repeat_frames(waiting, now)

    def _repeat_broadcasts(self, listeners: int, now: float) -> list[Sent]:
        """Repeat the MAs' broadcasts that others have missed. Only the AS ever has any."""
        sent = []
        for sender in sorted(self._missed & self._last_broadcasts.keys()):
            again = Repeat(self._last_broadcasts[sender], children=np.empty(0, np.int64))
            sent += self._node.say(
                again, self._turn - 1, row=0, target=EVERYONE, now=now, deliveries=listeners
            )
        self._missed.clear()
        return sent

    def _repeat_frames(self, children: Ints, now: Floats) -> list[Sent]:
        """Repeat the turn's frames for these children.

        One broadcast that lists them takes the fewest bytes. But every child must hear it, and a
        list that grows with the network would soon hold up the slowest link. So where a parent
        misses many children, each gets a repeat of its own.
        """
        if isinstance(self._frames, dict):
            frames = [self._frames[child] for child in children.tolist()]
            return self._repeat_to_each(children, frames, now)

        # A long frame may have a long list, as a copy for each child would cost far more.
        longest_list = max(_SHORT_LIST, len(self._frames))
        parents = self._parent_of[children]
        is_listed = np.bincount(parents)[parents] <= longest_list
        alone = children[~is_listed]
        sent = self._repeat_to_each(alone, [self._frames] * len(alone), now)

        distinct, starts = np.unique(parents[is_listed], return_index=True)
        lists = np.split(children[is_listed] + self._children.first, starts[1:])
        for parent, own in zip(distinct.tolist(), lists, strict=False):
            again = Repeat(self._frames, children=own)
            sent += self._node.say(
                again, self._turn, row=parent, target=EVERYONE, now=now[parent], deliveries=len(own)
            )
        return sent

    def _repeat_to_each(self, children: Ints, frames: list[bytes], now: Floats) -> list[Sent]:
        """Address a repeat to each of these children, which no other child has to hear."""
        parents = self._parent_of[children]
        addresses = children + self._children.first
        return self._node.send(
            Repeat,
            self._turn,
            rows=parents,
            targets=addresses,
            times=now[parents],
            columns=[frames, addresses[:, None]],
        )

    def _restart_patience(self, children: Ints | Flags, slow: bool) -> None:
        """Count these children's silence and repeats from zero again."""
        self._waited[children] = 0.0
        self._repeats[children] = 0
        self._slow[children] = slow

    def _give_up(self, children: Ints) -> None:
        """Give up on these children for good. With a relay, all the MAs below it are lost."""
        self.live[children] = False
        self._given_up += children.tolist()
        spans = self._children.spans
        for child in children.tolist():
            self._note_lost(int(self._parent_of[child]), np.arange(spans[child], spans[child + 1]))

    def _note_lost(self, parent: int, aggregators: Ints) -> None:
        self.lost_below.setdefault(parent, []).append(aggregators)

    # Indexing.

    @property
    def _is_optional(self) -> bool:
        """Whether a child may leave this turn's poll unanswered."""
        return self._expected is not None and self._expected.optional

    def _senders(self, delivered: Delivered) -> Ints:
        """Return the child that sent each delivery."""
        return delivered.senders - self._children.first

    def _children_of(self, parents: Ints) -> Flags:
        """Flag the children of these parents."""
        chosen = np.zeros(len(self.deadlines), bool)
        chosen[parents] = True
        return np.repeat(chosen, np.diff(self._children.bounds))

    def _count_by_parent(self, flags: Flags) -> Ints:
        """Count each parent's flagged children."""
        if len(self.deadlines) == 1:  # The AS asks in every turn, and this way is much faster.
            return np.array([np.count_nonzero(flags)])
        return np.add.reduceat(flags, self._children.bounds[:-1], dtype=np.int64)
