"""The network on which policies are tried, and each policy as it is built for that network.

A comparison is fair only if nothing but the policy changes. So an `Experiment` fixes the
subcarriers once, from the optimal plan or from a `SavedPlan`, and every `Contender` runs on them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Order, Schedules, Share
from m2msched.core.simulator.policies import (
    ACCUMULATING,
    OPTIMAL,
    Policy,
    default_weights,
    scheduled,
)
from m2msched.core.simulator.theory import ranked_latency
from m2msched.policies.named_policy import NamedPolicy
from m2msched.results.plans import plan_from_record
from m2msched.results.stored import Stored, read_record
from m2msched.scenarios.sources import ScenarioSource, load_scenario
from m2msched.solving.centralized import solve
from m2msched.storage.files import PathLike
from m2msched.text.formatting import bit_rate
from m2msched.text.progress import OnProgress

_PLANNERS = ("run", "solve", "size")
"""The commands whose results hold a plan."""
_PLAN_KEYS = (
    "command",
    "schedules",
    "subcarriers",
    "policy",
    "server_rate",
    "amount",
    "forgoes_preemption",
)


class SavedPlan(NamedTuple):
    """What `--schedule` names: a result of `run`, `solve` or `size`."""

    record: Mapping[str, Any]
    where: str
    """What an error message calls it."""

    @classmethod
    def read(cls, schedule: Stored | PathLike) -> "SavedPlan":
        """Take the plan from a result, or from the folder or file that holds one."""
        if not isinstance(schedule, Stored):
            return cls(read_record(schedule, _PLANNERS), where=str(schedule))
        if schedule.command not in _PLANNERS:
            raise InputError(
                f"schedule: a result of {schedule.command} has no plan. "
                "Give one of run, solve or size."
            )
        record = {key: getattr(schedule, key, None) for key in _PLAN_KEYS}
        return cls(record, where="schedule")

    @property
    def sized(self) -> bool:
        """Whether it is from `size`, and so may be for a larger network than the scenario's."""
        return bool(self.record["command"] == "size")

    @property
    def policy(self) -> str:
        """The name of the policy that the plan was made for."""
        return str(self.record.get("policy")) if self.sized else OPTIMAL

    def fitted(self, scenario: Scenario) -> tuple[Scenario, list[str]]:
        """Return the scenario with the server that `size` found, and notes on what is new."""
        notes = []
        if self.sized and self.record.get("forgoes_preemption") and scenario.preemption == "either":
            scenario = replace(scenario, preemption="never")
            notes.append("The server does not preempt, as size found that to be better.")
        rate = self.record.get("server_rate") if self.sized else None
        if rate is None or rate == scenario.server_rate:
            return scenario, notes
        if not (isinstance(rate, int | float) and 0 < rate < np.inf):
            raise InputError(f"{self.where}: its server_rate is damaged. Run size again.")
        note = (
            f"The server runs at the {bit_rate(rate)} that size found, not at the scenario's "
            f"{bit_rate(scenario.server_rate)}."
        )
        return replace(scenario, server_rate=float(rate)), [*notes, note]


def load_network(source: ScenarioSource, saved: SavedPlan | None, *, replay: bool) -> Scenario:
    """Read the scenario to simulate, and refuse it if it is overloaded for good.

    It may be overloaded as written in two cases. A `replay` sends a trace's packets and not the
    scenario's, and a plan from `size` may enlarge the network.
    """
    enlarged = saved is not None and saved.sized
    return load_scenario(source, feasible=not (replay or enlarged))


class Contender(NamedTuple):
    """A policy built for one network, with what is known of it before any packet is sent."""

    named: NamedPolicy
    policy: Policy
    weights: Floats | None
    """Each class's weight, for a policy that takes weights."""
    model: Floats | None
    """The model's mean latency of each class, for a policy that has a formula."""
    orders: Schedules | None
    """The whole priority orders whose means it has at each site, if there are any."""

    @property
    def has_late_formula(self) -> bool:
        """Whether the late shares of `orders` are this policy's too.

        Accumulating priority has the means of its orders, but other tails.
        """
        return self.orders is not None and self.named.name != ACCUMULATING


@dataclass(frozen=True, eq=False)
class Experiment:
    """A scenario on the subcarriers of `optimal`, or of a saved plan, which every policy uses."""

    scenario: Scenario
    subcarriers: Ints | Floats | None
    """Each MA's count. It is None where the links have fixed rates."""
    schedules: Schedules | None
    """The plan's mixes of priority orders. It is None where no policy needs them."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def prepare(
        cls,
        scenario: Scenario,
        chosen: Sequence[NamedPolicy],
        saved: SavedPlan | None,
        progress: OnProgress,
    ) -> "Experiment":
        """Take the saved plan, or solve for one if the links or a `chosen` policy need it."""
        if saved is not None:
            return cls._on_saved_plan(scenario, saved)
        if scenario.spectrum is None and not any(policy.needs_schedules for policy in chosen):
            return cls(scenario, subcarriers=None, schedules=None)
        plan = solve(scenario, progress=progress).plan
        return cls(scenario, plan.subcarriers, plan.schedules)

    @classmethod
    def _on_saved_plan(cls, scenario: Scenario, saved: SavedPlan) -> "Experiment":
        scenario, notes = saved.fitted(scenario)
        plan = plan_from_record(saved.record, scenario, saved.where)
        if saved.sized and scenario.spectrum and plan.subcarriers is not None:
            # `size` chooses how many subcarriers there are, and not only who has them.
            spectrum = replace(scenario.spectrum, subcarriers=int(plan.subcarriers.sum()))
            scenario = replace(scenario, spectrum=spectrum)
        return cls(scenario, plan.subcarriers, plan.schedules, notes)

    @property
    def link_rates(self) -> Floats:
        """The rate of each MA's link, in bytes a second."""
        return self.scenario.link_rates(self.subcarriers)

    @property
    def stable(self) -> bool:
        """Whether every node keeps up with the scenario's traffic."""
        return self.scenario.is_stable(self.subcarriers)

    def check_stable(self) -> None:
        """Refuse an overloaded plan. `load_network` cannot check one that is from `size`."""
        if not self.stable:
            raise InfeasibleError(
                "the scenario's traffic overloads this plan. Run size for this scenario."
            )

    def contender(self, named: NamedPolicy, weights: Floats | None = None) -> Contender:
        """Build the policy for every node. One that takes no weights ignores them."""
        scenario = self.scenario
        rates = self.link_rates
        if not named.takes_weights:
            weights = None
        policy = named.build(scenario, rates, self.schedules, weights)
        if named.takes_weights and weights is None:
            weights = default_weights(named.name, scenario.classes)

        # The model covers the priority policies, and only while every queue is stable.
        model = None
        orders = None
        if self.stable and named.needs_schedules and self.schedules is not None:
            model = ranked_latency(scenario, rates, scheduled(self.schedules))
            orders = self.schedules
        elif self.stable and named.order is not None:
            model = ranked_latency(scenario, rates, policy)
            orders = self._whole_order(named.order, preemptive=policy.server[0].preemptive)
        return Contender(named, policy, weights, model, orders)

    def _whole_order(self, order: Order, *, preemptive: bool) -> Schedules | None:
        """Return `order` as every node's schedule, or None if some classes share the last rank."""
        unranked = [index for index in range(len(self.scenario.classes)) if index not in order]
        if len(unranked) > 1:
            return None
        link = Share((*order, *unranked), 1.0)
        server = link._replace(preemptive=preemptive)
        return Schedules.shared((server,), (link,), len(self.scenario.aggregators))
