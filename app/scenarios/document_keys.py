"""The keys of a scenario as a result holds it, which the results' schemas publish."""

from typing import Literal

from typing_extensions import TypedDict

from m2msched.core.choices import Preemption
from m2msched.core.scenario import Spectrum
from m2msched.storage.bounds import NonNegative, NotEmpty, Positive


class Server(TypedDict):
    rate: Positive
    preemption: Preemption
    arrivals: list[NonNegative] | None


class Classes(TypedDict):
    name: NotEmpty[list[str]]
    size: list[Positive]
    size_cv: list[NonNegative]
    a: list[Positive]
    b: list[NonNegative]
    beta: list[NonNegative]


class Aggregators(TypedDict):
    name: list[str]
    rate: list[NonNegative] | None
    gain: list[NonNegative] | None
    arrivals: list[list[NonNegative]]


class Network(TypedDict):
    """A scenario in bytes, seconds and hertz, with one list for each column."""

    format: Literal[1]
    name: str
    server: Server
    spectrum: Spectrum | None
    classes: Classes
    aggregators: Aggregators
