"""How long bytes take on the nodes' links, and how many cross them.

Each node has one link, which carries one frame at a time in each direction. `IdealLinks` are the
paper's: a frame takes its length over the rate. `WiredLinks` add what a real link has:

    headers     Each IP packet has its own, and TCP's acknowledgements go the other way.
    delay       An MA's frames take its link's delay to reach anyone, and as long to reach it.
    a broker    It passes a frame on only once it has all of it. With no broker, the receiver hears
                a frame while it is being sent.
    data        Frames share a queue, first come first served, with the scenario's packets: those
                that an MA sends, and those that the AS takes in.
    TCP's loss  A lost segment is sent again, after a time-out if nothing follows it.

The data is not played packet by packet. On a link of rate C that is offered B bytes a second, a
frame finds the mean backlog of an M/G/1 queue, Σλ·E[s²] / 2(C − B) bytes. It then goes at the full
rate, while data piles up behind it. Later frames find that pile too, until the spare rate C − B has
cleared it. So one frame waits for the mean, and a long run of them gets only C − B.

UDP puts a whole frame in the queue at once. TCP keeps only two segments there, and data slips in
between the rest. So over TCP a single long frame slows towards C − B too.
"""

from typing import NamedTuple

import numpy as np

from m2msched.actors.channel import Faults, is_next_lost
from m2msched.actors.costs import RunCost
from m2msched.actors.wire import Wire
from m2msched.core.arrays import Flags, Floats, Ints, floats, kernel, lean_kernel
from m2msched.core.scenario import Classes

_LEAST_TIME_OUT = 0.2
"""The seconds that Linux's TCP waits, beyond a round trip, before it sends a segment again."""
_LONGEST_TIME_OUT = 120.0
_LATER_SEGMENTS = 3
"""So many segments after a lost one show TCP that it is lost, with no need of a time-out."""
_QUEUED_SEGMENTS = 2
"""What Linux lets one connection have in a slow link's queue, by its TCP Small Queues."""


class Data(NamedTuple):
    """The scenario's packets in one direction of some links. The arrays have an entry for each."""

    offered: Floats
    """B, in bytes a second."""
    residual: Floats
    """Σλ·E[s²]/2, in bytes² a second."""

    @classmethod
    def of(cls, classes: Classes, arrivals: Floats) -> "Data":
        """The data of links with these packets a second, a row each."""
        residual = (arrivals * classes.half_square).sum(axis=1)
        return cls(floats(classes.offered(arrivals)), floats(residual))

    @classmethod
    def none(cls, links: int) -> "Data":
        """No data on so many links."""
        return cls(np.zeros(links), np.zeros(links))


class LinkFigures(NamedTuple):
    """What a real wire needs to know of some links beside their rates, with an entry for each."""

    delays: Floats
    least_rates: Floats
    """An MA that has yet to be given subcarriers carries its data on the fewest that will do."""
    outgoing: Data
    incoming: Data

    @classmethod
    def bare(cls, links: int) -> "LinkFigures":
        """So many links with no delay and no data, as those of relays are."""
        return cls(np.zeros(links), np.zeros(links), Data.none(links), Data.none(links))


class Passage(NamedTuple):
    """Some frames on their way between two links. The arrays have an entry for each."""

    sizes: Floats
    """The bytes that are carried: the frame's own, with any topic, but no IP packet's headers."""
    starts: Floats
    """When its first byte left the sender's link."""
    ends: Floats


