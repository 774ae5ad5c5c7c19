"""What a host notes of the frames that its nodes send, for the frame log and the checkpoint."""

from typing import NamedTuple

import numpy as np

from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Bid, Offer
from m2msched.protocol.node import Sent
from m2msched.protocol.relay import RELAYED

LOGGED_AGGREGATORS = 100_000
"""The frames of later MAs are only tallied, which keeps a log under some 100 MB."""
UPKEEP = "ack", "repeat"


class Bundle(NamedTuple):
    """Frames that are tallied and not kept, under the addresses of the first of them."""

    kind: str
    source: int
    target: int
    frames: int
    values: int
    bytes: int


class LogEntry(NamedTuple):
    turn: int
    frames: list[bytes]
    bundle: Bundle | None
    is_upkeep: bool
    is_saved: bool
    """Whether a checkpoint needs it: all that the AS announces, and what MAs had to solve for."""


def entry_of(sent: Sent, aggregators: int) -> LogEntry:
    source, target = int(sent.sources[0]), int(sent.targets[0])
    is_upkeep, is_broadcast = sent.kind in UPKEEP, target <= EVERYONE
    is_saved = sent.tag in (Bid.tag, Offer.tag) or (is_broadcast and source < aggregators)
    ends = sent.targets if source == SERVER_ADDRESS else sent.sources
    # What a relay passes on is the AS's own frame again.
    tallied = ((ends >= LOGGED_AGGREGATORS) & (ends < aggregators)) | (
        is_broadcast and sent.kind == RELAYED
    )
    frames, bundle = sent.frames, None
    if len(rest := np.flatnonzero(tallied)):
        frames = [sent.frames[at] for at in np.flatnonzero(~tallied).tolist()]
        size = sum(map(len, sent.frames)) - sum(map(len, frames))
        values = sent.values * len(rest) // len(sent.frames)
        route = int(sent.sources[rest[0]]), int(sent.targets[rest[0]])
        bundle = Bundle(sent.kind, *route, len(rest), values, size)
    return LogEntry(sent.turn, frames, bundle, is_upkeep, is_saved and not is_upkeep)
