"""What a result asks of one gateway: a rate, and bands of classes in strict priority.

That is all that `tc` can do with the queues that every kernel has. A mix of orders, deadlines and
weights cannot be put that way, so such a plan is refused, with the `size` that finds one which can.
"""

import shlex
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.simulator.policies import ACCUMULATING, OPTIMAL, ORDER, PRIORITY
from m2msched.core.verdict import deadlines
from m2msched.nodes.results import AggregatorResult, ServerResult
from m2msched.policies.named_policy import order_name, resolve_policy
from m2msched.results.plans import ListedSchedule, ListedShare, read_mix
from m2msched.results.result import Result, RunResult
from m2msched.results.stored import REMEDY
from m2msched.sizing.result import Sizing
from m2msched.text.formatting import some_names
from m2msched.text.problems import quoted, suggestion

Exportable: TypeAlias = Result | Sizing | AggregatorResult | ServerResult

MOST_BANDS = 8
"""The priorities that the kernel's HTB has."""

UNCONFIRMED = (
    "This plan is not confirmed, so other aggregators may hold another, and use the same "
    "subcarriers. Run the nodes again."
)

_WHOLE = 1 - 1e-9
"""An order with this share of a mix is all of it, but for rounding."""


@dataclass(frozen=True)
class GatewayPlan:
    """One aggregator's part of a result."""

    aggregator: str
    bands: list[list[str]]
    """The classes, the first served first. Those of one band are served by arrival."""
    rate: float | None
    """The link's bytes a second, if the result gives them."""
    framing: Framing | None
    """The links' header and MTU, if the result holds its scenario."""
    buffer: float | None
    """The bytes that may wait, if there is a limit."""
    doubts: list[str]
    """Why the result is not to be relied on, if it is unfinished."""


def gateway_plan(result: Exportable, aggregator: str | None, source: str | None) -> GatewayPlan:
    """Read an aggregator's plan from a result. `source` is the result's path, if it has one."""
    reader = _PlanReader(result, source)
    name = reader.find(aggregator)
    scenario = reader.scenario
    buffer = None
    if scenario is not None and scenario.buffers is not None:
        buffer = float(scenario.buffers[scenario.aggregators.index(name)])
    return GatewayPlan(
        aggregator=name,
        bands=reader.bands(name),
        rate=reader.rate(name),
        framing=None if scenario is None else scenario.framing,
        buffer=None if buffer == np.inf else buffer,
        doubts=_doubts(result, name),
    )


