"""What carries the frames, and what it adds to each. These are the choices of `--wire`.

    ideal   A frame is its own bytes and no more, as the paper counts it. It has no `Wire`.
    udp     A frame goes in datagrams, each with the headers of UDP and IP. A broadcast is sent
            once. Whatever is lost, the protocol has to repeat.
    mqtt    A frame is published to a broker over TCP, as by the `node` programs, and the broker
            sends a copy to each listener. TCP acknowledges, and sends again what is lost.
    mqtts   The same, within TLS.

This module has only the sizes. `links` has the times.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints
from m2msched.protocol.messages import EVERYONE

ETHERNET_MTU = 1500
"""The longest IP packet, where the scenario names no MTU."""
UDP_HEADERS = 28
"""20 bytes of IPv4 and 8 of UDP."""
TCP_HEADERS = 52
"""20 bytes of IPv4, 20 of TCP and 12 of time stamps. A bare acknowledgement is just as long."""
TLS_RECORD = 16_384
"""The most bytes that one record of TLS holds."""
TLS_HEADERS = 22
"""What TLS 1.3 adds to a record: 5 bytes of header, 1 for its type, and a tag of 16."""


@dataclass(frozen=True, eq=False)
class Broker:
    """What it takes to publish through the broker, beside the bytes that are published."""

    tls: bool
    name_lengths: NDArray[Any]
    """The bytes of each node's name in a topic, by address. The AS's comes last, at −1."""
    broadcast_topic: int
    """The bytes of a broadcast frame's topic, but for its sender's name."""
    addressed_topic: int
    """Those of any other frame's topic, but for the names of its sender and its recipient."""

    def frame_sizes(self, lengths: Floats, sources: Ints, targets: Ints) -> Floats:
        """Return the bytes that TCP carries for frames of these lengths."""
        is_broadcast = targets <= EVERYONE
        recipients = self.name_lengths[np.where(is_broadcast, 0, targets)]
        audience = np.where(is_broadcast, self.broadcast_topic, recipients + self.addressed_topic)
        topics = self.name_lengths[sources] + audience
        return self.secured(publication_size(topics + lengths))

    def secured(self, sizes: Floats) -> Floats:
        """Return the bytes that TCP carries for MQTT packets of these sizes."""
        return sizes + TLS_HEADERS * np.ceil(sizes / TLS_RECORD) if self.tls else sizes


def publication_size(content: Floats, confirmed: bool = False) -> Floats:
    """Return the bytes of MQTT 5's PUBLISH packets, for topics and payloads of so many bytes."""
    # Two bytes give the topic's length, and one says that there are no properties.
    body = content + 3 + (2 if confirmed else 0)
    # The type takes a byte, and the body's length one for every seven bits.
    return body + 2 + (body >= 2**7) + (body >= 2**14) + (body >= 2**21)


@dataclass(frozen=True, eq=False)
class Wire:
    """A real way to carry frames."""

    mtu: int
    """The longest IP packet."""
    broker: Broker | None
    """It is None for UDP."""
    loss: float = 0.0
    """The chance that a segment of TCP is lost. With UDP, the channel's faults see to loss."""

    @property
    def headers(self) -> int:
        """The bytes that each IP packet has beside what it carries."""
        return UDP_HEADERS if self.broker is None else TCP_HEADERS

    def packets(self, sizes: Floats) -> Ints:
        """Return how many IP packets it takes to carry each of these numbers of bytes."""
        return np.maximum(np.ceil(sizes / (self.mtu - self.headers)), 1).astype(np.int64)
