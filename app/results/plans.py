"""A plan as a result lists it, by names, and back again.

In memory a `Plan` holds indices and arrays. In a result, classes and nodes go by their names, and
nodes that share a mix are listed together. The `list_` functions go one way. The others come back,
and check that what a file says is a plan for the scenario at hand.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Annotated, Any, TypeAlias

import numpy as np
from annotated_types import Gt
from typing_extensions import TypedDict

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import DISCIPLINES
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.queueing.assumptions import formulas_hold, margins_hold
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.schedule import Mix, Plan, Schedules, Share
from m2msched.results.verdicts import Judgement
from m2msched.storage.bounds import NotEmpty, Positive, Proportion
from m2msched.text.formatting import some_names

PLANNERS = ("run", "solve")
"""The commands whose results always hold a whole plan."""

MOST_SITES = 10_000
"""Past this many MAs, every site's late share is worked out and listed only on request."""

_SUM_TOLERANCE = 1e-9

ListedSubcarriers: TypeAlias = dict[str, Annotated[int, Gt(0)] | Positive] | None
"""Each MA's count, or None with fixed links."""


class ListedShare(TypedDict):
    """One order of the classes, highest priority first, and its share of the busy periods."""

    order: list[str]
    share: Proportion
    preemptive: bool


class ListedSchedule(TypedDict):
    """One mix of orders, and the nodes that use it."""

    nodes: NotEmpty[list[str]]
    mix: NotEmpty[list[ListedShare]]


def list_subcarriers(scenario: Scenario, counts: Ints | Floats | None) -> dict[str, Any] | None:
    """Each MA's count by its name, or None with fixed links."""
    if counts is None:
        return None
    return dict(zip(scenario.aggregators, counts.tolist(), strict=True))


def first_subcarriers(counts: Mapping[str, float] | None) -> dict[str, int] | None:
    """Where each MA's subcarriers start, when all lie side by side in the order of `counts`.

    It is None with fixed links, and for a relaxed allocation, whose fractions have no place.
    """
    if counts is None or not all(isinstance(count, int) for count in counts.values()):
        return None
    starts = accumulate(map(int, counts.values()), initial=0)
    return dict(zip(counts, starts, strict=False))


def list_schedules(scenario: Scenario, schedules: Schedules) -> list[ListedSchedule]:
    """The server first, then each distinct mix with the MAs that use it."""
    users: list[list[str]] = [[] for _ in schedules.mixes]
    if len(users) == 1:  # As at an optimum. It saves a loop over what may be millions.
        users[0] += scenario.aggregators
    else:
        for name, index in zip(scenario.aggregators, schedules.mix_of.tolist(), strict=True):
            users[index].append(name)

    names = scenario.classes.names
    listed: list[ListedSchedule] = [{"nodes": [SERVER], "mix": list_mix(schedules.server, names)}]
    for nodes, mix in zip(users, schedules.mixes, strict=True):
        listed.append({"nodes": nodes, "mix": list_mix(mix, names)})
    return listed


def list_mix(mix: Mix, classes: Sequence[str]) -> list[ListedShare]:
    """One node's schedule, with the classes by name."""
    return [
        {"order": [classes[i] for i in order], "share": share, "preemptive": preemptive}
        for order, share, preemptive in mix
    ]


def average_mix(schedules: Sequence[ListedSchedule]) -> list[ListedShare]:
    """Each order's mean share over all the nodes of these schedules, the largest first."""
    count = sum(len(schedule["nodes"]) for schedule in schedules)
    shares = defaultdict[tuple[tuple[str, ...], bool], float](float)
    for schedule in schedules:
        for entry in schedule["mix"]:
            key = (tuple(entry["order"]), entry["preemptive"])
            shares[key] += entry["share"] * len(schedule["nodes"]) / count
    largest_first = sorted(shares.items(), key=lambda item: -item[1])
    return [
        {"order": list(order), "share": share, "preemptive": preemptive}
        for (order, preemptive), share in largest_first
    ]


def read_mix(listed: Sequence[ListedShare], classes: Sequence[str]) -> Mix:
    """The inverse of `list_mix`.

    Raises:
        ValueError: It is not a schedule of these classes. The message says what is wrong.
    """
    mix = []
    for entry in listed:
        if sorted(entry["order"]) != sorted(classes):
            theirs = some_names(entry["order"], 8)
            raise ValueError(f"it orders {theirs}, but the classes are {some_names(classes, 8)}")
        order = tuple(map(classes.index, entry["order"]))
        mix.append(Share(order, float(entry["share"]), bool(entry["preemptive"])))
    shares = [entry.share for entry in mix]
    if not (abs(sum(shares) - 1) <= _SUM_TOLERANCE and min(shares) >= 0):
        raise ValueError("a node's shares do not sum to 1")
    return tuple(mix)


