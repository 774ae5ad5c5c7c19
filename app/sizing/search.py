"""The search over policies: a race on quick tests, and then a strict test of the winners.

Sizing every policy strictly would take too long, as five classes have 120 orders. So:

1. The policies *race* on a quick test. Each first tries one step less than the leader, and drops
   out at once if that fails. The winners' steps are only estimates.
2. The best of them are *confirmed*: from its estimate, each is bisected again on the strict test,
   and must then pass a last check. Sites that fail the check get one step more.

The cheapest confirmed answer is `best`, and whatever comes later must beat it. The fixed priority
orders and EDF each have such a contest. The orders go first where the formulas can judge them, and
otherwise EDF does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.schedule import Order
from m2msched.core.verdict import MISSED, deadlines
from m2msched.policies.named_policy import NamedPolicy, order_name
from m2msched.sizing.bisection import least
from m2msched.sizing.evaluation import CandidateTest, Evaluation, Evaluator, PolicyTests
from m2msched.sizing.questions import Question

_FINALISTS = 2
"""How many of a race's last leaders are confirmed."""
_REPAIRS = 5
"""How often a finalist may fail its check, and try again with more room."""
_MOST_BY_FORMULAS = 6
_MOST_BY_PACKETS = 5
"""Every order is tried for up to so many classes with traffic."""

Entrants: TypeAlias = Callable[[Callable[[], NamedPolicy | None]], Iterator[NamedPolicy]]
"""Gives policies one by one, and may ask which of them leads so far."""


class Attempt(NamedTuple):
    """One test of some steps, and which of them passed."""

    steps: Ints
    passed: Flags
    evaluation: Evaluation | None
    """None for an overloaded network."""


class Answer(NamedTuple):
    """The least steps at which a policy passed some test, and the attempts that led there."""

    policy: NamedPolicy
    steps: Ints
    attempts: list[Attempt]

    @property
    def cost(self) -> int:
        """The sum of the steps, by which answers are compared."""
        return int(self.steps.sum())


