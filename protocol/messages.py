"""What nodes say to each other. Every number in a message is finite and not negative."""

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple, TypeAlias

from m2msched.core.choices import Exchange, Local, Preemption, Update

SERVER_ADDRESS = -1
"""The MAs have the addresses 0 to M − 1."""
EVERYONE = -2

Reals: TypeAlias = tuple[float, ...]
Counts: TypeAlias = tuple[int, ...]


class Route(Enum):
    """Who may send a message, and to whom."""

    UP = "MA to AS"
    DOWN = "AS to one MA"
    ANNOUNCED = "AS to all"
    SHARED = "any node to all"
    LINK = "any node to any"


class Message:
    """The base of all messages."""

    __slots__ = ()
    tag: ClassVar[int]
    """What names the message on the wire."""
    kind: ClassVar[str]
    """What the meter counts it under."""
    route: ClassVar[Route]
    counted: ClassVar[int] = 1
    """How many of the leading fields hold the `values` that are metered; the rest is framing."""


@dataclass(frozen=True, slots=True)
class Hello(Message):
    """An MA's traffic, and the rate of its link or of one subcarrier."""

    tag, kind, route, counted = 1, "hello", Route.UP, 2
    arrivals: Reals
    link: float


@dataclass(frozen=True, slots=True)
class Setup(Message):
    """The traffic of the whole network, from which an MA gets its w_ik, and the methods to use."""

    tag, kind, route = 2, "setup", Route.ANNOUNCED
    totals: Reals
    aggregators: int
    exchange: Exchange
    update: Update
    local: Local


@dataclass(frozen=True, slots=True)
class Assignment(Message):
    """The fewest subcarriers on which an MA is stable, and how many are left over for all."""

    tag, kind, route = 3, "assignment", Route.DOWN
    subcarriers: int
    spare: int


@dataclass(frozen=True, slots=True)
class Bid(Message):
    """ΔZ: what one more subcarrier would add to an MA's own objective."""

    tag, kind, route = 4, "bid", Route.UP
    gain: float


@dataclass(frozen=True, slots=True)
class Grant(Message):
    """Who has won one more subcarrier, and how many are still left."""

    tag, kind, route = 5, "grant", Route.ANNOUNCED
    aggregator: int
    spare: int


@dataclass(frozen=True, slots=True)
class Call(Message):
    """Asks for offers on `count` spare subcarriers, after the first `start`, at these prices."""

    tag, kind, route = 6, "call", Route.ANNOUNCED
    price: Reals
    start: int
    count: int
    bidders: Counts
    """Empty for all."""


@dataclass(frozen=True, slots=True)
class Offer(Message):
    """What each of the subcarriers in a call would save an MA."""

    tag, kind, route = 7, "bid", Route.UP
    savings: Reals


@dataclass(frozen=True, slots=True)
class Award(Message):
    """Every MA's subcarriers, and whether the search for them is over."""

    tag, kind, route = 8, "grant", Route.ANNOUNCED
    subcarriers: Counts
    final: bool


@dataclass(frozen=True, slots=True)
class Roster(Message):
    """Opens stage 2 with what turns a node's shares into latencies. With prices it lists no MA."""

    tag, kind, route, counted = 9, "roster", Route.ANNOUNCED, 3
    arrivals: Reals
    rates: Reals
    server_rate: float
    preemption: Preemption


@dataclass(frozen=True, slots=True)
class Alpha(Message):
    """The paper's case 1: a node's α, less the last share of each subset."""

    tag, kind, route = 10, "alpha", Route.SHARED
    shares: Reals


@dataclass(frozen=True, slots=True)
class Gamma(Message):
    """The paper's case 2: a node's γ, less the last share."""

    tag, kind, route = 11, "gamma", Route.SHARED
    shares: Reals


@dataclass(frozen=True, slots=True)
class Prices(Message):
    """The price of each class's latency, over the largest of them."""

    tag, kind, route = 12, "price", Route.ANNOUNCED
    price: Reals


@dataclass(frozen=True, slots=True)
class Quote(Message):
    """An MA's weighted latencies under its best order at the last prices."""

    tag, kind, route = 13, "price", Route.UP
    latency: Reals


@dataclass(frozen=True, slots=True)
class Weights(Message):
    """The share of time that each round's proposal gets, the starting schedule first."""

    tag, kind, route = 14, "weights", Route.ANNOUNCED
    weights: Reals


@dataclass(frozen=True, slots=True)
class Lost(Message):
    """These MAs have fallen silent. They keep their last known subcarriers and schedules."""

    tag, kind, route = 15, "lost", Route.ANNOUNCED
    aggregators: Counts


@dataclass(frozen=True, slots=True)
class Ack(Message):
    """The recipient's frame of the turn in this frame's header has arrived."""

    tag, kind, route, counted = 16, "ack", Route.LINK, 0


@dataclass(frozen=True, slots=True)
class Repeat(Message):
    """A frame again, for the MAs that have not acknowledged it, and perhaps for the AS."""

    tag, kind, route, counted = 17, "repeat", Route.LINK, 0
    frame: bytes
    aggregators: Counts
    server: bool


@dataclass(frozen=True, slots=True)
class Change(Hello):
    """The same, once they are no longer what the MA last said."""

    tag, kind = 18, "change"


@dataclass(frozen=True, slots=True)
class Recall(Message):
    """A plan from the look-up table: the entries of the MAs' mix, and then those of the AS's."""

    tag, kind, route, counted = 19, "recall", Route.ANNOUNCED, 3
    subcarriers: Counts
    shares: Reals
    orders: Counts
    preemptive: Counts
    """0 or 1 for each of the AS's entries."""


MESSAGES: tuple[type[Message], ...] = (
    *(Hello, Setup, Assignment, Bid, Grant, Call, Offer, Award, Roster),
    *(Alpha, Gamma, Prices, Quote, Weights, Lost, Ack, Repeat, Change, Recall),
)


class Envelope(NamedTuple):
    """A message on its way. A sender has at most one for each recipient in a turn."""

    sender: int
    recipient: int
    turn: int
    message: Message
