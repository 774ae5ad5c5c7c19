"""One run of a study: the options that tell it from the others, and the figures that it gives.

A `StudyJob` holds all that a study's runs share. Given a `RunChoice` it plays that run, and needs
nothing else, so it can do so in any process. `study` and `overhead` both get their figures here.

The figures are those of `run`'s `by_round`, which scores the schedules that the nodes hold. Nothing
that an exchange says of itself enters them.
"""

import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeAlias

from m2msched.core.choices import Bidding, Update, WireName
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.results.result import ByRound, Messages, RunResult
from m2msched.scenarios.generator import generate
from m2msched.solving.distributed import run
from m2msched.solving.exchanges import ChosenExchange, choose_exchange
from m2msched.solving.limits import TooLarge
from m2msched.solving.settings import Settings
from m2msched.storage.bounds import Count, NonNegative, Proportion
from m2msched.studies.shipping import own_modules, state_digest
from m2msched.text.notes import InputNote

RunStatus: TypeAlias = Literal["ok", "failed", "too large", "unsupported"]
"""Whether a run gave figures. `unsupported` is for options that do not go together."""

METHOD_OPTIONS = ("exchange", "update", "allocation", "fan_in")
"""The options that make the rivals. Each of their combinations is a *method*."""
CASE_OPTIONS = ("aggregators", "classes", "loss", "delay", "wire")
"""The options that make the networks. Each of their combinations is a *case*."""


@dataclass(frozen=True)
class Combination:
    """One value of each option that a study crosses: a method in a case."""

    exchange: str
    """Its name, with its settings if it has any."""
    update: Update
    allocation: Bidding
    fan_in: Count
    """0 stands for no relays. An empty cell would make pandas drop the row from its groups."""
    aggregators: Count
    classes: Count
    loss: Proportion
    delay: NonNegative
    wire: WireName

    def values_of(self, options: Iterable[str]) -> tuple[Any, ...]:
        """Return the values of these options, as a key to group by."""
        return tuple(getattr(self, option) for option in options)


@dataclass(frozen=True)
class RunChoice(Combination):
    """A combination with a seed, which draws the faults, and the network if none is given."""

    seed: Count


@dataclass(frozen=True)
class StudyRun(RunChoice):
    """One run and its figures. All of those are None unless its `status` is `ok`."""

    status: RunStatus = "ok"
    converged: bool | None = None
    """Whether the nodes stopped by themselves. That does not mean that they were right to."""
    rounds: Count | None = None
    lost: Count | None = None
    """How many MAs were given up."""
    log_utility: float | None = None
    gap: NonNegative | None = None
    """What the best schedules on the same subcarriers would add to `log_utility`."""
    bound: float | None = None
    """A proven upper bound on `log_utility` over all allocations, where there is a spectrum."""
    frames: Count | None = None
    bytes: Count | None = None
    """Those of the frames alone, on any wire."""
    wire_bytes: Count | None = None
    wire_packets: Count | None = None
    """These two are of IP, on all links. They are None on the ideal wire."""
    seconds: NonNegative | None = None
    server_bytes: Count | None = None
    """The bytes that the AS had to hear."""
    gap_rounds: Count | None = None
    """The round from which the run stays within the study's `gap`. None if it ends outside it."""
    gap_bytes: Count | None = None
    gap_wire_bytes: Count | None = None
    gap_seconds: NonNegative | None = None
    """These three are the costs up to the end of that round."""
    note: str | None = None
    """Why there are no figures, or what to know about them."""
    by_round: ByRound | None = field(default=None, repr=False)
    messages: Messages | None = field(default=None, repr=False)


def choose_exchanges(sources: Iterable[object]) -> dict[str, ChosenExchange]:
    """Load exchanges, and name each so that no two have one name. Repeats are dropped."""
    chosen = list({exchange_digest(each): each for each in map(choose_exchange, sources)}.values())
    titles = Counter(each.title for each in chosen)
    named: dict[str, ChosenExchange] = {}
    for each in chosen:
        is_clear = titles[each.title] == 1 or each.code is None
        name = each.title if is_clear else f"{each.title} from {each.label}"
        while name in named:
            name += "′"
        named[name] = each
    return named


