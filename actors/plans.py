"""The plan that the nodes hold, put together from the parts that their actors give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Ints
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Mix, Plan, Schedules
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.server import Agreement
from m2msched.protocol.stage1 import SubcarrierLookup


class PlanPart(NamedTuple):
    """The subcarriers and schedules of some MAs. The arrays have an entry for each."""

    places: Ints | slice
    """The MAs' addresses."""
    subcarriers: NDArray[Any]
    mixes: Sequence[Mix]
    """The distinct schedules among them."""
    mix_of: NDArray[Any]
    """The place of each MA's schedule in `mixes`."""

    @classmethod
    def of(cls, node: Aggregators, rows: Ints) -> "PlanPart":
        """Read what some of a node's MAs now do."""
        mixes, mix_of = node.schedules(rows) if len(rows) else ([], rows)
        return cls(node.addresses[rows], node.state.subcarriers[rows], mixes, mix_of)

    @classmethod
    def of_all(cls, node: Aggregators) -> "PlanPart":
        """Read what all of a node's MAs now do, in about two bytes for each."""
        count = len(node.addresses)
        first = int(node.addresses[0])
        mixes, mix_of = node.schedules(np.arange(count))
        places = slice(first, first + count)
        return cls(places, _narrowed(node.state.subcarriers), mixes, _narrowed(mix_of))

    @classmethod
    def of_plan(cls, plan: Plan) -> "PlanPart":
        """Take all the MAs' part of a whole plan."""
        mix_of = plan.schedules.mix_of
        subcarriers = np.ones_like(mix_of) if plan.subcarriers is None else plan.subcarriers
        return cls(slice(None), subcarriers, plan.schedules.mixes, mix_of)


def _narrowed(counts: Ints) -> NDArray[Any]:
    """Copy some counts into the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max()))


class LostPlan(NamedTuple):
    """What the AS last knew of some lost MAs."""

    addresses: Ints
    mixes: list[Mix]
    mix_of: Ints
    last_subcarriers: SubcarrierLookup | None
    """It is None where no MA is lost."""

    def part(self, scenario: Scenario) -> PlanPart:
        """Make their part of the plan. Behind relays it takes the scenario to find subcarriers."""
        subcarriers = np.ones_like(self.addresses)
        if self.last_subcarriers is not None and scenario.spectrum:
            subcarriers = self.last_subcarriers(self.addresses, scenario)
        return PlanPart(self.addresses, subcarriers, self.mixes, self.mix_of)


def lost_plan(agreement: Agreement, lost: Ints) -> LostPlan:
    """Read what the AS last knew of the MAs at these addresses. This runs in the AS's actor."""
    mixes, mix_of = agreement.last_schedules(lost)
    return LostPlan(lost, mixes, mix_of, agreement.last_subcarriers() if len(lost) else None)


def join_plan(scenario: Scenario, server: Mix, parts: Sequence[PlanPart]) -> Plan:
    """Put parts together into one plan, which lists each distinct schedule once.

    Of two parts that have the same MA, the later counts.
    """
    subcarriers = np.zeros(len(scenario.aggregators), np.int64)
    mix_of = np.zeros(len(scenario.aggregators), np.int64)
    place_of: dict[Mix, int] = {}
    for part in parts:
        places = [place_of.setdefault(mix, len(place_of)) for mix in part.mixes]
        subcarriers[part.places] = part.subcarriers
        mix_of[part.places] = np.array(places, np.int64)[part.mix_of]

    mixes = tuple(place_of)
    if len(mixes) > 1:
        # List the schedules in the order of their first MAs, which does not depend on the packing.
        used, first_users = np.unique(mix_of, return_index=True)
        order = used[np.argsort(first_users)]
        new_place = np.zeros(len(mixes), np.int64)
        new_place[order] = np.arange(len(order))
        mixes = tuple(mixes[place] for place in order.tolist())
        mix_of = new_place[mix_of]
    return Plan(subcarriers if scenario.spectrum else None, Schedules(server, mixes, mix_of))
