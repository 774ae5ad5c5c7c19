"""Max-weight: the longest queue in packets."""

from collections.abc import Sequence

from m2msched.core.simulator.schedulers.interface import Node, Queue


class LongestQueue:
    def choose(self, node: Node, queues: Sequence[Queue]) -> int:
        """A tie goes to the first class."""
        best = 0
        for kind in range(1, len(queues)):
            if queues[kind].packets > queues[best].packets:
                best = kind
        return best
