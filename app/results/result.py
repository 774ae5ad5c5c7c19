"""What `solve` and `run` return. The attributes are the keys of the JSON."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.utility import Utility
from m2msched.results.formats import from_record
from m2msched.results.plans import (
    PLANNERS,
    ListedSchedule,
    Subcarriers,
    list_schedules,
    list_subcarriers,
    plan_from_record,
)
from m2msched.results.records import Record, read_record
from m2msched.results.stored import UNSTORED, Shape, Stored, computed
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion
from m2msched.storage.files import PathLike


@dataclass(frozen=True, eq=False)
class Result(Stored):
    """Subcarriers and schedules, what they are worth, and how much better could be done."""

    command: ClassVar[str] = "solve"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    plan: Plan = field(repr=False, metadata=UNSTORED)
    """The subcarriers and schedules as arrays, which stay small for millions of MAs."""
    log_utility: float
    gap: NonNegative | None
    """A proven bound on what better schedules could add to `log_utility` on these subcarriers."""
    bound: float | None
    """A proven upper bound on `log_utility` over all allocations, where there is a spectrum."""
    stopped_early: bool
    """Whether branch and bound ran out of time."""
    latency: dict[str, Positive | None]
    """Each class's mean from end to end, in seconds; None for a class with no traffic."""

    @computed
    def utility(self) -> Proportion:
        return math.exp(self.log_utility)

    @computed
    def class_utility(self) -> dict[str, Proportion | None]:
        """Each class's U, between 0 and 1."""
        utility = Utility.of(self.scenario.classes, self.scenario.totals)
        names = self.scenario.classes.names
        logs = utility.log_by_class(np.array([self.latency[name] or 0.0 for name in names]))
        pairs = zip(names, np.exp(logs).tolist(), strict=True)
        return {name: None if self.latency[name] is None else value for name, value in pairs}

    @computed
    def subcarriers(self) -> Subcarriers:
        """Each MA's count, which is whole unless the allocation is relaxed."""
        return list_subcarriers(self.scenario, self.plan.subcarriers)

    @computed
    def schedules(self) -> NotEmpty[list[ListedSchedule]]:
        return list_schedules(self.scenario, self.plan.schedules)

    @classmethod
    def restore(cls, record: Record, scenario: Scenario, where: str) -> dict[str, Any]:
        return {"plan": plan_from_record(record, scenario, where)}


class Tally(TypedDict):
    """What the frames of one kind came to."""

    frames: Count
    values: Count
    bytes: Count
    deliveries: Count


class Actor(TypedDict):
    host: str | None
    nodes: list[str]


Messages: TypeAlias = Annotated[dict[str, dict[str, int]], Shape(dict[str, Tally])]
Placement: TypeAlias = Annotated[list[dict[str, Any]], Shape(list[Actor])]


@dataclass(frozen=True, eq=False)
class RunResult(Result):
    """A result, and how the nodes came to it."""

    command: ClassVar[str] = "run"

    converged: bool
    """Whether the latencies stopped moving."""
    rounds: Count
    history: NotEmpty[list[float]] = field(repr=False)
    """`log_utility` at the start, and after each round."""
    grants: list[str] = field(repr=False)
    messages: Messages = field(repr=False)
    """{kind: {frames, values, bytes, deliveries}}."""
    emulated_time: NonNegative
    """The seconds that the frames took on the air and on their way."""
    lost: list[str]
    """The MAs that fell silent, and keep their last known subcarriers and schedules."""
    refused: dict[str, Count] = field(repr=False)
    """Frames that a node or a link did not act on, by reason."""
    restarts: Count
    """The actors that were replaced."""
    placement: Placement = field(repr=False)
    """[{host, nodes}], one entry an actor."""
    advice: list[str]
    """What fell short, and the option that mends it."""


def load_result(source: PathLike) -> Result:
    """Read what `run` or `solve` wrote, from its folder or its result.json."""
    record = read_record(source, PLANNERS)
    kind = RunResult if record["command"] == RunResult.command else Result
    return from_record(kind, record, str(source))
