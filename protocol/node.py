"""What the MAs, the relays and the AS have in common: they take frames and give frames.

Whoever hosts a node drives it with three things:

    receive(heard)    hands it frames, and returns those that it sends in response
    deadlines         says when it next needs to be told the time
    expire(now)       tells it the time, and returns what it sends because of that

One object may be many nodes of a kind, its *members*, held as rows of arrays. That is how a million
MAs fit in a few actors. Each member has its own address, frames and timers. They share only the
reading of broadcasts, so no answer depends on how the members are packed. Throughout the package,
`rows` indexes an object's members from 0, while an *address* names a node in the whole network.

Frames travel in columns for the same reason. They leave a node as `Sent`, and reach one as `Heard`.
The node decodes these into one `Delivered` for each batch, and then narrows that down check by
check with `admit`, which counts whatever it drops.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.protocol.codec import Batch, Codec, Reason, columns_of
from m2msched.protocol.messages import Message

_ALL_MEMBERS = -1


class Sent(NamedTuple):
    """Frames of one message and turn, as they leave a node. The arrays have an entry for each."""

    frames: list[bytes]
    sources: Ints
    """Who transmits each frame. For one that a relay passes on, this is not its sender."""
    targets: Ints
    """An address, or `EVERYONE` or `POLL`, which a parent's children or an MA's peers hear."""
    times: Floats
    tag: int
    turn: int
    kind: str
    """What the meter counts these frames under."""
    values: int
    """How many values all the frames hold together."""
    deliveries: int
    """How many times they are to be heard. A broadcast counts once for each listener."""


class Heard(NamedTuple):
    """Frames as they reach a node: its member `rows[i]` heard `frames[which[i]]` at `times[i]`."""

    frames: Sequence[bytes]
    which: Ints | None
    """It is None where each frame is one delivery."""
    rows: Ints | None
    """It is None where all members heard every frame. Then `times` has an entry for each frame."""
    times: Floats

    @classmethod
    def at(cls, now: float, frames: Sequence[bytes]) -> "Heard":
        """Describe what a node of one member has just received."""
        rows = np.zeros(len(frames), np.int64)
        return cls(frames, which=None, rows=rows, times=np.full(len(frames), now))


class Delivered(NamedTuple):
    """The deliveries of one batch: member `rows[i]` heard its entry `entries[i]` at `times[i]`.

    It is false when there are none.
    """

    batch: Batch
    frames: Sequence[bytes]
    """All the frames that were read, among which `batch.places` finds the batch's."""
    entries: Ints
    rows: Ints
    """A row of −1 stands for all members."""
    times: Floats

    def __bool__(self) -> bool:
        return len(self.entries) > 0

    @property
    def senders(self) -> Ints:
        """The sender of each delivery."""
        return self.batch.senders[self.entries]

    @property
    def recipients(self) -> Ints:
        """The recipient that the header of each delivery names."""
        return self.batch.recipients[self.entries]

    @property
    def columns(self) -> list[Any]:
        """The message's fields, with a row for each delivery."""
        columns: list[Any] = []
        for column in self.batch.columns:
            if isinstance(column, np.ndarray):
                columns.append(column[self.entries])
            else:
                columns.append([column[entry] for entry in self.entries.tolist()])
        return columns

    def frame(self, entry: int) -> bytes:
        """Return the bytes of one of the batch's entries."""
        return self.frames[int(self.batch.places[entry])]

    def only(self, keep: Flags | Ints) -> "Delivered":
        """Select some of the deliveries."""
        return Delivered(
            self.batch, self.frames, self.entries[keep], self.rows[keep], self.times[keep]
        )


