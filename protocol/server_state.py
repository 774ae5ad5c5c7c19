"""How a run is to go."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Bidding, Local, Preemption, Update
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.solvers.orders import ServerQueue
from m2msched.protocol import messages as m


@dataclass(frozen=True)
class Methods:
    """The AS's choices, beside its exchange. The defaults are the paper's, but for `mixed`."""

    update: Update = "mixed"
    local: Local = "io"
    allocation: Bidding = "greedy"
    max_rounds: int = 100
    tolerance: float = 1e-8


@dataclass(frozen=True, eq=False)
class ServerSpec:
    """What the AS knows before any frame."""

    classes: Classes
    rate: float
    preemption: Preemption
    aggregators: int
    subcarriers: int | None
    """None with fixed links."""
    own_arrivals: Floats | None = None
    """For a server with no MAs."""

    @classmethod
    def of(cls, scenario: Scenario) -> "ServerSpec":
        subcarriers = scenario.spectrum.subcarriers if scenario.spectrum else None
        own = scenario.classes, scenario.server_rate, scenario.preemption
        return cls(*own, len(scenario.aggregators), subcarriers, scenario.server_arrivals)

    def queue(self, totals: Floats) -> ServerQueue:
        totals = totals if self.own_arrivals is None else np.array(self.own_arrivals, float)
        return ServerQueue(self.classes, totals, self.rate, self.preemption)


class Expected(NamedTuple):
    """The answer to a poll."""

    message: type[m.Message]
    widths: tuple[int, ...] = ()
    """Those of its leading fields that are arrays."""
    speakers: Flags | None = None
    """The children that answer, or None for all. The others only acknowledge."""
    accepts: Callable[[list[Any]], Flags] | None = None
    optional: bool = False
    """Whether a speaker may have nothing to say."""
    shared: bool = False
    """Whether all MAs are to hear it."""


class Turn(NamedTuple):
    """A frame of the AS, and the answers that it polls for."""

    message: m.Message | None
    """None where the MAs speak first."""
    expected: Expected | None = None
    round: int = 0
    assigned: Ints | None = None
    """For an Assignment, which goes to each MA with its own subcarriers."""


class Replies(NamedTuple):
    """The children that answered, in order, and their answers' columns; and those that did not."""

    children: Ints
    columns: list[Any]
    given_up: Ints
    silent: Ints
    """The MAs that are newly lost, at any depth."""

    @classmethod
    def of(cls, parts: Sequence[tuple[Ints, list[Any]]], given_up: Ints, silent: Ints) -> "Replies":
        if not parts:
            return cls(np.empty(0, np.int64), [], given_up, silent)
        children = np.concatenate([children for children, _ in parts])
        order = np.argsort(children, kind="stable")
        columns = zip(*(columns for _, columns in parts), strict=True)
        return cls(children[order], [np.concatenate(c)[order] for c in columns], given_up, silent)


_T = TypeVar("_T")
Steps: TypeAlias = Generator[Turn, Replies, _T]
"""A stage or a part of one: it yields each turn, and is resumed once all replies are in."""
