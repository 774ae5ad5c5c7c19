"""The view of `simulate`: how one policy fared. That of `compare` builds on it."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import deadlines
from m2msched.results.headline import late_share
from m2msched.simulation.results import (
    ClassLatency,
    Comparison,
    PeakBacklog,
    PolicyOutcome,
    ReplayedTrace,
    Simulation,
    TimeSeries,
)
from m2msched.solving.centralized import solve_on
from m2msched.text.formatting import amount, byte_count, counted, duration, listed, percent
from m2msched.views import assumptions
from m2msched.views.deadlines import deadline_table, headline_tag, in_class_order, sites_section
from m2msched.views.findings import (
    DISTANCE,
    bottleneck_finding,
    score,
    score_finding,
    with_interval,
)
from m2msched.views.network import Uplinks, allocation_section, largest, network_section
from m2msched.views.parts import (
    MOST_ROWS,
    TOP_ROWS,
    Bar,
    Cell,
    Finding,
    Parts,
    Plot,
    ReportOnly,
    View,
    ViewSection,
    ViewTable,
    explanation,
    sentences,
)
from m2msched.views.schedules import policy_in_words
from m2msched.views.trace_account import with_trace_account

_WIDE_ERROR = 0.2
"""Past this half-width in log V, the error in V is too lopsided for a ± in percent."""
LARGEST_EXPONENT = 100
"""A difference in log V is cut to this before it becomes a ratio, which could overflow."""
_NO_BEST_SCORE = Finding(DISTANCE, "Not known", "The model gives no best score for this traffic.")


def simulate_view(result: Simulation) -> View:
    """Show the verdict on the packets that were sent, their delays and the backlogs."""
    return outcome_view(result, result)


def is_replay(run: Simulation | Comparison) -> bool:
    """Whether the packets came from a trace, so that the figures have no sampling error."""
    return run.options.get("trace") is not None


def outcome_view(
    run: Simulation | Comparison, outcome: PolicyOutcome, ranking: ViewSection | None = None
) -> View:
    """Show how one policy fared in a run.

    A comparison gives its `ranking`. The terminal then shows that in place of the details of the
    one policy.
    """
    scenario = run.scenario
    replayed = is_replay(run)
    links = Uplinks.of(scenario, run.subcarriers)
    worst_site = in_class_order(scenario, outcome.worst_site or {})

    sections: list[ViewSection | ReportOnly[ViewSection]] = [
        ReportOnly(lambda: _assumptions_section(run, outcome))
    ]
    if ranking is None:
        sections.append(_packets_section(run, outcome))
        sections.append(_backlog_section(scenario, outcome))
    else:
        sections.append(ranking)
        sections.append(ReportOnly(lambda: _packets_section(run, outcome)))
        sections.append(ReportOnly(lambda: _backlog_section(scenario, outcome)))
    remark = (
        "These are the scenario's rates. The trace brought its own traffic." if replayed else ""
    )
    sections += [
        ReportOnly(lambda: sites_section(scenario, worst_site, outcome.sites)),
        ReportOnly(lambda: network_section(links, remark)),
        ReportOnly(lambda: allocation_section(links)),
    ]

    opening = "" if replayed else assumptions.in_which_traffic(scenario, run.storm)
    caption = f"Deadlines under {outcome.policy}"
    view = View(
        name=scenario.name,
        subject=f"{counted(run.packets, 'packet')}, {'replayed' if replayed else 'simulated'}",
        headline=headline_tag(worst_site, opening),
        findings=[
            score_finding(outcome.utility, _precision(outcome.log_utility_ci95)),
            bottleneck_finding(worst_site, links),
            ReportOnly(lambda: _measured_distance(run, outcome, links)),
        ],
        deadlines=deadline_table(scenario, worst_site, outcome.late or {}, caption=caption),
        warnings=list(dict.fromkeys(run.notes)),
        sections=sections,
    )
    return with_trace_account(view, run.trace)


def _precision(error: float | None) -> str:
    """Say how well the score was measured, from the half-width of the interval of log V."""
    if not error:
        return ""
    if error > _WIDE_ERROR:
        return f"Measured to a factor of {math.exp(min(error, LARGEST_EXPONENT)):.2g}."
    return f"Measured to ± {percent(error)}."


def _measured_distance(
    run: Simulation | Comparison, outcome: PolicyOutcome, links: Uplinks
) -> Finding:
    """Set a measured score against the model's optimum. The result lacks that, so this solves."""
    storms = {storm.name: storm for storm in run.scenario.storms}
    storm = storms[run.storm] if run.storm else None
    if not formulas_hold(run.scenario, storm=storm, trace=is_replay(run)):
        return _NO_BEST_SCORE
    best = solve_on(links.scenario, links.subcarriers)
    if best is None:
        return _NO_BEST_SCORE

    detail = f"By the model, the best mix of priority orders here scores {score(best.utility)}."
    error = outcome.log_utility_ci95
    lead = outcome.log_utility - best.log_utility
    if error is None:
        return Finding(DISTANCE, "Not known", f"{detail} Too few packets were sent to compare.")
    if abs(lead) <= error:
        return Finding(DISTANCE, "None measurable", f"{detail} The difference is within the noise.")
    if lead > 0:
        return Finding(DISTANCE, "None", f"{detail} The measured score is higher still.")
    below = percent(-math.expm1(lead))
    return Finding(DISTANCE, f"{below} below", f"{detail} This distance is measured, not proven.")


