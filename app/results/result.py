"""What `solve` and `run` return. The attributes are the keys of the JSON.

A result keeps its plan as arrays. The keys that name every MA, and the verdict, are `computed`
when they are first asked for, so a program that wants only the utility of a million MAs does not
pay for them.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, NotRequired, TypeAlias, cast

import numpy as np
from typing_extensions import TypedDict

from m2msched.core.arrays import Ints
from m2msched.core.display import notebook
from m2msched.core.queueing.assumptions import margins_hold
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.schedule import Plan
from m2msched.core.utility import Utility
from m2msched.protocol.tree import relay_name
from m2msched.results.plans import (
    MOST_SITES,
    PLANNERS,
    ListedSchedule,
    ListedSubcarriers,
    first_subcarriers,
    has_few_sites,
    judge_plan,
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
    UNTESTED_MARGINS,
    Judgement,
    Sites,
    Verdict,
    WorstSite,
    formula_caveats,
)
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion
from m2msched.storage.files import PathLike, write_csv
from m2msched.text.user_code import CodeRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Stored):
    """Subcarriers and schedules, what they are worth, and how much better could be done."""

    command: ClassVar[str] = "solve"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    """The keywords of the call, with their defaults filled in."""
    plan: Plan = field(repr=False, metadata=UNSTORED)
    """The subcarriers and schedules as arrays, which stay small for millions of MAs."""
    log_utility: float
    """The logarithm of the system utility V."""
    gap: NonNegative | None
    """A proven bound on what better schedules could add to `log_utility` on these subcarriers."""
    bound: float | None
    """A proven upper bound on `log_utility` over all allocations, where there is a spectrum."""
    stopped_early: bool = field(repr=False)
    """Whether branch and bound ran out of time."""
    latency: dict[str, Positive | None]
    """Each class's mean from end to end, in seconds; None for a class with no traffic."""

    @computed
    def utility(self) -> Proportion:
        """The system utility V, between 0 and 1."""
        return math.exp(self.log_utility)

    @computed
    def class_utility(self) -> dict[str, Proportion | None]:
        """Each class's U, between 0 and 1."""
        utility = Utility.of(self.scenario.classes, self.scenario.totals)
        names = self.scenario.classes.names
        latency = np.array([self.latency[name] or 0.0 for name in names])
        values = np.exp(utility.log_by_class(latency))
        pairs = zip(names, values.tolist(), strict=True)
        return {name: None if self.latency[name] is None else value for name, value in pairs}

    @computed
    def subcarriers(self) -> ListedSubcarriers:
        """Each MA's count, which is whole unless the allocation is relaxed."""
        return list_subcarriers(self.scenario, self.plan.subcarriers)

    @computed
    def first_subcarrier(self) -> Added[dict[str, Count] | None]:
        """Each MA has its `subcarriers` in a row from this index. None unless they are whole."""
        return first_subcarriers(self.subcarriers)

    @computed
    def schedules(self) -> NotEmpty[list[ListedSchedule]]:
        """The server's mix of orders, then each distinct mix with the MAs that use it."""
        return list_schedules(self.scenario, self.plan.schedules)

    @cached_property
    def judgement(self) -> Judgement:
        """Each site's figures by the formulas, worked out when a verdict is first asked for."""
        return judge_plan(self.scenario, self.plan, all_sites=self._lists_sites)

    @property
    def _lists_sites(self) -> bool:
        return has_few_sites(self.scenario) or bool(self.options.get("sites"))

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
        """Each class at the site where it fares worst; None for one with no traffic."""
        return self.judgement.worst_site

    @computed
    def sites(self) -> Added[Sites | None]:
        """Every class at every site. None with over 10,000 MAs, unless they were asked for."""
        return self.judgement.sites if self._lists_sites else None

    @computed
    def caveats(self) -> Added[list[str]]:
        """Why the formulas give no verdict, or only a part of one."""
        caveats = formula_caveats(self.scenario)
        rates = self.scenario.link_rates(self.plan.subcarriers)
        if not caveats and not margins_hold(self.scenario, rates).all():
            caveats.append(UNTESTED_MARGINS)
        if not self._lists_sites:
            caveats.append(
                f"With over {MOST_SITES:,} aggregators, late shares are worked out only for each "
                "class's slowest sites. `solve --sites` judges and lists them all."
            )
        return caveats

    @classmethod
    def restore(cls, record: Record, scenario: Scenario, where: str) -> dict[str, Any]:
        """Make the `plan` from the record's subcarriers and schedules."""
        return {"plan": plan_from_record(record, scenario, where)}


class FrameCounts(TypedDict):
    """What the frames of one kind came to."""

    frames: Count
    values: Count
    bytes: Count
    deliveries: Count


class PlacedActor(TypedDict):
    """One actor: where it ran, the nodes that it held, and the processor seconds that it took."""

    host: str | None
    nodes: list[str]
    processor_time: NotRequired[NonNegative | None]


class ServerHeard(TypedDict):
    """All that the AS received."""

    frames: Count
    bytes: Count


class RoundFigures(NamedTuple):
    """One round's entries in `by_round`, as a `progress` callback is given them."""

    round: int
    log_utility: float | None
    gap: float | None
    frames: int
    values: int
    bytes: int
    seconds: float
    wire_bytes: int | None
    """It is None on ideal links."""


