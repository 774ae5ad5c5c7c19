"""Who talks to whom.

Tier 0 is the MAs, each tier above it is relays, and the AS is the parent of the top tier. With no
relays, tier 0 is the top. Addresses count up through the tiers, so 6 MAs with a fan-in of 3 are:

                      AS
    tier 1      6     7     8
    tier 0     0 1   2 3   4 5

A parent's children are neighbours, so any subtree is a range in each tier. The whole tree thus
follows from the sizes of its tiers, and nothing is stored for each node. Methods name nodes by
their places within a tier, counted from 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Ints
from m2msched.protocol.messages import SERVER_ADDRESS


class Children(NamedTuple):
    """The children of some neighbouring parents."""

    first: int
    """The first child's address. The others follow it."""
    bounds: Ints
    """Parent p has the children bounds[p] up to bounds[p + 1], counted from `first`."""
    spans: Ints
    """Child c is, or has below it, the MAs spans[c] up to spans[c + 1]."""
    tier: int

    @property
    def are_relays(self) -> bool:
        """Whether the children are relays, and not MAs."""
        return self.tier > 0


@dataclass(frozen=True)
class Tree:
    """The fewest tiers in which no node has more than `fan_in` children, shared out evenly."""

    aggregators: int
    fan_in: int | None = None
    """With None there are no relays, and every MA is a child of the AS."""

    @cached_property
    def sizes(self) -> list[int]:
        """The number of nodes in each tier, from the MAs up."""
        sizes = [self.aggregators]
        if self.fan_in is None:
            return sizes
        while sizes[-1] > self.fan_in:
            sizes.append((sizes[-1] + self.fan_in - 1) // self.fan_in)
        if len(sizes) > 1:
            # A subtree stays on one host, so the more children the AS has, the more hosts can help.
            widest = min(self.fan_in, sizes[-2] // 2)
            sizes[-1] = max(sizes[-1], widest)
        return sizes

    @property
    def top(self) -> int:
        """The tier of the AS's children."""
        return len(self.sizes) - 1

    @property
    def relays(self) -> int:
        """The number of relays in all tiers."""
        return sum(self.sizes[1:])

    def addresses(self, tier: int, nodes: range) -> Ints:
        """Return the address of each of these nodes."""
        return self._first_address(tier) + np.arange(nodes.start, nodes.stop)

    def parents(self, tier: int, nodes: range) -> Ints:
        """Return the address of each of these nodes' parents."""
        if tier == self.top:
            return np.full(len(nodes), SERVER_ADDRESS)
        # This inverts `_descend`: it finds the last parent whose children start at or before each.
        ends = np.arange(nodes.start + 1, nodes.stop + 1)
        places = (ends * self.sizes[tier + 1] - 1) // self.sizes[tier]
        return self._first_address(tier + 1) + places

    def below(self, tier: int, nodes: range, lower: int) -> range:
        """Return the nodes that these have below them in a `lower` tier."""
        start, stop = self._descend(tier, np.array([nodes.start, nodes.stop]), lower).tolist()
        return range(start, stop)

    def children(self, tier: int, nodes: range) -> Children:
        """Describe the children of these relays."""
        edges = np.arange(nodes.start, nodes.stop + 1)
        return self._children(tier - 1, bounds=self._descend(tier, edges, tier - 1))

    def children_of_server(self) -> Children:
        """Describe the children of the AS."""
        return self._children(self.top, bounds=np.array([0, self.sizes[-1]]))

    def _children(self, tier: int, bounds: Ints) -> Children:
        """Describe nodes of a tier, which `bounds` divides among their parents."""
        edges = np.arange(bounds[0], bounds[-1] + 1)
        return Children(
            first=self._first_address(tier) + int(bounds[0]),
            bounds=bounds - bounds[0],
            spans=self._descend(tier, edges, 0),
            tier=tier,
        )

    def _descend(self, tier: int, edges: Ints, lower: int) -> Ints:
        """Follow the edges between a tier's nodes down to those between their subtrees."""
        for step in range(tier, lower, -1):
            edges = edges * self.sizes[step - 1] // self.sizes[step]
        return edges

    def _first_address(self, tier: int) -> int:
        return sum(self.sizes[:tier])


def relay_name(index: int) -> str:
    """Return the name by which users know the relay with the address M + `index`."""
    return f"relay{index + 1}"