def _assumptions_section(run: Simulation | Comparison, outcome: PolicyOutcome) -> ViewSection:
    own = _assumed(run, outcome)
    return assumptions.assumptions_section(run.scenario, own, from_trace=is_replay(run))


def _assumed(run: Simulation | Comparison, outcome: PolicyOutcome) -> Iterator[str]:
    if is_replay(run):
        sha256 = run.trace["sha256"] if run.trace else None
        yield assumptions.replayed_traffic(run.options["trace"], sha256)
    else:
        yield from assumptions.simulated_traffic(run.scenario, [run.storm])
        yield assumptions.by_simulation()
    outcomes = run.policies.values() if isinstance(run, Comparison) else [outcome]
    for each in outcomes:
        yield from assumptions.users_code("policy", each.code)


def sample_in_words(run: Simulation | Comparison) -> str:
    """Say which packets were counted."""
    if is_replay(run):
        return f"The {counted(run.packets, 'packet')} came from a recorded trace."
    if run.repetitions:
        repetitions = counted(run.repetitions, "storm" if run.storm else "period")
        return f"The packets are those of {repetitions}."
    return f"{run.packets:,} packets were counted, after {run.warm_up:,} to warm up."


def log_utility_in_words(run: Simulation | Comparison, outcome: PolicyOutcome) -> str:
    """Give the measured log V with its interval, and the model's where the policy has a formula."""
    error = None if is_replay(run) else outcome.log_utility_ci95
    text = f"Under {outcome.policy}, log V = {with_interval(outcome.log_utility, error)}"
    if outcome.model_log_utility is not None:
        text += f", and by the model {outcome.model_log_utility:.5g}"
    return f"{text}."


def average_delay(latency: ClassLatency, *, exact: bool) -> str:
    """Write a class's mean delay with its 95% interval, unless it is `exact`, as a replay's is."""
    mean = duration(latency.mean)
    if exact:
        return mean
    if latency.ci95 and latency.mean:
        return f"{mean} ± {percent(latency.ci95 / latency.mean)}"
    if latency.rare:
        return "rare" if latency.mean is None else f"{mean}, rare"
    return mean


def _packets_section(run: Simulation | Comparison, outcome: PolicyOutcome) -> ViewSection:
    """Say what was simulated, and give each class's delays."""
    opening = sentences(
        f"Every node followed the policy {outcome.policy} ({policy_in_words(outcome.policy)}).",
        sample_in_words(run),
    )
    if outcome.weights:
        weights = ", ".join(f"{name} {amount(weight)}" for name, weight in outcome.weights.items())
        opening += f" The policy's weights were {weights}."
    classes = {name: outcome.classes[name] for name in run.scenario.classes.names}
    parts: Parts = [opening]
    if run.trace is not None:
        parts.append(_replay_table(run.trace, classes))
    parts.append(_delay_table(classes, exact=is_replay(run)))
    parts.append(log_utility_in_words(run, outcome))
    return ViewSection("The packets", parts)


def _delay_table(classes: dict[str, ClassLatency], *, exact: bool) -> ViewTable:
    rows = []
    for name, latency in classes.items():
        jitter = None if latency.variance is None else math.sqrt(latency.variance)
        rows.append(
            [
                name,
                f"{latency.packets:,}",
                average_delay(latency, exact=exact),
                duration(latency.model_mean),
                duration(latency.at_server),
                duration(jitter),
                duration(latency.p99),
            ]
        )
    header = [
        "Class",
        "Packets",
        "Average",
        "By the model",
        "At the server",
        "Jitter",
        "99% within",
    ]
    note = sentences(
        "" if exact else "± gives a 95% confidence interval.",
        "The model takes the scenario's packets to arrive at random, with no storm.",
        "Jitter is the delay's standard deviation.",
    )
    return ViewTable("Delay from end to end, over all sites", header, rows, note=note)