class PriorityOrders:
    """The fixed priority orders to try, as `Entrants`.

    Classes with no traffic always come last, as their places change nothing.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        scenario = evaluator.scenario
        self._names = scenario.classes.names
        if evaluator.trace is None:
            sending = scenario.totals > 0
        else:
            sending = np.bincount(evaluator.trace.kind, minlength=len(self._names)) > 0
        urgent_first = np.argsort(deadlines(scenario.classes), kind="stable").tolist()
        self._sending = tuple(index for index in urgent_first if sending[index])
        self._idle = tuple(index for index in urgent_first if not sending[index])
        self.by_deadline = self._policy(self._sending)
        by_formulas = evaluator.formulas_suffice(self.by_deadline)
        most = _MOST_BY_FORMULAS if by_formulas else _MOST_BY_PACKETS
        self.all_tried = len(self._sending) <= most

    def __call__(self, leader: Callable[[], NamedPolicy | None]) -> Iterator[NamedPolicy]:
        """Yield every order; or else swaps of two neighbours in the `leader`, while they help."""
        if self.all_tried:
            yield from map(self._policy, permutations(self._sending))
            return
        yield self.by_deadline
        seen = {self._sending}
        while True:
            leading = (leader() or self.by_deadline).order or ()
            unseen = [swap for swap in self._swaps(leading) if swap not in seen]
            if not unseen:
                return
            seen.add(unseen[0])
            yield self._policy(unseen[0])

    def _swaps(self, order: Order) -> Iterator[Order]:
        """Yield the sending classes of an order, with each pair of neighbours swapped in turn."""
        for at in range(len(self._sending) - 1):
            swapped = list(order[: len(self._sending)])
            swapped[at], swapped[at + 1] = swapped[at + 1], swapped[at]
            yield tuple(swapped)

    def _policy(self, sending: Order) -> NamedPolicy:
        order = sending + self._idle
        return NamedPolicy(order_name(self._names[index] for index in order), order)


@dataclass(eq=False)
class SizeSearch:
    """The search for one question. Call `run`, and then read what it found from its fields."""

    question: Question
    evaluator: Evaluator
    packets: int
    """The length of the longest run."""
    best: Answer | None = None
    """The cheapest confirmed answer. Its last attempt is the check."""
    estimates: dict[str, Answer | None] = field(default_factory=dict)
    """Each policy's answer in its race, or None where it did not beat the best so far."""
    confirmed: dict[str, Answer | None] = field(default_factory=dict)
    """Each finalist's answer on the strict test, or None where it found none."""
    least_by_orders: float | None = None
    """A cost below which every fixed order is sure to miss."""
    _last_checks: dict[str, Attempt] = field(default_factory=dict)
    """Each policy's last failure on the strict test."""
    _first: NamedPolicy | None = None

    def run(self, given: NamedPolicy | None) -> None:
        """Size for one policy, or for the best of the fixed orders and EDF."""
        first = self.orders.by_deadline
        self._first = given or first
        # The formulas give a place to start from, even where they do not hold.
        self.evaluator.stage = "Sizing by the formulas"
        tests = self._tests(first)
        guess = self._least(tests, tests.by_formulas, self.question.start)
        start = self.question.start if guess is None else guess.steps
        if given is not None:
            self._alone(given, start)
            return
        by_formulas = self.evaluator.formulas_suffice(first)
        if not by_formulas:
            self._alone(NamedPolicy("edf"), start)
        found = self._contest(self.orders, start, "Trying priority orders")
        if self.orders.all_tried and self.evaluator.is_exact(first):
            self.least_by_orders = min([self._below, *(answer.cost for answer in found)])
        if by_formulas:
            self._alone(NamedPolicy("edf"), start)

    def nearest(self) -> Answer:
        """Return the best estimate, or else the most that there is to try, where nothing passed.

        The answer's first attempt shows what stood in the way.
        """
        if self.best_estimate is not None:
            policy, steps, _ = self.best_estimate
        else:
            assert self._first is not None
            policy = self._first
            steps = self.question.ceiling
        obstacle = self._last_checks.get(policy.name)
        tests = self._tests(policy)
        attempt = self._attempt(tests, steps, tests.shown)
        return Answer(policy, steps, [obstacle or attempt, attempt])

    @property
    def best_estimate(self) -> Answer | None:
        """The cheapest answer of any race, whether or not it was confirmed."""
        answers = [answer for answer in self.estimates.values() if answer is not None]
        return min(answers, key=lambda answer: answer.cost, default=None)

    @cached_property
    def orders(self) -> PriorityOrders:
        return PriorityOrders(self.evaluator)

    def _tests(self, policy: NamedPolicy) -> PolicyTests:
        """Return the tests for one policy."""
        # Long runs are not spent on the chance of beating an answer that the formulas give.
        brief = self.best is not None and self.evaluator.formulas_suffice(self.best.policy)
        return PolicyTests(self.evaluator, policy, self.packets, brief)

    @property
    def _below(self) -> float:
        """The cost that an answer must be under to beat the best."""
        return math.inf if self.best is None else self.best.cost

    def _alone(self, policy: NamedPolicy, start: Ints) -> None:
        """Hold a contest with one entrant."""
        self._contest(lambda _: iter([policy]), start, f"Trying {policy.name}")

    def _contest(self, entrants: Entrants, start: Ints, stage: str) -> list[Answer]:
        """Race the entrants and confirm the winners. Returns the leaders of the hopeful race.

        Where the formulas suffice they hold a race of their own first, whose winner is met by them.
        The hopeful race then looks for what they leave unsure and packets may yet show to be met.
        """
        if self.evaluator.formulas_suffice(next(entrants(lambda: None))):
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
        """Return each answer that beat all before it, on the test that `test_of` picks."""
        self.evaluator.stage = stage
        question = self.question
        leaders: list[Answer] = []
        policies = entrants(lambda: leaders[-1].policy if leaders else None)
        for count, policy in enumerate(policies):
            self.evaluator.progress(stage, count)
            tests = self._tests(policy)
            leader = leaders[-1] if leaders else self.best
            below = math.inf
            if leader is not None:
                stride = 1 if self.evaluator.is_exact(policy) else question.stride(leader.steps)
                start = leader.steps - stride
                below = leader.cost - stride + 1
            elif count:
                # Nothing has sufficed so far. One test at the ceiling shows if this is no better.
                start = question.ceiling
            answer = self._least(tests, test_of(tests), start, below)
            self.estimates[policy.name] = answer or self.estimates.get(policy.name)
            if answer is not None:
                leaders.append(answer)
        return leaders

    def _confirm(self, hopeful: Answer) -> None:
        """Bisect from an estimate on the strict test, and make it the best if it is cheaper."""
        policy = hopeful.policy
        question = self.question
        if policy.name in self.confirmed or hopeful.cost >= self._below:
            return
        self.evaluator.stage = f"Checking {policy.name}"
        self.confirmed[policy.name] = None
        tests = self._tests(policy)
        attempts: list[Attempt] = []
        start = hopeful.steps
        floor = question.floor
        ceiling = np.minimum(question.ample(start), question.ceiling)
        for _ in range(_REPAIRS):
            answer = self._least(tests, tests.shown, start, self._below, within=(floor, ceiling))
            if answer is None:
                if self.best is not None or not self._missed(policy, ceiling):
                    return
                # The short runs saw too little of some class, and their estimate was far too low.
                if (ceiling == question.ceiling).all():
                    self.estimates[policy.name] = None
                    return
                start = ceiling
                ceiling = question.ceiling
                continue
            attempts += answer.attempts
            check = self._check(tests, answer.steps, attempts)
            attempts.append(check)
            if check.passed.all():
                self.best = Answer(policy, answer.steps, attempts)
                self.confirmed[policy.name] = self.best
                return
            floor = answer.steps + ~check.passed
            start = floor
            ceiling = np.maximum(ceiling, floor)

    def _check(self, tests: PolicyTests, steps: Ints, earlier: list[Attempt]) -> Attempt:
        """Put steps that the bisection found to the last check.

        Sites share the server, so they must pass together and not only one by one. An `earlier`
        attempt may have shown that already.
        """
        for attempt in earlier:
            if (attempt.steps == steps).all() and attempt.passed.all():
                evaluation = attempt.evaluation
                break
        else:
            evaluation = self._attempt(tests, steps, tests.shown).evaluation
        assert evaluation is not None
        if evaluation.passed.all():
            evaluation = tests.checked(evaluation)
        return Attempt(steps, self.question.passed(evaluation), evaluation)

    def _missed(self, policy: NamedPolicy, ceiling: Ints) -> bool:
        """Tell whether the policy's last check showed a miss, and no mere doubt, at the ceiling."""
        last = self._last_checks.get(policy.name)
        if last is None or last.evaluation is None:
            return False
        missed = last.evaluation.concern_by_site.verdict >= MISSED
        passed = self.question.passed(replace(last.evaluation, passed=~missed))
        return bool((~passed & (last.steps >= ceiling)).any())

    def _attempt(
        self, tests: PolicyTests, steps: Ints, test: CandidateTest, asked: Flags | None = None
    ) -> Attempt:
        """Test some steps once. By default all of them are in question."""
        policy = tests.policy
        by_formulas = test != tests.hopeful and self.evaluator.formulas_suffice(policy)
        quick = tests.by_formulas if by_formulas else tests.hopeful
        asked = np.ones(len(steps), bool) if asked is None else asked
        evaluation = self.question.attempt(steps, asked, test, quick)
        attempt = Attempt(steps, self.question.passed(evaluation), evaluation)
        if test == tests.shown and evaluation is not None and not attempt.passed.all():
            self._last_checks[policy.name] = attempt
        return attempt

    def _least(
        self,
        tests: PolicyTests,
        test: CandidateTest,
        start: Ints,
        below: float = math.inf,
        within: tuple[Ints, Ints] | None = None,
    ) -> Answer | None:
        """Bisect for the least steps that pass. `within` narrows the question's own range."""
        question = self.question
        attempts: list[Attempt] = []

        def passes(steps: Ints, asked: Flags) -> tuple[Flags, int]:
            attempt = self._attempt(tests, steps, test, asked)
            attempts.append(attempt)
            noisy = attempt.evaluation is not None and attempt.evaluation.simulated
            return attempt.passed, question.stride(steps) if noisy else 1

        floor, ceiling = within or (question.floor, question.ceiling)
        jump = 1 if within else question.jump
        steps = least(passes, start, floor, ceiling, below=below, jump=jump)
        return None if steps is None else Answer(tests.policy, steps, attempts)