def exchange_digest(chosen: ChosenExchange) -> str:
    """Return a text that is equal only for exchanges that act alike, as far as can be seen."""
    if chosen.code is None:
        return chosen.label
    modules = [type(chosen.exchange).__module__, *own_modules([chosen.file])]
    state = state_digest(chosen.exchange, modules, has_source=chosen.code["sha256"] is not None)
    parts = (chosen.code["name"], chosen.code["sha256"], state)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class StudyJob:
    """All that a process needs to play any run of a study.

    Args:
        scenario: The network of every run, or None to generate each run's own.
        exchanges: The exchanges, by the names that choices call them.
        options: The options of `run` that are the same for all.
        gap: How near to the optimum's log V a run must come, for its `gap_…` costs.
        spare: The spare subcarriers of a generated network, or None for fixed links.
    """

    scenario: Scenario | None
    exchanges: Mapping[str, ChosenExchange]
    options: Mapping[str, Any]
    gap: float
    spare: int | None = None

    def __call__(self, choice: RunChoice) -> StudyRun:
        """Play one run. Whatever stops it is told in its row, so that the study goes on."""
        try:
            self.settings(choice)
        except InputError as error:
            return without_figures(choice, "unsupported", str(error))
        try:
            return self.measure(choice)
        except TooLarge as error:
            return without_figures(choice, "too large", str(error))
        except MemoryError:
            return without_figures(choice, "too large", "It ran out of memory.")
        except InputError as error:
            return without_figures(choice, "failed", str(error))
        except Exception as error:
            return without_figures(choice, "failed", f"{type(error).__name__}: {error}")

    def settings(self, choice: RunChoice) -> Settings:
        """Return a run's checked options, or raise `InputError` if they do not go together."""
        with warnings.catch_warnings(action="ignore", category=InputNote):
            return Settings.of(self._run_options(choice))

    def network(self, choice: RunChoice) -> Scenario:
        """Return the network on which a run is played."""
        if self.scenario is not None:
            return self.scenario
        return generate(
            choice.aggregators, classes=choice.classes, seed=choice.seed, spare=self.spare
        )

    def measure(self, choice: RunChoice) -> StudyRun:
        """Play one run, and raise whatever `run` does."""
        with warnings.catch_warnings(record=True, action="always", category=InputNote) as caught:
            result = run(self.network(choice), **self._run_options(choice))
        notes = [str(each.message) for each in caught or () if each.category is InputNote]
        return _with_figures(choice, result, self.gap, notes)

    def _run_options(self, choice: RunChoice) -> dict[str, Any]:
        """Return all the keywords of `run` for one choice."""
        own = asdict(choice)
        del own["aggregators"], own["classes"]
        own["exchange"] = self.exchanges[choice.exchange]
        own["fan_in"] = choice.fan_in or None
        return {"backend": "local", **self.options, **own}


def without_figures(choice: RunChoice, status: RunStatus, reason: str) -> StudyRun:
    """Make the row of a run that gave no figures."""
    return StudyRun(**asdict(choice), status=status, note=" ".join(reason.split()))


def _with_figures(choice: RunChoice, result: RunResult, gap: float, notes: list[str]) -> StudyRun:
    """Make the row of a finished run."""
    by_round = result.by_round
    assert by_round is not None and result.server_heard is not None
    row = StudyRun(
        **asdict(choice),
        converged=result.converged,
        rounds=result.rounds,
        lost=len(result.lost),
        log_utility=result.log_utility,
        gap=by_round["gap"][-1],
        bound=result.bound,
        frames=sum(tally["frames"] for tally in result.messages.values()),
        bytes=sum(tally["bytes"] for tally in result.messages.values()),
        wire_bytes=None if result.wire is None else result.wire["bytes"],
        wire_packets=None if result.wire is None else result.wire["packets"],
        seconds=result.emulated_time,
        server_bytes=result.server_heard["bytes"],
        note=" ".join(notes) or None,
        by_round=by_round,
        messages=result.messages,
    )
    settled = _settling_round(by_round["gap"], gap)
    if settled is None:
        return row
    return replace(
        row,
        gap_rounds=settled,
        gap_bytes=by_round["bytes"][settled],
        gap_wire_bytes=by_round["wire_bytes"][settled] if "wire_bytes" in by_round else None,
        gap_seconds=by_round["seconds"][settled],
    )


def _settling_round(gaps: list[float | None], most: float) -> int | None:
    """Return the round from which no gap is over `most`. A dip that does not last is no answer."""
    settled = None
    for round in reversed(range(len(gaps))):
        gap = gaps[round]
        if gap is None or gap > most:
            break
        settled = round
    return settled
