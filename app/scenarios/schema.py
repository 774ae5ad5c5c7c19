"""The keys of a scenario file, as Pydantic models.

The first half defines the kinds of value. Each is an annotated type whose validator reads a text
with its unit, so that a validated section holds only bytes, seconds, hertz and plain ratios. The
second half has a model for each section of the file.

Each key is checked here by itself; `validity` checks how they fit together. The published JSON
Schema comes from these models, and a key's docstring is also what an error shows if it is missing.
So those docstrings are written for users.
"""

import math
from datetime import date, time
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from m2msched.core.choices import PacketSizes, Preemption, StormShape, Timing
from m2msched.core.framing import Framing
from m2msched.scenarios.shorthands import BEST_CQI
from m2msched.scenarios.validity import NOT_A_SHARE, framing_problem, out_of_range, range_problem
from m2msched.tables.headers import folded
from m2msched.text import limits, units
from m2msched.text.problems import quoted, suggestion

MOST_DECIBELS = 150
"""The bound on an SNR, either way."""

SHARE = units.Quantity("a share", "99%", {"%": 0.01, "percent": 0.01}.get)


# Kinds of value. A validator raises ValueError with a cause and a remedy; Pydantic adds the place.


def _read(kind: units.Quantity, value: object) -> float:
    """Read a TOML value, which is a text with a unit or a bare number, as this kind of quantity."""
    if isinstance(value, str):
        return kind.parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        # TOML takes an unquoted 00:15:00 for a time of day, which is shown as it was typed.
        shown = value if isinstance(value, date | time) else quoted(value)
        raise ValueError(f'{shown} is not a number. Write it as in "{kind.example}".')
    number = math.inf if abs(value) > 1e308 else value  # An integer may be too long for a float.
    return number * kind.scale("")


def _in_range(kind: units.Quantity, value: object, zero: bool) -> float:
    """Read a quantity that must be positive, or may also be `zero`."""
    number = _read(kind, value)
    if out_of_range(np.array(number), zero):
        raise ValueError(range_problem(number, zero, value if isinstance(value, str) else None))
    return number


def quantity(kind: units.Quantity, zero: bool = False) -> BeforeValidator:
    """Make the validator of a key that holds a positive quantity. With `zero`, 0 is allowed too."""

    def read(value: object) -> float:
        return _in_range(kind, value, zero)

    # The published schema describes what users write, and not what it is read as.
    bare = Annotated[float, Field(ge=0) if zero else Field(gt=0)]
    return BeforeValidator(read, json_schema_input_type=str if kind.needs_unit else bare | str)


def _ratio(value: object) -> float:
    """Read decibels, and give the ratio of powers."""
    decibels = _read(units.DECIBELS, value)
    if not abs(decibels) <= MOST_DECIBELS:
        raise ValueError(f"{decibels:g} dB is out of range. Keep within ±{MOST_DECIBELS} dB.")
    return float(10 ** (decibels / 10))


def _share(value: object) -> float:
    """Read a share of more than 0 and at most 1, written as 0.99 or "99%"."""
    share = round(_read(SHARE, value), 15)  # This makes "99.9%" the same number as 0.999.
    if not 0 < share <= 1:
        raise ValueError(f"{quoted(value)} {NOT_A_SHARE}")
    return share


def amount(kind: units.Quantity) -> BeforeValidator:
    """Make the validator of a key that holds a quantity or 0, which needs no unit."""

    def read(value: object) -> float:
        if value == 0 and value is not False:
            return 0.0
        return _in_range(kind, value, zero=True)

    return BeforeValidator(read, json_schema_input_type=Literal[0] | str)


def _known_class(name: str, info: ValidationInfo) -> str:
    """Accept the name of one of the file's classes, which the validation's context lists."""
    if info.context and name not in info.context:
        raise ValueError(f"unknown class. {suggestion(name, info.context)}")
    return name


def _counts(value: object, info: ValidationInfo) -> dict[str, float] | float:
    """Read `devices`, which is a table of counts by class, or one count for all."""
    if isinstance(value, dict):
        return _BY_CLASS.validate_python(value, context=info.context)
    return _in_range(units.COUNT, value, zero=True)


