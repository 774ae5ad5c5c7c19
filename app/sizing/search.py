"""The search: a safe answer at once, which packets then tighten for as long as the effort lasts.

1. **A safe answer.** The first policy is sized by theory alone, which draws no packet. From here
   on there is a `best` answer, and the search can be stopped at any time.
2. **Two races.** Every other policy tries one step less than the leader, and drops out if that
   gains nothing. The first race is by theory, and its winner is `best`. The second is by short runs
   and only picks *finalists*, since the bound is looser for some policies than for others.
3. **Tightening.** Each finalist has a `Bracket`: steps that were shown to pass, and steps that were
   seen to miss. It is narrowed by runs that grow fourfold from round to round. Short runs estimate
   the least steps, and long ones are spent only where that estimate would beat `best`.
4. **A check.** Packets go through the whole of the best answer. One that misses is withdrawn.

The bisections take it that more room never hurts. That is not always so, and it only guides them:
an answer counts only when all its sites have passed together, at the very steps that it gives.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.policies.named_policy import NamedPolicy
from m2msched.sizing.bisection import least
from m2msched.sizing.choices import Sized, in_words
from m2msched.sizing.effort import Effort
from m2msched.sizing.entrants import Entrant, PriorityOrders, entrants_of
from m2msched.sizing.evaluation import Candidate, Evaluation, Outlook
from m2msched.sizing.questions import Question, outlook_by_link
from m2msched.sizing.result import Stop
from m2msched.sizing.sampling import SHORTEST_RUN, Request, Sampler
from m2msched.sizing.theory import Theory

_MOST_BY_FORMULAS = 6
_MOST_BY_PACKETS = 5
"""Every order is tried for up to so many classes with traffic."""
_LENGTHS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)
"""The length of each round's runs, as a share of the longest."""
_GLANCE = 1 / 64
"""The length of the runs that only guide the search."""
_GLANCE_A_SITE = 1000
"""With fewer packets a site, luck would decide the second race."""
_LONGEST_FOR_ESTIMATES = 1 / 16
"""Longer runs are spent only on showing that an answer is met."""
_FOR_THE_RACE = 1 / 6
_FOR_A_CHALLENGER = 1 / 2
"""The shares of the packets that are left, which these may use."""
_REPAIRS = 8
"""How often steps that fail together may be raised, and tried again."""
_MOST_REPLAYS = 2000
_MOST_REPLAYED = 20_000_000
"""A trace is replayed on every cheaper allocation, if that takes no more runs and packets."""

_BY_THEORY = Request(Outlook.MET, packets=0)
_EDF = Entrant(NamedPolicy("edf"))
_ANY_COST = 2**62


class Attempt(NamedTuple):
    """One test of some steps, and the `Outlook` of each."""

    steps: Ints
    outlook: Ints
    evaluation: Evaluation | None
    """None for an overloaded network."""


class Answer(NamedTuple):
    """Steps at which every site was shown to be on time under one policy."""

    entrant: Entrant
    steps: Ints
    evaluation: Evaluation

    @property
    def cost(self) -> int:
        """The sum of the steps, by which answers are compared."""
        return int(self.steps.sum())


@dataclass(eq=False)
class Bracket:
    """What is known of the least steps that one policy needs."""

    entrant: Entrant
    floor: Ints
    """One more than the highest steps that were seen to miss."""
    answers: list[Answer] = field(default_factory=list)
    """Each is cheaper than the one before."""
    estimate: Ints | None = None
    """The least steps that looked likely to pass, if those would have beaten the best."""
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def answer(self) -> Answer | None:
        """The cheapest answer that has been shown for this policy."""
        return self.answers[-1] if self.answers else None


