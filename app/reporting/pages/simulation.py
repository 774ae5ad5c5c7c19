"""The report of `simulate` and of `compare`."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace

from m2msched.core import exact
from m2msched.core.errors import InputError
from m2msched.core.latency import Queues
from m2msched.core.orders import ServerQueue
from m2msched.core.scenario import Scenario
from m2msched.core.schedule import Plan
from m2msched.figures.comparison import plot_comparison
from m2msched.reporting.layout import Cell, Finding, Page, Section, Table, Tag
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.deadlines import (
    Delay,
    Verdict,
    deadline_table,
    headline,
    judge,
    measured,
    summary,
)
from m2msched.reporting.sections.findings import (
    DISTANCE,
    first_few,
    policy_in_words,
    score,
    score_finding,
)
from m2msched.reporting.sections.network import (
    Links,
    allocation_section,
    bottleneck,
    network_section,
)
from m2msched.simulation.results import ClassLatency, Comparison, Outcome, Simulation, Standing
from m2msched.solving.limits import check_solve_fits
from m2msched.solving.scoring import score as score_plan
from m2msched.text.formatting import amount, counted, duration, listed, percent


def simulate_page(record: Simulation) -> Page:
    scenario = record.scenario
    return _page(record, scenario, record, replayed=record.options["trace"] is not None)


def compare_page(record: Comparison) -> Page:
    """The page of the best policy. One takes the first's place only by a lead beyond the noise."""
    scenario = record.scenario
    first, *others = policies = [record.policies[name] for name in record.options["policies"]]
    ahead = [each for each in others if each.loss < 0 and not _is_level(each)]
    best = min([first, *ahead], key=lambda each: each.loss)
    page = _page(record, scenario, best, replayed=False)
    tied = [each.policy for each in others if best is first and _is_level(each)]
    verb = "does best" if best is first else "scores highest"  # Intervals are against the first.
    lead = f"Of the {len(policies)} policies, {best.policy} {verb}"
    lead += f", level with {listed(tied)}." if tied else "."
    if first.log_utility_ci95 is None:
        lead = "Too few packets were sent to rank the policies."
    plot = picture(
        lambda path: plot_comparison(path, {each.policy: asdict(each) for each in policies}),
        "The logarithm of each policy's score, and each class's average delay under it.",
    )
    opening = "Every policy got the very same packets, so they differ by the policy alone."
    ranking = Section("The policies", [opening, _ranking(scenario, policies), plot])
    text, tone = page.headline
    return replace(
        page,
        subject=f"Policies compared on {counted(record.packets, 'packet')}",
        headline=Tag(f"{lead} {text}", tone) if others else page.headline,
        sections=[ranking, *page.sections],
    )


def _is_level(standing: Standing) -> bool:
    return standing.loss_ci95 is None or abs(standing.loss) <= standing.loss_ci95


def _page(
    record: Simulation | Comparison, scenario: Scenario, outcome: Outcome, replayed: bool
) -> Page:
    links, verdicts = Links.of(scenario, record.subcarriers), _judged(scenario, outcome.classes)
    how = f"{outcome.policy} ({policy_in_words(outcome.policy)})"
    opening = f"Every node followed the policy {how}. "
    if replayed:
        opening += f"The {counted(record.packets, 'packet')} came from a recorded trace."
    else:
        opening += f"{record.packets:,} packets were counted, after {record.warm_up:,} to warm up."
    if outcome.weights:
        weights = ", ".join(f"{name} {amount(weight)}" for name, weight in outcome.weights.items())
        opening += f" The policy's weights were {weights}."
    error = outcome.log_utility_ci95
    spread = f"Measured to ± {percent(error)}." if error else ""
    untraced = "These are the scenario's rates. The trace brought its own traffic." * replayed
    return Page(
        f"{counted(record.packets, 'packet')}, {'replayed' if replayed else 'simulated'}",
        headline(verdicts),
        [
            score_finding(outcome.utility, spread),
            bottleneck(links, " at the scenario's rates (not the trace's)" * replayed),
            _UNKNOWN if replayed else _distance(links, outcome.log_utility, error),
        ],
        deadline_table(verdicts, f"Deadlines under {outcome.policy}"),
        first_few(record.notes),
        [
            Section("The packets", [opening, _latencies(outcome.classes)]),
            network_section(links, untraced),
            allocation_section(links),
        ],
    )


def _delay(row: ClassLatency) -> Delay:
    return Delay(row.mean, row.ci95, row.rare)


def _judged(scenario: Scenario, classes: Mapping[str, ClassLatency]) -> list[Verdict]:
    return judge(scenario, {name: _delay(row) for name, row in classes.items()})


_UNKNOWN = Finding(DISTANCE, "Not known", "The model gives no best score for this traffic.")


def _distance(links: Links, log_utility: float, error: float | None) -> Finding:
    """A measured score against the model's optimum, which a simulation's result does not hold."""
    scenario = links.scenario
    try:
        check_solve_fits(scenario, scenario.name, "exact")
    except InputError:
        return _UNKNOWN
    server, queues = ServerQueue.of(scenario), Queues.aggregators(scenario, links.rates)
    plan = Plan(links.subcarriers, exact.joint_schedules(server, queues))
    best = score_plan(scenario, plan).log_utility
    detail = f"By the model, the best mix of priority orders here scores {score(math.exp(best))}."
    if error is None:
        return Finding(DISTANCE, "Not known", f"{detail} Too few packets were sent to compare.")
    if abs(best - log_utility) <= error:
        return Finding(DISTANCE, "None measurable", f"{detail} The difference is within the noise.")
    if log_utility > best:
        return Finding(DISTANCE, "None", f"{detail} The measured score is higher still.")
    below = percent(-math.expm1(log_utility - best))
    return Finding(DISTANCE, f"{below} below", f"{detail} This distance is measured, not proven.")


def _latencies(classes: Mapping[str, ClassLatency]) -> Table:
    rows = [
        (
            *(name, f"{row.packets:,}", measured(_delay(row)), duration(row.model_mean)),
            *map(duration, (row.at_server, row.variance and math.sqrt(row.variance), row.p99)),
        )
        for name, row in classes.items()
    ]
    header = "Class", "Packets", "Average", "Predicted", "At the server", "Jitter", "99% within"
    note = "± gives a 95% confidence interval. Jitter is the delay's standard deviation."
    return Table("Delay from end to end", header, rows, 1, note)


def _ranking(scenario: Scenario, policies: list[Standing]) -> Table:
    first = policies[0]

    def row(each: Standing) -> list[Cell]:
        met = summary(_judged(scenario, each.classes))
        ratio = math.exp(min(-each.loss, 100))
        change = f"{percent(1 - ratio)} lower" if ratio < 1 else f"{percent(ratio - 1)} higher"
        change = f"{ratio:.3g} times" if ratio > 10 else change
        against = "–" if each is first else "level" if _is_level(each) else change
        return [each.policy, policy_in_words(each.policy), met, score(each.utility), against]

    header = "Policy", "Rule", "Deadlines", "Score", f"Against {first.policy}"
    rows = list(map(row, sorted(policies, key=lambda each: each.loss)))
    note = "Level means that the difference is within its 95% confidence interval."
    return Table("From best to worst", header, rows, 3, note)