def word(value: object) -> object:
    """Read a choice that is written in any letter case or width."""
    return folded(value) if isinstance(value, str) else value


def whole(value: object) -> object:
    """Read a whole number that is written in quotes, or as 4.0. Pydantic refuses all else."""
    number = _read(units.COUNT, value) if isinstance(value, str) else value
    return int(number) if isinstance(number, float) and number.is_integer() else value


Positive = Annotated[float, quantity(units.PLAIN)]
NotNegative = Annotated[float, quantity(units.PLAIN, zero=True)]
Rate = Annotated[float, quantity(units.RATE)]
Decibels = Annotated[float, BeforeValidator(_ratio), WithJsonSchema({"type": "string"})]
Name = Annotated[str, AfterValidator(str.strip)]
ClassName = Annotated[Name, AfterValidator(_known_class)]
Arrivals = dict[ClassName, Annotated[float, quantity(units.TRAFFIC, zero=True)]]
Share = Annotated[
    float, BeforeValidator(_share, json_schema_input_type=Annotated[float, Field(gt=0, le=1)] | str)
]
Bytes = Annotated[float, amount(units.SIZE)]
Delay = Annotated[float, amount(units.DELAY)]
Count = Annotated[float, quantity(units.COUNT, zero=True)]
_BY_CLASS = TypeAdapter(dict[ClassName, Count])
Devices = Annotated[
    dict[str, float] | float,
    PlainValidator(_counts, json_schema_input_type=dict[str, Count] | Count),
]


# Sections


class TomlSection(BaseModel):
    """A TOML table that takes no keys but its own."""

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class ServerSection(TomlSection):
    """The application server."""

    rate: Rate
    """How fast it serves, as "4 Mbps"."""
    preemption: Annotated[Preemption, BeforeValidator(word)] = "always"
    """Whether a packet of a higher priority interrupts the one in service."""
    arrivals: Arrivals | None = None
    """Packets a second by class, only where there are no aggregators."""
    devices: Devices | None = None
    """Device counts as for an aggregator, only where there are no aggregators."""
    buffer: Bytes | None = None
    """The room for packets that wait, as "1 MB". There is no limit by default."""


class SpectrumSection(TomlSection):
    """The subcarriers that the aggregators share."""

    subcarriers: Annotated[int, Field(ge=1, le=limits.SUBCARRIERS), BeforeValidator(whole)]
    """How many there are."""
    bandwidth: Annotated[float, quantity(units.BANDWIDTH)]
    """Of one subcarrier, as "15 kHz"."""
    snr: Decibels | None = None
    """At a gain of 1, as "10 dB". Needed unless every aggregator gives its own snr."""
    snr_gap: Decibels = Field("0 dB", validate_default=True)
    """How far real modems fall short of Shannon's rate, as "7.4 dB"."""


class LinksSection(TomlSection):
    """What the aggregators' links add to each packet."""

    header: Bytes = 0.0
    """Added to each packet, or to each fragment, as "28 B" for UDP over IPv4."""
    mtu: Annotated[float, quantity(units.SIZE)] | None = None
    """The longest fragment, with its header, as "1500 B". Packets go whole by default."""
    delay: Delay = 0.0
    """One way, as "20 ms", for the aggregators that give none of their own."""

    @model_validator(mode="after")
    def _room_for_data(self) -> Self:
        """Require that a fragment holds more than its header."""
        if problem := framing_problem(Framing(header=self.header, mtu=self.mtu)):
            raise ValueError(problem)
        return self