def _replay_table(trace: ReplayedTrace, classes: dict[str, ClassLatency]) -> ViewTable:
    """Set what a trace's packets met beside what the model predicts from the scenario's rates."""
    rows = [
        [
            name,
            duration(latency.mean),
            duration(latency.model_mean),
            late_share(latency.late),
            late_share(latency.model_late),
        ]
        for name, latency in classes.items()
    ]
    header = [
        "Class",
        "Delay, replayed",
        "Delay, by the model",
        "Late, replayed",
        "Late, by the model",
    ]
    notes = []
    if all(latency.model_mean is None for latency in classes.values()):
        notes.append("The model has no formula for this policy or this traffic.")
    if trace["load"] is not None:
        node = "the server" if trace["node"] == SERVER else f"the link of {trace['node']}"
        notes.append(
            f"Over its {duration(trace['seconds'])}, the trace offers {node} a load of "
            f"{percent(trace['load'])}. The scenario offers {percent(trace['scenario_load'])}."
        )
    return ViewTable("The replay beside the model", header, rows, note=sentences(*notes))


def _backlog_section(scenario: Scenario, outcome: PolicyOutcome) -> ViewSection:
    """Show what waited at the nodes: peaks, drops, and the course of a period or a storm."""
    title = "The backlog"
    if outcome.peak_backlog is None:
        return ViewSection(title)
    parts: Parts = []
    if scenario.lossless:
        parts.append(
            explanation(
                "A node's backlog is the data that waits there. Its peak is the buffer that these "
                "packets needed, and a longer run may find a higher one."
            )
        )
    else:
        parts.append(
            explanation(
                "A node's backlog is the data that waits there, and its buffer limits that."
            )
        )
        parts.append(_drops_in_words(outcome))
    if outcome.series is not None:
        parts.append(_backlog_plot(scenario, outcome.series))
    parts.append(_peaks_table(scenario, outcome.peak_backlog))
    return ViewSection(title, parts)


def _drops_in_words(outcome: PolicyOutcome) -> str:
    dropped = {name: each.dropped for name, each in outcome.classes.items() if each.dropped}
    text = f"Full buffers dropped {counted(sum(dropped.values()), 'packet')}"
    if dropped:
        by_class = [f"{count:,} of {name}" for name, count in dropped.items()]
        text += f": {listed(by_class, most=MOST_ROWS)}"
    return f"{text}."


def _backlog_plot(scenario: Scenario, series: TimeSeries) -> Plot:
    def draw(path: Path) -> None:
        from m2msched.figures.backlog import draw_backlog

        limits = zip(scenario.classes.names, deadlines(scenario.classes).tolist(), strict=True)
        draw_backlog(path, series, dict(limits))

    return Plot(draw, f"Backlog, and delay over all sites, through an average {series['kind']}.")


def _peaks_table(scenario: Scenario, peaks: PeakBacklog) -> ViewTable:
    """List the peak backlog of the AS, which comes last in `peaks`, and then the fullest MAs'."""
    sizes = np.array(peaks["bytes"])
    highest = sizes.max() or 1
    count = len(scenario.aggregators)

    def row(name: str, peak: float, buffer: float | None) -> list[Cell]:
        bar = Bar(byte_count(peak), peak / highest)
        if scenario.lossless:
            return [name, bar]
        room = "no limit" if buffer is None or math.isinf(buffer) else byte_count(buffer)
        return [name, room, bar]

    rows = [row(SERVER, sizes[count], scenario.server_buffer)]
    shown = largest(sizes[:count], count if count <= MOST_ROWS else TOP_ROWS)
    for k in shown:
        buffer = None if scenario.buffers is None else scenario.buffers[k]
        rows.append(row(peaks["node"][k], sizes[k], buffer))

    header = ["Node", "Peak backlog"] if scenario.lossless else ["Node", "Buffer", "Peak backlog"]
    caption = "Peaks"
    if len(shown) < count:
        caption = f"The server, and the {len(shown)} fullest of {count:,} aggregators"
    return ViewTable(caption, header, rows)
