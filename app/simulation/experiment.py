"""What `simulate` and `compare` share: checked options, and a network ready for any policy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.latency import end_to_end
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Schedules
from m2msched.core.simulator import policies
from m2msched.core.simulator.policies import ACCUMULATING, OPTIMAL, WEIGHTED, Policy
from m2msched.core.simulator.theory import ranked_latency
from m2msched.policies import resolving
from m2msched.results.plans import plan_from_record, read_plan
from m2msched.results.result import Result
from m2msched.solving.centralized import solve
from m2msched.storage.files import PathLike
from m2msched.text.problems import quoted
from m2msched.text.progress import OnProgress

Weights: TypeAlias = Mapping[str, float] | Sequence[float] | Floats
"""One for each class: by name, or in the scenario's order."""

PACKETS = 1_000_000
_WIDEST_WEIGHTS = 1e9


def policy_names(scenario: Scenario) -> tuple[str, ...]:
    """Every policy that a scenario can be simulated under."""
    return resolving.policy_names(scenario.classes.names)


def check_policy(name: str, scenario: Scenario) -> None:
    """Refuse what is no policy."""
    resolving.resolve_policy(name, scenario.classes.names)


def checked_weights(
    weights: Weights | None, scenario: Scenario, names: Sequence[str]
) -> Floats | None:
    """A user's weights in the scenario's order, if those of `names` that take weights can."""
    if weights is None:
        return None
    if not set(names) & set(WEIGHTED):
        raise InputError(f"--weights: only {', '.join(WEIGHTED)} take them. Choose one of those.")
    classes = scenario.classes.names
    given = list(weights) if np.iterable(weights) else []
    if isinstance(weights, Mapping):
        given = [weights[name] for name in classes] if set(weights) == set(classes) else []
    if len(given) != len(classes):
        raise InputError(f"--weights: give one for each class: {', '.join(classes)}.")
    if not all(isinstance(weight, Real) and 1e-30 < float(weight) < 1e30 for weight in given):
        raise InputError(f"--weights: {quoted(weights)} are not all finite numbers above 0.")
    values = np.array(given, float)
    if values.max() > values.min() * _WIDEST_WEIGHTS:
        raise InputError("--weights: more than 10^9 times apart. For that, use a priority policy.")
    if "wrr" in names and (values != np.round(values)).any():
        raise InputError("--weights: those of wrr are packets a visit. Give whole numbers.")
    return values


def recorded_options(**options: object) -> dict[str, Any]:
    """The options as JSON holds them. A schedule that was passed as an object is only named."""

    def plain(value: object) -> object:
        if isinstance(value, Result):
            return f"<result of {value.command}>"
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value.tolist() if isinstance(value, np.ndarray) else value

    return {name: plain(value) for name, value in options.items()}


class Contender(NamedTuple):
    """A policy by name, with what is known of it before any packet is sent."""

    name: str
    policy: Policy
    weights: Floats | None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A scenario on the subcarriers of `optimal`, which every policy uses."""

    scenario: Scenario
    subcarriers: Ints | Floats | None
    schedules: Schedules | None
    """Those of `optimal`; None where it is not among the policies."""

    @classmethod
    def prepare(
        cls,
        scenario: Scenario,
        names: Sequence[str],
        schedule: Result | PathLike | None,
        progress: OnProgress,
    ) -> "Experiment":
        """Take the plan from a saved result, or solve for it if anything needs one."""
        if isinstance(schedule, Result):
            listed = {"schedules": schedule.schedules, "subcarriers": schedule.subcarriers}
            plan = plan_from_record(listed, scenario, "schedule")
        elif schedule is not None:
            plan = read_plan(schedule, scenario)
        elif {OPTIMAL, ACCUMULATING} & set(names) or scenario.spectrum is not None:
            plan = solve(scenario, progress=progress).plan
        else:
            return cls(scenario, None, None)
        return cls(scenario, plan.subcarriers, plan.schedules)

    @property
    def link_rates(self) -> Floats:
        return self.scenario.link_rates(self.subcarriers)

    def contender(self, name: str, weights: Floats | None = None) -> Contender:
        """The policy of this name. One that takes no weights ignores them."""
        if name not in WEIGHTED:
            weights = None
        elif weights is None:
            weights = policies.default_weights(name, self.scenario.classes)
        named = resolving.resolve_policy(name, self.scenario.classes.names)
        policy = named.build(self.scenario, self.link_rates, self.schedules, weights)
        return Contender(named.name, policy, weights)

    def model_latency(self, contender: Contender) -> Floats | None:
        """The model's mean latencies, for a policy that has a formula."""
        if contender.name in (OPTIMAL, ACCUMULATING) and self.schedules is not None:
            return end_to_end(self.scenario, self.link_rates, self.schedules)
        if not contender.policy.ranked:
            return None
        return ranked_latency(self.scenario, self.link_rates, contender.policy)
