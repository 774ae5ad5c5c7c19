"""What nodes say to each other, whichever exchange they use in stage 2."""

import inspect
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias, dataclass_transform, get_origin

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Bidding, Local, Preemption, Update

SERVER_ADDRESS = -1
"""The MAs have the addresses 0 to M − 1, and relays those that follow."""
EVERYONE = -2
POLL = -3
"""Everyone, and those whom the message concerns are to answer."""

Octets: TypeAlias = NDArray[np.uint8]

_WIRE_TYPES: dict[Any, str] = {
    Floats: "floats",
    Ints: "ints",
    Octets: "octets",
    **{kind: kind.__name__ for kind in (float, int, bool, str, bytes)},
}


@dataclass_transform(frozen_default=True)
class Message:
    """The base of all messages. A subclass lists its fields, as a dataclass does.

    A field is a float, an int, a bool, a str, or a flat NDArray of float64, int64 or uint8.
    """

    tag: ClassVar[int | None] = None
    """What names the message on the wire. A user's messages are numbered for them."""
    kind: ClassVar[str | None] = None
    """What the meter counts it under; by default, the name of its exchange."""
    counted: ClassVar[int | None] = None
    """How many of the leading fields hold the `values` that are metered; by default, all."""
    signed: ClassVar[bool] = True
    """Whether its numbers may be negative. They are always finite."""
    fields: ClassVar[dict[str, str | tuple[str, ...]]] = {}
    """The type of each field on the wire, or the words that it may hold."""

    def __init_subclass__(cls) -> None:
        cls.fields = dict(cls.fields)
        for name, hint in inspect.get_annotations(cls, eval_str=True).items():
            origin: object = get_origin(hint)
            if origin is Literal:
                cls.fields[name] = hint.__args__
            elif hint in _WIRE_TYPES:
                cls.fields[name] = _WIRE_TYPES[hint]
            elif origin is not ClassVar:
                raise TypeError(
                    f"{cls.__name__}.{name} cannot go in a frame. Make it a float, int, bool or "
                    "str, or an NDArray of np.float64, np.int64 or np.uint8."
                )
        dataclass(frozen=True, eq=False)(cls)


class BuiltIn(Message):
    """A message of ours: no number in it is negative, and its first field holds its values."""

    signed = False
    counted = 1


class Hello(BuiltIn):
    """An MA's traffic, and the rate of its link or of one subcarrier."""

    tag, kind, counted = 1, "hello", 2
    arrivals: Floats
    link: float


class Setup(BuiltIn):
    """The traffic of the whole network, from which an MA gets its w_ik, and the methods to use."""

    tag, kind = 2, "setup"
    totals: Floats
    aggregators: int
    exchange: str
    update: Update
    local: Local
    allocation: Bidding
    afresh: bool
    """Whether stage 2 is to forget the last schedules."""


class Assignment(BuiltIn):
    """The fewest subcarriers on which an MA is stable, and how many are left over for all."""

    tag, kind = 3, "assignment"
    subcarriers: int
    spare: int


class Bid(BuiltIn):
    """ΔZ: what one more subcarrier would add to an MA's own objective."""

    tag, kind = 4, "bid"
    gain: float


class Grant(BuiltIn):
    """Who has won one more subcarrier, and how many are still left."""

    tag, kind = 5, "grant"
    aggregator: int
    spare: int


class Call(BuiltIn):
    """Asks for offers on `count` spare subcarriers, after the first `start`, at these prices."""

    tag, kind = 6, "call"
    price: Floats
    start: int
    count: int
    bidders: Ints
    """Empty for all."""


class Offer(BuiltIn):
    """What each of the subcarriers in a call would save an MA."""

    tag, kind = 7, "bid"
    savings: Floats


class Award(BuiltIn):
    """Every MA's subcarriers, and whether the search for them is over."""

    tag, kind = 8, "grant"
    subcarriers: Ints
    final: bool


class Roster(BuiltIn):
    """Opens stage 2. Where MAs hear each other, it has what turns their shares into latencies."""

    tag, kind, counted = 9, "roster", 3
    arrivals: Floats
    rates: Floats
    server_rate: float
    preemption: Preemption