class _PlanReader:
    """Reads a result of any kind that holds a plan. Its errors name the result."""

    def __init__(self, result: Exportable, source: str | None) -> None:
        self._result = result
        self._source = source
        self._where = source or "the result"
        self.scenario: Scenario | None = None
        """It is None for a node's result, since no node knows the whole network."""
        if isinstance(result, Result | Sizing):
            self.scenario = result.scenario
        if isinstance(result, Sizing) and result.amount is None:
            raise InputError(f"{self._where}: holds no plan, as that size found none.")

    def find(self, aggregator: str | None) -> str:
        """Check the aggregator's name, which may be left out if there is only one."""
        if self.scenario is not None:
            names = list(self.scenario.aggregators)
        else:
            names = [name for each in self._schedules for name in each["nodes"] if name != SERVER]
        if not names:
            raise InputError(f"{self._where}: has no aggregator, and so no link to shape.")
        if aggregator is None and len(names) == 1:
            return names[0]
        if aggregator is None:
            raise InputError(f"--aggregator: {self._where} has several: {some_names(names, 8)}.")
        if aggregator not in names:
            raise InputError(
                f"--aggregator: {self._where} has no aggregator {quoted(aggregator)}. "
                f"{suggestion(str(aggregator), names)}"
            )
        return aggregator

    def rate(self, name: str) -> float | None:
        """Give the bytes a second of an aggregator's link."""
        result = self._result
        if isinstance(result, AggregatorResult):
            return result.rate
        if isinstance(result, ServerResult):
            return (result.link_rates or {}).get(name)
        scenario = result.scenario
        link = float(scenario.links[scenario.aggregators.index(name)])
        if scenario.spectrum is None:
            return link
        if name not in (result.subcarriers or {}):
            self._damaged(f"it gives {quoted(name)} no subcarriers")
        assert result.subcarriers is not None
        return link * float(result.subcarriers[name])

    def bands(self, name: str) -> list[list[str]]:
        """Give an aggregator's bands, or refuse a plan that is not one strict priority."""
        result = self._result
        if isinstance(result, Sizing) and result.policy not in (OPTIMAL, ACCUMULATING):
            bands = self._bands_of_policy(result.policy, result.scenario)
        else:
            bands = [[each] for each in self._only_order(name)]
        if len(bands) > MOST_BANDS:
            order = [each for band in bands for each in band]
            self._refuse(f"it has {len(bands)} priorities, and tc has {MOST_BANDS}", order)
        return bands

    @property
    def _schedules(self) -> list[ListedSchedule]:
        result = self._result
        if isinstance(result, AggregatorResult):
            return [{"nodes": result.nodes, "mix": result.mix}]
        return result.schedules or []

    def _only_order(self, name: str) -> list[str]:
        """Give the order of an aggregator whose mix has no other."""
        mix: list[ListedShare] = next(
            (each["mix"] for each in self._schedules if name in each["nodes"]), []
        )
        if not mix:
            self._damaged(f"it has no schedule for {quoted(name)}")
        main = max(mix, key=lambda entry: entry["share"])
        classes = self.scenario.classes.names if self.scenario else list(set(main["order"]))
        try:
            read_mix(mix, classes)
        except ValueError as error:
            self._damaged(str(error))
        if not classes:
            self._damaged("an order names no class")
        if main["share"] < _WHOLE:
            cause = f"{quoted(name)} mixes {len(mix)} priority orders, and tc keeps to one"
            self._refuse(cause, main["order"])
        return main["order"]

    def _bands_of_policy(self, policy: str, scenario: Scenario) -> list[list[str]]:
        """Give the bands of a policy that `size` names. Classes that it leaves out come last."""
        names = scenario.classes.names
        order = None
        if policy == "fcfs" or policy.startswith((PRIORITY, ORDER)):
            order = resolve_policy(policy, names, stored=True).order
        if order is None:
            by_deadline = [names[i] for i in np.argsort(deadlines(scenario.classes), kind="stable")]
            self._refuse(f"it is for {quoted(policy)}, and tc has only priorities", by_deadline)
        rest = [name for i, name in enumerate(names) if i not in order]
        return [[names[i]] for i in order] + ([rest] if rest else [])

    def _refuse(self, cause: str, order: list[str]) -> NoReturn:
        """Raise the error for a plan that tc cannot express, with a `size` for this `order`."""
        result = self._result
        if len(order) > MOST_BANDS:
            order = order[: MOST_BANDS - 1]  # The rest then share the last band.
        has_scenario = self._source is not None and self.scenario is not None
        words = ["m2msched", "size", str(self._source) if has_scenario else "SCENARIO"]
        words += ["--policy", order_name(order)]
        if isinstance(result, Sizing) and result.sized_for != "subcarriers":
            words += ["--for", result.sized_for]
        if isinstance(result, Sizing) and result.given_scenario is not None and has_scenario:
            words += ["--as-given"]
        if isinstance(result, Sizing) and result.headroom:
            words += ["--headroom", f"{100 * result.headroom:g}%"]
        if isinstance(result, Sizing) and result.trace is not None:
            words += ["--trace", result.trace["path"]]
        raise InputError(
            f"{self._where}: cannot be exported, since {cause}. For a plan that can, and what "
            f"it needs to be on time:\n{shlex.join([*words, '--out', 'gateway-plan'])}"
        )

    def _damaged(self, fault: str) -> NoReturn:
        raise InputError(f"{self._where}: damaged: {fault}. {REMEDY}")


def _doubts(result: Exportable, name: str) -> list[str]:
    """List the ways in which the command that made a result did not finish."""
    doubts = []
    if isinstance(result, Sizing) and not result.found:
        doubts.append("This plan was not shown to meet every deadline.")
    if isinstance(result, RunResult | AggregatorResult | ServerResult):
        if not result.converged:
            doubts.append("The nodes had not converged on this plan.")
        if name in result.lost:
            doubts.append(f"{quoted(name)} fell silent, so this is only its last known plan.")
    if isinstance(result, AggregatorResult | ServerResult) and result.confirmed is False:
        doubts.append(UNCONFIRMED)
    return doubts
