"""The three questions that `size` answers, each as steps of which a higher one is easier to pass.

That lets one search serve all three. For subcarriers, each site has a step of its own, which is its
count. A server's rate and a factor on the devices are one step for the whole network, which runs
through the numbers of three significant digits. More devices are harder, so there it is negated.

With headroom, every candidate has that much more traffic than the network that it stands for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from m2msched.core.arrays import Flags, Ints
from m2msched.core.scenario import MOST_DEVICES, SERVER, Scenario, scale_traffic, with_traffic
from m2msched.core.verdict import deadlines
from m2msched.sizing.bisection import least
from m2msched.sizing.evaluation import Candidate, Evaluation, Outlook
from m2msched.text import limits

_DECADE = 900
"""The numbers of three digits, from 100 to 999, are the steps from one power of ten to the next."""
_ROUNDING = 1e-9

CandidateTest: TypeAlias = Callable[[Candidate, Flags | None], Evaluation]
"""A test takes a candidate and the sites in question. None asks only whether all of them pass."""

SharingTest: TypeAlias = Callable[[Candidate, Flags], Flags]
"""A cheap test by which to share out subcarriers. It tells which links have enough."""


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
    return float((scenario.classes.link_size / deadlines(scenario.classes)).max())


def _with_devices(scenario: Scenario, devices: Ints, factor: float) -> Scenario:
    """Return the scenario with these counts. Traffic with no count grows by the `factor`."""
    counts = scenario.devices
    assert counts is not None
    factors = np.where(counts > 0, devices / np.maximum(counts, 1), factor)
    return replace(scale_traffic(scenario, factors), devices=devices)


def with_headroom(scenario: Scenario, headroom: float) -> Scenario:
    """Return the scenario with this share more traffic. Counts of devices are rounded up."""
    if not headroom:
        return scenario
    factor = 1 + headroom
    if scenario.devices is None:
        return scale_traffic(scenario, factor)
    devices = np.ceil(scenario.devices * factor - _ROUNDING).astype(np.int64)
    # Only a timed class has just the traffic of its whole devices.
    timed = _with_devices(scenario, devices, factor).traffic
    traffic = np.where(scenario.classes.timed, timed, scenario.traffic * factor)
    return replace(with_traffic(scenario, traffic), devices=devices)


def outlook_by_link(evaluation: Evaluation) -> Ints:
    """Return each MA's outlook. A trace's packets that pass no link count against all."""
    links = len(evaluation.candidate.rates)
    outlook = evaluation.outlook
    off_the_links = int(outlook[links:].max(initial=Outlook.MET))
    return np.maximum(outlook[:links], off_the_links)


class Question(ABC):
    """What is being sized: the range of its steps, and the network that they stand for."""

    scenario: Scenario
    """The scenario as it was given."""
    headroom: float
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
    def network_at(self, steps: Ints) -> Scenario:
        """Return the scenario with the amount of these steps, as it would be built."""

    def scenario_at(self, steps: Ints) -> Scenario:
        """Return that network with the traffic that it must bear, headroom and all."""
        return with_headroom(self.network_at(steps), self.headroom)

    @abstractmethod
    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, sharing: SharingTest
    ) -> Evaluation | None:
        """Put the network of these steps to the `test`, or return None if it is overloaded.

        `asked` says which steps are in question.
        """

    @abstractmethod
    def outlook(self, evaluation: Evaluation | None) -> Ints:
        """Return the `Outlook` of each of an attempt's steps."""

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

    def __init__(self, scenario: Scenario, headroom: float = 0.0) -> None:
        assert scenario.spectrum is not None
        self.scenario = scenario
        self.headroom = headroom
        self.given = scenario.spectrum.subcarriers
        self.floor = with_headroom(scenario, headroom).fewest
        self.start = self.floor
        # A link that is a hundred times as fast as anything asks for delays nothing.
        enough = 100 * max(scenario.server_rate, _rate_for_one_packet(scenario))
        most = np.minimum(enough / scenario.links, limits.SUBCARRIERS // len(self.floor))
        self.ceiling = np.maximum(np.ceil(most).astype(np.int64), self.floor)

    def amount(self, steps: Ints) -> float:
        return int(steps.sum())

    def network_at(self, steps: Ints) -> Scenario:
        assert self.scenario.spectrum is not None
        spectrum = replace(self.scenario.spectrum, subcarriers=int(steps.sum()))
        return replace(self.scenario, spectrum=spectrum)

    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, sharing: SharingTest
    ) -> Evaluation | None:
        return test(Candidate(self.scenario_at(steps), steps), asked)

    def outlook(self, evaluation: Evaluation | None) -> Ints:
        assert evaluation is not None
        return outlook_by_link(evaluation)

    def ample(self, steps: Ints) -> Ints:
        return 3 * steps + 4