class IdealLinks:
    """The links of one node's members, on which a frame is only its own bytes.

    Args:
        rates: The bytes a second of each. The array is shared, not copied: MAs change it in place
            as they win subcarriers.
    """

    def __init__(self, rates: Floats) -> None:
        self.rates = rates
        self.sending_until = np.zeros(len(rates))
        self.hearing_until = np.zeros(len(rates))
        self.bytes = np.zeros(0, np.int64)
        """The bytes of IP that have crossed each link, both ways. Ideal links keep no count."""
        self.costs: list[tuple[int, RunCost]] = []
        """The same by turn, for the step's report to take away."""

    def sizes(self, lengths: Floats, sources: Ints, targets: Ints) -> Floats:
        """Return the bytes that are carried for frames of these lengths."""
        return lengths

    def with_headers(self, sizes: Floats) -> Floats:
        """Return the bytes on a link for so many that are carried."""
        return sizes

    def datagrams(self, sizes: Floats) -> Ints | None:
        """Return how many parts of each frame can be lost, or None where it is always one."""
        return None

    def send(self, rows: Ints, ready: Floats, sizes: Floats, turn: int) -> Passage:
        """Send a frame on each of these links, once both are ready."""
        durations = sizes / self.rates[rows]
        ends = _queue_up(np.arange(len(rows)), rows, ready, durations, self.sending_until)
        return Passage(sizes, ends - durations, ends)

    def earliest(self, rows: Ints, passage: Passage) -> Floats:
        """Return when these links can begin to hear their frames, if they are free."""
        # A fast receiver cannot finish before a slow sender does, so it starts late enough.
        return np.maximum(passage.starts, passage.ends - passage.sizes / self.rates[rows])

    def hear(
        self, order: Ints, rows: Ints, ready: Floats, sizes: Floats, turn: int, remnants: int = 0
    ) -> Floats:
        """Return when each frame has been heard, if the links take them in this order.

        So many of the first are `remnants`: the bytes, headers and all, that were left of frames at
        `stop_hearing_at`. They take their time, but have been counted already.
        """
        return _queue_up(order, rows, ready, sizes / self.rates[rows], self.hearing_until)

    def stop_hearing_at(self, time: float) -> None:
        """Free the links from this time on, as if they had yet to hear what ends later."""
        self.hearing_until[:] = time

    def hear_all(self, passage: Passage, senders: Ints, mean_delay: float, turn: int) -> Floats:
        """Let each link hear all frames but its own, and return when each has done so.

        M² deliveries are too many to play, and where none is lost only their total matters.

        Args:
            passage: The frames, of which no member has sent two.
            senders: The row of each one's sender, which is outside the rows if it is not ours.
            mean_delay: That of a bad network.
            turn: The frames' turn.
        """
        to_hear = total_of_others(passage.sizes, senders, len(self.rates))
        least_delay, most_delay = _extreme_delays(mean_delay, len(senders))
        start = np.maximum(self.hearing_until, passage.starts.min() + least_delay)
        done = np.maximum(start + to_hear / self.rates, passage.ends.max() + most_delay)
        self.hearing_until = np.where(to_hear > 0, done, self.hearing_until)
        return self.hearing_until


def total_of_others(values: Floats, senders: Ints, members: int) -> Floats:
    """For each of so many members, sum the values of all frames but its own."""
    is_ours = (senders >= 0) & (senders < members)
    totals = np.full(members, values.sum())
    totals[senders[is_ours]] -= values[is_ours]
    return totals


def _extreme_delays(mean: float, count: int) -> tuple[float, float]:
    """Return the least delay, and the mean of the largest of `count`, which is n/(n + 1) above."""
    return mean / 2, mean * (0.5 + count / (count + 1))


@kernel
def _queue_up(
    order: Ints, rows: Ints, ready: Floats, durations: Floats, busy_until: Floats
) -> Floats:
    """Return when each frame ends, if each row handles its own in this order, one at a time.

    This is Lindley's recursion. It moves each row's `busy_until` on.
    """
    ends = np.empty(len(rows))
    for at in order:
        row = rows[at]
        ends[at] = max(busy_until[row], ready[at]) + durations[at]
        busy_until[row] = ends[at]
    return ends


class _Direction(NamedTuple):
    """One direction of some real links, as the kernel takes it. Arrays have an entry for each."""

    offered: Floats
    residual: Floats
    cleared_at: Floats
    """When the data that has piled up behind the frames so far will have gone."""
    busy_until: Floats
    """When the last frame so far has been delivered."""
    path_ids: Ints
    segments: Ints
    """How many of TCP's segments have had their fate drawn."""
    was_lost: Flags

    @classmethod
    def of(cls, data: Data, busy_until: Floats, path_ids: Ints) -> "_Direction":
        count = len(path_ids)
        return cls(
            offered=floats(data.offered),
            residual=floats(data.residual),
            cleared_at=np.zeros(count),
            busy_until=busy_until,
            path_ids=path_ids,
            segments=np.zeros(count, np.int64),
            was_lost=np.zeros(count, bool),
        )


class _Transport(NamedTuple):
    """The constants of UDP or TCP, as the kernel takes them."""

    headers: int
    most_queued: float
    """The bytes of frames that can be in a link's queue at once."""
    acknowledges: bool
    loss: float
    renewal: float
    seed: np.uint64


