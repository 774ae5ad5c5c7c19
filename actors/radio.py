"""The emulated links between nodes, and their clock.

Each node has a radio on a link with one rate. It sends one frame at a time, and it hears one frame
at a time, so frames queue at both ends. A frame has arrived once it has been both sent and heard,
and has waited out its delay. This is what makes a thousand answers at once take the AS a thousand
times as long as one. How long each half takes is up to `links`, and depends on the wire.

A frame's life has two halves, which may lie in different actors:

    Sent  ──transmit──▶  Flight  ──hear_parents, hear_children or hear_peers──▶  Heard

The sender's radio fixes when the frame starts and ends. The receiver's radio finds who hears it,
asks the channel what becomes of each delivery, and fixes when it has arrived. One `Radios` object
serves all the members of a node, a *row* each, so that a turn of 100,000 MAs is a few array
operations.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from m2msched.actors.channel import Channel, Fates, Faults
from m2msched.actors.links import IdealLinks, Passage, total_of_others
from m2msched.core.arrays import Flags, Floats, Ints, floats, lean_kernel
from m2msched.protocol.messages import EVERYONE
from m2msched.protocol.node import Heard, Sent


class Flight(NamedTuple):
    """Frames of one turn that have left their nodes. The arrays have an entry for each."""

    frames: list[bytes]
    sources: Ints
    targets: Ints
    lengths: Floats
    """Each frame's own bytes."""
    sizes: Floats
    """The bytes that the wire carries for it, but for the headers of IP packets."""
    starts: Floats
    """When the sender's radio began to send it."""
    ends: Floats
    turn: int

    def passage(self, which: Ints | slice = slice(None)) -> Passage:
        """Return the sizes and the times of these frames, as links take them."""
        return Passage(self.sizes[which], self.starts[which], self.ends[which])

    def only(self, keep: Flags) -> "Flight":
        """Return the flight of just these frames."""
        if keep.all():
            return self
        return Flight(
            frames=[self.frames[at] for at in np.flatnonzero(keep).tolist()],
            sources=self.sources[keep],
            targets=self.targets[keep],
            lengths=self.lengths[keep],
            sizes=self.sizes[keep],
            starts=self.starts[keep],
            ends=self.ends[keep],
            turn=self.turn,
        )

    @classmethod
    def joined(cls, flights: Sequence["Flight"]) -> "Flight":
        """Make one flight of several of the same turn."""
        if len(flights) == 1:
            return flights[0]
        return cls(
            frames=[frame for flight in flights for frame in flight.frames],
            sources=np.concatenate([flight.sources for flight in flights]),
            targets=np.concatenate([flight.targets for flight in flights]),
            lengths=np.concatenate([flight.lengths for flight in flights]),
            sizes=np.concatenate([flight.sizes for flight in flights]),
            starts=np.concatenate([flight.starts for flight in flights]),
            ends=np.concatenate([flight.ends for flight in flights]),
            turn=flights[0].turn,
        )


def by_turn(flights: Sequence[Flight]) -> Iterator[Flight]:
    """Yield one flight for each turn that has frames among these, earlier turns first."""
    for turn in sorted({flight.turn for flight in flights if flight.frames}):
        yield Flight.joined([flight for flight in flights if flight.turn == turn])


class _Arrivals(NamedTuple):
    """Some deliveries to one radio, as far as they keep it busy."""

    ready: Floats
    """When each can start to be heard."""
    sizes: Floats
    """The bytes that each has yet to put on the link, with all headers."""
    ends: Floats


class NodeTotals(NamedTuple):
    """What some nodes have sent and heard. A frame that is heard twice counts twice."""

    frames_sent: Ints
    bytes_sent: Ints
    frames_heard: Ints
    bytes_heard: Ints
    wire_bytes: Ints
    """The bytes of IP that have crossed each one's link, both ways. Only a real wire has any."""


