"""What `simulate` and `compare` share: checked options, and a network ready for any policy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator import policies
from m2msched.core.simulator.policies import ACCUMULATING, OPTIMAL, Policy
from m2msched.core.simulator.theory import ranked_latency
from m2msched.policies.named_policy import NamedPolicy
from m2msched.results.plans import plan_from_record
from m2msched.results.stored import Stored, read_record
from m2msched.solving.centralized import solve
from m2msched.storage.files import PathLike
from m2msched.text.formatting import bit_rate
from m2msched.text.progress import OnProgress

PACKETS = 1_000_000
_PLANNERS = ("run", "solve", "size")


def recorded_options(**options: object) -> dict[str, Any]:
    """The options as JSON holds them. A schedule that was passed as an object is only named."""

    def plain(value: object) -> object:
        if isinstance(value, Stored):
            return f"<result of {value.command}>"
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value.tolist() if isinstance(value, np.ndarray) else value

    return {name: plain(value) for name, value in options.items()}


class SavedPlan(NamedTuple):
    """What `--schedule` names: a result of run, solve or size."""

    record: Mapping[str, Any]
    where: str

    @classmethod
    def read(cls, schedule: Stored | PathLike) -> "SavedPlan":
        if not isinstance(schedule, Stored):
            return cls(read_record(schedule, _PLANNERS), str(schedule))
        if schedule.command not in _PLANNERS:
            raise InputError(
                f"schedule: a result of {schedule.command} has no plan. "
                "Give one of run, solve or size."
            )
        keys = "command", "schedules", "subcarriers", "policy", "server_rate", "amount"
        return cls({key: getattr(schedule, key, None) for key in keys}, "schedule")

    @property
    def sized(self) -> bool:
        return bool(self.record["command"] == "size")

    @property
    def policy(self) -> str:
        """The policy that the plan was made for."""
        return str(self.record.get("policy")) if self.sized else OPTIMAL

    def fitted(self, scenario: Scenario) -> tuple[Scenario, list[str]]:
        """The scenario with the server's rate that `size` found, and a note if that is new."""
        rate = self.record.get("server_rate") if self.sized else None
        if rate is None or rate == scenario.server_rate:
            return scenario, []
        if not (isinstance(rate, int | float) and 0 < rate < np.inf):
            raise InputError(f"{self.where}: its server_rate is damaged. Run size again.")
        note = (
            f"The server runs at the {bit_rate(rate)} that size found, not at the scenario's "
            f"{bit_rate(scenario.server_rate)}."
        )
        return replace(scenario, server_rate=float(rate)), [note]


class Contender(NamedTuple):
    """A policy, with what is known of it before any packet is sent."""

    named: NamedPolicy
    policy: Policy
    weights: Floats | None
    model: Floats | None
    """The model's mean latencies, for a policy that has a formula."""
    orders: Schedules | None
    """The whole priority orders whose means it has at each site, if there are any."""

    @property
    def has_late_formula(self) -> bool:
        """Accumulating priority has the means of its orders, but other tails."""
        return self.orders is not None and self.named.name != ACCUMULATING


@dataclass(frozen=True, eq=False)
class Experiment:
    """A scenario on the subcarriers of `optimal`, or of a saved plan, which every policy uses."""

    scenario: Scenario
    subcarriers: Ints | Floats | None
    schedules: Schedules | None
    """None where no policy needs them."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def prepare(
        cls,
        scenario: Scenario,
        chosen: Sequence[NamedPolicy],
        saved: SavedPlan | None,
        progress: OnProgress,
    ) -> "Experiment":
        """Take the saved plan, or solve for one if anything needs it."""
        if saved is not None:
            scenario, notes = saved.fitted(scenario)
            plan = plan_from_record(saved.record, scenario, saved.where)
            if saved.sized and scenario.spectrum and plan.subcarriers is not None:
                spectrum = replace(scenario.spectrum, subcarriers=int(plan.subcarriers.sum()))
                scenario = replace(scenario, spectrum=spectrum)
            return cls(scenario, plan.subcarriers, plan.schedules, notes)
        if scenario.spectrum is None and not any(policy.needs_schedules for policy in chosen):
            return cls(scenario, None, None)
        plan = solve(scenario, progress=progress).plan
        return cls(scenario, plan.subcarriers, plan.schedules)

    @property
    def link_rates(self) -> Floats:
        return self.scenario.link_rates(self.subcarriers)

    @property
    def stable(self) -> bool:
        """Whether every node keeps up with the scenario's traffic."""
        scenario = self.scenario
        at_server = scenario.classes.offered(scenario.totals) < scenario.server_rate
        return bool(at_server and (scenario.offered < self.link_rates).all())

    def check_stable(self) -> None:
        """For a sized plan, whose scenario was not checked as it was read."""
        if not self.stable:
            raise InfeasibleError(
                "the scenario's traffic overloads this plan. Run size for this scenario."
            )

    def contender(self, named: NamedPolicy, weights: Floats | None = None) -> Contender:
        """The policy at every node. One that takes no weights ignores them."""
        scenario, rates = self.scenario, self.link_rates
        if not named.takes_weights:
            weights = None
        elif weights is None:
            weights = policies.default_weights(named.name, scenario.classes)
        policy = named.build(scenario, rates, self.schedules, weights)
        model = orders = None
        if self.stable and named.needs_schedules and self.schedules is not None:
            orders = self.schedules
            model = ranked_latency(scenario, rates, policies.scheduled(orders))
        elif self.stable and named.order is not None:
            model = ranked_latency(scenario, rates, policy)
            rest = sorted(set(range(len(scenario.classes))) - set(named.order))
            if len(rest) <= 1:
                link = Share((*named.order, *rest), 1.0)
                server = link._replace(preemptive=policy.server[0].preemptive)
                orders = Schedules.shared((server,), (link,), len(scenario.aggregators))
        return Contender(named, policy, weights, model, orders)
