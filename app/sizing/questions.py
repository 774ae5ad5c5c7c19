"""The three questions, each as steps of which a higher one is easier to pass."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.scenario import MOST_DEVICES, SERVER, Scenario, scale_traffic
from m2msched.core.verdict import deadlines
from m2msched.scenarios.validity import server_load
from m2msched.sizing.bisection import least
from m2msched.sizing.findings import FULL, Candidate, CandidateTest, Evaluation
from m2msched.text import limits

_DECADE = 900
"""The numbers of three digits, from 100 to 999, are the steps from one power of ten to the next."""


def _number(step: int) -> float:
    """Step 0 is 1.00, and step 1 is 1.01."""
    power, digits = divmod(step, _DECADE)
    return float(f"{100 + digits}e{power - 2}")


def _step(number: float) -> int:
    digits, power = f"{number:.2e}".replace(".", "").split("e")
    return int(power) * _DECADE + int(digits) - 100


class Question(ABC):
    scenario: Scenario
    floor: Ints
    ceiling: Ints
    start: Ints
    given: float
    """The amount that the scenario has."""
    jump = 1
    """How far the first leap goes, where little is known."""

    @abstractmethod
    def amount(self, steps: Ints) -> float:
        """What these steps stand for."""

    @abstractmethod
    def scenario_at(self, steps: Ints) -> Scenario: ...

    @abstractmethod
    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, quick: CandidateTest
    ) -> Evaluation | None:
        """Test the network of these steps, unless it is overloaded."""

    @abstractmethod
    def passed(self, findings: Evaluation | None) -> Flags:
        """Which of the steps passed."""

    @abstractmethod
    def ample(self, steps: Ints) -> Ints:
        """Steps so far above these that a doubt which is left is not for want of room."""

    def stride(self, steps: Ints) -> int:
        """The least difference that is worth a simulation."""
        return 1

    def first_overloaded(self, steps: Ints) -> str:
        """The node that is to blame where these steps make no stable network."""
        scenario = self.scenario_at(steps)
        if server_load(scenario) >= FULL:
            return SERVER
        needs = scenario.offered / scenario.links
        if scenario.spectrum is not None:
            needs /= self.scenario_at(steps + 1).fewest
        return scenario.aggregators[int(needs.argmax())]


class SubcarrierQuestion(Question):
    """Each site has steps of its own, as its link is its own."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.floor, self.start = scenario, scenario.fewest, scenario.fewest
        assert scenario.spectrum is not None
        self.given, classes = scenario.spectrum.subcarriers, scenario.classes
        enough = 100 * max(scenario.server_rate, (classes.size / deadlines(classes)).max())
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

    def passed(self, findings: Evaluation | None) -> Flags:
        assert findings is not None
        return findings.by_link

    def ample(self, steps: Ints) -> Ints:
        return 3 * steps + 4


class _OneNumber(Question):
    """One step for the whole network. A spectrum's subcarriers are shared out anew at each."""

    jump = _DECADE // 16
    _needs: Ints | None = None

    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, quick: CandidateTest
    ) -> Evaluation | None:
        scenario = self.scenario_at(steps)
        if scenario.spare < 0:
            return None
        trial = Candidate(scenario, None if scenario.spectrum is None else self._shared(scenario))
        if not trial.stable:
            return None
        findings = test(trial, None)
        if findings.passed.all() or trial.subcarriers is None or len(trial.subcarriers) == 1:
            return findings
        needs = least(
            lambda counts, asked: (quick(Candidate(scenario, counts), asked).by_link, 1),
            *(trial.subcarriers, scenario.fewest, scenario.fewest + scenario.spare),
            below=trial.subcarriers.sum() + 1,
        )
        if needs is None:
            return findings
        self._needs = needs
        counts = self._shared(scenario)
        same = np.array_equal(counts, trial.subcarriers)
        return findings if same else test(Candidate(scenario, counts), None)

    def _shared(self, scenario: Scenario) -> Ints:
        """All the subcarriers: what each site last needed, and the rest in proportion to that."""
        total = int(scenario.fewest.sum()) + scenario.spare
        needs = scenario.fewest
        if self._needs is not None and (more := np.maximum(self._needs, needs)).sum() <= total:
            needs = more
        counts, remainders = np.divmod(needs * total, needs.sum())
        counts[np.argsort(-remainders, kind="stable")[: total - counts.sum()]] += 1
        return np.asarray(counts)

    def passed(self, findings: Evaluation | None) -> Flags:
        return np.array([findings is not None and findings.passed.all()])

    def ample(self, steps: Ints) -> Ints:
        return steps + _DECADE


class ServerQuestion(_OneNumber):
    """In bits a second, to three digits."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.given, classes = scenario, scenario.server_rate, scenario.classes
        offered = 8 * float(classes.offered(scenario.totals))
        usual = max(2 * offered, 8 * (classes.size / deadlines(classes)).max())
        steps = _step(offered) - 1, _step(usual), _step(min(1e6 * usual, limits.LARGEST))
        self.floor, self.start, self.ceiling = np.array(steps)[:, np.newaxis]

    def amount(self, steps: Ints) -> float:
        return _number(int(steps[0])) / 8

    def scenario_at(self, steps: Ints) -> Scenario:
        return replace(self.scenario, server_rate=self.amount(steps))

    def stride(self, steps: Ints) -> int:
        return 1 + int(steps[0]) % _DECADE // 100


class DeviceQuestion(_OneNumber):
    """A factor on all devices, to three digits. Each count is rounded down, but not to none."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.given = scenario, 1.0
        room = scenario.server_rate / float(scenario.classes.offered(scenario.totals))
        if scenario.devices is not None:
            room = min(room, MOST_DEVICES / 4 / max(int(scenario.devices.max()), 1))
        steps = _step(2 * room), _step(min(room / 2, 1)), _step(min(room, 1) / 1000)
        self.floor, self.start, self.ceiling = -np.array(steps)[:, np.newaxis]

    def amount(self, steps: Ints) -> float:
        return _number(-int(steps[0]))

    def scenario_at(self, steps: Ints) -> Scenario:
        amount, counts = self.amount(steps), self.scenario.devices
        if counts is None:
            return scale_traffic(self.scenario, amount)
        whole = np.maximum(np.floor(counts * amount + 1e-9), 1)
        factors = np.where(counts > 0, whole / np.maximum(counts, 1), amount)
        scenario = scale_traffic(self.scenario, factors)
        return replace(scenario, devices=np.where(counts > 0, whole, 0).astype(np.int64))

    def stride(self, steps: Ints) -> int:
        return 1 + -int(steps[0]) % _DECADE // 100
