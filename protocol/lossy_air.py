"""A medium that loses, damages and duplicates frames, played event by event between the links."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

from m2msched.core.arrays import Floats
from m2msched.protocol.air import Air, Carried, link_of
from m2msched.protocol.channel import Faults
from m2msched.protocol.codec import BadFrame, Header, encode, peek
from m2msched.protocol.link import Endpoint
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Ack

_LEAST_WAIT = 60.0
"""Emulated seconds that a sender waits without a deadline, however fast its repeats ran out."""


@dataclass
class _Flight:
    """A frame that some of its listeners have not acknowledged."""

    frame: bytes
    header: Header
    missing: list[int]
    repeats: int = 0


@dataclass
class _Arrival:
    receiver: int
    header: Header
    damaged: bytes | None


class LossyAir(Air):
    """A turn ends when all its frames are acknowledged, or their senders have given up.

    Copies still under way then arrive in later turns, and are ignored as stale. Nodes get a turn's
    frames only at its end and none from an MA that was given up on, so all of them agree.
    """

    def __init__(self, faults: Faults, rates: Floats) -> None:
        super().__init__(faults, rates)
        self._endpoints = {a: Endpoint(a) for a in range(SERVER_ADDRESS, len(rates))}
        self._events: list[tuple[float, int, _Flight | _Arrival]] = []
        self._serial = count()
        self._busy_until: defaultdict[tuple[int, int], float] = defaultdict(float)
        self._upkeep: list[bytes] = []
        self._slowest_rate = math.inf

    def carry(self, turn: int, frames: Sequence[bytes]) -> Carried:
        if not frames or not self.live.any():
            return super().carry(turn, frames)
        self._channel.start_turn(turn, self.now)
        self._upkeep, self._slowest_rate, start = [], self._slowest(), self.now
        everyone = [SERVER_ADDRESS, *self.listeners().tolist()]
        timeout = self._timeout(turn, frames)

        flights = []
        for frame in frames:
            header = self.meter.count(frame, len(everyone) - 1)
            peers = everyone if header.recipient == EVERYONE else [header.recipient]
            flight = _Flight(frame, header, [peer for peer in peers if peer != header.sender])
            self._endpoints[header.sender].expect(flight.missing, turn)
            self._at(self._send(frame, header, flight.missing) + timeout, flight)
            flights.append(flight)

        unanswered = sum(len(flight.missing) for flight in flights)
        failed: list[tuple[int, int]] = []
        last_heard: dict[int, float] = defaultdict(float)
        while unanswered > len(failed):
            self.now, _, event = heapq.heappop(self._events)
            if isinstance(event, _Arrival):
                if self._arrive(event):
                    unanswered -= 1
                    last_heard[event.receiver] = self.now
            elif event.header.turn == turn:
                failed += self._time_out(event, timeout, self.now - start)

        silent = _blamed(failed)
        flights.sort(key=lambda flight: last_heard[flight.header.sender])
        kept = [flight for flight in flights if flight.header.sender not in silent]
        frames, headers = [f.frame for f in kept], [f.header for f in kept]
        return Carried(frames, headers, self._upkeep, sorted(silent))

    def _timeout(self, turn: int, frames: Sequence[bytes]) -> float:
        """Time for the slowest MA to send a frame and answer all, and for most round trips."""
        acks = len(frames) if peek(frames[0]).recipient == EVERYONE else 1
        ack = encode(len(self.rates), len(self.rates), turn, Ack())
        air_time = (max(map(len, frames)) + acks * len(ack)) / self._slowest_rate
        return air_time + 2.5 * self._faults.delay

    def _at(self, time: float, event: _Flight | _Arrival) -> None:
        heapq.heappush(self._events, (time, next(self._serial), event))

    def _send(self, frame: bytes, header: Header, receivers: Sequence[int]) -> float:
        """Put a frame on the air once its link is free, and return when it has left."""
        link = link_of(header)
        rate = self._slowest_rate if link == EVERYONE else float(self.rates[link])
        sent = max(self.now, self._busy_until[header.sender, link]) + len(frame) / rate
        self._busy_until[header.sender, link] = sent
        for receiver in receivers:
            for time, copy in self._channel.copies(frame, header.sender, receiver, sent):
                self._at(time, _Arrival(receiver, header, None if copy is frame else copy))
        return sent

    def _send_upkeep(self, frame: bytes, receivers: Sequence[int]) -> float:
        self._upkeep.append(frame)
        return self._send(frame, self.meter.count(frame, len(receivers)), receivers)

    def _arrive(self, arrival: _Arrival) -> bool:
        """Hand a copy to its receiver, and tell whether it was an awaited acknowledgement."""
        try:
            header = arrival.header if arrival.damaged is None else peek(arrival.damaged)
        except BadFrame as bad:
            self.refused[bad.reason] += 1
            return False
        is_news, answer = self._endpoints[arrival.receiver].receive(header)
        if not is_news:
            self.refused["stale"] += 1
        if answer is not None:
            self._send_upkeep(answer, [header.sender])
        return is_news and header.message is Ack

    def _time_out(self, flight: _Flight, timeout: float, waited: float) -> list[tuple[int, int]]:
        """Repeat a frame for those that miss it; or give up, and return the paths that failed."""
        sender, faults = flight.header.sender, self._faults
        endpoint = self._endpoints[sender]
        flight.missing = endpoint.missing(flight.missing)
        deadline = _LEAST_WAIT if faults.deadline is None else faults.deadline
        tired = flight.repeats >= faults.patience
        if not flight.missing or (waited >= deadline and (tired or faults.deadline is not None)):
            endpoint.give_up(flight.missing)
            return [(sender, peer) for peer in flight.missing]
        flight.repeats += 1
        repeat = endpoint.repeat(flight.frame, flight.header, flight.missing)
        wait = max(timeout, deadline / 100) if tired else timeout
        self._at(self._send_upkeep(repeat, flight.missing) + wait, flight)
        return []


def _blamed(failed: Sequence[tuple[int, int]]) -> set[int]:
    """The MAs that lost touch with the AS; then, of two that lost each other, the receiver."""
    silent = {max(path) for path in failed if SERVER_ADDRESS in path}
    for sender, receiver in failed:
        if sender not in silent and receiver != SERVER_ADDRESS:
            silent.add(receiver)
    return silent
