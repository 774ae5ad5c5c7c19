"""The three questions that `size` answers, each as steps of which a higher one is easier to pass.

That lets one search serve all three. For subcarriers, each site has a step of its own, which is its
count. A server's rate and a factor on the devices are one step for the whole network, which runs
through the numbers of three significant digits. More devices are harder, so there it is negated.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.scenario import MOST_DEVICES, SERVER, Scenario, scale_traffic
from m2msched.core.verdict import deadlines
from m2msched.sizing.bisection import least
from m2msched.sizing.evaluation import Candidate, CandidateTest, Evaluation
from m2msched.text import limits

_DECADE = 900
"""The numbers of three digits, from 100 to 999, are the steps from one power of ten to the next."""


def _number(step: int) -> float:
    """Return the number that a step stands for. Step 0 is 1.00, and step 1 is 1.01."""
    power, digits = divmod(step, _DECADE)
    return float(f"{100 + digits}e{power - 2}")


def _step(number: float) -> int:
    """Return the step of the three-digit number that is nearest to this one."""
    digits, power = f"{number:.2e}".replace(".", "").split("e")
    return int(power) * _DECADE + int(digits) - 100


def _one_percent(step: int) -> int:
    """Return how many steps make about 1% of this step's number: its first digit."""
    return 1 + step % _DECADE // 100


def _rate_for_one_packet(scenario: Scenario) -> float:
    """Return the rate at which a mean packet of any class is just on time, if it need not wait."""
    return float((scenario.classes.size / deadlines(scenario.classes)).max())


class Question(ABC):
    """What is being sized: the range of its steps, and the network that they stand for."""

    scenario: Scenario
    floor: Ints
    ceiling: Ints
    """If these steps do not pass, nothing is taken to suffice."""
    start: Ints
    given: float
    """The amount that the scenario has."""
    jump = 1
    """How far the first leap goes, where little is known."""

    @abstractmethod
    def amount(self, steps: Ints) -> float:
        """Return the subcarriers in all, the rate or the factor that these steps stand for."""

    @abstractmethod
    def scenario_at(self, steps: Ints) -> Scenario:
        """Return the scenario with the amount of these steps."""

    @abstractmethod
    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, quick: CandidateTest
    ) -> Evaluation | None:
        """Put the network of these steps to the `test`, or return None if it is overloaded.

        `asked` says which steps are in question. `quick` is a cheap test to share subcarriers by.
        """

    @abstractmethod
    def passed(self, evaluation: Evaluation | None) -> Flags:
        """Tell which of an attempt's steps passed."""

    @abstractmethod
    def ample(self, steps: Ints) -> Ints:
        """Return steps so far above these that a doubt which is left is not for want of room."""

    def stride(self, steps: Ints) -> int:
        """Return the least difference of steps that is worth a simulation."""
        return 1

    def first_overloaded(self, steps: Ints) -> str:
        """Name the node that is to blame where these steps make no stable network."""
        scenario = self.scenario_at(steps)
        if not scenario.server_is_stable:
            return SERVER
        needs = scenario.offered / scenario.links
        if scenario.spectrum is not None:
            needs /= self.scenario_at(steps + 1).fewest
        return scenario.aggregators[int(needs.argmax())]


