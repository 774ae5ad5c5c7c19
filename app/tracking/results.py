"""What `track` returns. The attributes are the keys of the JSON."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeAlias

from m2msched.core.scenario import Scenario
from m2msched.results.records import Record, provenance
from m2msched.storage.files import write_csv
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
class Tracking:
    """A network followed through changing conditions."""

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    blocks: list[Block] = field(repr=False)
    outage: Outage
    strategies: dict[Strategy, Performance]
    messages: dict[str, dict[str, int]] = field(repr=False)
    converged: bool
    """Whether every solve did."""
    lost: list[str]
    restarts: int

    def to_dict(self) -> Record:
        keys = [key.name for key in fields(Block)]
        return provenance("track", self.scenario, self.options) | {
            "blocks": [{key: getattr(block, key) for key in keys} for block in self.blocks],
            "outage": asdict(self.outage),
            "strategies": {name: asdict(found) for name, found in self.strategies.items()},
            "messages": self.messages,
            "converged": self.converged,
            "lost": self.lost,
            "restarts": self.restarts,
        }


def write_blocks(path: Path, blocks: list[Block]) -> None:
    keys = [key.name for key in fields(Block) if key.name not in ("latency", "subcarriers")]
    rows = ([n, *(getattr(block, key) for key in keys)] for n, block in enumerate(blocks, 1))
    write_csv(path, ["block", *keys], rows)
