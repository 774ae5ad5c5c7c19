"""A plan as a result lists it, by names, and back again."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from annotated_types import Gt
from typing_extensions import TypedDict

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import DISCIPLINES
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.schedule import Mix, Plan, Schedules, Share
from m2msched.storage.bounds import NotEmpty, Positive, Proportion
from m2msched.text.formatting import some_names

PLANNERS = ("run", "solve")

ListedSubcarriers: TypeAlias = dict[str, Annotated[int, Gt(0)] | Positive] | None
"""Each MA's count, or None with fixed links."""


class ListedShare(TypedDict):
    """One order of the classes, highest priority first, and its share of the busy periods."""

    order: list[str]
    share: Proportion
    preemptive: bool


class ListedSchedule(TypedDict):
    nodes: NotEmpty[list[str]]
    mix: NotEmpty[list[ListedShare]]


def list_subcarriers(scenario: Scenario, counts: Ints | Floats | None) -> dict[str, Any] | None:
    return None if counts is None else dict(zip(scenario.aggregators, counts.tolist(), strict=True))


def list_schedules(scenario: Scenario, schedules: Schedules) -> list[ListedSchedule]:
    """The server first, then each distinct mix with the MAs that use it."""
    names = scenario.classes.names
    users: list[list[str]] = [[] for _ in schedules.mixes]
    if len(users) == 1:
        users[0] += scenario.aggregators
    else:
        for name, index in zip(scenario.aggregators, schedules.mix_of.tolist(), strict=True):
            users[index].append(name)
    pairs = zip([[SERVER], *users], [schedules.server, *schedules.mixes], strict=True)
    return [{"nodes": nodes, "mix": list_mix(mix, names)} for nodes, mix in pairs]


def list_mix(mix: Mix, classes: Sequence[str]) -> list[ListedShare]:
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
            key = tuple(entry["order"]), entry["preemptive"]
            shares[key] += entry["share"] * len(schedule["nodes"]) / count
    return [
        {"order": list(order), "share": share, "preemptive": preemptive}
        for (order, preemptive), share in sorted(shares.items(), key=lambda item: -item[1])
    ]


def check_preemption(scenario: Scenario, server: Mix, aggregators: Iterable[Mix]) -> None:
    """Raises ValueError where a node would do what the scenario does not let it."""
    if any(entry.preemptive for mix in aggregators for entry in mix):
        raise ValueError("it has an aggregator preempt")
    if any(entry.preemptive not in DISCIPLINES[scenario.preemption] for entry in server):
        raise ValueError(f'its server does not keep to preemption = "{scenario.preemption}"')


def read_mix(listed: Sequence[ListedShare], classes: Sequence[str]) -> Mix:
    """Raises ValueError, which says what is wrong, for what is not a schedule of these classes."""
    for entry in listed:
        if sorted(entry["order"]) != sorted(classes):
            order, own = some_names(entry["order"], 8), some_names(classes, 8)
            raise ValueError(f"it orders {order}, but the classes are {own}")
    mix = tuple(
        Share(tuple(map(classes.index, e["order"])), float(e["share"]), bool(e["preemptive"]))
        for e in listed
    )
    if not (abs(sum(e.share for e in mix) - 1) <= 1e-9 and all(e.share >= 0 for e in mix)):
        raise ValueError("a node's shares do not sum to 1")
    return mix


def plan_from_record(record: Mapping[str, Any], scenario: Scenario, where: str) -> Plan:
    """Where the policy of a `size` has no schedules, the plan has the best for its subcarriers."""
    if record.get("command") != "size" or record.get("schedules") is not None:
        return _listed_plan(record, scenario, where)
    if record.get("amount") is None:
        raise InputError(f"{where}: holds no plan, as that size found none. Give another result.")
    # Here, so that a Dispatcher loads no Numba.
    from m2msched.core.queueing.latency import Queues
    from m2msched.core.solvers.exact import joint_schedules
    from m2msched.core.solvers.orders import ServerQueue

    order = tuple(range(len(scenario.classes)))
    server = (Share(order, 1.0, scenario.preemption == "always"),)
    stand_in = Schedules.shared(server, (Share(order, 1.0),), len(scenario.aggregators))
    plan = _listed_plan(
        {**record, "schedules": list_schedules(scenario, stand_in)}, scenario, where
    )
    if scenario.classes.offered(scenario.totals) >= scenario.server_rate:
        return plan  # No schedule is better than another at an overloaded server.
    links = Queues.aggregators(scenario, scenario.link_rates(plan.subcarriers))
    return Plan(plan.subcarriers, joint_schedules(ServerQueue.of(scenario), links))


def _listed_plan(record: Mapping[str, Any], scenario: Scenario, where: str) -> Plan:
    remedy = "Give a result of run or solve for this scenario."
    try:
        mixes: dict[str, Mix] = {}
        for schedule in record["schedules"]:
            mix = read_mix(schedule["mix"], scenario.classes.names)
            mixes |= dict.fromkeys(schedule["nodes"], mix)
        if odd := mixes.keys() ^ {SERVER, *scenario.aggregators}:
            raise ValueError(f"only one of the two has {some_names(sorted(odd))}")
        schedules = Schedules.of(mixes[SERVER], map(mixes.__getitem__, scenario.aggregators))
        check_preemption(scenario, schedules.server, schedules.mixes)
        counts = record["subcarriers"]
        if (counts is None) != (scenario.spectrum is None):
            raise ValueError("one has a spectrum and the other fixed links")
        subcarriers = counts and np.array([counts[name] for name in scenario.aggregators])
        stable = scenario.link_rates(subcarriers) > scenario.offered
    except ValueError as error:
        raise InputError(f"{where}: does not fit the scenario: {error}. {remedy}") from error
    except (KeyError, TypeError) as error:
        raise InputError(f"{where}: its schedules are damaged ({error!r}). {remedy}") from error
    if not stable.all():
        overloaded = some_names([scenario.aggregators[k] for k in np.flatnonzero(~stable)])
        raise InfeasibleError(f"{where}: its subcarriers leave {overloaded} overloaded. {remedy}")
    return Plan(subcarriers, schedules)
