"""Policies: which scheduler the nodes run, and with what ranks and weights.

A *scheduler* is code that picks a queue. A *setting* is the ranks and weights that it reads there.
A *policy* is one scheduler with a mix of settings for every node, of which the node draws one for
each busy period. That covers the paper's schedule and the baselines of its comparison alike:

    policy                        scheduler              a node's mix
    optimal                       Priority               a setting for each priority order
    accumulating                  AccumulatingPriority   one, with rates fitted to those orders
    fcfs, priority:, order:       Priority               one, with the given ranks
    wrr, drr                      RoundRobin             one, with the given weights
    wfs                           FairQueueing           one, with the given weights
    edf                           EarliestDeadline       one, which it does not read
    max-weight                    LongestQueue           one, which it does not read

This module loads no Numba, since a `Dispatcher` runs the same policies in plain Python.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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

if TYPE_CHECKING:
    from m2msched.core.simulator.scheduler_calls import LinkedScheduler

OPTIMAL = "optimal"
ACCUMULATING = "accumulating"
PRIORITY = "priority:"
"""Followed by a class, it names the policy that serves that class first and the rest by arrival."""
ORDER = "order:"
"""Followed by a list of classes, it names the policy that serves them in that order."""
WEIGHTED = ("wrr", "drr", "wfs")
"""The policies that take a weight for each class."""

_FULL_LOAD = 1 - 1e-6


class Setting(NamedTuple):
    """How a node runs for a share of its busy periods."""

    ranks: Floats
    """Each class's `Queue.rank`."""
    weights: Floats
    """Each class's `Queue.weight`."""
    share: float = 1.0
    preemptive: bool = False
    """Whether the node chooses again at each arrival. Only the server can."""


@dataclass(frozen=True, eq=False)
class Policy:
    """A scheduler, and every node's mix of settings."""

    scheduler: Scheduler
    server: tuple[Setting, ...]
    """The server's mix."""
    mixes: tuple[tuple[Setting, ...], ...]
    """The MAs' mixes, which many of them may share."""
    mix_of: Ints
    """For each MA, an index into `mixes`."""
    deadlines: Floats | float = 0.0
    """Each class's `Queue.deadline`."""
    link: Callable[[Structs, Structs, int], "LinkedScheduler"] | None = None
    """For a user's scheduler: links it to a network, given its CALL, its QUEUEs and its seed."""

    @property
    def ranked(self) -> bool:
        """Whether the nodes serve by priority alone, for which there are formulas."""
        return isinstance(self.scheduler, Priority)


# Policies that follow a solver's schedules


def scheduled(schedules: Schedules) -> Policy:
    """Build `optimal`: each node draws one of its priority orders for each busy period."""
    return Policy(
        Priority(),
        server=_order_settings(schedules.server),
        mixes=tuple(_order_settings(mix) for mix in schedules.mixes),
        mix_of=schedules.mix_of,
    )


def accumulating(scenario: Scenario, link_rates: Floats, schedules: Schedules) -> Policy:
    """Build `accumulating`, with the mean latencies that each node has under `schedules`.

    The rates depend on a node's loads, so MAs that shared a mix each get a setting of their own.
    """
    size = scenario.classes.link_size
    server_loads = scenario.totals[np.newaxis] * size / scenario.server_rate
    [server] = _fitted_settings(server_loads, schedules.server)

    # All the MAs of one mix are fitted in one go.
    link_loads = scenario.arrivals * size / link_rates[:, np.newaxis]
    by_mix = np.argsort(schedules.mix_of, kind="stable")
    group_sizes = np.bincount(schedules.mix_of, minlength=len(schedules.mixes))
    groups = np.split(by_mix, np.cumsum(group_sizes))
    mixes: list[tuple[Setting, ...]] = []
    for mix, aggregators in zip(schedules.mixes, groups, strict=False):
        mixes += _fitted_settings(link_loads[aggregators], mix)
    return Policy(AccumulatingPriority(), server, tuple(mixes), mix_of=np.argsort(by_mix))


def _order_settings(mix: Mix) -> tuple[Setting, ...]:
    """Turn each priority order of a mix into a setting."""
    return tuple(
        Setting(
            ranks=np.argsort(order).astype(float),  # Sorting an order gives each class's place.
            weights=np.ones(len(order)),
            share=share,
            preemptive=preemptive,
        )
        for order, share, preemptive in mix
    )


