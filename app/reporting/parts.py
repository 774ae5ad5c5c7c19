"""The parts of stored records, as models: the scenario, schedules, counts and options."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from m2msched.core.choices import Allocation, Method, Preemption
from m2msched.core.scenario import Spectrum
from m2msched.solving.settings import Settings

Fraction: TypeAlias = Annotated[float, Field(ge=0, le=1 + 1e-9)]
Subcarriers: TypeAlias = dict[str, PositiveFloat] | None
NOT_EMPTY = Field(min_length=1)


class Model(BaseModel):
    """Unknown keys pass, since a later version may add some to a format."""

    model_config = ConfigDict(
        strict=True,
        allow_inf_nan=False,
        defer_build=True,
        json_schema_serialization_defaults_required=True,
    )


class Server(Model):
    rate: PositiveFloat
    preemption: Preemption
    arrivals: list[NonNegativeFloat] | None


class Classes(Model):
    name: list[str] = NOT_EMPTY
    size: list[PositiveFloat]
    size_cv: list[NonNegativeFloat]
    a: list[PositiveFloat]
    b: list[NonNegativeFloat]
    beta: list[NonNegativeFloat]


class Aggregators(Model):
    name: list[str]
    rate: list[NonNegativeFloat] | None
    gain: list[NonNegativeFloat] | None
    arrivals: list[list[NonNegativeFloat]]


class Network(Model):
    """A scenario in bytes, seconds and hertz, with one list for each column."""

    format: Literal[1]
    name: str
    server: Server
    spectrum: Spectrum | None
    classes: Classes
    aggregators: Aggregators


class Share(Model):
    """One order of the classes, highest priority first, and its share of the busy periods."""

    order: list[str]
    share: Fraction
    preemptive: bool


class Schedule(Model):
    nodes: list[str] = NOT_EMPTY
    mix: list[Share] = NOT_EMPTY


class Tally(Model):
    frames: NonNegativeInt
    values: NonNegativeInt
    bytes: NonNegativeInt
    deliveries: NonNegativeInt


class Actor(Model):
    host: str | None
    nodes: list[str]


class Entry(Model):
    subcarriers: list[NonNegativeInt] | None
    server: list[Share] = NOT_EMPTY
    aggregators: list[Share] = NOT_EMPTY


class SolveOptions(Model):
    """Only the method `simulated` has packets and a seed."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=False)

    method: Method
    allocation: Allocation
    time_limit: float
    packets: int | None = None
    seed: int | None = None


class PacketOptions(Model):
    packets: int | None
    seed: int
    weights: list[float] | None
    schedule: str | None


class SimulateOptions(PacketOptions):
    policy: str
    trace: str | None
    departures: str | None


class CompareOptions(PacketOptions):
    policies: list[str]


class SweepOptions(Model):
    vary: str
    values: list[str]
    log: bool
    methods: list[Method]
    allocations: list[Allocation]
    policies: list[str]
    packets: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class TrackOptions(Settings):
    """Those of `run`, and what changes."""

    blocks: int
    fading: bool
    correlation: float
    drift: float
    conditions: str | None
    threshold: float
    lookup: str | None
    baselines: bool
