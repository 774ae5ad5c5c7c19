"""The report of `solve` and of `run`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from m2msched.core.latency import end_to_end
from m2msched.core.scenario import SERVER
from m2msched.reporting.layout import (
    MOST_ROWS,
    Bar,
    Cell,
    Finding,
    Page,
    Ranking,
    Section,
    Table,
    Tag,
)
from m2msched.reporting.sections.deadlines import Delay, deadline_table, headline, judge
from m2msched.reporting.sections.findings import (
    DISTANCE,
    lost_warning,
    proven_distance,
    score_finding,
    shortfall,
)
from m2msched.reporting.sections.network import (
    Links,
    allocation_section,
    bottleneck,
    network_section,
)
from m2msched.reporting.sections.protocol import (
    convergence_section,
    messages_section,
)
from m2msched.results.plans import ListedSchedule, average_mix
from m2msched.results.result import Result, RunResult
from m2msched.text.formatting import duration, listed, percent


def solve_page(result: Result) -> Page:
    links = Links.of(result.scenario, result.subcarriers)
    verdicts = judge(result.scenario, {name: Delay(mean) for name, mean in result.latency.items()})
    return Page(
        "A plan, solved in one place",
        headline(verdicts),
        [
            score_finding(result.utility),
            bottleneck(links),
            distance(result.log_utility, result.gap, result.bound),
        ],
        deadline_table(verdicts),
        list(_doubts(result)),
        [network_section(links), allocation_section(links), _schedules(result, links)],
    )


def run_page(result: RunResult) -> Page:
    page, warnings = solve_page(result), []
    if not result.converged:
        warnings.append(
            "The run did not converge: the nodes were still changing their schedules when it "
            f"stopped, after round {result.rounds:,}. This page shows that last plan."
        )
    if result.lost:
        warnings.append(lost_warning(result.lost))
    course = [
        convergence_section(result),
        messages_section(result.messages, result.emulated_time),
    ]
    text, tone = page.headline
    if warnings:
        text, tone = f"The run is unfinished. {text}", "bad" if tone == "bad" else "doubt"
    return replace(
        page,
        subject="A plan that the nodes agreed on" if not warnings else "An unfinished plan",
        headline=Tag(text, tone),
        warnings=warnings + page.warnings,
        sections=page.sections + course,
    )


def distance(log_utility: float, gap: float | None, bound: float | None) -> Finding:
    """What a plan's gap and bound prove."""
    if gap is None:
        detail = "The delays at the server were measured by simulation, so nothing is proven."
        return Finding(DISTANCE, "Not proven", detail)
    if bound is None:
        return proven_distance(gap, "mix of priority orders")
    loss, more = max(bound - log_utility, gap), ""
    if shortfall(loss) != shortfall(gap):
        more = f"On these subcarriers, the schedules are within {shortfall(gap)} of the best."
    return proven_distance(loss, "choice of subcarriers and priorities", more)


def _doubts(result: Result) -> Iterator[str]:
    if result.stopped_early:
        yield (
            "The search for the best subcarriers stopped early, at its time limit. This is the "
            "best plan that it had found. A longer --time-limit may find a better one."
        )
    if result.plan.subcarriers is not None and (result.plan.subcarriers % 1).any():
        yield (
            "This plan gives out fractions of subcarriers, so it cannot be put to use. It shows "
            "what no real plan can beat. --allocation exact gives whole ones."
        )


def _schedules(result: Result, links: Links) -> Section:
    opening = (
        "When several classes are waiting, a node sends them in an order of priority. Where it "
        "has more than one order, it draws one by these shares whenever it starts from idle."
    )
    server, *others = result.schedules
    tables = [
        _orders(_users(each["nodes"]), [each]) for each in [server, *others[: MOST_ROWS // 2]]
    ]
    if len(others) > MOST_ROWS // 2:
        count = len(result.scenario.aggregators)
        caption = f"The {count:,} aggregators, on average over their {len(others):,} schedules"
        tables[1:] = [_orders(caption, others)]
    return Section("The schedules", [opening, *tables, *_split(result, links)])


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


def _split(result: Result, links: Links) -> list[Table]:
    """Where each class's latency is spent. The server's part may be measured, so it is the rest."""
    scenario = result.scenario
    if not scenario.aggregators:
        return []
    without_server = replace(result.plan.schedules, server=())
    on_links = end_to_end(scenario, links.rates, without_server).tolist()
    rows = [
        (name, duration(own), duration(max(mean - own, 0)), Bar(percent(own / mean), own / mean))
        for name, own in zip(scenario.classes.names, on_links, strict=True)
        if (mean := result.latency[name])
    ]
    header = "Class", "On the links", "At the server", "Links' share"
    return [Table("Where the delay arises", header, rows)]
