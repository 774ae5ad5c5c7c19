"""How nodes choose the next packet: a policy in words, and a plan's orders of priority."""

from collections.abc import Sequence

from m2msched.core.scenario import SERVER
from m2msched.results.plans import ListedSchedule, average_mix
from m2msched.text.formatting import listed, percent
from m2msched.views.parts import (
    MOST_ROWS,
    Bar,
    Cell,
    Parts,
    Priorities,
    ViewSection,
    ViewTable,
    explanation,
)

_MOST_SCHEDULES = 6
"""Where the MAs have more different schedules than this, their average is shown."""
_MOST_AVERAGED_ORDERS = 6
"""No node follows the average, so its rarer orders are not worth listing."""
_MOST_NAMES = 6
_POLICIES = {
    "optimal": "the planned mix of priority orders",
    "accumulating": "priority that grows as a packet waits",
    "edf": "the earliest deadline first",
    "fcfs": "first come, first served",
    "wrr": "weighted round robin",
    "drr": "deficit round robin",
    "wfs": "weighted fair queueing",
    "max-weight": "the longest queue first",
}


def policy_in_words(policy: str) -> str:
    """Give a policy's rule from its name alone, so that no user's code is loaded."""
    kind, _, classes = policy.partition(":")
    if kind == "priority":
        return f"{classes} first, the rest as they come"
    if kind == "order":
        return "a fixed order of priority"
    return _POLICIES.get(policy, "your own code")


def schedules_section(schedules: Sequence[ListedSchedule]) -> ViewSection:
    """Give a table for each schedule. Where there are several, the first is the AS's."""
    parts: Parts = [
        explanation(
            "When several classes are waiting, a node sends them in an order of priority. Where it "
            "has more than one order, it draws one by these shares whenever it starts from idle."
        ),
        _orders_table(_followers(schedules[0]), schedules[:1]),
    ]
    others = schedules[1:]
    if len(others) <= _MOST_SCHEDULES:
        parts.extend(_orders_table(_followers(each), [each]) for each in others)
    else:
        count = sum(len(each["nodes"]) for each in others)
        caption = f"The {count:,} aggregators, on average over their {len(others):,} schedules"
        parts.append(_orders_table(caption, others, most_rows=_MOST_AVERAGED_ORDERS))
    return ViewSection("The schedules", parts)


def _followers(schedule: ListedSchedule) -> str:
    """Name the nodes that follow a schedule."""
    nodes = schedule["nodes"]
    if nodes == [SERVER]:
        return "The server"
    noun = "Aggregator" if len(nodes) == 1 else "Aggregators"
    return f"{noun} {listed(nodes, most=_MOST_NAMES)}"


def _orders_table(
    caption: str, schedules: Sequence[ListedSchedule], most_rows: int = MOST_ROWS
) -> ViewTable:
    """List the orders that these schedules use, each with its average share of the time."""
    mix = average_mix(schedules)
    rows: list[list[Cell]] = [
        [
            Priorities(entry["order"]),
            "yes" if entry["preemptive"] else "no",
            Bar(percent(entry["share"]), entry["share"]),
        ]
        for entry in mix[:most_rows]
    ]
    note = ""
    if rarer := [entry["share"] for entry in mix[most_rows:]]:
        note = f"Rarer orders, {len(rarer):,} in all, take {percent(sum(rarer))}."
    header = ["Order, highest priority first", "Interrupts", "Share of time"]
    return ViewTable(caption, header, rows, note=note)
