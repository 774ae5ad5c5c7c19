"""What `solve` and `run` return. The attributes are the keys of the JSON."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, NotRequired, TypeAlias

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.queueing.late import predicted
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.core.utility import Utility
from m2msched.results.plans import (
    PLANNERS,
    ListedSchedule,
    ListedSubcarriers,
    list_schedules,
    list_subcarriers,
    plan_from_record,
)
from m2msched.results.stored import (
    UNSTORED,
    Added,
    Record,
    Shape,
    Stored,
    computed,
    from_record,
    read_record,
    write_record,
)
from m2msched.results.verdicts import (
    SITES_FILE,
    Judgement,
    Sites,
    Verdict,
    WorstSite,
    formula_caveats,
)
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion
from m2msched.storage.files import PathLike, write_csv
from m2msched.text.user_code import CodeRecord

MOST_SITES = 10_000
"""Past this many MAs, a result lists its sites only on request."""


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
    def subcarriers(self) -> ListedSubcarriers:
        """Each MA's count, which is whole unless the allocation is relaxed."""
        return list_subcarriers(self.scenario, self.plan.subcarriers)

    @computed
    def schedules(self) -> NotEmpty[list[ListedSchedule]]:
        return list_schedules(self.scenario, self.plan.schedules)

    @cached_property
    def judgement(self) -> Judgement:
        """Each site's figures by the formulas, worked out when a verdict is first asked for."""
        scenario, plan = self.scenario, self.plan
        rates = scenario.link_rates(plan.subcarriers)
        return Judgement(scenario, predicted(scenario, rates, plan.schedules, self._lists_sites))

    @property
    def _lists_sites(self) -> bool:
        return len(self.scenario.aggregators) <= MOST_SITES or bool(self.options.get("sites"))

    @computed
    def verdict(self) -> Added[dict[str, Verdict | None]]:
        """Whether each class meets its deadline at every site; None for one with no traffic."""
        return self.judgement.verdict

    @computed
    def late(self) -> Added[dict[str, float | None]]:
        """The share of each class's packets that are past the deadline, over all sites."""
        return self.judgement.late

    @computed
    def worst_site(self) -> Added[dict[str, WorstSite | None]]:
        return self.judgement.worst_site

    @computed
    def sites(self) -> Added[Sites | None]:
        """None for a network of over 10,000 MAs, unless they were asked for."""
        return self.judgement.sites if self._lists_sites else None

    @computed
    def caveats(self) -> Added[list[str]]:
        """Why the formulas give no verdict, or only a part of one."""
        caveats = formula_caveats(self.scenario)
        if not self._lists_sites:
            caveats.append(
                f"With over {MOST_SITES:,} aggregators, late shares are worked out only for each "
                "class's slowest sites. `solve --sites` judges and lists them all."
            )
        return caveats

    @classmethod
    def restore(cls, record: Record, scenario: Scenario, where: str) -> dict[str, Any]:
        return {"plan": plan_from_record(record, scenario, where)}


class FrameCounts(TypedDict):
    """What the frames of one kind came to."""

    frames: Count
    values: Count
    bytes: Count
    deliveries: Count


class PlacedActor(TypedDict):
    host: str | None
    nodes: list[str]
    processor_time: NotRequired[NonNegative | None]


class ServerHeard(TypedDict):
    frames: Count
    bytes: Count


Messages: TypeAlias = Annotated[dict[str, dict[str, int]], Shape(dict[str, FrameCounts])]
Placement: TypeAlias = Annotated[list[dict[str, Any]], Shape(list[PlacedActor])]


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
    code: CodeRecord | None = field(default=None, repr=False)
    """A user's own exchange, by file, name and hash."""
    server_heard: ServerHeard | None = None
    """All that the AS received."""
    processor_time: dict[str, NonNegative] | None = field(default=None, repr=False)
    """The seconds of processor time that each part of the run took."""


def write_result(folder: Path, result: Result) -> None:
    """Write `sites.csv`, where the result lists its sites, and `result.json`."""
    if result.sites is not None:
        write_csv(folder / SITES_FILE, *result.judgement.table(result.plan.subcarriers))
    write_record(folder, result.to_dict())


def load_result(source: PathLike) -> Result:
    """Read what `run` or `solve` wrote, from its folder or its result.json."""
    record = read_record(source, PLANNERS)
    kind = RunResult if record["command"] == RunResult.command else Result
    return from_record(kind, record, str(source))
