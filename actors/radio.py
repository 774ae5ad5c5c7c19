"""The emulated air between nodes, and its clock.

A node sends one frame at a time at its own rate, and hears one at a time at its own rate. A frame
has arrived once it has been both sent and heard, and has waited out its delay.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from m2msched.actors.channel import Channel, Faults
from m2msched.core.arrays import Flags, Floats, Ints, kernel
from m2msched.protocol.messages import EVERYONE
from m2msched.protocol.node import Heard, Sent


class Flight(NamedTuple):
    """Frames of one turn that have left their nodes. The arrays have an entry for each."""

    frames: list[bytes]
    sources: Ints
    targets: Ints
    sizes: Floats
    starts: Floats
    ends: Floats
    turn: int

    def only(self, keep: Flags) -> "Flight":
        if keep.all():
            return self
        frames = [self.frames[at] for at in np.flatnonzero(keep).tolist()]
        route, times = (
            (self.sources[keep], self.targets[keep]),
            (self.starts[keep], self.ends[keep]),
        )
        return Flight(frames, *route, self.sizes[keep], *times, self.turn)

    @classmethod
    def joined(cls, flights: Sequence["Flight"]) -> "Flight":
        if len(flights) == 1:
            return flights[0]
        frames, *columns, turns = zip(*flights, strict=True)
        joined = [frame for part in frames for frame in part]
        return cls._make([joined, *map(np.concatenate, columns), turns[0]])


def by_turn(flights: Sequence[Flight]) -> Iterator[Flight]:
    for turn in sorted({flight.turn for flight in flights if flight.frames}):
        yield Flight.joined([flight for flight in flights if flight.turn == turn])


@kernel
def _queue_up(order: Ints, rows: Ints, ready: Floats, lengths: Floats, busy: Floats) -> Floats:
    """Lindley's recursion: when each frame ends, if each row handles its own in this order."""
    ends = np.empty(len(rows))
    for at in order:
        ends[at] = busy[rows[at]] = max(busy[rows[at]], ready[at]) + lengths[at]
    return ends


