"""Policies: which scheduler the nodes run, and with what weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix, Schedules
from m2msched.core.simulator import schedulers

OPTIMAL = "optimal"
PRIORITY = "priority:"
WEIGHTED = ("wrr", "drr", "wfs")


class Setting(NamedTuple):
    """How a node runs for a share of its busy periods."""

    weights: Floats
    """Each class's rank, weight or quantum, as the scheduler reads it."""
    share: float = 1.0
    preemptive: bool = False


@dataclass(frozen=True, eq=False)
class Policy:
    """A scheduler and every node's mix of settings. Make one with `scheduled` or `baseline`."""

    scheduler: int
    server: tuple[Setting, ...]
    mixes: tuple[tuple[Setting, ...], ...]
    mix_of: Ints
    """For each MA, an index into `mixes`."""


def _settings(mix: Mix) -> tuple[Setting, ...]:
    # Sorting an order gives each class's place in it.
    return tuple(
        Setting(np.argsort(order).astype(float), share, preemptive)
        for order, share, preemptive in mix
    )


def scheduled(schedules: Schedules) -> Policy:
    """Each node draws one of its priority orders at the start of each busy period."""
    mixes = tuple(map(_settings, schedules.mixes))
    return Policy(schedulers.RANKED, _settings(schedules.server), mixes, schedules.mix_of)


def baseline_names(classes: Classes) -> tuple[str, ...]:
    """Every name that `baseline` takes."""
    return ("fcfs", *WEIGHTED, "max-weight", *(PRIORITY + name for name in classes.names))


def default_weights(name: str, classes: Classes) -> Floats:
    """The paper's weights: ∝ 1/(b + 4/a), and for `wrr` also ∝ 1/size.

    The paper makes whole numbers of `wrr`'s by a power of ten that leaves the least two digits.
    """
    urgency = 1 / (classes.b + 4 / classes.a)
    if name != "wrr":
        return np.asarray(urgency / urgency.sum())
    visits = urgency / classes.size
    return np.asarray(np.round(visits * 10 ** (1 - np.floor(np.log10(visits.min())))))


def baseline(name: str, scenario: Scenario, weights: Floats | None = None) -> Policy:
    """One of the usual schedulers, at every node. Only those in WEIGHTED read `weights`."""
    classes = scenario.classes
    if name not in baseline_names(classes):
        raise InputError(f"no baseline is named {name!r}.")
    if weights is None:
        weights = default_weights(name, classes)
    preemptive = False
    match name:
        case "fcfs":
            scheduler, weights = schedulers.RANKED, np.zeros(len(classes))
        case "wrr":
            scheduler = schedulers.PACKET_ROUNDS
        case "drr":
            # The least quantum pays for a mean packet of any class.
            scheduler = schedulers.BYTE_ROUNDS
            weights = weights / weights.min() * classes.size.max()
        case "wfs":
            scheduler, weights = schedulers.FAIR_QUEUEING, weights / weights.min()
        case "max-weight":
            scheduler = schedulers.LONGEST_QUEUE
        case _:
            scheduler, weights = schedulers.RANKED, np.ones(len(classes))
            weights[classes.names.index(name.removeprefix(PRIORITY))] = 0
            preemptive = scenario.preemption != "never"
    server, aggregator = Setting(weights, preemptive=preemptive), Setting(weights)
    mix_of = np.zeros(len(scenario.aggregators), np.int64)
    return Policy(scheduler, (server,), ((aggregator,),), mix_of)