class ClassSection(TomlSection):
    """A class of packets."""

    name: Name
    size: Annotated[float, quantity(units.SIZE)]
    """The mean size, as "2500 B"."""
    size_cv: NotNegative | None = None
    """The sizes' standard deviation over their mean, in place of packet_sizes."""
    deadline: Annotated[float, quantity(units.DURATION)] | None = None
    """In place of a and b, as "2 s". It gives a = 8/deadline and b = deadline/2."""
    a: Annotated[float, quantity(units.FREQUENCY)] | None = None
    """How steeply utility falls with mean latency, in 1/s."""
    b: Annotated[float, quantity(units.DURATION, zero=True)] | None = None
    """The mean latency at which utility falls fastest, in seconds."""
    on_time: Share | None = None
    """The share of packets that must meet the deadline at every aggregator, as "99%"."""
    beta: Positive = 1.0
    """The class's weight in the system's utility."""
    every: Annotated[float, quantity(units.INTERVAL)] | None = None
    """One device's reporting interval, as "15 min", for aggregators that count devices."""
    timing: Annotated[Timing, BeforeValidator(word)] = "random"
    """Whether a device sends at random, at a phase of its own, or at each multiple of every."""
    spread: Annotated[float, quantity(units.DURATION, zero=True)] = 0.0
    """An aligned device sends at a uniform moment within this time after each mark."""

    @model_validator(mode="after")
    def _one_utility(self) -> Self:
        """Require that the utility is given in one way, and whole."""
        by_deadline = self.deadline is not None and self.a is None and self.b is None
        by_sigmoid = self.deadline is None and self.a is not None and self.b is not None
        if not (by_deadline or by_sigmoid):
            raise ValueError("give either deadline, or both a and b.")
        return self


class AggregatorSection(TomlSection):
    """An aggregator, its link and its traffic."""

    name: Name
    rate: Rate | None = None
    """Of a fixed link, as "64 kbps"."""
    gain: NotNegative | None = None
    """The channel's |h|², with a spectrum."""
    snr: Decibels | None = None
    """In place of gain, as "12 dB"."""
    cqi: Annotated[int, Field(ge=1, le=BEST_CQI), BeforeValidator(whole)] | None = None
    """In place of gain: LTE's channel quality indicator, from 1 to 15."""
    buffer: Bytes | None = None
    """The room for packets that wait, as "64 kB". There is no limit by default."""
    delay: Delay | None = None
    """Its link's delay, one way, as "20 ms". That of [links] by default."""
    arrivals: Arrivals = {}
    """By class: packets a second, or as "1700 devices, every 15 min"."""
    devices: Devices = {}
    """Counts by class, or one count for all classes that have an interval. They add to arrivals."""


class StormSection(TomlSection):
    """An event at which many devices each send one more packet."""

    name: Name
    class_name: ClassName = Field(alias="class")
    """The name of the class whose devices send."""
    share: Share
    """How many of its devices send, as "60%"."""
    over: Annotated[float, quantity(units.DURATION)]
    """The time within which they send, as "10 s"."""
    shape: Annotated[StormShape, BeforeValidator(word)] = "beta"
    """Whether the packets rise to a peak and fall again, or come evenly."""
    aggregators: list[Name] | None = None
    """The names of those that it strikes. It strikes all by default."""


class ScenarioFile(TomlSection):
    """A network of aggregators that send classes of packets to one server."""

    model_config = ConfigDict(title="m2msched scenario")

    format: int = Field(1, ge=1, le=1)
    """The version of this file's format."""
    name: Name | None = None
    """The file's own name, by default."""
    packet_sizes: Annotated[PacketSizes, BeforeValidator(word)] = "exponential"
    """How sizes vary in the classes that give no size_cv."""
    aggregators: str | None = None
    """A CSV or .xlsx table in place of [[aggregator]], relative to this file."""
    server: ServerSection
    spectrum: SpectrumSection | None = None
    links: LinksSection | None = None
    classes: list[ClassSection] = Field(alias="class", min_length=1, max_length=limits.CLASSES)
    aggregator: list[AggregatorSection] = []
    storm: list[StormSection] = []


SECTIONS: dict[str, type[TomlSection]] = {
    "server": ServerSection,
    "spectrum": SpectrumSection,
    "links": LinksSection,
    "class": ClassSection,
    "aggregator": AggregatorSection,
    "storm": StormSection,
}
"""Each section's model, under the name that stands in its brackets."""


def json_schema() -> dict[str, Any]:
    """Make the JSON Schema that docs/schemas/scenario.schema.json publishes."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | ScenarioFile.model_json_schema()