class SubcarrierQuestion(Question):
    """The fewest subcarriers. Each site has steps of its own, as its link is its own."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.spectrum is not None
        self.scenario = scenario
        self.given = scenario.spectrum.subcarriers
        self.floor = scenario.fewest
        self.start = scenario.fewest
        # A link that is a hundred times as fast as anything asks for delays nothing.
        enough = 100 * max(scenario.server_rate, _rate_for_one_packet(scenario))
        most = np.minimum(enough / scenario.links, limits.SUBCARRIERS // len(self.floor))
        self.ceiling = np.maximum(np.ceil(most).astype(np.int64), self.floor)

    def amount(self, steps: Ints) -> float:
        return int(steps.sum())

    def scenario_at(self, steps: Ints) -> Scenario:
        assert self.scenario.spectrum is not None
        spectrum = replace(self.scenario.spectrum, subcarriers=int(steps.sum()))
        return replace(self.scenario, spectrum=spectrum)

    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, quick: CandidateTest
    ) -> Evaluation | None:
        return test(Candidate(self.scenario_at(steps), steps), asked)

    def passed(self, evaluation: Evaluation | None) -> Flags:
        assert evaluation is not None
        return evaluation.by_link

    def ample(self, steps: Ints) -> Ints:
        return 3 * steps + 4


class _OneNumber(Question):
    """A question with one step for the whole network. At each, the subcarriers are shared anew."""

    jump = _DECADE // 16
    _needs: Ints | None = None
    """The subcarriers with which each site last passed the quick test."""

    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, quick: CandidateTest
    ) -> Evaluation | None:
        scenario = self.scenario_at(steps)
        if scenario.spare < 0:
            return None
        candidate = Candidate(
            scenario, None if scenario.spectrum is None else self._shared(scenario)
        )
        if not scenario.is_stable(candidate.subcarriers):
            return None
        evaluation = test(candidate, None)
        if (
            evaluation.passed.all()
            or candidate.subcarriers is None
            or len(candidate.subcarriers) == 1
        ):
            return evaluation

        # It may have failed only because the subcarriers were badly shared out.
        def passes(counts: Ints, open_sites: Flags) -> tuple[Flags, int]:
            return quick(Candidate(scenario, counts), open_sites).by_link, 1

        needs = least(
            passes,
            start=candidate.subcarriers,
            floor=scenario.fewest,
            ceiling=scenario.fewest + scenario.spare,
            below=candidate.subcarriers.sum() + 1,
        )
        if needs is None:
            return evaluation
        self._needs = needs
        counts = self._shared(scenario)
        same = np.array_equal(counts, candidate.subcarriers)
        return evaluation if same else test(Candidate(scenario, counts), None)

    def _shared(self, scenario: Scenario) -> Ints:
        """Share out all the subcarriers, in proportion to what each site last needed."""
        total = int(scenario.fewest.sum()) + scenario.spare
        needs = scenario.fewest
        if self._needs is not None:
            remembered = np.maximum(self._needs, needs)
            if remembered.sum() <= total:
                needs = remembered
        # Those that rounding down leaves over go to the largest remainders.
        counts, remainders = np.divmod(needs * total, needs.sum())
        left_over = total - counts.sum()
        counts[np.argsort(-remainders, kind="stable")[:left_over]] += 1
        return np.asarray(counts)

    def passed(self, evaluation: Evaluation | None) -> Flags:
        return np.array([evaluation is not None and evaluation.passed.all()])

    def ample(self, steps: Ints) -> Ints:
        return steps + _DECADE


class ServerQuestion(_OneNumber):
    """The slowest server. Its steps are rates in bits a second, to three digits."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.given = scenario.server_rate
        offered = 8 * float(scenario.classes.offered(scenario.totals))
        usual = max(2 * offered, 8 * _rate_for_one_packet(scenario))
        self.floor = np.array([_step(offered) - 1])
        self.start = np.array([_step(usual)])
        self.ceiling = np.array([_step(min(1e6 * usual, limits.LARGEST))])

    def amount(self, steps: Ints) -> float:
        return _number(int(steps[0])) / 8

    def scenario_at(self, steps: Ints) -> Scenario:
        return replace(self.scenario, server_rate=self.amount(steps))

    def stride(self, steps: Ints) -> int:
        return _one_percent(int(steps[0]))


class DeviceQuestion(_OneNumber):
    """The largest factor on all devices. Each count is rounded down, but not to none."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.given = 1.0
        # The factor that would fill the server, or that the counts of devices have room for.
        room = scenario.server_rate / float(scenario.classes.offered(scenario.totals))
        if scenario.devices is not None:
            room = min(room, MOST_DEVICES / 4 / max(int(scenario.devices.max()), 1))
        self.floor = np.array([-_step(2 * room)])
        self.start = np.array([-_step(min(room / 2, 1))])
        self.ceiling = np.array([-_step(min(room, 1) / 1000)])

    def amount(self, steps: Ints) -> float:
        return _number(-int(steps[0]))

    def scenario_at(self, steps: Ints) -> Scenario:
        amount = self.amount(steps)
        counts = self.scenario.devices
        if counts is None:
            return scale_traffic(self.scenario, amount)
        whole = np.maximum(np.floor(counts * amount + 1e-9), 1)
        factors = np.where(counts > 0, whole / np.maximum(counts, 1), amount)
        scenario = scale_traffic(self.scenario, factors)
        return replace(scenario, devices=np.where(counts > 0, whole, 0).astype(np.int64))

    def stride(self, steps: Ints) -> int:
        return _one_percent(-int(steps[0]))