class Radios:
    """The radios of one node's members, which have consecutive addresses.

    Args:
        addresses: The address of each member.
        links: Their links.
        faults: What is wrong with the network.
    """

    def __init__(self, addresses: Ints, links: IdealLinks, faults: Faults) -> None:
        self.links = links
        counts = np.zeros((4, len(addresses)), np.int64)
        self.totals = NodeTotals._make([*counts, links.bytes])
        self.turn_ends: dict[int, float] = {}
        """When these radios were done with each turn, for the step's report to take away."""
        self._addresses = addresses
        self._first = int(addresses[0])
        self._faults = faults
        self._channels: dict[str, Channel] = {}
        self._undoable: list[_Arrivals] | None = None
        """What has been heard since `may_stop_early`, if that is in force."""
        self._stragglers = _Arrivals(np.empty(0), np.empty(0), np.empty(0))
        """The frames that were still to come when their turn closed."""

        self._silences_to_come = [
            silence
            for silence in faults.silences
            if addresses[0] <= silence.address <= addresses[-1]
        ]
        self._cut_until = np.full(len(addresses), -np.inf) if self._silences_to_come else None
        """When each member's silence ends. It is None where no member has one."""

    @property
    def idle(self) -> Floats:
        """When each radio has nothing more to send or hear."""
        return np.maximum(self.links.sending_until, self.links.hearing_until)

    def transmit(self, sent: Sent) -> Flight:
        """Send frames, each once its radio is free. Those of a member that is cut off vanish."""
        rows = sent.sources - self._first
        lengths = np.fromiter(map(len, sent.frames), float)
        _add_up(rows, lengths, self.totals.frames_sent, self.totals.bytes_sent)
        sizes = self.links.sizes(lengths, sent.sources, sent.targets)
        passage = self.links.send(rows, sent.times, sizes, sent.turn)
        self._note_end(sent.turn, passage.ends)
        flight = Flight(sent.frames, sent.sources, sent.targets, lengths, *passage, sent.turn)
        return flight.only(~self._is_cut(rows, sent.turn, passage.starts))

    def hear_parents(self, flight: Flight, parents: Ints) -> Heard:
        """Let each member hear its parent's broadcasts, and what is addressed to it.

        `parents` has the address of each member's parent, in rising order.
        """
        # The listeners of a frame are a run of rows: all its source's children, or one, or none.
        first_row = np.searchsorted(parents, flight.sources, "left")
        listeners = np.searchsorted(parents, flight.sources, "right") - first_row
        is_addressed = flight.targets > EVERYONE
        if is_addressed.any():
            target_row = flight.targets - self._first
            is_ours = (target_row >= 0) & (target_row < len(parents))
            first_row = np.where(is_addressed, target_row, first_row)
            listeners = np.where(is_addressed, is_ours, listeners)

        # Spell the runs out, with one entry for each delivery.
        which = np.repeat(np.arange(len(listeners)), listeners)
        first_delivery = np.cumsum(listeners) - listeners
        rows = np.arange(len(which)) + np.repeat(first_row - first_delivery, listeners)

        channel = self._channel("down", senders=parents, receivers=self._addresses)
        if (listeners <= 1).all():
            return self._hear(flight.only(listeners == 1), None, rows, channel, paths=rows)
        return self._hear(flight, which, rows, channel, paths=rows)

    def hear_children(self, flight: Flight, children: Ints, parents: Ints) -> Heard:
        """Let each member hear its children. `parents` has the address of each child's parent."""
        senders = flight.sources - children[0]
        rows = parents[senders] - self._first
        channel = self._channel("up", senders=children, receivers=parents)
        return self._hear(flight, None, rows, channel, paths=senders, contended=True)

    # All of a turn's frames are timed at once. But a quorum closes the turn on the first of them,
    # and the next turn's answers may then overtake the rest. Only the AS's one radio needs this.

    def may_stop_early(self) -> None:
        """Keep note of what is heard from now on, so that `stop_at` can go back on it."""
        self._undoable = []

    def stop_at(self, time: float | None) -> None:
        """Go back to the time at which a quorum closed the turn, or with None leave all as it is.

        The frames that were yet to end still take their time, in among those of later turns.
        """
        heard = self._undoable
        self._undoable = None
        if time is None or not heard:
            return
        ready, sizes, ends = map(np.concatenate, zip(*heard, strict=True))
        late = ends > time
        left = np.minimum(sizes[late], (ends[late] - time) * self.links.rates[0])
        rest = _Arrivals(ready[late], left, ends[late])
        self._stragglers = _Arrivals(*map(np.concatenate, zip(self._stragglers, rest, strict=True)))
        self.links.stop_hearing_at(time)
        self.turn_ends = {turn: min(end, time) for turn, end in self.turn_ends.items()}

    def _queue_with_stragglers(
        self, order: Ints, ready: Floats, sizes: Floats, turn: int
    ) -> Floats:
        """Return when these deliveries end, if they share the radio with frames of closed turns."""
        stragglers = self._stragglers
        is_due = stragglers.ready <= ready.max(initial=-np.inf)
        self._stragglers = _Arrivals(*(column[~is_due] for column in stragglers))
        count = int(is_due.sum())
        ready = np.concatenate([stragglers.ready[is_due], ready])
        on_link = np.concatenate([stragglers.sizes[is_due], self.links.with_headers(sizes)])
        sizes = np.concatenate([on_link[:count], sizes])
        order = np.concatenate([np.arange(count), order + count])
        order = order[np.argsort(ready[order], kind="stable")]
        rows = np.zeros(len(order), np.int64)
        ends = self.links.hear(order, rows, ready, sizes, turn, remnants=count)
        if self._undoable is not None:
            self._undoable.append(_Arrivals(ready, on_link, ends))
        return ends[count:]

    def hear_peers(self, flight: Flight, aggregators: int) -> Heard:
        """Let each MA hear the broadcasts of all the others, in a network with so many MAs."""
        if self._faults.reliable:
            return self._hear_peers_in_bulk(flight)
        members = len(self._addresses)
        source_rows = flight.sources - self._first
        rows, which = np.nonzero(source_rows != np.arange(members)[:, None])
        channel = self._channel(
            "peers",
            senders=np.tile(np.arange(aggregators), members),
            receivers=self._addresses.repeat(aggregators),
        )
        paths = rows * aggregators + flight.sources[which]
        return self._hear(flight, which, rows, channel, paths, contended=True)

    def _hear_peers_in_bulk(self, flight: Flight) -> Heard:
        """Charge each MA for hearing all its peers, without playing the deliveries."""
        members = len(self._addresses)
        senders = flight.sources - self._first
        times = self.links.hear_all(flight.passage(), senders, self._faults.delay, flight.turn)
        self._note_end(flight.turn, times)
        for total, each in (
            (self.totals.frames_heard, np.ones(len(senders))),
            (self.totals.bytes_heard, flight.lengths),
        ):
            total += total_of_others(each, senders, members).astype(np.int64)
        return Heard(flight.frames, None, None, flight.ends)

    def _channel(self, direction: str, senders: Ints, receivers: Ints) -> Channel | None:
        """Return the channel of one direction, made at its first use. An ideal link has none."""
        if self._faults.is_ideal:
            return None
        if direction not in self._channels:
            self._channels[direction] = Channel(self._faults, senders, receivers)
        return self._channels[direction]

    def _hear(
        self,
        flight: Flight,
        which: Ints | None,
        rows: Ints,
        channel: Channel | None,
        paths: Ints,
        contended: bool = False,
    ) -> Heard:
        """Time some deliveries, and let the channel's faults act on them.

        Args:
            flight: The frames.
            which: The frame of each delivery, or None where each frame is one delivery.
            rows: The member that hears each delivery.
            channel: What draws their fates, if anything does.
            paths: The path of each delivery in that channel.
            contended: Whether a member hears many senders. It then takes their frames as they
                come. The frames of a single sender stay in the order in which they were sent.
        """
        at = slice(None) if which is None else which
        passage = flight.passage(at)
        fates = None
        if channel is not None:
            fates = channel.fates(paths, self.links.datagrams(passage.sizes))
        delay = 0.0 if fates is None else fates.delay

        ready = self.links.earliest(rows, passage) + delay
        order = np.lexsort((flight.sources[at], ready)) if contended else np.arange(len(rows))
        if self._undoable is None and not len(self._stragglers.ready):
            times = self.links.hear(order, rows, ready, passage.sizes, flight.turn)
        else:
            times = self._queue_with_stragglers(order, ready, passage.sizes, flight.turn)
        self._note_end(flight.turn, times)

        if fates is None or self._faults.reliable:
            lengths = floats(flight.lengths[at])  # What comes through Ray is read-only.
            _add_up(rows, lengths, self.totals.frames_heard, self.totals.bytes_heard)
            return Heard(flight.frames, which, rows, times)
        vanishes = fates.lost | self._is_cut(rows, flight.turn, ready)
        copies = np.where(vanishes, 0, 1 + fates.doubled)
        frames, which = _damaged(flight.frames, which, fates, copies)
        rows = rows.repeat(copies)
        lengths = np.fromiter(map(len, frames), float)[which]
        _add_up(rows, lengths, self.totals.frames_heard, self.totals.bytes_heard)
        return Heard(frames, which, rows, times.repeat(copies))

    def _is_cut(self, rows: Ints, turn: int, times: Floats) -> Flags:
        """Say whether each of these members is cut off at its time.

        A silence begins with the first frame that its member sends or hears from its turn on.
        """
        if self._cut_until is None:
            return np.zeros(len(rows), bool)
        for silence in list(self._silences_to_come):
            row = silence.address - self._first
            if silence.turn <= turn and row in rows:
                end = times[rows == row].min() + silence.seconds
                self._cut_until[row] = max(self._cut_until[row], end)
                self._silences_to_come.remove(silence)
        return np.asarray(times < self._cut_until[rows])

    def _note_end(self, turn: int, times: Floats) -> None:
        """Note that a turn lasts at least until the latest of these times."""
        latest = float(times.max(initial=0.0))
        self.turn_ends[turn] = max(self.turn_ends.get(turn, 0.0), latest)


def _damaged(
    whole: Sequence[bytes], which: Ints | None, fates: Fates, copies: Ints
) -> tuple[list[bytes], Ints]:
    """Return the frames that arrive, and which of them each copy of each delivery is.

    A delivery that is cut short gets a frame of its own, since other receivers may hear it whole.
    """
    frames = list(whole)
    which = np.arange(len(copies)) if which is None else which.copy()
    for delivery in np.flatnonzero((fates.kept < 1) & (copies > 0)).tolist():
        frame = frames[which[delivery]]
        length = int(fates.kept[delivery] * len(frame))
        which[delivery] = len(frames)
        frames.append(frame[:length])
    arriving, which = np.unique(which.repeat(copies), return_inverse=True)
    return [frames[at] for at in arriving.tolist()], which


@lean_kernel
def _add_up(rows: Ints, lengths: Floats, frames: Ints, sizes: Ints) -> None:
    """Add frames of these lengths to the counts of their rows."""
    for at, row in enumerate(rows):
        frames[row] += 1
        sizes[row] += int(lengths[at])
