"""What the nodes' programs return. The attributes are the keys of the JSON."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from m2msched.core.schedule import Plan
from m2msched.nodes.agreement import OpenAgreement
from m2msched.protocol.meter import FrameTally
from m2msched.results.plans import (
    ListedSchedule,
    ListedShare,
    list_schedules,
    list_subcarriers,
)
from m2msched.results.result import Messages
from m2msched.results.stored import Stored
from m2msched.solving.advice import advise, yardstick
from m2msched.solving.score import score
from m2msched.solving.settings import Settings
from m2msched.text.formatting import some_names


@dataclass(frozen=True)
class AggregatorResult(Stored):
    """What one MA is to do. Its `to_dict()` is an entry of `schedules`, as a `Dispatcher` takes."""

    command: ClassVar[str] = "node aggregator"
    rerunnable: ClassVar[bool] = False

    nodes: list[str]
    """Its name."""
    mix: list[ListedShare]
    subcarriers: int | None
    """None with fixed links."""
    rate: float
    """That of its link, in bytes a second."""
    converged: bool
    lost: list[str]
    """The other MAs that never came, or fell silent."""
    messages: Messages = field(repr=False)
    """What this MA sent."""
    refused: dict[str, int] = field(repr=False)


@dataclass(frozen=True)
class ServerResult(Stored):
    """What the nodes agreed on, as the AS knows it. Each key means what it means for `run`."""

    command: ClassVar[str] = "node server"
    rerunnable: ClassVar[bool] = False

    options: dict[str, Any] = field(repr=False)
    utility: float
    log_utility: float
    gap: float
    latency: dict[str, float | None]
    subcarriers: dict[str, int] | None
    schedules: list[ListedSchedule] = field(repr=False)
    converged: bool
    rounds: int
    history: list[float] = field(repr=False)
    grants: list[str] = field(repr=False)
    messages: Messages = field(repr=False)
    """What all nodes sent, as each counted it. A lost MA's count is missing."""
    lost: list[str]
    refused: dict[str, int] = field(repr=False)
    restarts: int
    """How often an MA that started anew made all begin again."""
    advice: list[str]


def absence(absent: Sequence[str], objections: Mapping[str, str], patience: float) -> str:
    """Who never said hello, and why, as far as the AS knows."""
    sentences = [f"{name} was refused: {objections[name]}" for name in absent if name in objections]
    if silent := [name for name in absent if name not in objections]:
        sentences.append(
            f"{some_names(silent, 20)} never came within {patience:g} s. Check that "
            "`node aggregator` runs there with the same --broker, or raise --deadline."
        )
    return " ".join(sentences)


def server_result(
    agreement: OpenAgreement,
    plan: Plan,
    settings: Settings,
    *,
    unconfirmed: Sequence[str],
    absence: str | None,
    tallies: Iterable[Mapping[str, FrameTally]],
    refused: dict[str, int],
    restarts: int,
) -> ServerResult:
    """An MA that played to the end but left the outcome `unconfirmed` is lost too."""
    network, rounds = agreement.network(), len(agreement.history) - 1
    log_utility, gap, latency = score(network, plan)
    gone = {*agreement.lost_names(), *unconfirmed}
    lost = [name for name in network.aggregators if name in gone]
    fell_silent = [name for name in lost if name not in agreement.absent]
    others = None if network.spectrum is None or lost else yardstick(network)
    advice = list(
        advise(settings, agreement.converged, rounds, fell_silent, log_utility, gap, others)
    )
    if absence is not None:
        advice.insert(0, f"{absence} This plan and its figures leave out that traffic.")
    messages = defaultdict[str, FrameTally](FrameTally)
    for node in tallies:
        for kind, tally in node.items():
            messages[kind].add(tally)
    return ServerResult(
        options={"exchange": settings.exchange.label} | asdict(settings.methods),
        utility=math.exp(log_utility),
        log_utility=log_utility,
        gap=gap,
        latency=latency,
        subcarriers=list_subcarriers(network, plan.subcarriers),
        schedules=list_schedules(network, plan.schedules),
        converged=agreement.converged,
        rounds=rounds,
        history=agreement.history,
        grants=[network.aggregators[k] for k in agreement.grants],
        messages={kind: asdict(tally) for kind, tally in messages.items()},
        lost=lost,
        refused=refused,
        restarts=restarts,
        advice=advice,
    )
