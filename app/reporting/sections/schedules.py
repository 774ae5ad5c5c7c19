"""How nodes choose the next packet: a policy in words, and a plan's orders of priority."""

from collections.abc import Sequence

from m2msched.core.scenario import SERVER
from m2msched.reporting.layout import MOST_ROWS, Bar, Cell, Ranking, Section, Table
from m2msched.results.plans import ListedSchedule, average_mix
from m2msched.text.formatting import listed, percent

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
    """From the name alone, so that no code is loaded."""
    kind, _, classes = policy.partition(":")
    if kind == "priority":
        return f"{classes} first, the rest as they come"
    return (
        "a fixed order of priority" if kind == "order" else _POLICIES.get(policy, "your own code")
    )


def schedules_section(schedules: Sequence[ListedSchedule]) -> Section:
    """The server's schedule comes first."""
    opening = (
        "When several classes are waiting, a node sends them in an order of priority. Where it "
        "has more than one order, it draws one by these shares whenever it starts from idle."
    )
    server, *others = schedules
    tables = [
        _orders(_users(each["nodes"]), [each]) for each in [server, *others[: MOST_ROWS // 2]]
    ]
    if len(others) > MOST_ROWS // 2:
        count = sum(len(each["nodes"]) for each in others)
        caption = f"The {count:,} aggregators, on average over their {len(others):,} schedules"
        tables[1:] = [_orders(caption, others)]
    return Section("The schedules", [opening, *tables])


def _users(nodes: Sequence[str]) -> str:
    if nodes == [SERVER]:
        return "The server"
    return f"Aggregator{'s' * (len(nodes) > 1)} {listed(nodes, 6)}"


def _orders(caption: str, schedules: Sequence[ListedSchedule]) -> Table:
    mix = average_mix(schedules)
    rows: list[Sequence[Cell]] = [
        (
            Ranking(entry["order"]),
            "yes" if entry["preemptive"] else "no",
            Bar(percent(entry["share"]), entry["share"]),
        )
        for entry in mix[:MOST_ROWS]
    ]
    rest = [entry["share"] for entry in mix[MOST_ROWS:]]
    note = f"Rarer orders, {len(rest):,} in all, take {percent(sum(rest))}." if rest else ""
    return Table(
        caption, ("Order, highest priority first", "Interrupts", "Share of time"), rows, 1, note
    )
