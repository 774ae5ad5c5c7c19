"""Where a trial's figures come from: the formulas, fresh packets, or the user's trace."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from m2msched.core import verdict
from m2msched.core.queueing.late import Paths
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario, Storm
from m2msched.core.schedule import Schedules, Share
from m2msched.core.simulator.policies import OPTIMAL, Policy
from m2msched.core.simulator.runs import measure, replay
from m2msched.core.simulator.state import Arrivals
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue
from m2msched.core.verdict import Bounded, SiteLatency
from m2msched.policies.named_policy import NamedPolicy
from m2msched.sizing.findings import Candidate, ConditionLatency
from m2msched.text.progress import OnProgress

_MOST_REMEMBERED = 5_000_000
"""Sites' late shares, which take 24 bytes each."""


def schedules_of(policy: NamedPolicy, trial: Candidate) -> Schedules | None:
    """The priority orders that the policy runs, or is fitted to."""
    scenario = trial.scenario
    if policy.needs_schedules:
        links = Queues.aggregators(scenario, trial.rates)
        return exact.joint_schedules(ServerQueue.of(scenario), links)
    if not is_whole_order(policy, scenario):
        return None
    assert policy.order is not None
    order = tuple(dict.fromkeys([*policy.order, *range(len(scenario.classes))]))
    server = Share(order, 1.0, scenario.preemption != "never")
    return Schedules.shared((server,), (Share(order, 1.0),), len(scenario.aggregators))


def is_whole_order(policy: NamedPolicy, scenario: Scenario) -> bool:
    """Whether no two classes share a rank."""
    return policy.order is not None and len(policy.order) >= len(scenario.classes) - 1


@dataclass(eq=False)
class Evaluator:
    scenario: Scenario
    trace: Arrivals | None
    seed: int
    progress: OnProgress
    stage: str = ""
    _runs: int = 0
    _late: dict[Hashable, Bounded] = field(default_factory=dict)

    @property
    def storms(self) -> tuple[Storm | None, ...]:
        """The conditions. None stands for normal traffic, or for the trace."""
        return (None,) if self.trace is not None else (None, *self.scenario.storms)

    def formulas_hold(self, policy: NamedPolicy, storm: Storm | None) -> bool:
        scenario = self.scenario
        poisson = self.trace is None and not scenario.totals[scenario.classes.timed].any()
        orders = is_whole_order(policy, scenario) or (
            policy.needs_schedules and policy.name == OPTIMAL
        )
        return storm is None and poisson and scenario.lossless and orders

    def formulas_suffice(self, policy: NamedPolicy) -> bool:
        return all(self.formulas_hold(policy, storm) for storm in self.storms)

    def predicted(
        self, policy: NamedPolicy, trial: Candidate, whole: bool = False
    ) -> ConditionLatency:
        """Unless `whole`, a class that is judged on average gets no late share."""
        scenario, schedules = trial.scenario, schedules_of(policy, trial)
        assert schedules is not None
        paths = Paths.of(scenario, trial.rates, schedules)
        if whole:
            return ConditionLatency(None, "formulas", 0, paths.latency())
        if len(self._late) * len(paths.rates) > _MOST_REMEMBERED:
            self._late.clear()
        late = np.full((3, *scenario.traffic.shape), np.nan)
        order = schedules.server[0].order
        by_late = ~np.isnan(verdict.allowed_late(scenario.classes)) & (scenario.totals > 0)
        for own in np.flatnonzero(by_late).tolist():
            rows = np.flatnonzero(scenario.traffic[:, own])
            # A class fares alike under all orders that have the same classes ahead of it.
            ahead = policy.name if policy.order is None else frozenset(order[: order.index(own)])
            if (key := (trial.key, own, ahead)) not in self._late:
                self._late[key] = paths.late(own, rows)
            late[:, rows, own] = self._late[key]
        figures = SiteLatency(scenario.traffic, paths.mean, Bounded(*late), paths.at_server)
        return ConditionLatency(None, "formulas", 0, figures)

    def simulated(
        self,
        policy: NamedPolicy,
        trial: Candidate,
        storm: Storm | None,
        packets: int,
        confidence: float,
        fresh: bool,
    ) -> ConditionLatency:
        """Runs that are not `fresh` share a seed, so that policies meet the same packets."""
        built = self._built(policy, trial)
        if self.trace is not None:
            total = len(self.trace.time)
            found, _ = replay(
                *(trial.scenario, trial.rates, built, self.trace, self.seed),
                lambda done: self.progress(self.stage, done, total),
            )
            return ConditionLatency(None, "replay", total, found.site_latency())
        self._runs += fresh
        seed = np.random.SeedSequence([self.seed, self._runs * fresh]).generate_state(1, np.uint64)
        found = measure(
            *(trial.scenario, trial.rates, built, packets, int(seed[0])),
            lambda done: self.progress(self.stage, done, packets),
            storm=storm,
            probe=fresh,
            confidence=confidence,
        )
        return ConditionLatency(
            storm, "simulation", int(found.classes.packets.sum()), found.site_latency()
        )

    @staticmethod
    def _built(policy: NamedPolicy, trial: Candidate) -> Policy:
        schedules = schedules_of(policy, trial) if policy.needs_schedules else None
        return policy.build(trial.scenario, trial.rates, schedules)
