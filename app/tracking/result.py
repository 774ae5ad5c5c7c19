"""What `track` returns. The attributes are the keys of the JSON."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from m2msched.core.scenario import Scenario
from m2msched.results.headline import headline
from m2msched.results.result import Messages
from m2msched.results.stored import Stored
from m2msched.results.verdicts import Tone, Verdict, WorstSite, overall, tone
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import write_csv
from m2msched.text.formatting import percent
from m2msched.text.user_code import CodeRecord
from m2msched.tracking.outage import Outage

Strategy: TypeAlias = Literal["never", "on-change", "afresh"]

_CSV_COLUMNS = (
    "time",
    "outage",
    "utility",
    "log_utility",
    "gap",
    "loss",
    "resolved",
    "looked_up",
    "frames",
    "bytes",
)


@dataclass(frozen=True, slots=True)
class Block:
    """One block, under re-solving on change."""

    time: float | None
    """When it began, in seconds. None unless the conditions were measured."""
    outage: bool
    """Whether no plan at all keeps every queue stable."""
    utility: float
    log_utility: float | None
    """None where the plan in force overloads some node, so that the utility is 0."""
    gap: float | None
    """A proven bound on what better schedules could add to `log_utility` on these subcarriers."""
    loss: float | None
    """The same over all allocations."""
    latency: dict[str, float | None] | None
    """Each class's mean over all sites, in seconds. None where some node is overloaded."""
    subcarriers: dict[str, int] | None
    resolved: bool
    """Whether the nodes solved again."""
    looked_up: bool
    """Whether they took a plan from the look-up table."""
    frames: int
    bytes: int
    verdict: dict[str, Verdict | None] | None = None
    """Each class's, as `solve` would judge the plan in force. An overloaded block is missed."""


@dataclass(frozen=True)
class Performance:
    """One strategy over all the blocks."""

    mean_utility: float
    mean_loss: float | None
    """The mean proven `loss` over the blocks in which its queues were stable."""
    unstable: int
    """The blocks with utility 0, outages among them."""
    solves: int
    frames: int
    bytes: int
    utility_by_block: list[float] = field(repr=False)
    bytes_by_block: list[int] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Tracking(Stored):
    """A network followed through changing conditions."""

    command: ClassVar[str] = "track"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    blocks: NotEmpty[list[Block]] = field(repr=False)
    outage: Outage
    strategies: NotEmpty[dict[Strategy, Performance]]
    messages: Messages = field(repr=False)
    """What the network that re-solves on change sent, over all blocks."""
    converged: bool
    """Whether every solve converged."""
    lost: list[str]
    """The MAs that fell silent."""
    restarts: Count
    """The actors that were replaced."""
    code: CodeRecord | None = field(default=None, repr=False)
    """The user's exchange, if it was one."""
    verdict: dict[str, Verdict | None] | None = None
    """Each class's worst verdict in any block. It is None only in a file of an earlier release."""
    worst_site: dict[str, WorstSite | None] | None = field(default=None, repr=False)
    """Each class where it fares worst, over the sites and the blocks that are not overloaded."""
    worst_block: dict[str, Count | None] | None = field(default=None, repr=False)
    """The block that each `worst_site` is from, counted from 1."""
    caveats: list[str] = field(default_factory=list, repr=False)
    """Why the verdict is unsure, where the formulas do not hold."""

    @property
    def headline(self) -> str:
        """The verdict in a few sentences."""
        overloaded = self._overloaded_share()
        if overloaded == 1:
            return "The network is overloaded in every block, so deadlines are missed."
        sites = self.worst_site or {}
        always_met = all(site["verdict"] == "met" for site in sites.values() if site)
        text = headline(sites)
        text = text[0].lower() + text[1:]
        if not overloaded:
            return f"In every block, {text}" if always_met else f"At worst, {text}"
        when = "In the others" if always_met else "In the others, at worst"
        return f"The network is overloaded in {percent(overloaded)} of the blocks. {when}, {text}"

    @property
    def tone(self) -> Tone:
        """How the `headline` is coloured."""
        return "bad" if self._overloaded_share() else tone((self.worst_site or {}).values())

    def block_verdicts(self, name: str) -> Counter[str]:
        """In how many blocks a class is "met", "unsure" and "missed", or else "overloaded".

        Args:
            name: The class. A block in which it has no traffic is not counted.
        """
        counts = Counter[str]()
        for block in self.blocks:
            if verdict := (block.verdict or {}).get(name):
                counts["overloaded" if block.latency is None else verdict] += 1
        return counts

    def _overloaded_share(self) -> float:
        return sum(block.latency is None for block in self.blocks) / len(self.blocks)


def write_blocks(path: Path, blocks: list[Block]) -> None:
    """Write `blocks.csv`: a row for each block, with the verdict on the network as a whole."""
    rows = (
        [number, *(getattr(block, key) for key in _CSV_COLUMNS), overall(block.verdict or {})]
        for number, block in enumerate(blocks, 1)
    )
    write_csv(path, ["block", *_CSV_COLUMNS, "verdict"], rows)
