"""Which of the frames that an actor's nodes send are kept, and for what.

A run with `--out` writes two records. The frame log has every frame, for `trace` to draw, except
that those of a very large network are only counted. The checkpoint has just the frames that a
resumed run needs. Both are written by the caller, from the entries in the actors' reports.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Bid, Offer
from m2msched.protocol.node import Sent
from m2msched.protocol.relay import RELAYED

LOGGED_AGGREGATORS = 100_000
"""The frames of later MAs are only counted, which keeps a log under some 100 MB."""

UPKEEP = "ack", "repeat"
"""The kinds of frame that only a bad network needs, and that the paper does not have."""


class Bundle(NamedTuple):
    """Frames that are counted and not kept, under the addresses of the first of them."""

    kind: str
    source: int
    target: int
    frames: int
    values: int
    bytes: int


class LogEntry(NamedTuple):
    """The record of some frames of one message and turn."""

    turn: int
    frames: list[bytes]
    """Those that are kept."""
    bundle: Bundle | None
    """The count of the others, if there are any."""
    is_upkeep: bool
    is_saved: bool
    """Whether a checkpoint needs it: all that the AS announces, and what MAs had to solve for."""


def entry_of(sent: Sent, aggregators: int) -> LogEntry:
    """Make the record of some frames, in a network with so many MAs."""
    source = int(sent.sources[0])
    is_broadcast = int(sent.targets[0]) <= EVERYONE
    is_upkeep = sent.kind in UPKEEP
    is_from_relay = source >= aggregators
    is_needed = sent.tag in (Bid.tag, Offer.tag) or (is_broadcast and not is_from_relay)

    far_ends = sent.targets if source == SERVER_ADDRESS else sent.sources
    only_counted = (far_ends >= LOGGED_AGGREGATORS) & (far_ends < aggregators)
    if is_broadcast and sent.kind == RELAYED:
        # What a relay passes on is the AS's own frame again.
        only_counted[:] = True

    frames, bundle = _split(sent, only_counted)
    return LogEntry(sent.turn, frames, bundle, is_upkeep, is_saved=is_needed and not is_upkeep)


def _split(sent: Sent, only_counted: Flags) -> tuple[list[bytes], Bundle | None]:
    """Return the frames that are kept, and a bundle for the others."""
    counted = np.flatnonzero(only_counted)
    if not len(counted):
        return sent.frames, None
    kept = [sent.frames[at] for at in np.flatnonzero(~only_counted).tolist()]
    bundle = Bundle(
        kind=sent.kind,
        source=int(sent.sources[counted[0]]),
        target=int(sent.targets[counted[0]]),
        frames=len(counted),
        values=sent.values * len(counted) // len(sent.frames),
        bytes=sum(map(len, sent.frames)) - sum(map(len, kept)),
    )
    return kept, bundle
