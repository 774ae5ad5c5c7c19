"""What `simulate` and `compare` return. The attributes are the keys of their JSON."""

from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import Any, ClassVar

from m2msched.core.scenario import Scenario
from m2msched.results.records import Record, provenance
from m2msched.storage.files import PathLike, write_csv


@dataclass(frozen=True)
class ClassLatency:
    """One class's latency, end to end, in seconds. What too few packets leave unknown is None."""

    packets: int
    mean: float | None
    ci95: float | None
    """The half-width of the mean's 95% interval."""
    variance: float | None
    p99: float | None
    model_mean: float | None
    """None for a trace, and for a policy that has no formula."""
    at_server: float | None
    """The part of the mean that is spent at the server."""
    rare: bool
    """Whether the class has traffic, but too few packets to judge."""


@dataclass(frozen=True)
class Outcome:
    """What one policy achieved."""

    policy: str
    weights: dict[str, float] | None
    utility: float
    log_utility: float
    log_utility_ci95: float | None
    model_log_utility: float | None
    classes: dict[str, ClassLatency]


@dataclass(frozen=True)
class Standing(Outcome):
    """An outcome, set against that of the first policy on the same packets."""

    loss: float
    """The first policy's log_utility less this one's."""
    loss_ci95: float | None


@dataclass(frozen=True)
class _Run:
    command: ClassVar[str]

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    seed: int
    packets: int
    warm_up: int
    subcarriers: dict[str, float] | None = field(repr=False)
    notes: list[str]
    """What a reader must know before trusting the numbers."""

    def _record(self, table: str) -> Record:
        shared = provenance(self.command, self.scenario, self.options)
        own = {key: value for key, value in vars(self).items() if key not in shared}
        return shared | own | {table: {name: asdict(row) for name, row in own[table].items()}}


@dataclass(frozen=True)
class Simulation(Outcome, _Run):
    """The result of `simulate`."""

    command: ClassVar[str] = "simulate"

    def to_dict(self) -> Record:
        """The result as JSON holds it."""
        return self._record("classes")


@dataclass(frozen=True)
class Comparison(_Run):
    """The result of `compare`."""

    command: ClassVar[str] = "compare"

    policies: dict[str, Standing]

    def to_dict(self) -> Record:
        """The result as JSON holds it."""
        return self._record("policies")


def write_latencies(path: PathLike, outcomes: Mapping[str, Outcome]) -> None:
    """Write a row for each policy and class."""
    header = ["policy", "class", *(column.name for column in fields(ClassLatency))]
    rows = (
        (policy, name, *astuple(row))
        for policy, outcome in outcomes.items()
        for name, row in outcome.classes.items()
    )
    write_csv(path, header, rows)