class ByRound(TypedDict):
    """A list for each figure, with an entry for the start and then one after each round.

    `log_utility` and `gap` are scored from the schedules that the nodes held. They are None where
    an exchange had none to give. The costs count from the first hello.
    """

    round: list[Count]
    log_utility: list[float | None]
    gap: list[NonNegative | None]
    frames: list[Count]
    values: list[Count]
    bytes: list[Count]
    seconds: list[NonNegative]
    wire_bytes: NotRequired[list[Count]]


class StageCost(TypedDict):
    """What one stage put on the air, and the emulated seconds that it took."""

    frames: Count
    values: Count
    bytes: Count
    seconds: NonNegative
    wire_bytes: NotRequired[Count]


class WireTotals(TypedDict):
    """The IP packets on all links, both ways, from the first connection to the last leave."""

    bytes: Count
    packets: Count


class ByNode(TypedDict):
    """A list for each figure, with an entry for each MA, then each relay, and last the AS.

    An entry is None where the node's actor died for good.
    """

    node: list[str]
    frames_sent: list[Count | None]
    bytes_sent: list[Count | None]
    frames_heard: list[Count | None]
    bytes_heard: list[Count | None]
    wire_bytes: NotRequired[list[Count | None]]


Messages: TypeAlias = Annotated[dict[str, dict[str, int]], Shape(dict[str, FrameCounts])]
Placement: TypeAlias = Annotated[list[dict[str, Any]], Shape(list[PlacedActor])]


@dataclass(frozen=True, eq=False)
class RunResult(Result):
    """A result, and how the nodes came to it."""

    command: ClassVar[str] = "run"

    converged: bool
    """Whether the latencies stopped moving."""
    rounds: Count
    """How many rounds stage 2 took."""
    history: NotEmpty[list[float]] = field(repr=False)
    """What the AS took `log_utility` to be at the start, and after each round. See `by_round`."""
    grants: list[str] = field(repr=False)
    """The MA that won each spare subcarrier, where stage 1 granted them one by one."""
    messages: Messages = field(repr=False)
    """What was sent, as {kind: {frames, values, bytes, deliveries}}."""
    emulated_time: NonNegative
    """The seconds that the frames took on the air and on their way."""
    lost: list[str]
    """The MAs that fell silent, and keep their last known subcarriers and schedules."""
    refused: dict[str, Count] = field(repr=False)
    """Frames that a node or a link did not act on, by reason."""
    restarts: Count
    """The actors that were replaced."""
    placement: Placement = field(repr=False)
    """Where the nodes ran, as [{host, nodes}] with one entry an actor."""
    advice: list[str]
    """What fell short, and the option that mends it."""
    code: CodeRecord | None = field(default=None, repr=False)
    """A user's own exchange, by file, name and hash."""
    server_heard: ServerHeard | None = None
    """All that the AS received."""
    processor_time: dict[str, NonNegative] | None = field(default=None, repr=False)
    """The seconds of processor time that each part of the run took."""
    by_round: ByRound | None = field(default=None, repr=False)
    """What the nodes' plan was worth after each round, and what the run had cost by then."""
    by_stage: dict[str, StageCost] | None = field(default=None, repr=False)
    """The cost of `hello`, `stage_1`, `stage_2`, and with a broker `joining` and `leaving`."""
    wire: WireTotals | None = None
    """What crossed the links with `--wire`. It is None on ideal links."""
    node_totals: dict[str, Ints] | None = field(default=None, repr=False, metadata=UNSTORED)
    """The columns of `by_node` as arrays, with −1 for None. A stored result has only the lists."""

    @computed
    def by_node(self) -> Added[ByNode | None]:
        """What each node sent and heard."""
        if self.node_totals is None:
            return None
        aggregators = self.scenario.aggregators
        relays = len(self.node_totals["frames_sent"]) - len(aggregators) - 1
        by_node: Any = {"node": [*aggregators, *map(relay_name, range(relays)), SERVER]}
        for name, column in self.node_totals.items():
            by_node[name] = np.ma.masked_less(column, 0).tolist()  # It lists a masked cell as None.
        return cast(ByNode, by_node)

    def plot(self, out: PathLike | None = None) -> "Figure":
        """Draw the gap against the rounds, the bytes and the seconds.

        Args:
            out: A file to save the figure in too, whose name ends in .png, .pdf or .svg.

        Returns:
            A Matplotlib figure, which a notebook shows.
        """
        drawing: Figure = notebook().plot_run(self, out)
        return drawing

    def log_utility_by_round(self) -> list[float | None]:
        """Return `by_round`'s log V, or the AS's `history` for a run from before there was one."""
        return list(self.history if self.by_round is None else self.by_round["log_utility"])


def write_result(folder: Path, result: Result) -> None:
    """Write `sites.csv`, where the result lists its sites, and `result.json`."""
    if result.sites is not None:
        header, rows = result.judgement.table(result.plan.subcarriers)
        write_csv(folder / SITES_FILE, header, rows)
    write_record(folder, result.to_dict())


def load_result(source: PathLike) -> Result:
    """Read what `run` or `solve` wrote, in this release or an earlier one.

    Args:
        source: The folder that was given as `out`, or the result.json in it.

    Returns:
        A `RunResult` for a run, and else a `Result`.

    Raises:
        InputError: The file is missing or damaged, or another command or a newer format wrote it.
    """
    record = read_record(source, PLANNERS)
    kind = RunResult if record["command"] == RunResult.command else Result
    return from_record(kind, record, str(source))
