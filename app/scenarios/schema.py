"""The keys of a scenario file, as Pydantic models. The published JSON Schema comes from these."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from m2msched.core.choices import Preemption
from m2msched.scenarios.sizes import PacketSizes
from m2msched.scenarios.validity import out_of_range, range_problem
from m2msched.text import limits, units
from m2msched.text.problems import quoted, suggestion

MOST_DECIBELS = 150


def _read(kind: units.Quantity, value: object) -> float:
    if isinstance(value, str):
        return kind.parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f'{quoted(value)} is not a number. Write it as in "{kind.example}".')
    return (math.inf if abs(value) > 1e308 else value) * kind.scale("")


def _quantity(kind: units.Quantity, zero: bool = False) -> BeforeValidator:
    def read(value: object) -> float:
        number = _read(kind, value)
        if out_of_range(np.array(number), zero):
            raise ValueError(range_problem(number, zero))
        return number

    bare = Annotated[float, Field(ge=0) if zero else Field(gt=0)]
    return BeforeValidator(read, json_schema_input_type=str if kind.needs_unit else bare | str)


def _ratio(value: object) -> float:
    if not abs(decibels := _read(units.DECIBELS, value)) <= MOST_DECIBELS:
        raise ValueError(f"{decibels:g} dB is out of range. Keep within ±{MOST_DECIBELS} dB.")
    return float(10 ** (decibels / 10))


def _known_class(name: str, info: ValidationInfo) -> str:
    if info.context and name not in info.context:
        raise ValueError(f"unknown class. {suggestion(name, info.context)}")
    return name


def _word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Positive = Annotated[float, _quantity(units.PLAIN)]
NotNegative = Annotated[float, _quantity(units.PLAIN, zero=True)]
Rate = Annotated[float, _quantity(units.RATE)]
Decibels = Annotated[float, BeforeValidator(_ratio), WithJsonSchema({"type": "string"})]
Name = Annotated[str, AfterValidator(str.strip)]
ClassName = Annotated[Name, AfterValidator(_known_class)]
Arrivals = dict[ClassName, Annotated[float, _quantity(units.TRAFFIC, zero=True)]]


class Section(BaseModel):
    """A TOML table that takes no keys but its own."""

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class Server(Section):
    """The application server."""

    rate: Rate
    """How fast it serves, as "4 Mbps"."""
    preemption: Annotated[Preemption, BeforeValidator(_word)] = "always"
    """Whether a packet of a higher priority interrupts the one in service."""
    arrivals: Arrivals | None = None
    """Packets a second by class, only where there are no aggregators."""


class Spectrum(Section):
    """The subcarriers that the aggregators share."""

    subcarriers: int = Field(ge=1, le=limits.SUBCARRIERS)
    """How many there are."""
    bandwidth: Annotated[float, _quantity(units.BANDWIDTH)]
    """Of one subcarrier, as "15 kHz"."""
    snr: Decibels | None = None
    """At a gain of 1, as "10 dB". Needed unless every aggregator gives its own snr."""


class Class(Section):
    """A class of packets."""

    name: Name
    size: Annotated[float, _quantity(units.SIZE)]
    """The mean size, as "2500 B"."""
    size_cv: NotNegative | None = None
    """The sizes' standard deviation over their mean, in place of packet_sizes."""
    deadline: Annotated[float, _quantity(units.DURATION)] | None = None
    """In place of a and b, as "2 s". It gives a = 8/deadline and b = deadline/2."""
    a: Annotated[float, _quantity(units.FREQUENCY)] | None = None
    """How steeply utility falls with mean latency, in 1/s."""
    b: Annotated[float, _quantity(units.DURATION, zero=True)] | None = None
    """The mean latency at which utility falls fastest, in seconds."""
    beta: Positive = 1.0
    """The class's weight in the system's utility."""
    every: Annotated[float, _quantity(units.INTERVAL)] | None = None
    """One device's reporting interval, as "15 min", for aggregators that count devices."""

    @model_validator(mode="after")
    def _one_utility(self) -> Self:
        if (self.a is None, self.b is None) != (self.deadline is not None,) * 2:
            raise ValueError("give either deadline, or both a and b.")
        return self


class Aggregator(Section):
    """An aggregator, its link and its traffic."""

    name: Name
    rate: Rate | None = None
    """Of a fixed link, as "64 kbps"."""
    gain: NotNegative | None = None
    """The channel's |h|², with a spectrum."""
    snr: Decibels | None = None
    """In place of gain, as "12 dB"."""
    arrivals: Arrivals = {}
    """By class: packets a second, or as "1700 devices, every 15 min"."""
    devices: dict[ClassName, NotNegative] = {}
    """By class: how many devices report at the class's interval. They add to arrivals."""


class ScenarioFile(Section):
    """A network of aggregators that send classes of packets to one server."""

    model_config = ConfigDict(title="m2msched scenario")

    format: int = Field(1, ge=1, le=1)
    """The version of this file's format."""
    name: Name | None = None
    """The file's own name, by default."""
    packet_sizes: Annotated[PacketSizes, BeforeValidator(_word)] = "exponential"
    """How sizes vary in the classes that give no size_cv."""
    aggregators: str | None = None
    """A CSV or .xlsx table in place of [[aggregator]], relative to this file."""
    server: Server
    spectrum: Spectrum | None = None
    classes: list[Class] = Field(alias="class", min_length=1, max_length=limits.CLASSES)
    aggregator: list[Aggregator] = []


SECTIONS: dict[str, type[Section]] = {
    "server": Server,
    "spectrum": Spectrum,
    "class": Class,
    "aggregator": Aggregator,
}


def json_schema() -> dict[str, Any]:
    """The schema that docs/schemas/scenario.schema.json publishes."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | ScenarioFile.model_json_schema()
