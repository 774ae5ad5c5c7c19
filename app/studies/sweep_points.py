"""One value of a sweep: each method's answer there, and each policy's."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal, NamedTuple

from m2msched.core.choices import Allocation, Method
from m2msched.core.errors import InfeasibleError
from m2msched.core.scenario import Scenario
from m2msched.policies.named_policy import NamedPolicy
from m2msched.results.needs import Needs, needs_of
from m2msched.results.plans import ListedSubcarriers
from m2msched.results.result import Result
from m2msched.results.upgrades import NO_SITES, judge_means
from m2msched.results.verdicts import Judgement, Verdict, WorstSite, formula_caveats
from m2msched.scenarios.validity import check_stability
from m2msched.simulation.compare import compare
from m2msched.simulation.results import PolicyOutcome
from m2msched.solving.centralized import in_order, solve, solve_on
from m2msched.studies.ranges import Scale
from m2msched.text.notes import InputNote
from m2msched.text.user_code import CodeRecord

LATENCY_KEYS = ("mean", "ci95", "variance", "p99")


@dataclass(frozen=True)
class SweepPoint:
    """One curve at one value. What an infeasible network, or a formula, does not give is None."""

    value: float
    curve: str
    """The name in the table and the legend."""
    method: Method
    allocation: Allocation | None
    policy: str | None
    """The simulated policy; None where the figures are the method's own."""
    status: Literal["ok", "infeasible"] = "ok"
    utility: float | None = None
    log_utility: float | None = None
    log_utility_ci95: float | None = None
    gap: float | None = None
    bound: float | None = None
    subcarriers: ListedSubcarriers = field(default=None, repr=False)
    classes: dict[str, dict[str, float | None]] = field(default_factory=dict, repr=False)
    """{class: {mean, ci95, variance, p99}}, of latency from end to end."""
    notes: list[str] = field(default_factory=list)
    verdict: dict[str, Verdict | None] | None = None
    late: dict[str, float | None] | None = field(default=None, repr=False)
    worst_site: dict[str, WorstSite | None] | None = field(default=None, repr=False)
    needs: Needs | None = None
    """What an infeasible network lacks."""
    code: CodeRecord | None = field(default=None, repr=False)
    """The policy's, if it is the user's own."""


def with_verdict(point: SweepPoint, scenario: Scenario) -> SweepPoint:
    """Fill in what a point from the first release lacks. `scenario` is that at its value."""
    if point.status == "infeasible":
        return replace(point, needs=point.needs or needs_of(scenario))
    if point.worst_site is not None:
        return point
    is_optimum = point.policy is None and point.method == "exact"
    if is_optimum and (plan := solve_on(scenario, in_order(scenario, point.subcarriers))):
        return replace(point, **_verdict_keys(plan))
    exact = point.policy is None and point.method != "simulated"
    rows = (point.classes[name] for name in scenario.classes.names)
    means = [(row["mean"], 0.0 if exact else row["ci95"], None) for row in rows]
    notes = [*point.notes, *[NO_SITES] * (len(scenario.aggregators) > 1)]
    return replace(point, **_verdict_keys(judge_means(scenario, means)), notes=notes)


def _verdict_keys(source: Result | PolicyOutcome | Judgement) -> dict[str, Any]:
    return {key: getattr(source, key) for key in ("verdict", "late", "worst_site")}


class _Curve(NamedTuple):
    curve: str
    method: Method
    allocation: Allocation | None
    policy: str | None


@dataclass(frozen=True, eq=False)
class SweepJob:
    """All that a worker needs to evaluate a sweep at any of its values."""

    scenario: Scenario
    path: str
    change: Callable[[Scenario, float], Scenario]
    scale: Scale
    methods: Sequence[Method]
    allocations: Sequence[Allocation]
    policies: Sequence[NamedPolicy]
    packets: int
    seed: int
    storm: str | None

    def scenario_at(self, value: float) -> Scenario:
        return self.change(self.scenario, value * self.scale.worth)

    def place(self, value: float) -> str:
        """What a message calls this value."""
        return f"at {self.path} = {value:.12g} {self.scale.unit}".rstrip()

    def __call__(self, value: float) -> list[SweepPoint]:
        network = self.scenario_at(value)
        try:
            check_stability(network, self.place(value))
        except InfeasibleError as error:
            curves = (curve for each in self.allocations for curve in self._curves(each))
            notes, needs = str(error).split("\n"), needs_of(network)
            return [SweepPoint(value, *c, "infeasible", notes=notes, needs=needs) for c in curves]
        return [point for each in self.allocations for point in self._points(network, value, each)]

    def _curves(self, allocation: Allocation) -> list[_Curve]:
        """The methods, then the policies, which are simulated on the first method's plan."""
        suffix = f", {allocation} allocation" if len(self.allocations) > 1 else ""
        shown = None if self.scenario.spectrum is None else allocation
        names = [policy.name for policy in self.policies]
        pairs = [*product(self.methods, [None]), *product(self.methods[:1], names)]
        return [
            _Curve((policy or method) + suffix, method, shown, policy) for method, policy in pairs
        ]

    def _points(
        self, network: Scenario, value: float, allocation: Allocation
    ) -> Iterator[SweepPoint]:
        curves, plans = self._curves(allocation), []
        for curve in curves[: len(self.methods)]:
            result, notes = self._solve(network, curve.method, allocation)
            plans.append(result)
            yield SweepPoint(
                value,
                *curve,
                utility=result.utility,
                log_utility=result.log_utility,
                gap=result.gap,
                bound=result.bound,
                subcarriers=result.subcarriers,
                classes={
                    name: dict.fromkeys(LATENCY_KEYS) | {"mean": mean}
                    for name, mean in result.latency.items()
                },
                notes=notes,
                **_verdict_keys(result),
            )
        if not self.policies:
            return
        compared = compare(
            network,
            policies=self.policies,
            packets=self.packets,
            seed=self.seed,
            schedule=plans[0],
            storm=self.storm,
        )
        for curve, outcome in zip(curves[len(plans) :], compared.policies.values(), strict=True):
            yield SweepPoint(
                value,
                *curve,
                utility=outcome.utility,
                log_utility=outcome.log_utility,
                log_utility_ci95=outcome.log_utility_ci95,
                subcarriers=compared.subcarriers,
                classes={
                    name: {key: getattr(row, key) for key in LATENCY_KEYS}
                    for name, row in outcome.classes.items()
                },
                notes=compared.notes,
                code=outcome.code,
                **_verdict_keys(outcome),
            )

    def _solve(
        self, network: Scenario, method: Method, allocation: Allocation
    ) -> tuple[Result, list[str]]:
        packets = self.packets if method == "simulated" else None
        with warnings.catch_warnings(record=True, action="always", category=InputNote) as caught:
            result = solve(
                network, method=method, allocation=allocation, packets=packets, seed=self.seed
            )
        notes = [str(each.message) for each in caught or ()]
        if result.stopped_early:
            notes.append("Branch and bound stopped at its time limit, with its best so far.")
        if self.policies:
            return result, notes
        advice = ["For a simulated verdict at each value, add --policy optimal."]
        return result, notes + result.caveats + advice * bool(formula_caveats(network))
