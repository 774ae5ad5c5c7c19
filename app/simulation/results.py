"""What `simulate` and `compare` return. The attributes are the keys of their JSON."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from typing import Any, ClassVar

from m2msched.core.scenario import Scenario
from m2msched.results.plans import Subcarriers
from m2msched.results.stored import Stored
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion
from m2msched.storage.files import PathLike, write_csv


@dataclass(frozen=True)
class ClassLatency:
    """One class's latency, end to end, in seconds. What too few packets leave unknown is None."""

    packets: Count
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
    weights: dict[str, Positive] | None
    utility: Proportion
    log_utility: float
    log_utility_ci95: NonNegative | None
    model_log_utility: float | None
    classes: dict[str, ClassLatency]


@dataclass(frozen=True)
class Standing(Outcome):
    """An outcome, set against that of the first policy on the same packets."""

    loss: float
    """The first policy's log_utility less this one's."""
    loss_ci95: float | None


@dataclass(frozen=True)
class _Run(Stored):
    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    seed: Count
    packets: Count
    warm_up: Count
    subcarriers: Subcarriers = field(repr=False)
    notes: list[str]
    """What a reader must know before trusting the numbers."""


@dataclass(frozen=True)
class Simulation(Outcome, _Run):
    """The result of `simulate`."""

    command: ClassVar[str] = "simulate"


@dataclass(frozen=True)
class Comparison(_Run):
    """The result of `compare`."""

    command: ClassVar[str] = "compare"

    policies: NotEmpty[dict[str, Standing]]


def write_latencies(path: PathLike, outcomes: Mapping[str, Outcome]) -> None:
    """Write a row for each policy and class."""
    header = ["policy", "class", *(column.name for column in fields(ClassLatency))]
    rows = (
        (policy, name, *astuple(row))
        for policy, outcome in outcomes.items()
        for name, row in outcome.classes.items()
    )
    write_csv(path, header, rows)