class _OneNumber(Question):
    """A question with one step for the whole network. At each, the subcarriers are shared anew."""

    jump = _DECADE // 16
    _needs: Ints | None = None
    """The subcarriers with which each site last had enough."""

    def attempt(
        self, steps: Ints, asked: Flags, test: CandidateTest, sharing: SharingTest
    ) -> Evaluation | None:
        scenario = self.scenario_at(steps)
        if scenario.spare < 0:
            return None
        counts = None if scenario.spectrum is None else self._shared(scenario)
        if not scenario.is_stable(counts):
            return None
        if counts is not None and len(counts) > 1:
            self._find_needs(scenario, counts, sharing)
            counts = self._shared(scenario)
        return test(Candidate(scenario, counts), None)

    def _find_needs(self, scenario: Scenario, counts: Ints, sharing: SharingTest) -> None:
        """Work out anew what each site needs, unless all have enough with these counts."""
        if sharing(Candidate(scenario, counts), np.ones(len(counts), bool)).all():
            return
        needs = least(
            lambda steps, asked: (sharing(Candidate(scenario, steps), asked), 1),
            start=counts,
            floor=scenario.fewest,
            ceiling=scenario.fewest + scenario.spare,
            below=counts.sum() + 1,
        )
        if needs is not None:
            self._needs = needs

    def _shared(self, scenario: Scenario) -> Ints:
        """Share out all the subcarriers, in proportion to what each site last needed."""
        fewest = scenario.fewest
        total = int(fewest.sum()) + scenario.spare
        needs = fewest if self._needs is None else np.maximum(self._needs, fewest)
        if needs.sum() <= total:
            return _apportioned(total, weights=needs)
        return fewest + _apportioned(scenario.spare, weights=needs - fewest)

    def outlook(self, evaluation: Evaluation | None) -> Ints:
        return np.array([Outlook.MISSED if evaluation is None else evaluation.outlook.max()])

    def ample(self, steps: Ints) -> Ints:
        return steps + _DECADE


def _apportioned(total: int, weights: Ints) -> Ints:
    """Share out a whole number. What rounding down leaves over goes to the largest remainders."""
    counts, remainders = np.divmod(weights * total, weights.sum())
    left_over = total - counts.sum()
    counts[np.argsort(-remainders, kind="stable")[:left_over]] += 1
    return np.asarray(counts)


class ServerQuestion(_OneNumber):
    """The slowest server. Its steps are rates in bits a second, to three digits."""

    def __init__(self, scenario: Scenario, headroom: float = 0.0) -> None:
        self.scenario = scenario
        self.headroom = headroom
        self.given = scenario.server_rate
        offered = 8 * float(scenario.classes.offered(with_headroom(scenario, headroom).totals))
        usual = max(2 * offered, 8 * _rate_for_one_packet(scenario))
        self.floor = np.array([_step(offered) - 1])
        self.start = np.array([_step(usual)])
        self.ceiling = np.array([_step(min(1e6 * usual, limits.LARGEST))])

    def amount(self, steps: Ints) -> float:
        return _number(int(steps[0])) / 8

    def network_at(self, steps: Ints) -> Scenario:
        return replace(self.scenario, server_rate=self.amount(steps))

    def stride(self, steps: Ints) -> int:
        return _one_percent(int(steps[0]))


class DeviceQuestion(_OneNumber):
    """The largest factor on all devices. Each count is rounded down, but not to none."""

    def __init__(self, scenario: Scenario, headroom: float = 0.0) -> None:
        self.scenario = scenario
        self.headroom = headroom
        self.given = 1.0
        # The factor that would fill the server, or that the counts of devices have room for.
        room = scenario.server_rate / float(scenario.classes.offered(scenario.totals))
        if scenario.devices is not None:
            room = min(room, MOST_DEVICES / 4 / max(int(scenario.devices.max()), 1))
        room /= 1 + headroom
        self.floor = np.array([-_step(2 * room)])
        self.start = np.array([-_step(min(room / 2, 1))])
        self.ceiling = np.array([-_step(min(room, 1) / 1000)])

    def amount(self, steps: Ints) -> float:
        return _number(-int(steps[0]))

    def network_at(self, steps: Ints) -> Scenario:
        amount = self.amount(steps)
        counts = self.scenario.devices
        if counts is None:
            return scale_traffic(self.scenario, amount)
        whole = np.maximum(np.floor(counts * amount + _ROUNDING), 1)
        return _with_devices(self.scenario, np.where(counts > 0, whole, 0).astype(np.int64), amount)

    def stride(self, steps: Ints) -> int:
        return _one_percent(-int(steps[0]))
