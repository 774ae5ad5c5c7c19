"""What `simulate` and `compare` return. The attributes are the keys of their JSON."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal, NotRequired, TypeAlias

from typing_extensions import TypedDict

from m2msched.core.scenario import Scenario
from m2msched.results.plans import ListedSubcarriers
from m2msched.results.stored import Stored
from m2msched.results.verdicts import Sites, Verdict, WorstSite
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion
from m2msched.text.user_code import CodeRecord
from m2msched.traces.account import TraceAccount

SiteBasis: TypeAlias = Literal["packets", "probes", "formula", "bound"]
"""What a site's figures rest on: its own packets, extra ones, the formulas or the bound."""
TrafficKind: TypeAlias = Literal["poisson", "periodic", "storm", "trace"]
Columns: TypeAlias = dict[str, list[float | None]]
"""A list of figures for each class, with None for what is unknown."""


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
    """For the scenario's rates as Poisson streams. None for a policy that has no formula."""
    at_server: float | None
    """The part of the mean that is spent at the server."""
    rare: bool
    """Whether the class has traffic, but too few packets for an interval of its mean."""
    _: KW_ONLY
    late: Proportion | None = None
    """The share of its packets that were past the deadline, or dropped."""
    late_low: Proportion | None = None
    late_high: Proportion | None = None
    model_late: Proportion | None = None
    """The model's late share, beside a replay's."""
    dropped: Count = 0
    probes: Count = 0
    """The extra packets that stood in for it, at the sites where it is rare."""


class SimulatedSites(Sites):
    """Each class's figures at each site, with the ends of their 95% intervals."""

    mean_low: Columns
    mean_high: Columns
    late_low: Columns
    late_high: Columns
    packets: dict[str, list[Count]]
    dropped: dict[str, list[Count]]
    basis: dict[str, list[SiteBasis | None]]
    """What the verdict rests on. It is None where the class has no traffic."""


class PeakBacklog(TypedDict):
    """The most bytes that waited at each node: the buffer with which it would have dropped none."""

    node: list[str]
    bytes: list[NonNegative]


class Backlogs(TypedDict):
    """The bytes held at each time of a series: on all links, on the worst one, and at the AS."""

    links: list[NonNegative]
    worst_link: list[NonNegative]
    server: list[NonNegative]


class TimeSeries(TypedDict):
    """The bytes held, and the fate of the packets born, through an average period or storm."""

    kind: Literal["period", "storm"]
    time: list[float]
    backlog: Backlogs
    worst_link: str | None
    latency: Columns
    late: Columns


@dataclass(frozen=True)
class PolicyOutcome:
    """What one policy achieved. What has a default is None in files of earlier releases."""

    policy: str
    weights: dict[str, Positive] | None
    utility: Proportion
    log_utility: float
    log_utility_ci95: NonNegative | None
    model_log_utility: float | None
    classes: dict[str, ClassLatency]
    _: KW_ONLY
    verdict: dict[str, Verdict | None] | None = None
    late: dict[str, Proportion | None] | None = None
    worst_late: Proportion | None = None
    """The largest late share of any class at any site."""
    worst_site: dict[str, WorstSite | None] | None = field(default=None, repr=False)
    sites: SimulatedSites | None = field(default=None, repr=False)
    peak_backlog: PeakBacklog | None = field(default=None, repr=False)
    series: TimeSeries | None = field(default=None, repr=False)
    code: CodeRecord | None = field(default=None, repr=False)


@dataclass(frozen=True)
class ComparedOutcome(PolicyOutcome):
    """An outcome, set against that of the first policy on the same packets."""

    loss: float
    """The first policy's log_utility less this one's."""
    loss_ci95: float | None


class ReplayedTrace(TypedDict):
    """A trace, and its load at its busiest node beside the scenario's there."""

    path: str
    sha256: str
    packets: Count
    seconds: NonNegative
    node: str
    load: NonNegative | None
    scenario_load: NonNegative
    account: NotRequired[TraceAccount]


@dataclass(frozen=True)
class _PacketRun(Stored):
    """The keys that describe the network and its packets, whatever the policy."""

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    seed: Count
    packets: Count
    """The packets that were counted."""
    warm_up: Count
    """The packets that were sent but not counted."""
    subcarriers: ListedSubcarriers = field(repr=False)
    notes: list[str]
    """What a reader must know before trusting the numbers."""
    _: KW_ONLY
    traffic: TrafficKind | None = None
    storm: str | None = None
    repetitions: Count | None = None
    """The periods or storms that were counted."""
    trace: ReplayedTrace | None = None


@dataclass(frozen=True)
class Simulation(PolicyOutcome, _PacketRun):
    """The result of `simulate`: one policy's outcome, and the network and packets that it met."""

    command: ClassVar[str] = "simulate"


class Ranking(TypedDict):
    """The policies' names, best first: by their utility, and by their worst late share."""

    utility: list[str]
    late: list[str]


@dataclass(frozen=True)
class Comparison(_PacketRun):
    """The result of `compare`: each policy's outcome on the same packets, and their ranking."""

    command: ClassVar[str] = "compare"

    policies: NotEmpty[dict[str, ComparedOutcome]]
    ranking: Ranking | None = field(default=None, kw_only=True)
