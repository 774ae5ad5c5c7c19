"""Which classes a policy may serve before a packet. This is all that the bound asks of a policy.

A priority order says so outright. Of a policy that has no ranks, only one thing is known: it never
idles while packets wait, and serves each class by arrival. So every other class may be ahead.

This module loads no Numba.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.policies import Policy
from m2msched.core.simulator.schedulers.built_in import AccumulatingPriority, EarliestDeadline
from m2msched.core.verdict import deadlines

BEHIND, LEVEL, AHEAD = range(3)
"""A class is never served before the packet, is served by arrival, or may overtake it."""

Roles: TypeAlias = tuple[int, ...]
"""For each class, whether it is BEHIND, LEVEL with or AHEAD of the class in question."""


class ServerRoles(NamedTuple):
    """One way in which the server treats a class, for a share of its busy periods."""

    roles: Roles
    preempts: bool
    share: float


@dataclass(frozen=True, eq=False)
class Precedence:
    """Where the classes stand to each other under one policy. Lists are by class."""

    scenario: Scenario
    policy: Policy

    @cached_property
    def on_links(self) -> list[dict[Roles, Floats]]:
        """Each way in which a link may rank the other classes, with its share in each mix."""
        mixes = self.policy.mixes if self.scenario.aggregators else ()
        by_ranks = defaultdict[tuple[float, ...], Floats](lambda: np.zeros(len(mixes)))
        for index, mix in enumerate(mixes):
            for setting in mix:
                by_ranks[tuple(setting.ranks.tolist())][index] += setting.share

        found = []
        for own in range(len(self.scenario.classes)):
            by_roles: dict[Roles, Floats] = {}
            for ranks, shares in by_ranks.items():
                roles = self._roles(np.array(ranks), own, on_link=True)
                by_roles[roles] = by_roles.get(roles, 0) + shares
            found.append(by_roles)
        return found

    @cached_property
    def at_server(self) -> list[list[ServerRoles]]:
        """Each way in which the server may treat the class."""
        found = []
        for own in range(len(self.scenario.classes)):
            shares = defaultdict[tuple[Roles, bool], float](float)
            for setting in self.policy.server:
                roles = self._roles(setting.ranks, own, on_link=False)
                shares[roles, setting.preemptive] += setting.share
            found.append([ServerRoles(*key, share) for key, share in shares.items()])
        return found

    @cached_property
    def rivals(self) -> Flags:
        """For each class, those that some node may serve before it. It is one of them."""
        rows = []
        for on_links, at_server in zip(self.on_links, self.at_server, strict=True):
            roles = np.array([*on_links, *(each.roles for each in at_server)])
            rows.append((roles != BEHIND).any(axis=0))
        return np.array(rows)

    @cached_property
    def exposed(self) -> Flags:
        """Which classes have a periodic rival, and so fare better or worse by its phases."""
        return np.asarray((self.rivals & self.scenario.sending("periodic")).any(axis=1))

    def _roles(self, ranks: Floats, own: int, on_link: bool) -> Roles:
        """Say where each class stands to `own`, at a node with these ranks."""
        scheduler = self.policy.scheduler
        if self.policy.ranked:
            roles = LEVEL + np.sign(ranks[own] - ranks)
        elif isinstance(scheduler, AccumulatingPriority):
            roles = np.where(ranks > ranks[own], BEHIND, AHEAD)
        elif isinstance(scheduler, EarliestDeadline) and on_link:
            # A packet that is born later, with a longer deadline, is due later.
            due = deadlines(self.scenario.classes)
            roles = np.where(due > due[own], LEVEL, AHEAD)
        else:
            roles = np.full(len(ranks), AHEAD)
        roles[own] = LEVEL
        return tuple(roles.astype(int).tolist())
