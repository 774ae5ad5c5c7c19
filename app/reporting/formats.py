"""The stored records as models. `report` checks what it reads by them, and docs/schemas/ has them.

Rows are the dataclasses that the commands return, so a schema cannot drift from its result.
"""

from typing import Any, Literal

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat

from m2msched.reporting.parts import (
    NOT_EMPTY,
    Actor,
    CompareOptions,
    Entry,
    Fraction,
    Model,
    Network,
    PacketOptions,
    Schedule,
    SimulateOptions,
    SolveOptions,
    Subcarriers,
    SweepOptions,
    Tally,
    TrackOptions,
)
from m2msched.results.sequence import Turn
from m2msched.simulation.results import ClassLatency, Standing
from m2msched.solving.settings import Settings
from m2msched.studies.exchanges import Cost
from m2msched.studies.paper.reproducing import Figure
from m2msched.studies.paper.verdicts import Claim
from m2msched.studies.points import SweepPoint
from m2msched.tracking.outage import Outage
from m2msched.tracking.results import Block, Performance, Strategy


class Stored(Model):
    format: Literal[1]
    command: str
    version: str
    options: Any
    seed: NonNegativeInt | None
    scenario: Network | None


class Planned(Stored):
    scenario: Network
    utility: Fraction
    log_utility: float
    gap: NonNegativeFloat | None
    bound: float | None
    stopped_early: bool
    latency: dict[str, PositiveFloat | None]
    class_utility: dict[str, Fraction | None]
    subcarriers: Subcarriers
    schedules: list[Schedule] = NOT_EMPTY


class SolveRecord(Planned):
    command: Literal["solve"]
    options: SolveOptions


class RunRecord(Planned):
    command: Literal["run"]
    options: Settings
    converged: bool
    rounds: NonNegativeInt
    history: list[float] = NOT_EMPTY
    grants: list[str]
    messages: dict[str, Tally]
    emulated_time: NonNegativeFloat
    lost: list[str]
    refused: dict[str, NonNegativeInt]
    restarts: NonNegativeInt
    placement: list[Actor]
    advice: list[str]


class Simulated(Stored):
    scenario: Network
    options: PacketOptions
    packets: NonNegativeInt
    warm_up: NonNegativeInt
    subcarriers: Subcarriers
    notes: list[str]


class SimulateRecord(Simulated):
    command: Literal["simulate"]
    options: SimulateOptions
    policy: str
    weights: dict[str, PositiveFloat] | None
    utility: Fraction
    log_utility: float
    log_utility_ci95: NonNegativeFloat | None
    model_log_utility: float | None
    classes: dict[str, ClassLatency]


class CompareRecord(Simulated):
    command: Literal["compare"]
    options: CompareOptions
    policies: dict[str, Standing] = NOT_EMPTY


class SweepRecord(Stored):
    command: Literal["sweep"]
    options: SweepOptions
    scenario: Network
    parameter: str
    unit: str
    resumed: NonNegativeInt
    points: list[SweepPoint] = NOT_EMPTY


class TrackRecord(Stored):
    command: Literal["track"]
    options: TrackOptions
    scenario: Network
    blocks: list[Block] = NOT_EMPTY
    outage: Outage
    strategies: dict[Strategy, Performance] = NOT_EMPTY
    messages: dict[str, Tally]
    converged: bool
    lost: list[str]
    restarts: NonNegativeInt


class LookupRecord(Stored):
    command: Literal["lookup"]
    options: dict[str, Any]
    scenario: Network
    outages: NonNegativeInt
    entries: list[Entry] = NOT_EMPTY


class OverheadRecord(Stored):
    command: Literal["overhead"]
    options: dict[str, Any]
    costs: list[Cost]
    notes: list[str]


class TraceRecord(Stored):
    command: Literal["trace"]
    options: dict[str, Any]
    lanes: list[str]
    turns: list[Turn]
    text: str
    mermaid: str


class PaperRecord(Stored):
    command: Literal["paper"]
    options: dict[str, Any]
    figures: list[Figure]
    claims: list[Claim]


RECORDS: dict[str, type[Stored]] = {
    "run": RunRecord,
    "solve": SolveRecord,
    "simulate": SimulateRecord,
    "compare": CompareRecord,
    "sweep": SweepRecord,
    "track": TrackRecord,
    "lookup": LookupRecord,
    "overhead": OverheadRecord,
    "trace": TraceRecord,
    "paper": PaperRecord,
}


def json_schema(command: str) -> dict[str, Any]:
    """The schema that docs/schemas/ publishes for what a command writes."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | RECORDS[command].model_json_schema(mode="serialization")
