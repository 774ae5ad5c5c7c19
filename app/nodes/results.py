"""What the nodes' programs return. The attributes are the keys of the JSON."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

from m2msched.core.schedule import Plan
from m2msched.nodes.agreement import OpenAgreement
from m2msched.nodes.ledger import Block, Handover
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
    first_subcarrier: int | None = None
    """It has `subcarriers` in a row from this index. None with fixed links, and from 0.2.0."""
    plan_id: str | None = None
    """The same in the results of all nodes that agreed on this plan. None from 0.2.0."""
    confirmed: bool | None = None
    """Whether it may use the plan, as no other MA holds these subcarriers. None from 0.2.0."""
    advice: list[str] = field(default_factory=list)
    """Why the plan is not confirmed."""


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
    first_subcarrier: dict[str, int] | None = None
    """Each MA has its `subcarriers` in a row from this index."""
    plan_id: str | None = None
    """The same in the results of all nodes that agreed on this plan. None from 0.2.0."""
    confirmed: bool | None = None
    """Whether every MA that is not `lost` has said that it holds the plan. None from 0.2.0."""
    link_rates: dict[str, float] | None = field(default=None, repr=False)
    """The bytes a second of each MA's link under the plan, if it said hello. None from 0.2.0."""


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
    plan_id: str,
    handover: Handover,
    absence: str | None,
    has_state: bool,
    tallies: Iterable[Mapping[str, FrameTally]],
    refused: dict[str, int],
    restarts: int,
) -> ServerResult:
    """Put together the AS's result. An MA that fell silent in the handover is lost too."""
    network = agreement.network()
    rounds = len(agreement.history) - 1
    log_utility, gap, latency = score(network, plan)
    stayed = {*handover.holding, *handover.waiting}
    lost = [name for name in network.aggregators if name not in stayed]
    fell_silent = [name for name in lost if name not in agreement.absent]
    layout = agreement.layout
    others = yardstick(network) if layout is not None and layout.is_open and not lost else None
    advice = list(
        advise(
            settings,
            agreement.converged,
            rounds,
            fell_silent,
            log_utility,
            gap,
            others,
            len(network.aggregators),
        )
    )
    if absence is not None:
        advice.insert(0, f"{absence} This plan and its figures leave out that traffic.")
    if layout is not None:
        advice += _on_kept_subcarriers(layout.kept, lost, has_state)
    if handover.waiting:
        waiting = list(handover.waiting)
        why = handover.obstacle(waiting)
        advice.insert(0, f"The plan is not confirmed to {some_names(waiting, 12)}: {why}")
    blocks = agreement.blocks()
    rates = zip(network.aggregators, network.link_rates(plan.subcarriers).tolist(), strict=True)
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
        first_subcarrier={name: block.first for name, block in blocks.items()} or None,
        plan_id=plan_id,
        confirmed=bool(handover.holding) and not handover.waiting,
        link_rates={name: rate for name, rate in rates if name not in agreement.absent},
    )


def _on_kept_subcarriers(
    kept: Mapping[str, Block], lost: Sequence[str], has_state: bool
) -> list[str]:
    """Say what has been left for the MAs that took no part, or that this is not known."""
    if kept:
        blocks = some_names([f"{block} for {name}" for name, block in kept.items()], 6)
        return [f"The plan keeps {blocks}. For one that is off the air for good, give --release."]
    if lost and not has_state:
        return [
            f"Without --state, the server cannot know whether {some_names(lost, 12)} still holds "
            "subcarriers from an earlier plan."
        ]
    return []