class Radios:
    """Those of the members of one node, which have consecutive addresses."""

    def __init__(self, addresses: Ints, rates: Floats, faults: Faults) -> None:
        self.rates = rates
        """In bytes a second."""
        self.turn_ends: dict[int, float] = {}
        self._addresses, self._first, self._faults = addresses, int(addresses[0]), faults
        self._sending, self._hearing = np.zeros((2, len(addresses)))
        self._silences = [s for s in faults.silences if addresses[0] <= s.address <= addresses[-1]]
        self._cut_until = np.full(len(addresses) if self._silences else 0, -np.inf)
        self._channels: dict[str, Channel] = {}

    @property
    def idle(self) -> Floats:
        """When each has nothing more to send or hear."""
        return np.maximum(self._sending, self._hearing)

    def transmit(self, sent: Sent) -> Flight:
        rows, sizes = sent.sources - self._first, np.fromiter(map(len, sent.frames), float)
        lengths = sizes / self.rates[rows]
        ends = _queue_up(np.arange(len(rows)), rows, sent.times, lengths, self._sending)
        flight = Flight(
            sent.frames, sent.sources, sent.targets, sizes, ends - lengths, ends, sent.turn
        )
        self._note_end(sent.turn, ends)
        return flight.only(~self._is_cut(rows, sent.turn, flight.starts))

    def hear_parents(self, flight: Flight, parents: Ints) -> Heard:
        """Each member hears its parent's broadcasts, and what is addressed to it."""
        low = np.searchsorted(parents, flight.sources, "left")
        high = np.searchsorted(parents, flight.sources, "right")
        if (addressed := flight.targets > EVERYONE).any():
            row = flight.targets - self._first
            low = np.where(addressed, row, low)
            high = np.where(addressed, row + ((row >= 0) & (row < len(parents))), high)
        counts = high - low
        which = np.repeat(np.arange(len(counts)), counts)
        rows = np.arange(len(which)) + np.repeat(low - (np.cumsum(counts) - counts), counts)
        channel = self._paths("down", parents, self._addresses)
        if (counts <= 1).all():
            return self._hear(flight.only(counts == 1), None, rows, channel, rows)
        return self._hear(flight, which, rows, channel, rows)

    def hear_children(self, flight: Flight, children: Ints, parents: Ints) -> Heard:
        """`parents` has the address of each of the `children`'s."""
        paths = flight.sources - children[0]
        channel = self._paths("up", children, parents)
        return self._hear(
            flight, None, parents[paths] - self._first, channel, paths, contended=True
        )

    def hear_peers(self, flight: Flight, aggregators: int) -> Heard:
        """Each MA hears the broadcasts of all the others."""
        count, own = len(self._addresses), flight.sources - self._first
        if not self._faults.reliable:
            rows, which = np.nonzero(own != np.arange(count)[:, None])
            senders = np.tile(np.arange(aggregators), count)
            channel = self._paths("peers", senders, self._addresses.repeat(aggregators))
            paths = rows * aggregators + flight.sources[which]
            return self._hear(flight, which, rows, channel, paths, contended=True)
        # M² deliveries are too many to play, and on a reliable link only their total matters.
        sizes, mine = np.full(count, flight.sizes.sum()), (own >= 0) & (own < count)
        sizes[own[mine]] -= flight.sizes[mine]
        start = np.maximum(self._hearing, flight.starts.min() + self._faults.delay / 2)
        last = flight.ends.max() + self._faults.delay * (0.5 + len(own) / (len(own) + 1))
        self._hearing = np.where(
            sizes > 0, np.maximum(start + sizes / self.rates, last), self._hearing
        )
        self._note_end(flight.turn, self._hearing)
        return Heard(flight.frames, None, None, flight.ends)

    def _paths(self, name: str, senders: Ints, receivers: Ints) -> Channel | None:
        if self._faults.reliable and not self._faults.delay:
            return None
        if name not in self._channels:
            self._channels[name] = Channel(self._faults, senders, receivers)
        return self._channels[name]

    def _hear(
        self,
        flight: Flight,
        which: Ints | None,
        rows: Ints,
        channel: Channel | None,
        paths: Ints,
        contended: bool = False,
    ) -> Heard:
        at = slice(None) if which is None else which
        fates = channel.fates(paths) if channel else None
        delay = fates.delay if fates else 0.0
        lengths = flight.sizes[at] / self.rates[rows]
        ready = np.maximum(flight.starts[at], flight.ends[at] - lengths) + delay
        order = np.lexsort((flight.sources[at], ready)) if contended else np.arange(len(rows))
        times = _queue_up(order, rows, ready, lengths, self._hearing)
        self._note_end(flight.turn, times)
        if fates is None or self._faults.reliable:
            return Heard(flight.frames, which, rows, times)
        frames, which = list(flight.frames), np.arange(len(rows)) if which is None else which.copy()
        copies = ~(fates.lost | self._is_cut(rows, flight.turn, ready)) * (1 + fates.doubled)
        for cut in np.flatnonzero((fates.kept < 1) & (copies > 0)).tolist():
            whole, which[cut] = frames[which[cut]], len(frames)
            frames.append(whole[: int(fates.kept[cut] * len(whole))])
        used, which = np.unique(which.repeat(copies), return_inverse=True)
        return Heard(
            [frames[j] for j in used.tolist()], which, rows.repeat(copies), times.repeat(copies)
        )

    def _is_cut(self, rows: Ints, turn: int, times: Floats) -> Flags:
        if not len(self._cut_until):
            return np.zeros(len(rows), bool)
        for silence in [s for s in self._silences if s.turn <= turn]:
            if (own := rows == (row := silence.address - self._first)).any():
                self._cut_until[row] = max(self._cut_until[row], times[own].min() + silence.seconds)
                self._silences.remove(silence)
        return np.asarray(times < self._cut_until[rows])

    def _note_end(self, turn: int, times: Floats) -> None:
        self.turn_ends[turn] = max(self.turn_ends.get(turn, 0.0), float(times.max(initial=0.0)))