@dataclass(eq=False)
class SizeSearch:
    """The search for one question. Call `run`, and then read what it found from its fields."""

    sized_for: Sized
    question: Question
    theory: Theory
    sampler: Sampler
    effort: Effort
    given: NamedPolicy | None
    """The one policy to size for. By default, the fixed orders and EDF are tried."""
    brackets: dict[str, Bracket] = field(default_factory=dict)
    safe: Answer | None = None
    """The first answer, which theory alone gave."""
    tried_all_cheaper: bool = False
    """Whether every policy missed on every cheaper allocation, in replays of the trace."""
    _cut_short: Stop | None = None

    def run(self) -> None:
        """Search until the answer is settled, the packets are spent, or the effort is stopped."""
        self.effort.show("Finding a safe size")
        first = self._bracket(next(self.entrants()))
        self._improve(first, _BY_THEORY, self.question.start)
        self.safe = self.best
        with self.effort.stoppable():
            self._show_best()
            self._race_by_theory()
            if self.theory.trace is not None:
                self._try_all_cheaper()
            else:
                self._tighten(self._finalists())
                self._check()
        self._cut_short = self.effort.stop

    @property
    def best(self) -> Answer | None:
        """The cheapest answer that has been shown, and of equals that of the earliest policy."""
        answers = (bracket.answer for bracket in self.brackets.values())
        return min(filter(None, answers), key=lambda answer: answer.cost, default=None)

    @property
    def stopped(self) -> Stop | None:
        """Why the search ended before its answer was settled, or None if it was."""
        best = self.best
        if self._cut_short is not None or self.theory.trace is not None:
            return self._cut_short
        if best is None:
            hopeless = (self.nearest().floor > self.question.ceiling).any()
            return None if hopeless else "effort"
        gap = best.steps - self.brackets[best.entrant.name].floor
        return "effort" if (gap > 2 * self.question.stride(best.steps) - 2).any() else None

    def nearest(self) -> Bracket:
        """Where there is no answer, return the policy that came nearest to one."""
        tested = [bracket for bracket in self.brackets.values() if bracket.attempts]
        return min(tested, key=lambda bracket: (bracket.floor > self.question.ceiling).any())

    def obstacle(self, bracket: Bracket) -> Attempt:
        """Return the failure of a policy that best shows why it has no answer."""
        failed = [at for at in bracket.attempts if at.evaluation and at.outlook.any()]

        def telling(attempt: Attempt) -> tuple[bool, bool, int]:
            assert attempt.evaluation is not None
            at_ceiling = attempt.steps >= self.question.ceiling
            hopeless = (at_ceiling & (attempt.outlook == Outlook.MISSED)).any()
            return bool(hopeless), attempt.evaluation.sampled, int(attempt.steps.sum())

        return max(reversed(failed), key=telling)

    @cached_property
    def orders(self) -> PriorityOrders:
        """The fixed priority orders of the classes that send."""
        scenario = self.question.scenario
        trace = self.theory.trace
        sending = scenario.totals > 0
        if trace is not None:
            sending = np.bincount(trace.kind, minlength=len(scenario.classes)) > 0
        any_order = Entrant(NamedPolicy("", order=tuple(range(len(sending)))))
        most = _MOST_BY_FORMULAS if self.theory.formulas_suffice(any_order) else _MOST_BY_PACKETS
        return PriorityOrders(scenario, sending, most)

    def entrants(self, leader: Callable[[], Entrant | None] = lambda: None) -> Iterator[Entrant]:
        """Yield the policies to try. Where orders are too many, they follow the `leader`."""
        if self.given is not None:
            yield from entrants_of(self.given, self.question.scenario)
        else:
            yield from self.orders.entrants(leader)
            yield _EDF

    def by_theory(self, entrant: Entrant, steps: Ints) -> Attempt:
        """Test some steps with no drawn packets."""
        return self._attempt(entrant, steps, _BY_THEORY)

    def _attempt(
        self, entrant: Entrant, steps: Ints, request: Request, asked: Flags | None = None
    ) -> Attempt:
        """Test some steps once, and note their misses. By default all steps are in question."""
        glance = request._replace(
            passing=Outlook.LIKELY, packets=min(request.packets, self._length(_GLANCE))
        )

        def test(candidate: Candidate, sites: Flags | None, how: Request = request) -> Evaluation:
            if not how.packets:
                return self.theory.evaluate(entrant, candidate)
            return self.sampler.evaluate(entrant, candidate, sites, how)

        def have_enough(candidate: Candidate, sites: Flags) -> Flags:
            # Subcarriers go where the test would find them lacking, as far as a glance can tell.
            enough = request.passing if request == _BY_THEORY else Outlook.LIKELY
            return np.asarray(outlook_by_link(test(candidate, sites, glance)) <= enough)

        asked = np.ones(len(steps), bool) if asked is None else asked
        evaluation = self.question.attempt(steps, asked, test, have_enough)
        attempt = Attempt(steps, self.question.outlook(evaluation), evaluation)
        bracket = self._bracket(entrant)
        bracket.attempts.append(attempt)
        missed = attempt.outlook == Outlook.MISSED
        if bracket.answer is not None:
            missed &= steps < bracket.answer.steps
        bracket.floor = np.where(missed, np.maximum(bracket.floor, steps + 1), bracket.floor)
        return attempt

    # The stages

    def _race_by_theory(self) -> None:
        """Size every policy by theory, as far as it beats the best so far."""
        self.effort.show("Trying the policies")
        entrants = self.entrants(lambda: self.best.entrant if self.best else None)
        next(entrants)  # It has given the safe answer.
        for entrant in entrants:
            if self._is_over():
                return
            best = self.best
            # If nothing has sufficed so far, one test at the ceiling shows if this is no better.
            start = self.question.ceiling if best is None else best.steps - 1
            bracket = self._bracket(entrant)
            self._improve(bracket, _BY_THEORY, start)
            if bracket.answer is None:
                bracket.attempts.clear()
            self._show_best()

    def _finalists(self) -> list[Bracket]:
        """Choose the policies that are worth long runs."""
        best = self.best
        first = next(self.entrants()) if best is None else best.entrant
        if self.given is not None:
            chosen = [first, *self.entrants()]
        elif np.count_nonzero(self.question.scenario.totals) == 1:
            chosen = [first]  # With one class that sends, every policy serves by arrival.
        else:
            with self.effort.at_most(_FOR_THE_RACE):
                hopeful = self._race_by_glances(first)
            chosen = [first, hopeful, _EDF]
        return list(dict.fromkeys(map(self._bracket, chosen)))

    def _race_by_glances(self, first: Entrant) -> Entrant:
        """Return the order that looks best on short runs, or by the formulas if they suffice."""
        question = self.question
        packets = 0 if self.theory.formulas_suffice(first) else self._length(_GLANCE)
        if 0 < packets < _GLANCE_A_SITE * len(question.scenario.traffic):
            return first
        request = Request(Outlook.LIKELY, packets, apart=False)
        leaders = [first]
        estimate = None
        others = (
            each for each in self.orders.entrants(lambda: leaders[-1]) if each.name != first.name
        )
        for entrant in chain([first], others):
            if self._is_over():
                break
            bracket = self._bracket(entrant)
            if entrant is first:
                estimate = bracket.estimate = self._bisect(bracket, request)
                continue
            if estimate is not None:
                stride = question.stride(estimate) if packets else 1
                start = estimate - stride
                below = int(estimate.sum()) - stride + 1
            elif self.best is not None:
                start = self.best.steps - 1
                below = self.best.cost
            else:
                start = question.ceiling
                below = _ANY_COST
            steps = self._least(bracket, request, start, question.ceiling, below)
            if steps is not None:
                leaders.append(entrant)
                estimate = bracket.estimate = steps
            elif bracket.answer is None:
                bracket.attempts.clear()
        return leaders[-1]

    def _tighten(self, finalists: list[Bracket]) -> None:
        """Narrow the finalists' brackets, on longer runs in each round."""
        for packets in sorted({self._length(share) for share in _LENGTHS}):
            # The leader goes first, and the others may not use up what it will need.
            for bracket in sorted(finalists, key=lambda each: not self._leads(each)):
                if self._is_over():
                    return
                best = self.best
                if best is None or self._leads(bracket):
                    self._narrow(bracket, packets)
                elif packets <= self._longest_against(best):
                    with self.effort.at_most(_FOR_A_CHALLENGER):
                        self._narrow(bracket, packets)
                self._show_best()

        # Whatever is left goes to showing how much better the answer could at most be.
        if self.best is not None and not self._is_over():
            request = Request(Outlook.UNLIKELY, self._length(_LONGEST_FOR_ESTIMATES))
            self._bisect(self._bracket(self.best.entrant), request)

    def _longest_against(self, best: Answer) -> int:
        """The longest runs are not spent on the chance of beating what the formulas give."""
        by_formulas = self.theory.formulas_suffice(best.entrant) and not best.evaluation.sampled
        return self._length(_LONGEST_FOR_ESTIMATES if by_formulas else 1)

    def _narrow(self, bracket: Bracket, packets: int) -> None:
        """Estimate the least steps on short runs, and look for an answer from there upward."""
        is_short = packets <= self._length(_LONGEST_FOR_ESTIMATES)
        # Where a period is long, the short runs could not be made, and so have ruled nothing out.
        was_blind = self.sampler.too_short.get(bracket.entrant.name, 0) >= packets // 4
        if is_short or was_blind or self.best is None:
            bracket.estimate = self._bisect(bracket, Request(Outlook.LIKELY, packets))
        start = bracket.estimate
        if start is not None:
            self._improve(bracket, Request(Outlook.MET, packets), start)

    def _bisect(self, bracket: Bracket, request: Request) -> Ints | None:
        """Find the least steps of a bracket that pass a request, if they would beat the best."""
        question = self.question
        ceiling = question.ceiling if bracket.answer is None else bracket.answer.steps
        start = bracket.estimate
        jump = 1
        if start is None and bracket.answer is not None:
            start = (bracket.floor + ceiling) // 2
            jump = max(int((ceiling - bracket.floor).mean()) // 4, 1)
        elif start is None:
            start = question.start if self.best is None else self.best.steps - 1
        return self._least(bracket, request, start, ceiling, self._cost_to_beat(), jump)

    def _check(self) -> None:
        """Check the best answer on packets. While it misses, withdraw it and try more room."""
        for repair in range(_REPAIRS):
            best = self.best
            if best is None:
                return
            bracket = self._bracket(best.entrant)
            self.effort.show("Checking the answer")
            evaluation = self.theory.with_late_shares(best.entrant, best.evaluation)
            evaluation = self.sampler.checked(best.entrant, evaluation)
            outlook = self.question.outlook(evaluation)
            missed = outlook == Outlook.MISSED
            if not missed.any():
                bracket.answers[-1] = best._replace(evaluation=evaluation)
                return
            bracket.attempts.append(Attempt(best.steps, outlook, evaluation))
            bracket.floor = np.where(missed, best.steps + 1, bracket.floor)
            bracket.answers = [at for at in bracket.answers if (at.steps >= bracket.floor).all()]
            if repair < _REPAIRS - 1:
                steps = best.steps + missed * self.question.stride(best.steps) * 2**repair
                self._confirm(bracket, Request(Outlook.MET, self._length(_GLANCE)), steps)

    def _try_all_cheaper(self) -> None:
        """Replay the trace on every allocation that is cheaper than the best, if they are few.

        A faster link can put one packet in another's way, so bisection may miss the least.
        """
        best = self.best
        if best is None or self.sized_for != "subcarriers" or self.theory.trace is None:
            return
        floor = self.question.floor
        spare = best.cost - 1 - int(floor.sum())
        entrants = [bracket.entrant for bracket in self.brackets.values()]
        replays = len(entrants) * math.comb(spare + len(floor), len(floor))
        if replays > _MOST_REPLAYS or replays * len(self.theory.trace.time) > _MOST_REPLAYED:
            return
        for steps in _allocations(floor, spare):
            for entrant in entrants:
                if self.effort.stop:
                    return
                attempt = self.by_theory(entrant, steps)
                if self._accept(entrant, attempt):
                    self.tried_all_cheaper = True
                    return
        self.tried_all_cheaper = True

    # Their parts

    def _improve(self, bracket: Bracket, request: Request, start: Ints) -> None:
        """Bisect for the least steps that pass, and take them if they beat the best."""
        question = self.question
        ceiling = question.ceiling
        below = self._cost_to_beat()
        if bracket.answer is not None:
            ceiling = bracket.answer.steps
        elif request.packets:
            # A doubt that is left with this much room is for want of packets.
            ceiling = np.minimum(question.ample(np.maximum(start, bracket.floor)), ceiling)
        if request.packets and self.best is not None:
            below -= question.stride(self.best.steps) - 1
        steps = self._least(bracket, request, start, ceiling, below)
        if steps is not None:
            self._confirm(bracket, request, steps)

    def _confirm(self, bracket: Bracket, request: Request, steps: Ints) -> None:
        """Test all the steps together, as sites share the server. Any that fail get one more."""
        for _ in range(_REPAIRS):
            if steps.sum() >= self._cost_to_beat() or (steps > self.question.ceiling).any():
                return
            passed = (at for at in bracket.attempts if _all_met_at(at, steps))
            attempt = next(passed, None) or self._attempt(bracket.entrant, steps, request)
            if self._accept(bracket.entrant, attempt):
                return
            steps = steps + (attempt.outlook != Outlook.MET)

    def _accept(self, entrant: Entrant, attempt: Attempt) -> bool:
        """Make an attempt its policy's answer if every step is met, and tell whether it was."""
        if attempt.evaluation is None or (attempt.outlook != Outlook.MET).any():
            return False
        bracket = self._bracket(entrant)
        bracket.answers.append(Answer(entrant, attempt.steps, attempt.evaluation))
        bracket.floor = np.minimum(bracket.floor, attempt.steps)
        return True

    def _least(
        self,
        bracket: Bracket,
        request: Request,
        start: Ints,
        ceiling: Ints,
        below: int,
        jump: int = 1,
    ) -> Ints | None:
        """Bisect between a bracket's floor and a `ceiling`, for steps that cost under `below`."""
        question = self.question
        shown = question.ceiling + 1 if bracket.answer is None else bracket.answer.steps

        def passes(steps: Ints, asked: Flags) -> tuple[Flags, int]:
            # What has been shown is not tested again.
            in_doubt = asked & (steps < shown)
            if not in_doubt.any():
                return steps >= shown, question.stride(steps) if request.packets else 1
            attempt = self._attempt(bracket.entrant, steps, request, in_doubt)
            passed = (attempt.outlook <= request.passing) | (steps >= shown)
            noisy = attempt.evaluation is not None and attempt.evaluation.sampled
            return passed, question.stride(steps) if noisy else 1

        if (bracket.floor > ceiling).any():
            return None
        if self.best is None:
            jump = question.jump
        return least(passes, start, bracket.floor, ceiling, below=below, jump=jump)

    def _bracket(self, entrant: Entrant) -> Bracket:
        if entrant.name not in self.brackets:
            self.brackets[entrant.name] = Bracket(entrant, floor=self.question.floor)
        return self.brackets[entrant.name]

    def _leads(self, bracket: Bracket) -> bool:
        return bracket.answer is not None and bracket.answer is self.best

    def _cost_to_beat(self) -> int:
        return _ANY_COST if self.best is None else self.best.cost

    def _is_over(self) -> bool:
        """Tell whether the search was stopped, or has an answer that nothing could beat."""
        return bool(self.effort.stop) or self._cost_to_beat() <= self.question.floor.sum()

    def _length(self, share: float) -> int:
        """Return the packets of a run that is this share of the longest, if that is worth one."""
        longest = self.effort.longest
        return max(int(share * longest), min(SHORTEST_RUN, longest // 16), 1)

    def _show_best(self) -> None:
        if self.best is not None:
            amount = in_words(self.sized_for, self.question.amount(self.best.steps))
            self.effort.show(f"Safe so far: {amount}")


def _all_met_at(attempt: Attempt, steps: Ints) -> bool:
    return np.array_equal(attempt.steps, steps) and bool((attempt.outlook == Outlook.MET).all())


def _allocations(floor: Ints, spare: int) -> Iterable[Ints]:
    """Yield every allocation that has up to `spare` more than the floor, the cheapest first."""
    for extra in range(spare + 1):
        for sites in combinations_with_replacement(range(len(floor)), extra):
            yield floor + np.bincount(np.array(sites, np.int64), minlength=len(floor))
