"""What is said only where there are relays, so that the AS hears sums and names no MA's figures."""

from m2msched.core.arrays import Floats, Ints
from m2msched.protocol.messages import BuiltIn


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
