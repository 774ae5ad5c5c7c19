"""The report of `simulate`, on which that of `compare` builds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from m2msched.core.scenario import SERVER
from m2msched.reporting.layout import Finding, Page, Section, Table, first_few
from m2msched.reporting.sections import assumptions
from m2msched.reporting.sections.backlog import backlog_section
from m2msched.reporting.sections.deadlines import (
    deadline_table,
    headline_tag,
    in_class_order,
    sites_section,
)
from m2msched.reporting.sections.findings import DISTANCE, bottleneck, score, score_finding
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.reporting.sections.schedules import policy_in_words
from m2msched.results.headline import late_share
from m2msched.results.upgrades import NO_SITES, judge_means
from m2msched.simulation.results import (
    ClassLatency,
    Comparison,
    PolicyOutcome,
    ReplayedTrace,
    Simulation,
)
from m2msched.solving.centralized import solve_on
from m2msched.text.formatting import amount, counted, duration, percent

_Outcome = TypeVar("_Outcome", bound=PolicyOutcome)
_UNKNOWN = Finding(DISTANCE, "Not known", "The model gives no best score for this traffic.")


def simulate_page(result: Simulation) -> Page:
    return outcome_page(result, result)


def is_replay(run: Simulation | Comparison) -> bool:
    return run.options.get("trace") is not None


def with_verdict(run: Simulation | Comparison, outcome: _Outcome) -> _Outcome:
    """An outcome from the first release is judged by its means."""
    if outcome.worst_site is not None:
        return outcome
    rows = (outcome.classes[name] for name in run.scenario.classes.names)
    means = [(row.mean, 0.0 if is_replay(run) else row.ci95, row.at_server) for row in rows]
    found = judge_means(run.scenario, means)
    # A class that the trace lacks is not unsure: it has no traffic.
    absent = {
        name: None for name, row in outcome.classes.items() if is_replay(run) and not row.packets
    }
    verdict, worst_site = found.verdict | absent, found.worst_site | absent
    return replace(outcome, verdict=verdict, late=found.late, worst_site=worst_site)


def outcome_page(run: Simulation | Comparison, outcome: PolicyOutcome) -> Page:
    """How one policy fared in a run."""
    scenario, replayed = run.scenario, is_replay(run)
    older = [NO_SITES] * (outcome.worst_site is None and len(scenario.aggregators) > 1)
    outcome, links = with_verdict(run, outcome), Links.of(scenario, run.subcarriers)
    worst_site = in_class_order(scenario, outcome.worst_site or {})
    error = outcome.log_utility_ci95
    as_modelled = not (replayed or run.storm or scenario.classes.timed.any()) and scenario.lossless
    untraced = "These are the scenario's rates. The trace brought its own traffic." * replayed
    return Page(
        f"{counted(run.packets, 'packet')}, {'replayed' if replayed else 'simulated'}",
        headline_tag(worst_site, "" if replayed else assumptions.condition(scenario, run.storm)),
        [
            score_finding(outcome.utility, _precision(error)),
            bottleneck(worst_site, links),
            _distance(links, outcome.log_utility, error) if as_modelled else _UNKNOWN,
        ],
        deadline_table(
            scenario, worst_site, outcome.late or {}, f"Deadlines under {outcome.policy}"
        ),
        first_few([*older, *run.notes]),
        [
            assumptions.assumptions_section(scenario, _assumed(run, outcome), replayed),
            Section("The packets", [_opening(run, outcome), *_latencies(run, outcome.classes)]),
            backlog_section(scenario, outcome),
            sites_section(scenario, worst_site, outcome.sites),
            network_section(links, untraced),
            allocation_section(links),
        ],
    )


def _precision(error: float | None) -> str:
    """`error` is the half-width of log V's interval."""
    if error and error > 0.2:
        return f"Measured to a factor of {math.exp(min(error, 100)):.2g}."
    return f"Measured to ± {percent(error)}." if error else ""