class WiredLinks(IdealLinks):
    """The links of one node's members, on a real wire.

    Args:
        rates: The bytes a second of each, in a shared array.
        addresses: The address of each member.
        wire: What carries the frames.
        figures: The links' delays and data.
        faults: What is wrong with the network.
    """

    def __init__(
        self, rates: Floats, addresses: Ints, wire: Wire, figures: LinkFigures, faults: Faults
    ) -> None:
        super().__init__(rates)
        self.bytes = np.zeros(len(rates), np.int64)
        self._wire = wire
        self.delays = floats(figures.delays)
        self._least_rates = floats(figures.least_rates)
        self._outgoing = _Direction.of(figures.outgoing, self.sending_until, 2 * addresses)
        self._incoming = _Direction.of(figures.incoming, self.hearing_until, 2 * addresses + 1)
        self._transport = _Transport(
            headers=wire.headers,
            most_queued=np.inf if wire.broker is None else float(_QUEUED_SEGMENTS * wire.mtu),
            acknowledges=wire.broker is not None,
            loss=float(wire.loss),
            renewal=1 / faults.burst,
            seed=np.uint64(faults.seed % 2**64),
        )

    def sizes(self, lengths: Floats, sources: Ints, targets: Ints) -> Floats:
        broker = self._wire.broker
        return lengths if broker is None else broker.frame_sizes(lengths, sources, targets)

    def with_headers(self, sizes: Floats) -> Floats:
        return sizes + self._wire.packets(sizes) * self._wire.headers

    def datagrams(self, sizes: Floats) -> Ints | None:
        return self._wire.packets(sizes) if self._wire.broker is None else None

    def send(self, rows: Ints, ready: Floats, sizes: Floats, turn: int) -> Passage:
        packets = self._wire.packets(sizes)
        as_given = np.arange(len(rows))
        ends = self._carry(self._outgoing, as_given, rows, ready, sizes, packets, turn)
        ends += self.delays[rows]
        return Passage(sizes, ends - self._durations(rows, sizes, packets), ends)

    def earliest(self, rows: Ints, passage: Passage) -> Floats:
        if self._wire.broker is not None:
            return passage.ends + self.delays[rows]
        durations = self._durations(rows, passage.sizes, self._wire.packets(passage.sizes))
        return np.maximum(passage.starts, passage.ends - durations) + self.delays[rows]

    def hear(
        self, order: Ints, rows: Ints, ready: Floats, sizes: Floats, turn: int, remnants: int = 0
    ) -> Floats:
        packets = self._wire.packets(sizes)
        packets[:remnants] = 0
        return self._carry(self._incoming, order, rows, ready, sizes, packets, turn)

    def stop_hearing_at(self, time: float) -> None:
        super().stop_hearing_at(time)
        np.minimum(self._incoming.cleared_at, time, out=self._incoming.cleared_at)

    def hear_all(self, passage: Passage, senders: Ints, mean_delay: float, turn: int) -> Floats:
        members = len(self.rates)
        packets_of_each = self._wire.packets(passage.sizes)
        packets = total_of_others(floats(packets_of_each), senders, members).astype(np.int64)
        rows = np.flatnonzero(packets)
        packets = packets[rows]
        sizes = total_of_others(passage.sizes, senders, members)[rows]

        # A link hears the others' frames as one long frame. It cannot start before the first of
        # them comes, nor so early that it would be done before it has had the last.
        by_end = np.argsort(passage.ends, kind="stable")
        first = np.where(senders[by_end[0]] == rows, by_end[:2][-1], by_end[0])
        last = np.where(senders[by_end[-1]] == rows, by_end[-2:][0], by_end[-1])
        least_delay, most_delay = _extreme_delays(mean_delay, len(senders))
        first_comes = self.earliest(rows, Passage(*(column[first] for column in passage)))
        last_comes = self.earliest(rows, Passage(*(column[last] for column in passage)))
        before_last = self._durations(
            rows, sizes - passage.sizes[last], packets - packets_of_each[last]
        )
        ready = np.maximum(first_comes + least_delay, last_comes + most_delay - before_last)
        self._carry(self._incoming, np.arange(len(rows)), rows, ready, sizes, packets, turn)
        return self.hearing_until

    def _durations(self, rows: Ints, sizes: Floats, packets: Ints) -> Floats:
        """Return how long frames take on these links, once it is their turn."""
        rates = np.maximum(self.rates[rows], self._least_rates[rows])
        return np.asarray((sizes + packets * self._wire.headers) / rates)

    def _carry(
        self,
        direction: _Direction,
        order: Ints,
        rows: Ints,
        ready: Floats,
        sizes: Floats,
        packets: Ints,
        turn: int,
    ) -> Floats:
        """Take frames over one direction of their links, count them, and return when they end."""
        ends = np.empty(len(rows))
        carried_bytes, carried_packets = _carry(
            direction,
            self._transport,
            self.rates,
            self._least_rates,
            self.delays,
            order,
            rows,
            floats(ready),
            floats(sizes),
            packets,
            ends,
            self.bytes,
        )
        self.costs.append((turn, RunCost(wire_bytes=carried_bytes, wire_packets=carried_packets)))
        return ends