def check_preemption(scenario: Scenario, server: Mix, aggregators: Iterable[Mix]) -> None:
    """Raise ValueError where a node would preempt, or not, against what the scenario allows."""
    if any(entry.preemptive for mix in aggregators for entry in mix):
        raise ValueError("it has an aggregator preempt")
    if any(entry.preemptive not in DISCIPLINES[scenario.preemption] for entry in server):
        raise ValueError(f'its server does not keep to preemption = "{scenario.preemption}"')


def plan_from_record(record: Mapping[str, Any], scenario: Scenario, where: str) -> Plan:
    """The plan in the record of `run`, `solve` or `size`. `where` names its file.

    A `size` may have been for a policy that is no mix of orders. Its plan then has the best
    schedules for its subcarriers.

    Raises:
        InputError: The record is damaged, holds no plan, or is of another network.
        InfeasibleError: Its subcarriers cannot carry this scenario's traffic.
    """
    lacks_schedules = record.get("command") == "size" and record.get("schedules") is None
    if lacks_schedules and record.get("amount") is None:
        raise InputError(f"{where}: holds no plan, as that size found none. Give another result.")

    remedy = "Give a result of run or solve for this scenario."
    try:
        schedules = None if lacks_schedules else _read_schedules(record["schedules"], scenario)
        subcarriers = _read_subcarriers(record["subcarriers"], scenario)
        stable = scenario.stable_links(subcarriers)
    except ValueError as error:
        raise InputError(f"{where}: does not fit the scenario: {error}. {remedy}") from error
    except (KeyError, TypeError) as error:
        raise InputError(f"{where}: its schedules are damaged ({error!r}). {remedy}") from error
    if not stable.all():
        overloaded = some_names([scenario.aggregators[k] for k in np.flatnonzero(~stable)])
        raise InfeasibleError(f"{where}: its subcarriers leave {overloaded} overloaded. {remedy}")
    return Plan(subcarriers, schedules or best_schedules(scenario, subcarriers))


def _read_schedules(listed: Sequence[ListedSchedule], scenario: Scenario) -> Schedules:
    mixes: dict[str, Mix] = {}
    for schedule in listed:
        mix = read_mix(schedule["mix"], scenario.classes.names)
        mixes |= dict.fromkeys(schedule["nodes"], mix)
    if unmatched := mixes.keys() ^ {SERVER, *scenario.aggregators}:
        raise ValueError(f"only one of the two has {some_names(sorted(unmatched))}")
    schedules = Schedules.of(mixes[SERVER], map(mixes.__getitem__, scenario.aggregators))
    check_preemption(scenario, schedules.server, schedules.mixes)
    return schedules


def _read_subcarriers(counts: Mapping[str, Any] | None, scenario: Scenario) -> Ints | Floats | None:
    if (counts is None) != (scenario.spectrum is None):
        raise ValueError("one has a spectrum and the other fixed links")
    if counts is None:
        return None
    return np.array([counts[name] for name in scenario.aggregators])


def best_schedules(scenario: Scenario, subcarriers: Ints | Floats | None) -> Schedules:
    """The optimal schedules on these subcarriers, which must keep every link stable."""
    if not scenario.server_is_stable:  # Then no schedule is better than another.
        order = tuple(range(len(scenario.classes)))
        server = (Share(order, 1.0, scenario.preemption == "always"),)
        return Schedules.shared(server, (Share(order, 1.0),), len(scenario.aggregators))

    # Here, so that a Dispatcher loads no Numba.
    from m2msched.core.queueing.latency import Queues
    from m2msched.core.solvers.exact import joint_schedules
    from m2msched.core.solvers.orders import ServerQueue

    links = Queues.aggregators(scenario, scenario.link_rates(subcarriers))
    return joint_schedules(ServerQueue.of(scenario), links)


def has_few_sites(scenario: Scenario) -> bool:
    """Whether all sites are judged in full, and listed, without being asked for."""
    return len(scenario.aggregators) <= MOST_SITES


def judge_plan(
    scenario: Scenario, plan: Plan, *, all_sites: bool = False, late_for: Flags | None = None
) -> Judgement:
    """The verdict on a stable plan, as `solve`, `run` and `track` give it.

    It is that of the formulas, or of the bound where they give no upper limit.

    Args:
        scenario: The network.
        plan: Its subcarriers and schedules.
        all_sites: Whether to work out every site's late share even past `MOST_SITES`.
        late_for: The classes whose late shares are wanted, if not all. They are the costly part.
    """
    # These are imported here, so that a Dispatcher loads no Numba.
    from m2msched.core.queueing.late import predicted

    everywhere = all_sites or has_few_sites(scenario)
    rates = scenario.link_rates(plan.subcarriers)
    figures = predicted(scenario, rates, plan.schedules, everywhere, late_for)
    if not (formulas_hold(scenario) and margins_hold(scenario, rates).all()):
        from m2msched.core.bound.plans import settled_by_bound

        figures = settled_by_bound(figures, scenario, rates, plan.schedules)
    return Judgement(scenario, figures)
