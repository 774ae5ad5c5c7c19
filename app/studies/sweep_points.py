"""One value of a sweep: each method's answer there, and each policy's.

A sweep has several *curves*. For each allocation there is one for each method, which is solved,
and one for each policy, which is simulated on the first method's plan. A `SweepJob` gives a
`SweepPoint` for every curve at one value, and needs nothing else, so it can run in a worker.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from m2msched.core.choices import Allocation, Method
from m2msched.core.errors import InfeasibleError
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.scenario import Scenario
from m2msched.policies.named_policy import NamedPolicy
from m2msched.results.needs import Needs, needs_of
from m2msched.results.plans import ListedSubcarriers
from m2msched.results.result import Result
from m2msched.results.verdicts import Verdict, WorstSite
from m2msched.scenarios.validity import check_stability
from m2msched.simulation.compare import compare
from m2msched.simulation.results import PolicyOutcome
from m2msched.solving.centralized import solve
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


def _verdict_keys(source: Result | PolicyOutcome) -> dict[str, Any]:
    """Return the keys of a point that hold its verdict."""
    return {"verdict": source.verdict, "late": source.late, "worst_site": source.worst_site}


@dataclass(frozen=True, eq=False)
class SweepJob:
    """All that a worker needs to evaluate a sweep at any of its values."""

    scenario: Scenario
    path: str
    change: Callable[[Scenario, float], Scenario]
    """These two are the swept parameter's."""
    scale: Scale
    methods: Sequence[Method]
    allocations: Sequence[Allocation]
    policies: Sequence[NamedPolicy]
    packets: int
    seed: int
    storm: str | None

    def scenario_at(self, value: float) -> Scenario:
        """Return the scenario with the parameter set to a value, in the scale's unit."""
        return self.change(self.scenario, value * self.scale.worth)

    def place(self, value: float) -> str:
        """Return what a message calls this value."""
        return f"at {self.path} = {value:.12g} {self.scale.unit}".rstrip()

    def __call__(self, value: float) -> list[SweepPoint]:
        """Return every curve's point at one value."""
        network = self.scenario_at(value)
        try:
            check_stability(network, self.place(value))
        except InfeasibleError as error:
            return self._infeasible(network, value, notes=str(error).split("\n"))

        points = []
        for allocation in self.allocations:
            plans = []
            for method in self.methods:
                plan, notes = self._solve(network, method, allocation)
                plans.append(plan)
                points.append(_solved(self._blank(value, allocation, method), plan, notes))
            if self.policies:
                points += self._simulate(network, value, allocation, plans[0])
        return points

    def _blank(
        self, value: float, allocation: Allocation, method: Method, policy: str | None = None
    ) -> SweepPoint:
        """Return a point that says which curve it is on, and has no figures yet."""
        curve = policy or method
        if len(self.allocations) > 1:
            curve += f", {allocation} allocation"
        return SweepPoint(
            value=value,
            curve=curve,
            method=method,
            allocation=None if self.scenario.spectrum is None else allocation,
            policy=policy,
        )

    def _infeasible(self, network: Scenario, value: float, notes: list[str]) -> list[SweepPoint]:
        """Mark every curve as infeasible at this value, with what the network lacks."""
        blanks = []
        for allocation in self.allocations:
            for method in self.methods:
                blanks.append(self._blank(value, allocation, method))
            for policy in self.policies:
                blanks.append(self._blank(value, allocation, self.methods[0], policy.name))
        needs = needs_of(network)
        return [replace(point, status="infeasible", notes=notes, needs=needs) for point in blanks]

    def _solve(
        self, network: Scenario, method: Method, allocation: Allocation
    ) -> tuple[Result, list[str]]:
        """Solve by one method. What `solve` would warn of becomes the point's notes."""
        packets = self.packets if method == "simulated" else None
        with warnings.catch_warnings(record=True, action="always", category=InputNote) as caught:
            result = solve(
                network, method=method, allocation=allocation, packets=packets, seed=self.seed
            )
        notes = [str(warning.message) for warning in caught or ()]
        if result.stopped_early:
            notes.append("Branch and bound stopped at its time limit, with its best so far.")
        if not self.policies:
            notes += result.caveats
            if not formulas_hold(network):
                notes.append("For a simulated verdict at each value, add --policy optimal.")
        return result, notes

    def _simulate(
        self, network: Scenario, value: float, allocation: Allocation, plan: Result
    ) -> list[SweepPoint]:
        """Simulate every policy on one plan, and on the same packets."""
        compared = compare(
            network,
            policies=self.policies,
            packets=self.packets,
            seed=self.seed,
            schedule=plan,
            storm=self.storm,
        )
        return [
            replace(
                self._blank(value, allocation, self.methods[0], policy=name),
                utility=outcome.utility,
                log_utility=outcome.log_utility,
                log_utility_ci95=outcome.log_utility_ci95,
                subcarriers=compared.subcarriers,
                classes={
                    class_name: {key: getattr(row, key) for key in LATENCY_KEYS}
                    for class_name, row in outcome.classes.items()
                },
                notes=compared.notes,
                code=outcome.code,
                **_verdict_keys(outcome),
            )
            for name, outcome in compared.policies.items()
        ]


def _solved(blank: SweepPoint, result: Result, notes: list[str]) -> SweepPoint:
    """Fill a point with a method's own figures. Of a class's latency, those give only the mean."""
    unknown: dict[str, float | None] = dict.fromkeys(LATENCY_KEYS)
    return replace(
        blank,
        utility=result.utility,
        log_utility=result.log_utility,
        gap=result.gap,
        bound=result.bound,
        subcarriers=result.subcarriers,
        classes={name: unknown | {"mean": mean} for name, mean in result.latency.items()},
        notes=notes,
        **_verdict_keys(result),
    )