@kernel
def _carry(
    links: _Direction,
    transport: _Transport,
    rates: Floats,
    least_rates: Floats,
    delays: Floats,
    order: Ints,
    rows: Ints,
    ready: Floats,
    sizes: Floats,
    packets: Ints,
    ends: Floats,
    bytes_by_link: Ints,
) -> tuple[int, int]:
    """Fill in when each frame ends, and return the bytes and packets of IP that they all took."""
    all_bytes = 0
    all_packets = 0
    for at in order:
        row = rows[at]
        rate = max(rates[row], least_rates[row])
        spare = rate - links.offered[row]
        size = sizes[at] + packets[at] * transport.headers
        backlog = links.residual[row] / spare

        sent_again = 0
        stalled = 0.0
        if transport.loss > 0 and packets[at] > 0:
            packet_size = size / packets[at]
            round_trip = (backlog + packet_size) / rate + 2 * delays[row]
            sent_again, stalled = _recover(links, transport, row, packets[at], round_trip)
            size += round(sent_again * packet_size)

        to_send = max(links.cleared_at[row] - ready[at], 0.0) * spare + size
        seconds = _sending_time(to_send, transport.most_queued, backlog, rate, spare) + stalled
        links.cleared_at[row] = ready[at] + to_send / spare
        # TCP delivers in order, so a frame that is held up holds up those behind it.
        ends[at] = max(ready[at] + seconds, links.busy_until[row])
        links.busy_until[row] = ends[at]

        if packets[at] == 0:
            continue  # This is the remnant of a frame that has been counted.
        acknowledgements = packets[at] if transport.acknowledges else 0
        crossed = int(size) + acknowledgements * transport.headers
        bytes_by_link[row] += crossed
        all_bytes += crossed
        all_packets += packets[at] + sent_again + acknowledgements
    return all_bytes, all_packets


@lean_kernel
def _sending_time(size: float, window: float, backlog: float, rate: float, spare: float) -> float:
    """Return how long some bytes take, if at most a `window` of them is queued among the data.

    The first window W waits for the backlog b. Each later one waits for the data that came while
    the last was in the queue: t₁ = (b + W)/C and tₖ₊₁ = W/C + ρ·tₖ. This is their sum.
    """
    if size <= window:
        return (backlog + size) / rate
    load = 1 - spare / rate
    steady_backlog = window * (rate - spare) / spare  # The data that a window meets in the end.
    settled = 1 - load ** (size / window)  # How far the backlog has come from b towards that.
    return float(size + (backlog - steady_backlog) * settled) / spare


@lean_kernel
def _recover(
    links: _Direction, transport: _Transport, row: int, segments: int, round_trip: float
) -> tuple[int, float]:
    """Draw the losses among a frame's segments. Return how many go again, and the time lost."""
    sent_again = 0
    stalled = 0.0
    for segment in range(segments):
        waited = 0.0
        time_out = _LEAST_TIME_OUT + round_trip
        is_noticed = segments - 1 - segment >= _LATER_SEGMENTS
        while is_next_lost(
            transport.seed,
            transport.loss,
            transport.renewal,
            links.path_ids,
            links.segments,
            links.was_lost,
            row,
        ):
            sent_again += 1
            if is_noticed:
                waited += round_trip
                is_noticed = False
            else:
                waited += time_out
                time_out = min(2 * time_out, _LONGEST_TIME_OUT)
        stalled = max(stalled, waited)  # The segments' timers run side by side.
    return sent_again, stalled
