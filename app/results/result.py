"""What `solve` and `run` return. The attributes are the keys of the JSON."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.utility import Utility
from m2msched.results.plans import (
    PLANNERS,
    ListedSchedule,
    list_schedules,
    list_subcarriers,
    plan_from_record,
)
from m2msched.results.records import Record, provenance, read_record
from m2msched.scenarios.document import scenario_from_document
from m2msched.storage.files import PathLike


@dataclass(frozen=True, eq=False)
class Result:
    """Subcarriers and schedules, what they are worth, and how much better could be done."""

    command: ClassVar[str] = "solve"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    plan: Plan = field(repr=False)
    """The subcarriers and schedules as arrays, which stay small for millions of MAs."""
    log_utility: float
    gap: float | None
    """A proven bound on what better schedules could add to `log_utility` on these subcarriers."""
    bound: float | None
    """A proven upper bound on `log_utility` over all allocations, where there is a spectrum."""
    stopped_early: bool
    """Whether branch and bound ran out of time."""
    latency: dict[str, float | None]
    """Each class's mean from end to end, in seconds; None for a class with no traffic."""

    @property
    def utility(self) -> float:
        return math.exp(self.log_utility)

    @cached_property
    def class_utility(self) -> dict[str, float | None]:
        """Each class's U, between 0 and 1."""
        utility = Utility.of(self.scenario.classes, self.scenario.totals)
        names = self.scenario.classes.names
        logs = utility.log_by_class(np.array([self.latency[name] or 0.0 for name in names]))
        pairs = zip(names, np.exp(logs).tolist(), strict=True)
        return {name: None if self.latency[name] is None else value for name, value in pairs}

    @cached_property
    def subcarriers(self) -> dict[str, float] | None:
        """Each MA's count, which is whole unless the allocation is relaxed."""
        return list_subcarriers(self.scenario, self.plan.subcarriers)

    @cached_property
    def schedules(self) -> list[ListedSchedule]:
        return list_schedules(self.scenario, self.plan.schedules)

    def to_dict(self) -> Record:
        keys = ["utility", *_stored(type(self)), "class_utility", "subcarriers", "schedules"]
        own = {key: getattr(self, key) for key in keys}
        return provenance(self.command, self.scenario, self.options) | own


@dataclass(frozen=True, eq=False)
class RunResult(Result):
    """A result, and how the nodes came to it."""

    command: ClassVar[str] = "run"

    converged: bool
    """Whether the latencies stopped moving."""
    rounds: int
    history: list[float] = field(repr=False)
    """`log_utility` at the start, and after each round."""
    grants: list[str] = field(repr=False)
    messages: dict[str, dict[str, int]] = field(repr=False)
    """{kind: {frames, values, bytes, deliveries}}."""
    emulated_time: float
    """The seconds that the frames took on the air and on their way."""
    lost: list[str]
    """The MAs that fell silent, and keep their last known subcarriers and schedules."""
    refused: dict[str, int] = field(repr=False)
    """Frames that a node or a link did not act on, by reason."""
    restarts: int
    """The actors that were replaced."""
    placement: list[dict[str, Any]] = field(repr=False)
    """[{host, nodes}], one entry an actor."""
    advice: list[str]
    """What fell short, and the option that mends it."""


def _kind(record: Record) -> type[Result]:
    return RunResult if record["command"] == RunResult.command else Result


def _stored(kind: type[Result]) -> list[str]:
    return [f.name for f in fields(kind) if f.name not in ("scenario", "options", "plan")]


def load_result(source: PathLike) -> Result:
    """Read what `run` or `solve` wrote, from its folder or its result.json."""
    record, where = read_record(source, PLANNERS), str(source)
    needed = "scenario", "options", *_stored(_kind(record))
    if missing := [key for key in needed if key not in record]:
        raise InputError(f"{where}: damaged: it has no {missing[0]!r}. Run it again.")
    return result_from_record(record, scenario_from_document(record["scenario"], where), where)


def result_from_record(record: Record, scenario: Scenario, where: str) -> Result:
    """For a record that has all its keys, and whose scenario has been read."""
    kind, plan = _kind(record), plan_from_record(record, scenario, where)
    return kind(scenario, record["options"], plan, *(record[key] for key in _stored(kind)))
