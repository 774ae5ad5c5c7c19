"""Every message that the nodes send each other, grouped by the part of a run that uses it.

A message is a frozen dataclass. Its annotations are also its wire format: the codec packs the
fields in the order in which they are declared, and checks their types on arrival. Tags, and the
order of fields, are in stored frame logs and so must never change.
"""

import inspect
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, TypeAlias, dataclass_transform, get_origin

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Bidding, Local, Preemption, Update

SERVER_ADDRESS = -1
"""The address of the AS. The MAs have the addresses 0 to M − 1, and relays those that follow."""
EVERYONE = -2
"""The recipient of a broadcast."""
POLL = -3
"""The recipient of a broadcast that the MAs whom it concerns are to answer."""

Octets: TypeAlias = NDArray[np.uint8]
PackedFloats: TypeAlias = Annotated[Floats, "packed"]
"""Reals that travel as one binary field, so that reading them makes no object for each."""

WireType: TypeAlias = str | tuple[str, ...]
"""The name of a field's type, or for a `Literal` the words that it may hold."""

_WIRE_TYPES: dict[Any, str] = {
    Floats: "floats",
    Ints: "ints",
    Octets: "octets",
    PackedFloats: "packed",
    float: "float",
    int: "int",
    bool: "bool",
    str: "str",
    bytes: "bytes",
}


@dataclass_transform(frozen_default=True)
class Message:
    """The base of all messages. A subclass lists its fields, as a dataclass does.

    A field is a float, an int, a bool, a str, or a flat NDArray of float64, int64 or uint8:

        class Gradient(Message):
            slope: NDArray[np.float64]

    Raises:
        TypeError: When a subclass is defined with a field of any other type.
    """

    tag: ClassVar[int | None] = None
    """The number that names the message on the wire. The codec numbers a user's messages."""
    kind: ClassVar[str | None] = None
    """What the meter counts the message under. By default this is the name of its exchange."""
    counted: ClassVar[int | None] = None
    """How many of the leading fields hold the `values` that are metered. By default all do."""
    signed: ClassVar[bool] = True
    """Whether its numbers may be negative. They must always be finite."""
    ends_in_option: ClassVar[bool] = False
    """Whether a frame leaves out the last field where that is 0 or empty. If sent, it counts."""
    fields: ClassVar[dict[str, WireType]] = {}
    """The wire type of each field, which is worked out from the annotations."""

    def __init_subclass__(cls) -> None:
        """Make the subclass a dataclass, and note the wire types of its fields."""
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
    """A message of ours. Unless it says otherwise, it is unsigned and its first field counts."""

    signed = False
    counted = 1


# The start of a run.


class Hello(BuiltIn):
    """An MA introduces itself. This is all that the AS is told of its traffic and link."""

    tag = 1
    kind = "hello"
    counted = 2
    ends_in_option = True

    arrivals: Floats
    """λ_ik, the packets a second of each class."""
    link: float
    """The bytes a second of its fixed link, or of one subcarrier."""
    delay: float
    """The seconds that its link adds to every packet."""


class Setup(BuiltIn):
    """The AS describes the network, and names the methods that all are to use."""

    tag = 2
    kind = "setup"

    totals: Floats
    """Each class's arrivals over all MAs, from which an MA gets its weights w_ik."""
    aggregators: int
    exchange: str
    update: Update
    local: Local
    allocation: Bidding
    afresh: bool
    """Whether stage 2 is to forget the last schedules."""


# Stage 1.


class Assignment(BuiltIn):
    """The AS gives an MA its minimally feasible subcarriers: the fewest on which it is stable."""

    tag = 3
    kind = "assignment"

    subcarriers: int
    spare: int
    """Ñ, the subcarriers that are left once all MAs have their fewest."""


class Bid(BuiltIn):
    """An MA says what one more subcarrier would add to its own objective: ΔZ in Algorithm 2."""

    tag = 4
    kind = "bid"

    gain: float


class Grant(BuiltIn):
    """The AS says who has won one more subcarrier, and how many are still spare."""

    tag = 5
    kind = "grant"

    aggregator: int
    spare: int


class Call(BuiltIn):
    """The AS asks for offers on `count` spare subcarriers after the first `start`, at a price."""

    tag = 6
    kind = "call"

    price: Floats
    start: int
    count: int
    bidders: Ints
    """The MAs that are to answer. If it is empty, all are."""


class Offer(BuiltIn):
    """An MA says what each of the subcarriers in a call would save it."""

    tag = 7
    kind = "bid"

    savings: Floats


class Award(BuiltIn):
    """The AS announces every MA's subcarriers, and whether the search for them is over."""

    tag = 8
    kind = "grant"

    subcarriers: Ints
    final: bool


# Stage 2.


class Roster(BuiltIn):
    """The AS opens stage 2.

    Where the MAs hear each other's shares, the roster has what turns those into latencies.
    Otherwise its arrays are empty, and no MA learns of another's traffic.
    """

    tag = 9
    kind = "roster"
    counted = 3
    ends_in_option = True

    arrivals: Floats
    """The M × R arrival rates, row by row."""
    rates: Floats
    server_rate: float
    preemption: Preemption
    delays: Floats
    """Each listed MA's delay. It is empty if none has any."""


class Alpha(BuiltIn):
    """A node broadcasts its α, less the last share of each subset. This is the paper's case 1."""

    tag = 10
    kind = "alpha"

    shares: Floats


