"""The fixed priority orders that `size` tries."""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from m2msched.core.schedule import Order
from m2msched.core.verdict import deadlines
from m2msched.policies.named_policy import NamedPolicy, order_name
from m2msched.sizing.evidence import Evaluator

MOST_BY_FORMULAS, MOST_BY_PACKETS = 6, 5
"""Up to so many classes with traffic, every order is tried."""


class PriorityOrders:
    """Classes with no traffic always come last, as their places change nothing."""

    def __init__(self, evidence: Evaluator) -> None:
        scenario, trace = evidence.scenario, evidence.trace
        self._names = scenario.classes.names
        sending = scenario.totals > 0
        if trace is not None:
            sending = np.bincount(trace.kind, minlength=len(sending)) > 0
        urgent_first = np.argsort(deadlines(scenario.classes), kind="stable").tolist()
        self._sending = tuple(i for i in urgent_first if sending[i])
        self._idle = tuple(i for i in urgent_first if not sending[i])
        self.by_deadline = self._policy(self._sending)
        by_formulas = evidence.formulas_suffice(self.by_deadline)
        self.all_tried = len(self._sending) <= (
            MOST_BY_FORMULAS if by_formulas else MOST_BY_PACKETS
        )

    def __call__(self, leader: Callable[[], NamedPolicy | None]) -> Iterator[NamedPolicy]:
        """Every order; or else those that swap two neighbours in the `leader`, while that helps."""
        if self.all_tried:
            yield from map(self._policy, permutations(self._sending))
            return
        yield self.by_deadline
        seen = {self._sending}
        while True:
            order = (leader() or self.by_deadline).order or ()
            swaps = (
                (*order[:at], order[at + 1], order[at], *order[at + 2 : len(self._sending)])
                for at in range(len(self._sending) - 1)
            )
            if (unseen := next((swap for swap in swaps if swap not in seen), None)) is None:
                return
            seen.add(unseen)
            yield self._policy(unseen)

    def _policy(self, sending: Order) -> NamedPolicy:
        order = sending + self._idle
        return NamedPolicy(order_name(self._names[i] for i in order), order)
