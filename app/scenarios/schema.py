"""The keys of a scenario file, as Pydantic models. The published JSON Schema comes from these."""

from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.scenarios.cqi import BEST_CQI
from m2msched.scenarios.sizes import PacketSizes
from m2msched.scenarios.values import MOST_DECIBELS as MOST_DECIBELS
from m2msched.scenarios.values import (
    Arrivals,
    Buffer,
    ClassName,
    Decibels,
    Devices,
    Name,
    NotNegative,
    Positive,
    Rate,
    Share,
    quantity,
    whole,
    word,
)
from m2msched.text import limits, units


class Section(BaseModel):
    """A TOML table that takes no keys but its own."""

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class Server(Section):
    """The application server."""

    rate: Rate
    """How fast it serves, as "4 Mbps"."""
    preemption: Annotated[Preemption, BeforeValidator(word)] = "always"
    """Whether a packet of a higher priority interrupts the one in service."""
    arrivals: Arrivals | None = None
    """Packets a second by class, only where there are no aggregators."""
    devices: Devices | None = None
    """Device counts as for an aggregator, only where there are no aggregators."""
    buffer: Buffer | None = None
    """The room for packets that wait, as "1 MB". There is no limit by default."""


class Spectrum(Section):
    """The subcarriers that the aggregators share."""

    subcarriers: Annotated[int, Field(ge=1, le=limits.SUBCARRIERS), BeforeValidator(whole)]
    """How many there are."""
    bandwidth: Annotated[float, quantity(units.BANDWIDTH)]
    """Of one subcarrier, as "15 kHz"."""
    snr: Decibels | None = None
    """At a gain of 1, as "10 dB". Needed unless every aggregator gives its own snr."""
    snr_gap: Decibels = Field("0 dB", validate_default=True)
    """How far real modems fall short of Shannon's rate, as "7.4 dB"."""


class Class(Section):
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
    cqi: Annotated[int, Field(ge=1, le=BEST_CQI), BeforeValidator(whole)] | None = None
    """In place of gain: LTE's channel quality indicator, from 1 to 15."""
    buffer: Buffer | None = None
    """The room for packets that wait, as "64 kB". There is no limit by default."""
    arrivals: Arrivals = {}
    """By class: packets a second, or as "1700 devices, every 15 min"."""
    devices: Devices = {}
    """Counts by class, or one count for all classes that have an interval. They add to arrivals."""


class Storm(Section):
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


class ScenarioFile(Section):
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
    server: Server
    spectrum: Spectrum | None = None
    classes: list[Class] = Field(alias="class", min_length=1, max_length=limits.CLASSES)
    aggregator: list[Aggregator] = []
    storm: list[Storm] = []


SECTIONS: dict[str, type[Section]] = {
    "server": Server,
    "spectrum": Spectrum,
    "class": Class,
    "aggregator": Aggregator,
    "storm": Storm,
}


def json_schema() -> dict[str, Any]:
    """The schema that docs/schemas/scenario.schema.json publishes."""
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | ScenarioFile.model_json_schema()