class Alpha(BuiltIn):
    """The paper's case 1: a node's α, less the last share of each subset."""

    tag, kind = 10, "alpha"
    shares: Floats


class Gamma(BuiltIn):
    """The paper's case 2: a node's γ, less the last share."""

    tag, kind = 11, "gamma"
    shares: Floats


class Prices(BuiltIn):
    """The price of each class's latency, over the largest of them."""

    tag, kind = 12, "price"
    price: Floats


class Quote(BuiltIn):
    """An MA's weighted latencies under its best order at the last prices; or a relay's sum."""

    tag, kind = 13, "price"
    latency: Floats


class Weights(BuiltIn):
    """The share of time that each round's proposal gets, the starting schedule first."""

    tag, kind = 14, "weights"
    weights: Floats


class Lost(BuiltIn):
    """These MAs have fallen silent. They keep their last known subcarriers and schedules."""

    tag, kind = 15, "lost"
    aggregators: Ints


class Ack(BuiltIn):
    """The parent's last frame has arrived, and calls for no other answer."""

    tag, kind = 16, "ack"


class Repeat(BuiltIn):
    """A frame again. A parent names the children that have yet to reply to it."""

    tag, kind, counted = 17, "repeat", 0
    frame: bytes
    children: Ints


class Change(Hello):
    """An MA's traffic and link, once they are no longer what it last said."""

    tag, kind = 18, "change"


class Recall(BuiltIn):
    """A plan from the look-up table: the entries of the MAs' mix, and then those of the AS's."""

    tag, kind, counted = 19, "recall", 3
    subcarriers: Ints
    shares: Floats
    orders: Ints
    preemptive: Ints
    """0 or 1 for each of the AS's entries."""


class Done(BuiltIn):
    """Ends a stage 2: the schedules now stand."""

    tag, kind = 20, "done"
    converged: bool


class Poll(BuiltIn):
    """Asks these MAs for their next bid or proposal."""

    tag, kind = 21, "poll"
    aggregators: Ints
    """Empty for all."""


class Missing(BuiltIn):
    """An MA cannot go on until it has the broadcasts of these others."""

    tag, kind, counted = 22, "ack", 0
    aggregators: Ints


class Traffic(BuiltIn):
    """A subtree's traffic, and the fewest subcarriers on which all its MAs are stable."""

    tag, kind, counted = 23, "hello", 2
    arrivals: Floats
    fewest: int


class Spare(BuiltIn):
    """Each MA takes its fewest stable subcarriers, and this many are left over for all."""

    tag, kind = 24, "assignment"
    spare: int


class BestBid(BuiltIn):
    """A subtree's largest bid, and whose it is; −1 where all its MAs are lost."""

    tag, kind, signed = 25, "bid", True
    gain: float
    aggregator: int


class Thresholds(BuiltIn):
    """Asks how many of an MA's first `most` offers pass each threshold, at these prices.

    An offer that equals a threshold passes it if the MA's address is below its entry in `ties`.
    """

    tag, kind, counted, signed = 26, "call", 3, True
    price: Floats
    thresholds: Floats
    ties: Ints
    most: int
    within: int
    """Only those answer that had an offer between the last call's thresholds `within` and
    `within` + 1. With −1, all do."""


class Passing(BuiltIn):
    """How many offers pass each threshold; and the extremes of those between the first and last."""

    tag, kind, counted = 27, "bid", 3
    counts: Ints
    highest: float
    lowest: float


class Clearing(BuiltIn):
    """Awards the offers that won an auction: for a new one, those that passed this threshold."""

    tag, kind = 28, "grant"
    threshold: int
    auction: int
    final: bool


class Survey(BuiltIn):
    """Asks for the latencies of all the orders in use, on the present subcarriers."""

    tag, kind = 29, "survey"


class Surveyed(BuiltIn):
    """Weighted latencies, order by order."""

    tag, kind = 30, "survey"
    latency: Floats


class Busy(BuiltIn):
    """A relay has its parent's frame, and is still waiting for its own children."""

    tag, kind = 31, "ack"


class Dropped(BuiltIn):
    """A relay's reply, with the MAs below it that have just been given up on."""

    tag, kind = 32, "lost"
    aggregators: Ints
    frame: bytes
