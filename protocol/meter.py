"""Counts of the frames that were really sent. Each frame is metered once, where it is sent."""

from collections import defaultdict
from dataclasses import asdict, dataclass

from m2msched.protocol.node import Sent


@dataclass
class FrameTally:
    """The cost of some frames. Its `values` are what the paper counts as variables transmitted."""

    frames: int = 0
    values: int = 0
    bytes: int = 0
    deliveries: int = 0

    def add(self, other: "FrameTally") -> None:
        """Add another tally to this one."""
        self.frames += other.frames
        self.values += other.values
        self.bytes += other.bytes
        self.deliveries += other.deliveries


class Meter:
    """Tallies frames by kind. A broadcast is one frame, as on the air, and many deliveries."""

    def __init__(self) -> None:
        self._tallies: defaultdict[str, FrameTally] = defaultdict(FrameTally)

    def count(self, sent: Sent) -> FrameTally:
        """Count frames that a node has sent, and return their tally."""
        tally = FrameTally(
            frames=len(sent.frames),
            values=sent.values,
            bytes=sum(map(len, sent.frames)),
            deliveries=sent.deliveries,
        )
        self._tallies[sent.kind].add(tally)
        return tally

    def add(self, other: "Meter") -> None:
        """Add what another meter has counted, such as that of another actor."""
        for kind, tally in other._tallies.items():
            self._tallies[kind].add(tally)

    def total(self) -> FrameTally:
        """Sum the tallies of all kinds."""
        total = FrameTally()
        for tally in self._tallies.values():
            total.add(tally)
        return total

    def read(self) -> dict[str, dict[str, int]]:
        """Return {kind: {frames, values, bytes, deliveries}}, in the order of first use."""
        return {kind: asdict(tally) for kind, tally in self._tallies.items()}