class Gamma(BuiltIn):
    """A node broadcasts its γ, less the last share. This is the paper's case 2."""

    tag = 11
    kind = "gamma"

    shares: Floats


class Prices(BuiltIn):
    """The AS announces the price of each class's latency, over the largest of them."""

    tag = 12
    kind = "price"

    price: Floats


class Quote(BuiltIn):
    """An MA gives its weighted latencies under its best order, or a relay gives their sum."""

    tag = 13
    kind = "price"

    latency: Floats


class Weights(BuiltIn):
    """The AS gives each round's proposal its share of time, the starting schedule first."""

    tag = 14
    kind = "weights"

    weights: Floats


class Sums(BuiltIn):
    """An MA gives a weighted latency for each subset of the classes, or a relay gives their sum."""

    tag = 33
    kind = "sums"

    latency: PackedFloats


class Schedule(BuiltIn):
    """The AS announces the schedule that every MA is to use."""

    tag = 34
    kind = "schedule"
    counted = 2

    shares: Floats
    orders: Ints
    """The order of each share, one after another."""


class Done(BuiltIn):
    """The AS ends a stage 2, and the schedules now stand."""

    tag = 20
    kind = "done"

    converged: bool


class Poll(BuiltIn):
    """The AS has nothing else to say, and asks for the next bids or proposals."""

    tag = 21
    kind = "poll"

    aggregators: Ints
    """The MAs that are to answer. If it is empty, all are."""


# Links that lose frames, and nodes that fall silent.


class Lost(BuiltIn):
    """The AS has given up on these MAs. They keep their last known subcarriers and schedules."""

    tag = 15
    kind = "lost"

    aggregators: Ints


class Ack(BuiltIn):
    """A child has its parent's last frame, which calls for no other answer."""

    tag = 16
    kind = "ack"


class Repeat(BuiltIn):
    """A node sends a frame again, wrapped so that it is not metered as a new one."""

    tag = 17
    kind = "repeat"
    counted = 0

    frame: bytes
    children: Ints
    """Those who have yet to reply to a parent's frame. It is empty for any other frame."""


class Missing(BuiltIn):
    """An MA cannot go on until it has the broadcasts of these others."""

    tag = 22
    kind = "ack"
    counted = 0

    aggregators: Ints


class CatchUp(BuiltIn):
    """The AS repeats the frame of a turn that a quorum has closed. It calls for no reply."""

    tag = 35
    kind = "repeat"
    counted = 0

    frame: bytes


# Tracking.


class Change(Hello):
    """An MA reports its traffic and link, once they are no longer what it last said."""

    tag = 18
    kind = "change"


class Recall(BuiltIn):
    """The AS announces a plan from the look-up table.

    `shares` and `orders` list the entries of the MAs' schedule, and then those of the AS's.
    """

    tag = 19
    kind = "recall"
    counted = 3

    subcarriers: Ints
    shares: Floats
    orders: Ints
    preemptive: Ints
    """It holds 0 or 1 for each of the AS's entries."""


# Relays. With these the AS hears only sums, and names no MA's figures.


class Traffic(BuiltIn):
    """A relay gives its subtree's traffic, and the fewest subcarriers that its MAs need."""

    tag = 23
    kind = "hello"
    counted = 2

    arrivals: Floats
    fewest: int


class Spare(BuiltIn):
    """The AS tells each MA to take its fewest stable subcarriers, and how many that leaves."""

    tag = 24
    kind = "assignment"

    spare: int


class BestBid(BuiltIn):
    """A relay gives its subtree's largest bid and the bidder. It bids −1 if all are lost."""

    tag = 25
    kind = "bid"
    signed = True

    gain: float
    aggregator: int


class Thresholds(BuiltIn):
    """The AS asks how many of each MA's first `most` offers pass each threshold, at a price."""

    tag = 26
    kind = "call"
    counted = 3
    signed = True

    price: Floats
    thresholds: Floats
    ties: Ints
    """An offer that equals a threshold passes it if the MA's address is below this entry."""
    most: int
    within: int
    """Only those answer that had an offer between the last call's thresholds `within` and
    `within` + 1. With −1, all do."""


class Passing(BuiltIn):
    """A child counts the offers that pass each threshold.

    It also gives the extremes of those that pass the last threshold but not the first.
    """

    tag = 27
    kind = "bid"
    counted = 3

    counts: Ints
    highest: float
    lowest: float


class Clearing(BuiltIn):
    """The AS awards the offers that won an auction, which may be an earlier one."""

    tag = 28
    kind = "grant"

    threshold: int
    """For a new auction, the index in the last call of the threshold that winners passed."""
    auction: int
    final: bool


class Survey(BuiltIn):
    """The AS asks for the latencies of all the orders in use, on the present subcarriers."""

    tag = 29
    kind = "survey"


class Surveyed(BuiltIn):
    """A child answers a survey with its weighted latencies, order by order."""

    tag = 30
    kind = "survey"

    latency: Floats


class Busy(BuiltIn):
    """A relay has its parent's frame, and is still waiting for its own children."""

    tag = 31
    kind = "ack"


class Dropped(BuiltIn):
    """A relay wraps its reply, to name the MAs below it that have just been given up on."""

    tag = 32
    kind = "lost"

    aggregators: Ints
    frame: bytes
