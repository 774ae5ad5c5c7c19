"""The policies that a search tries.

Where the scenario's `preemption` is "either", a policy that can preempt enters twice: with a server
that preempts, and with one that does not. Neither is always the better.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Order, Schedules, Share
from m2msched.core.simulator.policies import Policy
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.verdict import deadlines
from m2msched.policies.named_policy import NamedPolicy, order_name


@dataclass(frozen=True)
class Entrant:
    """A policy, and whether the server does without the preemption that the scenario allows."""

    policy: NamedPolicy
    forgoes_preemption: bool = False

    @property
    def name(self) -> str:
        """A name that tells it from all other entrants."""
        suffix = " without preemption" if self.forgoes_preemption else ""
        return self.policy.name + suffix

    def applied(self, scenario: Scenario) -> Scenario:
        """Return the scenario with the server as this entrant runs it."""
        return replace(scenario, preemption="never") if self.forgoes_preemption else scenario

    def whole_order(self, classes: int) -> Order | None:
        """Return the policy's order of all the classes, if it has one with no shared rank."""
        order = self.policy.order
        if order is None or len(order) < classes - 1:
            return None
        return (*order, *(index for index in range(classes) if index not in order))

    def schedules(self, scenario: Scenario, link_rates: Floats) -> Schedules | None:
        """Return the priority orders that it runs or is fitted to, or None if it has none."""
        if self.policy.needs_schedules:
            links = Queues.aggregators(scenario, link_rates)
            return exact.joint_schedules(ServerQueue.of(scenario), links)
        order = self.whole_order(len(scenario.classes))
        if order is None:
            return None
        link = Share(order, 1.0)
        server = link._replace(preemptive=self.applied(scenario).preemption != "never")
        return Schedules.shared((server,), (link,), len(scenario.aggregators))

    def build(self, scenario: Scenario, link_rates: Floats) -> Policy:
        """Make the simulator's policy for one network."""
        schedules = self.schedules(scenario, link_rates) if self.policy.needs_schedules else None
        return self.policy.build(self.applied(scenario), link_rates, schedules)


def entrants_of(policy: NamedPolicy, scenario: Scenario) -> list[Entrant]:
    """List the ways in which the scenario's server may run a policy."""
    if policy.user is not None:
        can_preempt = policy.user.preemptive
    else:
        can_preempt = bool(policy.order) and len(scenario.classes) > 1
    if can_preempt and scenario.preemption == "either":
        return [Entrant(policy), Entrant(policy, forgoes_preemption=True)]
    return [Entrant(policy)]


class PriorityOrders:
    """The fixed priority orders to try. Classes that send nothing always come last.

    Args:
        scenario: The network.
        sending: Which classes have packets.
        most_classes: Every order is tried for up to so many sending classes.
    """

    def __init__(self, scenario: Scenario, sending: Flags, most_classes: int) -> None:
        self._scenario = scenario
        urgent_first = np.argsort(deadlines(scenario.classes), kind="stable").tolist()
        self._sending = tuple(index for index in urgent_first if sending[index])
        self._idle = tuple(index for index in urgent_first if not sending[index])
        self.all_tried = len(self._sending) <= most_classes

    def entrants(self, leader: Callable[[], Entrant | None]) -> Iterator[Entrant]:
        """Yield every order, from that by deadline on.

        If there are too many, yield swaps of two neighbours in the `leader` while they help.
        """
        for sending in permutations(self._sending) if self.all_tried else self._climb(leader):
            order = sending + self._idle
            name = order_name(self._scenario.classes.names[index] for index in order)
            yield from entrants_of(NamedPolicy(name, order), self._scenario)

    def _climb(self, leader: Callable[[], Entrant | None]) -> Iterator[Order]:
        """Yield the order by deadline, and then each new neighbour of whichever order leads."""
        yield self._sending
        seen = {self._sending}
        while True:
            leading = leader()
            order = (leading.policy.order if leading else None) or self._sending
            unseen = [swap for swap in self._swaps(order) if swap not in seen]
            if not unseen:
                return
            seen.add(unseen[0])
            yield unseen[0]

    def _swaps(self, order: Order) -> Iterator[Order]:
        """Yield the sending classes of an order, with each pair of neighbours swapped in turn."""
        for at in range(len(self._sending) - 1):
            swapped = list(order[: len(self._sending)])
            swapped[at], swapped[at + 1] = swapped[at + 1], swapped[at]
            yield tuple(swapped)
