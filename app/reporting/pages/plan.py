"""The report of `solve` and of `run`."""

from collections.abc import Iterator
from dataclasses import replace

from m2msched.reporting.layout import Page, Section, Table, Tag
from m2msched.reporting.sections.assumptions import assumptions_section, by_formulas, users_code
from m2msched.reporting.sections.deadlines import (
    deadline_table,
    headline_tag,
    in_class_order,
    sites_section,
)
from m2msched.reporting.sections.findings import (
    bottleneck,
    distance,
    in_the_model,
    score,
    score_finding,
)
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.reporting.sections.protocol import (
    convergence_section,
    lost_warning,
    messages_section,
    work_section,
)
from m2msched.reporting.sections.schedules import schedules_section
from m2msched.results.result import Result, RunResult
from m2msched.text.formatting import duration

_SERVER_MEASURED = "The delays at the server that chose the schedules were simulated."


def solve_page(result: Result, assumed: tuple[str, ...] = ()) -> Page:
    scenario, links = result.scenario, Links(result.scenario, result.plan.subcarriers)
    worst_site = in_class_order(scenario, result.worst_site)
    measured = [_SERVER_MEASURED] * (result.gap is None)
    return Page(
        "A plan, solved in one place",
        headline_tag(worst_site),
        [
            score_finding(result.utility),
            bottleneck(worst_site, links),
            in_the_model(distance(result.log_utility, result.gap, result.bound), scenario),
        ],
        deadline_table(scenario, worst_site, result.late),
        [*result.caveats, *_doubts(result)],
        [
            assumptions_section(scenario, [*by_formulas(scenario), *measured, *assumed]),
            sites_section(scenario, worst_site, result.sites),
            _scores(result),
            network_section(links),
            allocation_section(links),
            schedules_section(result.schedules),
        ],
    )


def run_page(result: RunResult) -> Page:
    page = solve_page(result, tuple(users_code("exchange", result.code)))
    warnings = []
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
        work_section(result),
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


def _scores(result: Result) -> Section:
    opening = (
        "The plan is chosen for its score, which rests on each class's average delay over all "
        "sites. So a plan with a high score can still leave one site late."
    )
    rows = [
        (name, duration(result.latency[name]), score(result.class_utility[name]))
        for name in result.scenario.classes.names
    ]
    header = "Class", "Average delay", "Score"
    return Section("The score", [opening, Table("Over all sites", header, rows)])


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
