"""The medium between the nodes, on an emulated clock. Every frame is metered here, as it is sent.

Each MA has a link of its own, as fast in each direction. So the MAs send at the same time, and a
broadcast of the AS takes as long as it does on the slowest link.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.protocol.channel import Channel, Faults
from m2msched.protocol.codec import Header
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
from m2msched.protocol.meter import Meter


class Carried(NamedTuple):
    """What came of one turn."""

    frames: Sequence[bytes]
    """Those that reached all their listeners, in the order in which they did."""
    headers: Sequence[Header]
    upkeep: Sequence[bytes] = ()
    """The repeats and acknowledgements that this took."""
    silent: Sequence[int] = ()
    """The MAs that were given up on."""


class Air:
    """A medium that may delay frames, and loses none."""

    def __init__(self, faults: Faults, rates: Floats) -> None:
        self.meter, self.now = Meter(), 0.0
        self.refused: Counter[str] = Counter()
        self.rates = rates
        """Each MA's link rate at present, in bytes a second."""
        self.live = np.ones(len(rates), bool)
        self._faults, self._channel = faults, Channel(faults)

    def listeners(self) -> Ints:
        """The MAs that have not been given up on."""
        return np.flatnonzero(self.live)

    def carry(self, turn: int, frames: Sequence[bytes]) -> Carried:
        """Send one turn's frames, and move the clock on to when the last has arrived."""
        listeners = int(self.live.sum())
        headers = [self.meter.count(frame, listeners) for frame in frames]
        if not frames or not listeners:
            return Carried(frames, headers)
        arrivals = self._air_times(frames, headers)
        if self._faults.delay:
            deliveries = listeners if headers[0].recipient == EVERYONE else 1
            arrivals += [self._channel.longest_delay(deliveries) for _ in frames]
        self.now += float(arrivals.max())
        order = np.argsort(arrivals, kind="stable").tolist()
        return Carried([frames[j] for j in order], [headers[j] for j in order])

    def _air_times(self, frames: Sequence[bytes], headers: Sequence[Header]) -> Floats:
        links = np.array([link_of(header) for header in headers])
        rates = np.where(links == EVERYONE, self._slowest(), self.rates[np.maximum(links, 0)])
        return np.asarray(np.fromiter(map(len, frames), float) / rates)

    def _slowest(self) -> float:
        return float(self.rates[self.live].min())


def link_of(header: Header) -> int:
    """The MA whose link carries a frame; EVERYONE for a broadcast of the AS."""
    return header.recipient if header.sender == SERVER_ADDRESS else header.sender