def _fitted_settings(loads: Floats, mix: Mix) -> list[tuple[Setting, ...]]:
    """For each node's row of loads by class, find the tiers and rates that have this mix's means.

    Rates cannot give the means of an order that preempts, so such a mix stays as it is.
    """
    if len(mix) == 1 or any(entry.preemptive for entry in mix):
        return [_order_settings(mix)] * len(loads)
    # An overloaded node, as a trace allows, has no means to keep. It takes the rates of a full one.
    overload = np.maximum(loads.sum(axis=1, keepdims=True) / _FULL_LOAD, 1)
    tiers, rates = fit_rates(loads / overload, mix)
    return [(Setting(ranks, weights),) for ranks, weights in zip(tiers, rates, strict=True)]


# Policies that are the same at every node


def everywhere(
    scheduler: Scheduler, setting: Setting, scenario: Scenario, preempts: bool = False
) -> Policy:
    """Run one setting at every node. Only the server `preempts`, and only if the scenario may."""
    server = setting._replace(preemptive=preempts and scenario.preemption != "never")
    return Policy(
        scheduler,
        server=(server,),
        mixes=((setting,),),
        mix_of=np.zeros(len(scenario.aggregators), np.int64),
        deadlines=deadlines(scenario.classes),
    )


def led_by(order: Sequence[int], classes: int) -> Setting:
    """Rank these classes first, in this order. The rest share the last rank."""
    ranks = np.full(classes, float(len(order)))
    ranks[list(order)] = range(len(order))
    return Setting(ranks, weights=np.ones(classes))


def ordered(order: Sequence[int], scenario: Scenario) -> Policy:
    """Run one priority order at every node. Classes that it leaves out come last, by arrival."""
    setting = led_by(order, len(scenario.classes))
    return everywhere(Priority(), setting, scenario, preempts=len(order) > 0)


def default_weights(name: str, classes: Classes, sizes: Floats | None = None) -> Floats:
    """Return the paper's weights for this policy: ∝ 1/(b + 4/a), and for `wrr` also ∝ 1/size.

    The paper makes whole numbers of `wrr`'s by a power of ten that leaves the least two digits.
    `sizes` are the mean bytes that a node serves at one choice, by default those of whole packets.
    """
    urgency = 1 / deadlines(classes)
    if name != "wrr":
        return np.asarray(urgency / urgency.sum())
    visits = urgency / (classes.link_size if sizes is None else sizes)
    scale = 10 ** (1 - np.floor(np.log10(visits.min())))
    return np.asarray(np.round(visits * scale))


def baseline(name: str, scenario: Scenario, weights: Floats | None = None) -> Policy:
    """Run one of the usual schedulers at every node. Only those in WEIGHTED read `weights`."""
    classes = scenario.classes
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
            scheduler = RoundRobin(in_bytes=True)
        case "wfs":
            scheduler = FairQueueing()
        case _ if name.startswith(PRIORITY) and name.removeprefix(PRIORITY) in classes.names:
            first = classes.names.index(name.removeprefix(PRIORITY))
            return ordered([first], scenario)
        case _:
            raise InputError(f"no baseline is named {name!r}.")

    # The server serves whole packets, and a link their fragments.
    fragments, _ = classes.framing.cut(classes.size)
    at_server = _weighted_setting(name, classes, weights, sizes=classes.link_size)
    at_links = _weighted_setting(name, classes, weights, sizes=classes.link_size / fragments)
    return replace(everywhere(scheduler, at_server, scenario), mixes=((at_links,),))


def _weighted_setting(
    name: str, classes: Classes, weights: Floats | None, sizes: Floats
) -> Setting:
    """Make a baseline's setting, for a node that serves these mean `sizes` at each choice."""
    if weights is None:
        weights = default_weights(name, classes, sizes)
    if name == "drr":
        # The least quantum pays for a mean packet of any class.
        weights = weights / weights.min() * sizes.max()
    elif name == "wfs":
        weights = weights / weights.min()
    return Setting(ranks=np.zeros(len(classes)), weights=weights)