class ProtocolNode(ABC):
    """The base of the MAs, the relays and the AS.

    Args:
        codec: Packs and reads the messages of this run.
        addresses: The address of each member.
    """

    def __init__(self, codec: Codec, addresses: Ints) -> None:
        self.codec = codec
        self.addresses = addresses
        self.refused: Counter[str] = Counter()
        """How many deliveries were not acted on, by reason."""

    def receive(self, heard: Heard) -> list[Sent]:
        """Act on frames. A bad or stale one is refused and counted, and changes nothing."""
        sent = []
        for delivered in self.read(heard):
            sent += self._hear(delivered)
        return sent + self._proceed()

    @property
    def deadlines(self) -> Floats:
        """When each member's timer runs out, or infinity where none is running."""
        return np.full(len(self.addresses), np.inf)

    def expire(self, now: Floats | float) -> list[Sent]:
        """Tell the members the time, so that those whose deadline has passed act on that."""
        return []

    @abstractmethod
    def _hear(self, delivered: Delivered) -> list[Sent]:
        """Act on the deliveries of one batch."""

    def _proceed(self) -> list[Sent]:
        """Go on, if all that the node was waiting for has come."""
        return []

    # Receiving.

    def read(self, heard: Heard) -> list[Delivered]:
        """Decode what was heard into the deliveries of each batch, earlier turns first."""
        if heard.which is not None and len(heard.frames) > 1:
            # All relays pass on the same bytes, which need reading only once.
            distinct: dict[bytes, int] = {}
            places = np.array([distinct.setdefault(f, len(distinct)) for f in heard.frames])
            heard = heard._replace(frames=list(distinct), which=places[heard.which])
        batches = self.codec.read(heard.frames, self.refused)
        return sorted(_split_by_batch(heard, batches), key=lambda each: each.batch.turn)

    def refuse(self, delivered: Delivered, reason: Reason) -> list[Sent]:
        """Count these deliveries as refused. Nothing is sent, so a handler can return this."""
        if delivered:
            self.refused[reason] += len(delivered.entries)
        return []

    def admit(self, delivered: Delivered, good: Flags, reason: Reason) -> Delivered:
        """Return the good deliveries, and refuse the others for this reason."""
        if good.all():
            return delivered
        self.refuse(delivered.only(~good), reason)
        return delivered.only(good)

    # Sending.

    def send(
        self,
        message: type[Message],
        turn: int,
        *,
        rows: Ints,
        targets: Ints | int,
        times: Floats,
        columns: Sequence[Any] = (),
        deliveries: int | None = None,
    ) -> list[Sent]:
        """Send a frame from each of some members.

        Args:
            message: The type of the frames.
            turn: The turn that they belong to.
            rows: The members that send.
            targets: Each frame's recipient, or one for all of them.
            times: When each frame is sent.
            columns: The message's fields, with a row for each frame.
            deliveries: How many times the frames are heard in all. By default each is heard once.

        Returns:
            One `Sent`, or none if there are no rows.
        """
        if not len(rows):
            return []
        if isinstance(targets, int):
            targets = np.full(len(rows), targets)
        sources = self.addresses[rows]
        tag = self.codec.tags[message]
        frames, values = self.codec.pack(message, turn, sources, targets, columns)
        sent = Sent(
            frames=frames,
            sources=sources,
            targets=targets,
            times=times,
            tag=tag,
            turn=turn,
            kind=self._kind(tag),
            values=values,
            deliveries=len(rows) if deliveries is None else deliveries,
        )
        return [sent]

    def say(
        self, message: Message, turn: int, *, row: int, target: int, now: float, deliveries: int = 1
    ) -> list[Sent]:
        """Send one message from one member."""
        return self.send(
            type(message),
            turn,
            rows=np.array([row]),
            targets=target,
            times=np.array([now]),
            columns=columns_of(message),
            deliveries=deliveries,
        )

    def _kind(self, tag: int) -> str:
        """Name the kind under which the meter counts this node's frames with this tag."""
        return self.codec.kinds[tag]


def first_of_each(keys: Ints) -> Flags:
    """Flag the entries that are the first with their key, so that copies can be refused."""
    if (keys[1:] > keys[:-1]).all():  # The usual case needs no sorting.
        return np.ones(len(keys), bool)
    _, places = np.unique(keys, return_index=True)
    first = np.zeros(len(keys), bool)
    first[places] = True
    return first


def _split_by_batch(heard: Heard, batches: Sequence[Batch]) -> list[Delivered]:
    """Share out the deliveries among the batches of their frames, dropping any refused frame's."""
    frames, which, rows, times = heard
    if rows is None:
        rows = np.full(len(times), _ALL_MEMBERS)

    if which is None:
        found = []
        for batch in batches:
            entries = np.arange(len(batch.places))
            found.append(Delivered(batch, frames, entries, rows[batch.places], times[batch.places]))
        return found

    if len(batches) == 1 and len(batches[0].places) == len(frames):
        return [Delivered(batches[0], frames, which, rows, times)]

    # A refused frame is put in a batch past the last, whose deliveries `zip` leaves out.
    batch_of_frame = np.full(len(frames), len(batches))
    entry_of_frame = np.zeros(len(frames), np.int64)
    for number, batch in enumerate(batches):
        batch_of_frame[batch.places] = number
        entry_of_frame[batch.places] = np.arange(len(batch.places))
    order = np.argsort(batch_of_frame[which], kind="stable")
    ends = np.searchsorted(batch_of_frame[which[order]], np.arange(1, len(batches) + 1))
    return [
        Delivered(batch, frames, entry_of_frame[which[own]], rows[own], times[own])
        for batch, own in zip(batches, np.split(order, ends), strict=False)
    ]
