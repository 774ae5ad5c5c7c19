"""What one node runs, read from a result or from one entry of its schedules.

A gateway may hold no more than its own entry of `schedules`, so as little is read as the policy
needs. `optimal` needs only the node's mix. Any other policy also reads the classes, the node's
traffic and its rate, from the scenario.

The policy is then built just as `simulate` builds it, for a network in which this node is the
server and stands alone.
"""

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
from m2msched.results.stored import Stored, read_record
from m2msched.storage.files import PathLike
from m2msched.text.problems import quoted, suggestion

if TYPE_CHECKING:
    from m2msched.scenarios.sources import ScenarioSource

ScheduleSource: TypeAlias = "Stored | Mapping[str, Any] | PathLike"


_RESULT_KEYS = ("command", "schedules", "scenario", "subcarriers", "policy", "amount")
_NODE_KEYS = ("nodes", "mix", "plan_id", "confirmed")
"""These and the keys above are all that is read of a result."""
_NODE_COMMANDS = ("node aggregator", "node server")


class NodePolicy(NamedTuple):
    """What a node needs to run."""

    policy: Policy
    """The policy of a network in which this node is the server."""
    rate: float
    """The bytes a second that the node serves."""
    sizes: Sequence[float]
    """Each class's mean size."""


@dataclass(frozen=True)
class NodeSchedule:
    """One node's part of a result."""

    where: str
    """What errors call the result: its path, if it came from a file."""
    node: str
    mix: Sequence[ListedShare]
    """The node's priority orders. A plan of `size` for another policy has none."""
    record: Mapping[str, Any]
    """The whole result, or the lone entry."""

    @classmethod
    def read(cls, source: ScheduleSource, node: str | None, unconfirmed: bool) -> "NodeSchedule":
        """Find a node's part: by default the server's, or that of a lone entry's first node.

        A plan that the nodes have not confirmed is refused, unless `unconfirmed` allows it.
        """
        where, record = _record_of(source)
        # Only the nodes' programs confirm a plan, and those of 0.2.0 did not.
        if record.get("confirmed") not in (None, True) and not unconfirmed:
            raise InputError(
                f"{where}: the plan is not confirmed, so another aggregator may hold its "
                "subcarriers. Keep to the last confirmed plan, or pass unconfirmed=True."
            )
        if record.get("command") == "size" and record.get("schedules") is None:
            if record.get("amount") is None:
                raise InputError(f"{where}: holds no plan, as that size found none.")
            return cls(where, SERVER if node is None else node, mix=(), record=record)

        is_lone_entry = "mix" in record
        try:
            schedules = [record] if is_lone_entry else record["schedules"]
            mixes = {name: schedule["mix"] for schedule in schedules for name in schedule["nodes"]}
            if node is None:
                node = record["nodes"][0] if is_lone_entry else SERVER
            if node in mixes:
                # It is read here only to refuse a damaged one at once.
                classes = list(dict.fromkeys(mixes[node][0]["order"]))
                read_mix(mixes[node], classes)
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
        """The classes' names, in the mix's first order, or else in the scenario's."""
        return tuple(self.mix[0]["order"]) if self.mix else self.scenario(None).classes.names

    @property
    def policy(self) -> str:
        """The name of the policy that `size` found, or else `optimal`."""
        return str(self.record.get("policy", OPTIMAL))

    def scenario(self, given: "ScenarioSource | None") -> Scenario:
        """Load the scenario that the user gave, or else the result's, and check that it fits."""
        from m2msched.scenarios.document import scenario_from_document
        from m2msched.scenarios.sources import load_scenario

        stored = self.record.get("scenario")
        if given is not None:
            scenario = load_scenario(given, feasible=False)
        elif stored is None:
            raise InputError(
                f"{self.where}: it holds no scenario, which every policy but {OPTIMAL} needs. "
                "Pass scenario= too."
            )
        elif isinstance(stored, Scenario):
            scenario = stored
        else:
            scenario = scenario_from_document(stored, self.where)

        if self.mix and set(scenario.classes.names) != set(self.classes):
            raise InputError(f"{self.where}: its classes are not those of the scenario.")
        if self.node not in (SERVER, *scenario.aggregators):
            raise InputError(f"the scenario has no aggregator named {quoted(self.node)}.")
        return scenario

    def build_optimal(self, classes: Sequence[str]) -> NodePolicy:
        """Build `optimal`, with the classes in this order. It reads no rate and no size."""
        policy = scheduled(self._schedules(classes))
        return NodePolicy(policy, rate=1.0, sizes=[1.0] * len(classes))

    def build(
        self,
        policy: NamedPolicy,
        classes: Sequence[str],
        scenario: Scenario,
        weights: ClassWeights | None,
        rate: float | None,
    ) -> NodePolicy:
        """Build any policy, with the classes in this order. A `rate` stands for the node's own."""
        if rate is None:
            rate = self._rate(scenario, policy)
        alone = self._alone(scenario, classes, rate)
        checked = checked_weights(weights, alone, [policy.name])
        schedules = self._schedules(classes) if policy.needs_schedules else None
        built = policy.build(alone, alone.links, schedules, checked)
        return NodePolicy(built, rate=rate, sizes=alone.classes.size.tolist())

    def _alone(self, scenario: Scenario, classes: Sequence[str], rate: float) -> Scenario:
        """Make the scenario of this node as a server alone, with the classes in this order."""
        table = scenario.classes
        columns = [table.names.index(name) for name in classes]
        is_server = self.node == SERVER
        if is_server:
            arrivals = scenario.totals
        else:
            arrivals = scenario.arrivals[scenario.aggregators.index(self.node)]
        return Scenario(
            name=scenario.name,
            classes=Classes(
                names=tuple(classes),
                size=table.size[columns],
                cv=table.cv[columns],
                framing=table.framing,
                a=table.a[columns],
                b=table.b[columns],
                beta=table.beta[columns],
            ),
            server_rate=rate,
            preemption=scenario.preemption if is_server else "never",
            aggregators=(),
            arrivals=np.empty((0, len(classes))),
            server_arrivals=arrivals[columns],
        )

    def _schedules(self, classes: Sequence[str]) -> Schedules:
        """Turn the node's mix into the schedules of a server alone."""
        if not self.mix:
            raise InputError(f"{self.where}: it is a plan for {self.policy}, and has no schedules.")
        return Schedules.shared(read_mix(self.mix, classes), (), 0)

    def _rate(self, scenario: Scenario, policy: NamedPolicy) -> float:
        """Find the node's bytes a second. With a spectrum, that takes the plan's subcarriers."""
        if self.node == SERVER:
            return scenario.server_rate
        link = float(scenario.links[scenario.aggregators.index(self.node)])
        reads_rate = policy.user is not None or policy.name in (ACCUMULATING, "wfs")
        if scenario.spectrum is None or not reads_rate:
            return link
        # A result has a count for each MA, and that of `node aggregator` only its own.
        counts = self.record.get("subcarriers")
        count = counts.get(self.node) if isinstance(counts, Mapping) else counts
        if not (isinstance(count, Real) and 0 < float(count) < np.inf):
            raise InputError(
                f"{self.where}: it gives no subcarriers for {quoted(self.node)}, and "
                f"{policy.name} needs the link's rate. Pass rate= in bytes a second."
            )
        return link * float(count)


def _record_of(source: ScheduleSource) -> tuple[str, Mapping[str, Any]]:
    """Return what errors should call a source, and its content as a mapping."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source), read_record(source, (*PLANNERS, "size", *_NODE_COMMANDS))
    if isinstance(source, Mapping):
        return "the result", source
    keys = (key for key in (*_RESULT_KEYS, *_NODE_KEYS) if hasattr(source, key))
    return "the result", {key: getattr(source, key) for key in keys}
