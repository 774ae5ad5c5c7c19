"""What `size` returns. The attributes are the keys of the JSON."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NotRequired, TypeAlias

from typing_extensions import TypedDict

from m2msched.core.scenario import Scenario
from m2msched.results.plans import ListedSchedule, ListedSubcarriers, first_subcarriers
from m2msched.results.stored import Added, Stored, computed
from m2msched.results.verdicts import Sites, Verdict, WorstSite
from m2msched.sizing.choices import Sized
from m2msched.storage.bounds import Count, NonNegative, Positive
from m2msched.text.user_code import CodeRecord
from m2msched.traces.account import TraceAccount

ConditionBasis: TypeAlias = Literal["bound", "formulas", "simulation", "replay"]
"""The weakest ground on which any figure of one condition rests."""

Stop: TypeAlias = Literal["effort", "time", "interrupt"]
"""Why a search ended early: its packets ran out, or its time did, or Ctrl-C was pressed."""


class Condition(TypedDict):
    """How the answer fares in normal traffic or the trace (no `storm`), or in one storm."""

    storm: str | None
    basis: ConditionBasis
    packets: Count
    verdict: dict[str, Verdict | None]
    late: dict[str, float | None]
    worst_site: dict[str, WorstSite | None]


class Shortfall(TypedDict):
    """What fails at one site with one step less, which is `amount`."""

    aggregator: str
    amount: float
    outcome: Literal["missed", "unsure", "overloaded"]
    class_name: str | None
    storm: str | None
    mean: float | None
    late: float | None
    explanation: str


class Tried(TypedDict):
    """What a policy needs. Unless `confirmed`, that is a hopeful estimate."""

    policy: str
    amount: float | None
    confirmed: bool
    forgoes_preemption: NotRequired[bool]


class TraceFile(TypedDict):
    """The recording that was sized for."""

    path: str
    sha256: str
    packets: Count
    account: NotRequired[TraceAccount]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sizing(Stored):
    """The least network that meets every deadline, its policy, and the evidence for it."""

    command: ClassVar[str] = "size"

    scenario: Scenario = field(repr=False)
    """The network as sized; or, where nothing suffices, as it was given."""
    options: dict[str, Any] = field(repr=False)
    sized_for: Sized
    found: bool
    """Whether the answer was shown to meet every deadline. If not, `answer` says why."""
    answer: str
    amount: Positive | None
    """Subcarriers in all, the server's bytes a second, or the factor on the devices."""
    given: Positive
    """The same amount in the scenario that was given."""
    policy: str
    code: CodeRecord | None = field(repr=False)
    subcarriers: ListedSubcarriers
    schedules: list[ListedSchedule] | None = field(repr=False)
    """None for a policy that is not made of priority orders."""
    server_rate: Positive | None = field(repr=False)
    """The answer for the server, and otherwise None."""
    devices: dict[str, Count] | None = field(repr=False)
    """The answer for devices, by class, where the scenario counts them."""
    more_devices: dict[str, int] | None = field(repr=False)
    verdict: dict[str, Verdict | None]
    """This and the next three are the worst over all `conditions`."""
    late: dict[str, float | None] = field(repr=False)
    worst_site: dict[str, WorstSite | None] = field(repr=False)
    sites: Sites = field(repr=False)
    conditions: list[Condition] = field(repr=False)
    one_step_less: list[Shortfall] = field(repr=False)
    """The site and class that bind come first."""
    tried: list[Tried] = field(repr=False)
    policies_tried: Count = field(repr=False)
    """Those that `tried` leaves out did no better than one that it lists."""
    proven: list[str] = field(repr=False)
    measured: list[str] = field(repr=False)
    caveats: list[str] = field(repr=False)
    trace: TraceFile | None = field(repr=False)
    forgoes_preemption: bool = field(default=False, repr=False)
    """Whether the server must not preempt, though the scenario leaves that open."""
    headroom: NonNegative = 0.0
    """The share of more traffic that the answer bears. The figures are for that traffic."""
    safe_amount: Positive | None = field(default=None, repr=False)
    """The first amount that was shown to suffice, before any packet was drawn."""
    best_possible: Positive | None = None
    """With this policy, anything past this amount was seen to miss. It is `amount` at best."""
    stopped: Stop | None = None
    packets_simulated: Count = field(default=0, repr=False)
    given_scenario: dict[str, Any] | None = field(default=None, repr=False)
    """The scenario before it was sized, as a document like that of the key `scenario`."""

    @computed
    def first_subcarrier(self) -> Added[dict[str, Count] | None]:
        """Each MA has its `subcarriers` in a row from this index."""
        return first_subcarriers(self.subcarriers)
