"""The keys of a scenario as a result holds it, which the results' schemas publish."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.storage.bounds import Count, NonNegative, NotEmpty, Positive, Proportion


class Server(TypedDict):
    rate: Positive
    preemption: Preemption
    arrivals: list[NonNegative] | None
    devices: NotRequired[list[Count]]
    buffer: NotRequired[NonNegative]


class Spectrum(TypedDict):
    subcarriers: int
    bandwidth: Positive
    snr: Positive
    snr_gap: NotRequired[Positive]


class Classes(TypedDict):
    name: NotEmpty[list[str]]
    size: list[Positive]
    size_cv: list[NonNegative]
    a: list[Positive]
    b: list[NonNegative]
    beta: list[NonNegative]
    on_time: NotRequired[list[Proportion | None]]
    every: NotRequired[list[Positive | None]]
    timing: NotRequired[list[Timing]]
    spread: NotRequired[list[NonNegative]]


class Aggregators(TypedDict):
    name: list[str]
    rate: list[NonNegative] | None
    gain: list[NonNegative] | None
    arrivals: list[list[NonNegative]]
    devices: NotRequired[list[list[Count]]]
    buffer: NotRequired[list[NonNegative | None]]
    cqi: NotRequired[list[Count]]


Storm = TypedDict(
    "Storm",
    {
        "name": str,
        "class": str,
        "share": Proportion,
        "over": Positive,
        "shape": StormShape,
        "aggregators": list[str] | None,
    },
)


class Network(TypedDict):
    """A scenario in bytes, seconds and hertz, with one list for each column."""

    format: Literal[1]
    name: str
    server: Server
    spectrum: Spectrum | None
    classes: Classes
    aggregators: Aggregators
    storms: NotRequired[list[Storm]]
