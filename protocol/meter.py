"""Counts of the frames that were really sent."""

from collections import defaultdict
from dataclasses import asdict, astuple, dataclass

from m2msched.protocol.codec import Header, peek
from m2msched.protocol.messages import EVERYONE


@dataclass
class Tally:
    frames: int = 0
    values: int = 0
    bytes: int = 0
    deliveries: int = 0


class Meter:
    """Tallies frames by kind. A broadcast is one frame, as on the air, and many deliveries."""

    def __init__(self) -> None:
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)

    def count(self, frame: bytes, listeners: int) -> Header:
        """Count a frame that, if it is a broadcast, is meant for this many `listeners`."""
        header = peek(frame)
        tally = self._tallies[header.message.kind]
        tally.frames += 1
        tally.values += header.values
        tally.bytes += len(frame)
        tally.deliveries += listeners if header.recipient == EVERYONE else 1
        return header

    def total(self) -> Tally:
        return Tally(*map(sum, zip(*map(astuple, self._tallies.values()), strict=True)))

    def read(self) -> dict[str, dict[str, int]]:
        """{kind: {frames, values, bytes, deliveries}}, with kinds in the order of first use."""
        return {kind: asdict(tally) for kind, tally in self._tallies.items()}
