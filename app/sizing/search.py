"""The search over policies: a race on quick tests, and then a strict test of the winners."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.verdict import MISSED
from m2msched.policies.named_policy import NamedPolicy
from m2msched.sizing.bisection import least
from m2msched.sizing.evidence import Evaluator
from m2msched.sizing.examining import PolicyTests
from m2msched.sizing.findings import CandidateTest, Evaluation
from m2msched.sizing.orders import PriorityOrders
from m2msched.sizing.questions import Question

_FINALISTS, _REPAIRS = 2, 5

Entrants: TypeAlias = Callable[[Callable[[], NamedPolicy | None]], Iterator[NamedPolicy]]
"""Gives policies one by one, and may ask which of them leads so far."""


class Attempt(NamedTuple):
    steps: Ints
    passed: Flags
    findings: Evaluation | None
    """None for an overloaded network."""


class Answer(NamedTuple):
    """The least steps at which a policy passed some test, and the attempts that led there."""

    policy: NamedPolicy
    steps: Ints
    attempts: list[Attempt]

    @property
    def cost(self) -> int:
        return int(self.steps.sum())


@dataclass(eq=False)
class SizeSearch:
    question: Question
    evidence: Evaluator
    packets: int
    best: Answer | None = None
    """Its last attempt is the check."""
    estimates: dict[str, Answer | None] = field(default_factory=dict)
    """By policy. None where it did not beat the best so far."""
    confirmed: dict[str, Answer | None] = field(default_factory=dict)
    least_by_orders: float | None = None
    """A cost below which every fixed order is sure to miss."""
    _last_checks: dict[str, Attempt] = field(default_factory=dict)
    """By policy, the last that failed."""
    _first: NamedPolicy | None = None

    def run(self, given: NamedPolicy | None) -> None:
        """Size for one policy, or for the best of the fixed orders and EDF."""
        first = self.orders.by_deadline
        self._first = given or first
        self.evidence.stage = "Sizing by the formulas"
        examiner = self._examiner(first)
        guess = self._least(examiner, examiner.by_formulas, self.question.start)
        start = self.question.start if guess is None else guess.steps
        if given is not None:
            self._alone(given, start)
            return
        by_formulas = self.evidence.formulas_suffice(first)
        if not by_formulas:
            self._alone(NamedPolicy("edf"), start)
        found = self._contest(self.orders, start, "Trying priority orders")
        if self.orders.all_tried and (by_formulas or self.evidence.trace is not None):
            self.least_by_orders = min([self._below, *(answer.cost for answer in found)])
        if by_formulas:
            self._alone(NamedPolicy("edf"), start)

    def nearest(self) -> Answer:
        """Where no policy has passed: the best estimate, or else the most that there is to try.

        Its first attempt shows what stood in the way.
        """
        hopeful = min(filter(None, self.estimates.values()), key=lambda a: a.cost, default=None)
        policy, steps, _ = hopeful or (self._first, self.question.ceiling, None)
        assert policy is not None
        obstacle, examiner = self._last_checks.get(policy.name), self._examiner(policy)
        attempt = self._attempt(examiner, steps, examiner.shown)
        return Answer(policy, steps, [obstacle or attempt, attempt])

    @cached_property
    def orders(self) -> PriorityOrders:
        return PriorityOrders(self.evidence)

    def _examiner(self, policy: NamedPolicy) -> PolicyTests:
        """Long runs are not spent on the chance of beating an answer that the formulas give."""
        brief = self.best is not None and self.evidence.formulas_suffice(self.best.policy)
        return PolicyTests(self.evidence, policy, self.packets, brief)

    @property
    def _below(self) -> float:
        return math.inf if self.best is None else self.best.cost

    def _alone(self, policy: NamedPolicy, start: Ints) -> None:
        self._contest(lambda _: iter([policy]), start, f"Trying {policy.name}")

    def _contest(self, entrants: Entrants, start: Ints, stage: str) -> list[Answer]:
        """Returns the answers of the hopeful race."""
        if self.evidence.formulas_suffice(next(entrants(lambda: None))):
            for answer in self._race(entrants, lambda by: by.by_formulas, start, stage)[-1:]:
                self._confirm(answer)
        hopefuls = self._race(entrants, lambda by: by.hopeful, start, stage)
        for answer in hopefuls[::-1][:_FINALISTS]:
            self._confirm(answer)
        return hopefuls

    def _race(
        self,
        entrants: Entrants,
        test_of: Callable[[PolicyTests], CandidateTest],
        start: Ints,
        stage: str,
    ) -> list[Answer]:
        """Each answer that beat all before it. A policy first tries one step less than the best."""
        self.evidence.stage, question = stage, self.question
        leaders: list[Answer] = []
        policies = entrants(lambda: leaders[-1].policy if leaders else None)
        for count, policy in enumerate(policies):
            self.evidence.progress(stage, count)
            examiner, leader = self._examiner(policy), leaders[-1] if leaders else self.best
            below = math.inf
            if leader is not None:
                exact = self.evidence.formulas_suffice(policy) or self.evidence.trace is not None
                stride = 1 if exact else question.stride(leader.steps)
                start, below = leader.steps - stride, leader.cost - stride + 1
            elif count:
                start = question.ceiling
            answer = self._least(examiner, test_of(examiner), start, below)
            self.estimates[policy.name] = answer or self.estimates.get(policy.name)
            leaders += [answer] if answer else []
        return leaders

    def _confirm(self, hopeful: Answer) -> None:
        policy, question = hopeful.policy, self.question
        if policy.name in self.confirmed or hopeful.cost >= self._below:
            return
        self.evidence.stage = f"Checking {policy.name}"
        self.confirmed[policy.name], examiner = None, self._examiner(policy)
        start, floor, attempts = hopeful.steps, question.floor, list[Attempt]()
        ceiling = np.minimum(question.ample(start), question.ceiling)
        for _ in range(_REPAIRS):
            answer = self._least(examiner, examiner.shown, start, self._below, (floor, ceiling))
            if answer is None:
                if self.best is not None or not self._missed(policy, ceiling):
                    return
                # The short runs saw too little of some class, and their estimate was far too low.
                if (ceiling == question.ceiling).all():
                    self.estimates[policy.name] = None
                    return
                start, ceiling = ceiling, question.ceiling
                continue
            # Sites share the server, so they must pass together and not only one by one.
            steps, attempts = answer.steps, attempts + answer.attempts
            whole = (f for at, passed, f in attempts if (at == steps).all() and passed.all())
            findings = next(whole, None) or self._attempt(examiner, steps, examiner.shown).findings
            assert findings is not None
            findings = examiner.checked(findings) if findings.passed.all() else findings
            attempts.append(Attempt(steps, passed := question.passed(findings), findings))
            if passed.all():
                self.best = self.confirmed[policy.name] = Answer(policy, steps, attempts)
                return
            start = floor = steps + ~passed
            ceiling = np.maximum(ceiling, floor)

    def _missed(self, policy: NamedPolicy, ceiling: Ints) -> bool:
        """Whether the policy's last check showed a miss, and no mere doubt, at the ceiling."""
        last = self._last_checks.get(policy.name)
        if last is None or last.findings is None:
            return False
        missed = last.findings.concern.max(axis=(0, 2)) >= MISSED
        passed = self.question.passed(replace(last.findings, passed=~missed))
        return bool((~passed & (last.steps >= ceiling)).any())

    def _attempt(
        self, examiner: PolicyTests, steps: Ints, test: CandidateTest, asked: Flags | None = None
    ) -> Attempt:
        policy = examiner.policy
        by_formulas = test != examiner.hopeful and self.evidence.formulas_suffice(policy)
        quick = examiner.by_formulas if by_formulas else examiner.hopeful
        asked = np.ones(len(steps), bool) if asked is None else asked
        findings = self.question.attempt(steps, asked, test, quick)
        attempt = Attempt(steps, self.question.passed(findings), findings)
        if test == examiner.shown and findings is not None and not attempt.passed.all():
            self._last_checks[policy.name] = attempt
        return attempt

    def _least(
        self,
        examiner: PolicyTests,
        test: CandidateTest,
        start: Ints,
        below: float = math.inf,
        within: tuple[Ints, Ints] | None = None,
    ) -> Answer | None:
        question, attempts = self.question, []

        def passes(steps: Ints, asked: Flags) -> tuple[Flags, int]:
            attempts.append(attempt := self._attempt(examiner, steps, test, asked))
            noisy = attempt.findings is not None and attempt.findings.simulated
            return attempt.passed, question.stride(steps) if noisy else 1

        floor, ceiling = within or (question.floor, question.ceiling)
        steps = least(passes, start, floor, ceiling, below, 1 if within else question.jump)
        return None if steps is None else Answer(examiner.policy, steps, attempts)
