"""What `track` returns. The attributes are the keys of the JSON."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from m2msched.core.scenario import Scenario
from m2msched.results.result import Messages
from m2msched.results.stored import Stored
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import write_csv
from m2msched.text.user_code import CodeRecord
from m2msched.tracking.outage import Outage

Strategy: TypeAlias = Literal["never", "on-change", "afresh"]


@dataclass(frozen=True, slots=True)
class Block:
    """One block, under re-solving on change."""

    time: float | None
    """In seconds, for measured conditions."""
    outage: bool
    utility: float
    log_utility: float | None
    """None where the utility is 0."""
    gap: float | None
    """A proven bound on what better schedules could add to `log_utility` on these subcarriers."""
    loss: float | None
    """The same over all allocations."""
    latency: dict[str, float | None] | None
    subcarriers: dict[str, int] | None
    resolved: bool
    looked_up: bool
    frames: int
    bytes: int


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
    converged: bool
    """Whether every solve did."""
    lost: list[str]
    restarts: Count
    code: CodeRecord | None = field(default=None, repr=False)
    """The user's exchange, if it was one."""


def write_blocks(path: Path, blocks: list[Block]) -> None:
    keys = [key.name for key in fields(Block) if key.name not in ("latency", "subcarriers")]
    rows = ([n, *(getattr(block, key) for key in keys)] for n, block in enumerate(blocks, 1))
    write_csv(path, ["block", *keys], rows)
