"""Counts of the frames that were really sent."""

from collections import defaultdict
from dataclasses import asdict, dataclass

from m2msched.protocol.node import Sent


@dataclass
class FrameTally:
    frames: int = 0
    values: int = 0
    bytes: int = 0
    deliveries: int = 0

    def add(self, other: "FrameTally") -> None:
        self.frames += other.frames
        self.values += other.values
        self.bytes += other.bytes
        self.deliveries += other.deliveries


class Meter:
    """Tallies frames by kind. A broadcast is one frame, as on the air, and many deliveries."""

    def __init__(self) -> None:
        self._tallies: defaultdict[str, FrameTally] = defaultdict(FrameTally)

    def count(self, sent: Sent) -> None:
        size = sum(map(len, sent.frames))
        self._tallies[sent.kind].add(
            FrameTally(len(sent.frames), sent.values, size, sent.deliveries)
        )

    def add(self, other: "Meter") -> None:
        for kind, tally in other._tallies.items():
            self._tallies[kind].add(tally)

    def total(self) -> FrameTally:
        total = FrameTally()
        for tally in self._tallies.values():
            total.add(tally)
        return total

    def read(self) -> dict[str, dict[str, int]]:
        """{kind: {frames, values, bytes, deliveries}}, with kinds in the order of first use."""
        return {kind: asdict(tally) for kind, tally in self._tallies.items()}