def _assumed(run: Simulation | Comparison, outcome: PolicyOutcome) -> Iterator[str]:
    if is_replay(run):
        yield assumptions.replayed(run.options["trace"], run.trace and run.trace["sha256"])
    else:
        yield from assumptions.simulated_traffic(run.scenario, filter(None, [run.storm]))
        yield assumptions.measured()
    for each in run.policies.values() if isinstance(run, Comparison) else [outcome]:
        yield from assumptions.users_code("policy", each.code)


def _opening(run: Simulation | Comparison, outcome: PolicyOutcome) -> str:
    text = f"Every node followed the policy {outcome.policy} ({policy_in_words(outcome.policy)}). "
    if is_replay(run):
        text += f"The {counted(run.packets, 'packet')} came from a recorded trace."
    elif run.repetitions:
        rounds = counted(run.repetitions, "storm" if run.storm else "period")
        text += f"The packets are those of {rounds}."
    else:
        text += f"{run.packets:,} packets were counted, after {run.warm_up:,} to warm up."
    if outcome.weights:
        weights = ", ".join(f"{name} {amount(weight)}" for name, weight in outcome.weights.items())
        text += f" The policy's weights were {weights}."
    return text


def _distance(links: Links, log_utility: float, error: float | None) -> Finding:
    """A measured score against the model's optimum, which a simulation's result does not hold."""
    if (plan := solve_on(*links)) is None:
        return _UNKNOWN
    best = plan.log_utility
    detail = f"By the model, the best mix of priority orders here scores {score(math.exp(best))}."
    if error is None:
        return Finding(DISTANCE, "Not known", f"{detail} Too few packets were sent to compare.")
    if abs(best - log_utility) <= error:
        return Finding(DISTANCE, "None measurable", f"{detail} The difference is within the noise.")
    if log_utility > best:
        return Finding(DISTANCE, "None", f"{detail} The measured score is higher still.")
    below = percent(-math.expm1(log_utility - best))
    return Finding(DISTANCE, f"{below} below", f"{detail} This distance is measured, not proven.")


def _latencies(run: Simulation | Comparison, classes: Mapping[str, ClassLatency]) -> list[Table]:
    def average(row: ClassLatency) -> str:
        spread = f" ± {percent(row.ci95 / row.mean)}" if row.ci95 and row.mean else ""
        return duration(row.mean) + spread

    in_order = [(name, classes[name]) for name in run.scenario.classes.names]
    rows = [
        (
            *(name, f"{row.packets:,}", average(row), duration(row.model_mean)),
            *map(duration, (row.at_server, row.variance and math.sqrt(row.variance), row.p99)),
        )
        for name, row in in_order
    ]
    header = "Class", "Packets", "Average", "By the model", "At the server", "Jitter", "99% within"
    note = (
        f"{'± gives a 95% confidence interval. ' * (not is_replay(run))}The model takes the "
        "scenario's packets to arrive at random. Jitter is the delay's standard deviation."
    )
    tables = [Table("Delay from end to end, over all sites", header, rows, 1, note)]
    if run.trace is not None:
        tables.insert(0, _beside_the_model(run.trace, in_order))
    return tables


def _beside_the_model(trace: ReplayedTrace, classes: list[tuple[str, ClassLatency]]) -> Table:
    rows = [
        (
            *(name, duration(row.mean), duration(row.model_mean)),
            *(late_share(row.late), late_share(row.model_late)),
        )
        for name, row in classes
    ]
    header = (
        "Class",
        "Delay, replayed",
        "Delay, by the model",
        "Late, replayed",
        "Late, by the model",
    )
    note = "The model has no formula for this policy or this traffic. " * all(
        row.model_mean is None for _, row in classes
    )
    if trace["load"] is not None:
        node = "the server" if trace["node"] == SERVER else f"the link of {trace['node']}"
        note += (
            f"Over its {duration(trace['seconds'])}, the trace offers {node} a load of "
            f"{percent(trace['load'])}. The scenario offers {percent(trace['scenario_load'])}."
        )
    return Table("The replay beside the model", header, rows, 1, note)
