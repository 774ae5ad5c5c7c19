"""Who talks to whom. Tier 0 is the MAs, and the AS is the parent of the top tier."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Ints
from m2msched.protocol.messages import SERVER_ADDRESS


class Children(NamedTuple):
    """The children of some neighbouring parents."""

    first: int
    """The first one's address. The others follow."""
    bounds: Ints
    """Parent p has the children bounds[p] up to bounds[p + 1], counted from `first`."""
    spans: Ints
    """Child c is, or has below it, the MAs spans[c] up to spans[c + 1]."""
    tier: int


@dataclass(frozen=True)
class Tree:
    """The fewest tiers in which no node has more than `fan_in` children, shared out evenly."""

    aggregators: int
    fan_in: int | None = None

    @cached_property
    def sizes(self) -> list[int]:
        sizes = [self.aggregators]
        while self.fan_in is not None and sizes[-1] > self.fan_in:
            sizes.append(-(-sizes[-1] // self.fan_in))
        if self.fan_in is not None and len(sizes) > 1:
            # A subtree stays on one host, so the more children the AS has, the more hosts can help.
            sizes[-1] = max(sizes[-1], min(self.fan_in, sizes[-2] // 2))
        return sizes

    @property
    def top(self) -> int:
        return len(self.sizes) - 1

    @property
    def relays(self) -> int:
        return sum(self.sizes[1:])

    def addresses(self, tier: int, nodes: range) -> Ints:
        return sum(self.sizes[:tier]) + np.arange(nodes.start, nodes.stop)

    def parents(self, tier: int, nodes: range) -> Ints:
        """The address of each one's parent."""
        if tier == self.top:
            return np.full(len(nodes), SERVER_ADDRESS)
        places = np.arange(nodes.start + 1, nodes.stop + 1) * self.sizes[tier + 1] - 1
        return sum(self.sizes[: tier + 1]) + places // self.sizes[tier]

    def below(self, tier: int, nodes: range, lower: int) -> range:
        """What these nodes have below them in a `lower` tier."""
        return range(*self._descend(tier, np.array([nodes.start, nodes.stop]), lower).tolist())

    def children(self, tier: int, nodes: range) -> Children:
        """Those of these relays."""
        return self._children(tier - 1, self._descend(tier, _edges(nodes), tier - 1))

    def children_of_server(self) -> Children:
        return self._children(self.top, np.array([0, self.sizes[-1]]))

    def _children(self, tier: int, bounds: Ints) -> Children:
        spans = self._descend(tier, _edges(range(bounds[0], bounds[-1])), 0)
        return Children(sum(self.sizes[:tier]) + int(bounds[0]), bounds - bounds[0], spans, tier)

    def _descend(self, tier: int, edges: Ints, lower: int) -> Ints:
        for step in range(tier, lower, -1):
            edges = edges * self.sizes[step - 1] // self.sizes[step]
        return edges


def _edges(nodes: range) -> Ints:
    return np.arange(nodes.start, nodes.stop + 1)


def relay_name(index: int) -> str:
    return f"relay{index + 1}"
