"""What one node runs, read from a result or from one entry of its schedules."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Classes, Scenario
from m2msched.core.schedule import Schedules
from m2msched.core.simulator.policies import ACCUMULATING, OPTIMAL, Policy, scheduled
from m2msched.policies.named_policy import ClassWeights, NamedPolicy, checked_weights
from m2msched.results.plans import PLANNERS, ListedShare, read_mix
from m2msched.results.stored import read_record
from m2msched.storage.files import PathLike
from m2msched.text.problems import quoted, suggestion

if TYPE_CHECKING:  # A result's own module loads Numba.
    from m2msched.results.result import Result
    from m2msched.scenarios.sources import ScenarioSource

ScheduleSource: TypeAlias = "Result | Mapping[str, Any] | PathLike"


class NodePolicy(NamedTuple):
    """A node as a network of its own, in which it is the server."""

    policy: Policy
    rate: float
    sizes: Sequence[float]
    """Each class's mean."""


@dataclass(frozen=True)
class NodeSchedule:
    """One node's part of a result."""

    where: str
    node: str
    mix: Sequence[ListedShare]
    record: Mapping[str, Any]

    @classmethod
    def read(cls, source: ScheduleSource, node: str | None) -> "NodeSchedule":
        """With no `node`, that of a lone entry is its first, and that of a result the server."""
        where = "the result"
        if isinstance(source, str | os.PathLike):
            where, source = os.fspath(source), read_record(source, (*PLANNERS, "size"))
        record = source if isinstance(source, Mapping) else _Attributes(source)
        if record.get("command") == "size" and record.get("schedules") is None:
            if record.get("amount") is None:
                raise InputError(f"{where}: holds no plan, as that size found none.")
            return cls(where, SERVER if node is None else node, (), record)
        try:
            schedules = [record] if "mix" in record else record["schedules"]
            mixes = {name: schedule["mix"] for schedule in schedules for name in schedule["nodes"]}
            if node is None:
                node = record["nodes"][0] if "mix" in record else SERVER
            if node in mixes:
                classes = mixes[node][0]["order"]
                read_mix(mixes[node], list(dict.fromkeys(classes)))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{where}: its schedules are missing or damaged ({error}). "
                "Give a result of run, solve or size, or one entry of its schedules."
            ) from error
        if node not in mixes:
            advice = suggestion(str(node), map(str, mixes))
            raise InputError(f"{where}: no node is named {quoted(node)}. {advice}")
        return cls(where, node, mixes[node], record)

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.mix[0]["order"]) if self.mix else self.scenario(None).classes.names

    @property
    def policy(self) -> str:
        """The name of the policy that `size` found, or else `optimal`."""
        return str(self.record.get("policy", OPTIMAL))

    def scenario(self, given: "ScenarioSource | None") -> Scenario:
        """The one that the user gave, or else the result's."""
        from m2msched.scenarios.document import scenario_from_document
        from m2msched.scenarios.sources import load_scenario

        if given is not None:
            scenario = load_scenario(given, feasible=False)
        elif (scenario := self.record.get("scenario")) is None:  # type: ignore[assignment]
            raise InputError(
                f"{self.where}: it holds no scenario, which every policy but {OPTIMAL} needs. "
                "Pass scenario= too."
            )
        elif not isinstance(scenario, Scenario):
            scenario = scenario_from_document(scenario, self.where)
        if self.mix and set(scenario.classes.names) != set(self.classes):
            raise InputError(f"{self.where}: its classes are not those of the scenario.")
        if self.node not in (SERVER, *scenario.aggregators):
            raise InputError(f"the scenario has no aggregator named {quoted(self.node)}.")
        return scenario

    def as_scheduled(self, classes: Sequence[str]) -> NodePolicy:
        """`optimal`, which needs no scenario, as it reads no rate and no size."""
        return NodePolicy(scheduled(self._schedules(classes)), 1.0, [1.0] * len(classes))

    def under(
        self,
        policy: NamedPolicy,
        classes: Sequence[str],
        scenario: Scenario,
        weights: ClassWeights | None,
        rate: float | None,
    ) -> NodePolicy:
        """Any policy, with the classes in this order."""
        table, columns = scenario.classes, [scenario.classes.names.index(name) for name in classes]
        arrivals = scenario.totals
        if self.node != SERVER:
            arrivals = scenario.arrivals[scenario.aggregators.index(self.node)]
        numbers = (table.size, table.cv, table.a, table.b, table.beta)
        alone = Scenario(
            scenario.name,
            Classes(tuple(classes), *(column[columns] for column in numbers)),  # type: ignore[arg-type]
            self._rate(scenario, policy) if rate is None else rate,
            scenario.preemption if self.node == SERVER else "never",
            aggregators=(),
            arrivals=np.empty((0, len(classes))),
            server_arrivals=arrivals[columns],
        )
        given = checked_weights(weights, alone, [policy.name])
        schedules = self._schedules(classes) if policy.needs_schedules else None
        built = policy.build(alone, alone.links, schedules, given)
        return NodePolicy(built, alone.server_rate, alone.classes.size.tolist())

    def _schedules(self, classes: Sequence[str]) -> Schedules:
        if not self.mix:
            raise InputError(f"{self.where}: it is a plan for {self.policy}, and has no schedules.")
        return Schedules.shared(read_mix(self.mix, classes), (), 0)

    def _rate(self, scenario: Scenario, policy: NamedPolicy) -> float:
        if self.node == SERVER:
            return scenario.server_rate
        link = float(scenario.links[scenario.aggregators.index(self.node)])
        if scenario.spectrum is None or not (policy.user or policy.name in (ACCUMULATING, "wfs")):
            return link
        counts = self.record.get("subcarriers")
        count = counts.get(self.node) if isinstance(counts, Mapping) else counts
        if not (isinstance(count, Real) and 0 < float(count) < np.inf):
            raise InputError(
                f"{self.where}: it gives no subcarriers for {quoted(self.node)}, and "
                f"{policy.name} needs the link's rate. Pass rate= in bytes a second."
            )
        return link * float(count)


class _Attributes(dict[str, Any]):
    """The few keys of a result's object that a node needs."""

    def __init__(self, result: object) -> None:
        keys = ("command", "schedules", "scenario", "subcarriers", "policy", "amount")
        super().__init__({key: getattr(result, key) for key in keys if hasattr(result, key)})
