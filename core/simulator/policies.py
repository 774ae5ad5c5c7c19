"""Policies: which scheduler the nodes run, and with what ranks and weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix, Schedules
from m2msched.core.simulator.accumulating_rates import fit_rates
from m2msched.core.simulator.schedulers.built_in import (
    AccumulatingPriority,
    EarliestDeadline,
    FairQueueing,
    LongestQueue,
    Priority,
    RoundRobin,
)
from m2msched.core.simulator.schedulers.interface import Scheduler
from m2msched.core.simulator.state import Structs
from m2msched.core.verdict import deadlines

if TYPE_CHECKING:  # A Dispatcher runs policies without Numba.
    from m2msched.core.simulator.scheduler_calls import LinkedScheduler

OPTIMAL, ACCUMULATING = "optimal", "accumulating"
PRIORITY, ORDER = "priority:", "order:"
WEIGHTED = ("wrr", "drr", "wfs")


class Setting(NamedTuple):
    """How a node runs for a share of its busy periods. Its scheduler sees the ranks and weights."""

    ranks: Floats
    weights: Floats
    share: float = 1.0
    preemptive: bool = False


@dataclass(frozen=True, eq=False)
class Policy:
    """A scheduler, and every node's mix of settings."""

    scheduler: Scheduler
    server: tuple[Setting, ...]
    mixes: tuple[tuple[Setting, ...], ...]
    mix_of: Ints
    """For each MA, an index into `mixes`."""
    deadlines: Floats | float = 0.0
    start: Callable[[Structs, Structs, int], "LinkedScheduler"] | None = None
    """For a user's scheduler: readies it, given a network's CALL, its QUEUEs and its seed."""

    @property
    def ranked(self) -> bool:
        """Whether the nodes serve by priority alone, for which there are formulas."""
        return isinstance(self.scheduler, Priority)


def ranked(mix: Mix) -> tuple[Setting, ...]:
    """A setting for each order. Sorting an order gives each class's place in it."""
    return tuple(
        Setting(np.argsort(order).astype(float), np.ones(len(order)), share, preemptive)
        for order, share, preemptive in mix
    )


def scheduled(schedules: Schedules) -> Policy:
    """Each node draws one of its priority orders at the start of each busy period."""
    mixes = tuple(map(ranked, schedules.mixes))
    return Policy(Priority(), ranked(schedules.server), mixes, schedules.mix_of)


def fitted(loads: Floats, mix: Mix) -> list[tuple[Setting, ...]]:
    """For nodes with these loads by class, the tiers and rates that have this mix's means.

    Rates cannot give the means of an order that preempts, so such a mix stays as it is.
    """
    if len(mix) == 1 or any(entry.preemptive for entry in mix):
        return [ranked(mix)] * len(loads)
    # An overloaded node, as a trace allows, has no means to keep. It takes the rates of a full one.
    loads = loads / np.maximum(loads.sum(axis=1, keepdims=True) / (1 - 1e-6), 1)
    return [(Setting(*node),) for node in zip(*fit_rates(loads, mix), strict=True)]


def accumulating(scenario: Scenario, link_rates: Floats, schedules: Schedules) -> Policy:
    """Accumulating priority, with the mean latencies that each node has under `schedules`."""
    size = scenario.classes.size
    [server] = fitted(scenario.totals[np.newaxis] * size / scenario.server_rate, schedules.server)
    loads = scenario.arrivals * size / link_rates[:, np.newaxis]
    by_mix = np.argsort(schedules.mix_of, kind="stable")
    ends = np.cumsum(np.bincount(schedules.mix_of, minlength=len(schedules.mixes)))
    users = zip(schedules.mixes, np.split(by_mix, ends), strict=False)
    mixes = tuple(node for mix, nodes in users for node in fitted(loads[nodes], mix))
    return Policy(AccumulatingPriority(), server, mixes, np.argsort(by_mix))


def everywhere(
    scheduler: Scheduler, setting: Setting, scenario: Scenario, preempts: bool = False
) -> Policy:
    """One setting at every node. Only the server can preempt, and only if the scenario lets it."""
    server = setting._replace(preemptive=preempts and scenario.preemption != "never")
    mix_of = np.zeros(len(scenario.aggregators), np.int64)
    return Policy(scheduler, (server,), ((setting,),), mix_of, deadlines(scenario.classes))


def led_by(order: Sequence[int], classes: int) -> Setting:
    """These classes first, in this order. The rest share the last rank."""
    ranks = np.full(classes, float(len(order)))
    ranks[list(order)] = range(len(order))
    return Setting(ranks, np.ones(classes))


def ordered(order: Sequence[int], scenario: Scenario) -> Policy:
    """One priority order at every node. Classes that it leaves out come last, by arrival."""
    return everywhere(Priority(), led_by(order, len(scenario.classes)), scenario, bool(len(order)))


def default_weights(name: str, classes: Classes) -> Floats:
    """The paper's weights: ∝ 1/(b + 4/a), and for `wrr` also ∝ 1/size.

    The paper makes whole numbers of `wrr`'s by a power of ten that leaves the least two digits.
    """
    urgency = 1 / deadlines(classes)
    if name != "wrr":
        return np.asarray(urgency / urgency.sum())
    visits = urgency / classes.size
    return np.asarray(np.round(visits * 10 ** (1 - np.floor(np.log10(visits.min())))))


def baseline(name: str, scenario: Scenario, weights: Floats | None = None) -> Policy:
    """One of the usual schedulers, at every node. Only those in WEIGHTED read `weights`."""
    classes = scenario.classes
    if weights is None:
        weights = default_weights(name, classes)
    scheduler: Scheduler
    match name:
        case "fcfs":
            return ordered((), scenario)
        case "edf":
            scheduler = EarliestDeadline()
        case "max-weight":
            scheduler = LongestQueue()
        case "wrr":
            scheduler = RoundRobin(in_bytes=False)
        case "drr":
            # The least quantum pays for a mean packet of any class.
            scheduler = RoundRobin(in_bytes=True)
            weights = weights / weights.min() * classes.size.max()
        case "wfs":
            scheduler, weights = FairQueueing(), weights / weights.min()
        case _ if name.startswith(PRIORITY) and name[len(PRIORITY) :] in classes.names:
            return ordered([classes.names.index(name[len(PRIORITY) :])], scenario)
        case _:
            raise InputError(f"no baseline is named {name!r}.")
    return everywhere(scheduler, Setting(np.zeros(len(classes)), weights), scenario)
