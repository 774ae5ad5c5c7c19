"""The views of `solve` and of `run`. That of `run` adds how the nodes came to the plan."""

from collections.abc import Iterator
from dataclasses import replace

from m2msched.results.result import Result, RunResult
from m2msched.text.formatting import duration
from m2msched.views.assumptions import assumptions_section, by_formulas, users_code
from m2msched.views.deadlines import deadline_table, headline_tag, in_class_order, sites_section
from m2msched.views.findings import (
    bottleneck_finding,
    plan_distance,
    score,
    score_finding,
    where_formulas_hold,
)
from m2msched.views.network import Uplinks, allocation_section, network_section
from m2msched.views.parts import ReportOnly, Tag, View, ViewSection, ViewTable, explanation
from m2msched.views.protocol import (
    convergence_section,
    cost_section,
    lost_warning,
    work_section,
)
from m2msched.views.schedules import schedules_section


def solve_view(result: Result) -> View:
    """Show a plan: its verdict by the formulas, its subcarriers and its schedules."""
    scenario = result.scenario
    links = Uplinks(scenario, result.plan.subcarriers)
    worst_site = in_class_order(scenario, result.worst_site)
    distance = plan_distance(result.log_utility, gap=result.gap, bound=result.bound)
    return View(
        name=scenario.name,
        subject="A plan, solved in one place",
        headline=headline_tag(worst_site),
        findings=[
            score_finding(result.utility),
            bottleneck_finding(worst_site, links),
            where_formulas_hold(distance, scenario),
        ],
        deadlines=deadline_table(scenario, worst_site, result.late),
        warnings=list(_warnings(result)),
        sections=[
            ReportOnly(lambda: assumptions_section(scenario, _assumed(result))),
            ReportOnly(lambda: sites_section(scenario, worst_site, result.sites)),
            _score_section(result),
            ReportOnly(lambda: network_section(links)),
            allocation_section(links),
            schedules_section(result.schedules),
        ],
    )


def run_view(result: RunResult) -> View:
    """Show a plan that the nodes agreed on, or say first of all that they did not finish."""
    view = solve_view(result)
    sections = [
        *view.sections,
        convergence_section(result),
        cost_section(result),
        work_section(result),
    ]
    faults = []
    if not result.converged:
        faults.append(
            "The run did not converge: the nodes were still changing their schedules when it "
            f"stopped, after round {result.rounds:,}. This is that last plan."
        )
    if result.lost:
        faults.append(lost_warning(result.lost))
    if not faults:
        return replace(view, subject="A plan that the nodes agreed on", sections=sections)

    headline = Tag(
        f"The run is unfinished. {view.headline.text}",
        tone="bad" if view.headline.tone == "bad" else "doubt",
    )
    return replace(
        view,
        subject="An unfinished plan",
        headline=headline,
        warnings=faults + view.warnings,
        sections=sections,
    )


def _assumed(result: Result) -> Iterator[str]:
    yield from by_formulas(result.scenario)
    if result.gap is None:
        yield "The delays at the server that chose the schedules were simulated."
    if isinstance(result, RunResult):
        yield from users_code("exchange", result.code)


def _warnings(result: Result) -> Iterator[str]:
    """Give the result's own caveats, and any reason why the plan is not one to put to use."""
    yield from result.caveats
    if result.stopped_early:
        yield (
            "The search for the best subcarriers stopped early, at its time limit. This is the "
            "best plan that it had found. A longer --time-limit may find a better one."
        )
    subcarriers = result.plan.subcarriers
    if subcarriers is not None and (subcarriers % 1).any():
        yield (
            "This plan gives out fractions of subcarriers, so it cannot be put to use. It shows "
            "what no real plan can beat. --allocation exact gives whole ones."
        )


def _score_section(result: Result) -> ViewSection:
    """Break the score down by class, and give log V and its proofs to a researcher's digits."""
    opening = explanation(
        "The plan is chosen for its score, which rests on each class's average delay over all "
        "sites. So a plan with a high score can still leave one site late."
    )
    rows = [
        [name, duration(result.latency[name]), score(result.class_utility[name])]
        for name in result.scenario.classes.names
    ]
    note = utility_in_words(result.utility, result.log_utility, gap=result.gap)
    if result.bound is not None:
        note += f" No allocation of subcarriers has log V above {result.bound:.9g}."
    table = ViewTable("Over all sites", ["Class", "Average delay", "Score"], rows, note=note)
    return ViewSection("The score", [opening, table])


def utility_in_words(utility: float, log_utility: float, gap: float | None) -> str:
    """Give V and log V, and what the `gap` proves of them if there is one."""
    text = f"The network's score is its utility V = {utility:.6g}, and log V = {log_utility:.9g}."
    if gap is not None:
        text += f" By the formulas, better schedules could add at most {gap:.2g} to log V."
    return text
