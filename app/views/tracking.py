"""The view of `track`: a network followed through blocks of changing channel and traffic."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from m2msched.core.scenario import SERVER, Scenario
from m2msched.results.headline import requirement
from m2msched.results.verdicts import Verdict, WorstSite
from m2msched.text.formatting import byte_count, counted, duration, percent
from m2msched.tracking.result import Block, Tracking
from m2msched.views.assumptions import assumptions_section, by_formulas, users_code
from m2msched.views.deadlines import NO_TRAFFIC, verdict_tag
from m2msched.views.findings import (
    DISTANCE,
    bottleneck_finding,
    loss_in_percent,
    proven_distance,
    score,
    score_finding,
    where_formulas_hold,
)
from m2msched.views.network import Uplinks, allocation_section, network_section
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    Bar,
    Cell,
    Finding,
    Parts,
    Plot,
    ReportOnly,
    Tag,
    View,
    ViewSection,
    ViewTable,
    explanation,
    sentences,
)
from m2msched.views.protocol import lost_warning, messages_section

_STRATEGIES = {"never": "Never", "on-change": "When it matters", "afresh": "In every block"}


def track_view(result: Tracking) -> View:
    """Show in how many blocks the deadlines were met, the outage, and what planning anew cost."""
    scenario = result.scenario
    blocks = result.blocks
    links = _usual_links(scenario, blocks)

    remark = "These are the scenario's own figures; each block has others."
    sections: list[ViewSection | ReportOnly[ViewSection]] = [
        ReportOnly(lambda: assumptions_section(scenario, _assumed(result))),
        _strategies_section(result),
        _outage_section(result),
        ReportOnly(lambda: network_section(links, remark)),
    ]
    if any(block.subcarriers for block in blocks):
        averaged = "Each share is an average over the blocks."
        sections.append(ReportOnly(lambda: allocation_section(links, averaged)))
    sections.append(ReportOnly(lambda: messages_section(result.messages)))

    mean_utility = result.strategies["on-change"].mean_utility
    return View(
        name=scenario.name,
        subject=f"Changing conditions, over {counted(len(blocks), 'block')}",
        headline=Tag(result.headline, result.tone),
        findings=[
            score_finding(mean_utility, "On average, with an overloaded block as 0."),
            _cause_of_outage(result)
            or bottleneck_finding(None, links, opening="In the scenario's own conditions:"),
            where_formulas_hold(_worst_distance(blocks), scenario),
        ],
        deadlines=_deadline_table(result),
        warnings=list(_warnings(result)),
        sections=sections,
    )


def _usual_links(scenario: Scenario, blocks: Sequence[Block]) -> Uplinks:
    """Take the mean allocation or, if there never was one, the fewest subcarriers that would do."""
    allocations = [block.subcarriers for block in blocks if block.subcarriers]
    if not allocations:
        return Uplinks.fewest(scenario)
    counts = [Uplinks.of(scenario, allocation).subcarriers for allocation in allocations]
    return Uplinks(scenario, np.array(counts).mean(axis=0))


def _fades(result: Tracking) -> bool:
    """Whether the gains were drawn from the model of fading, and not measured or held still."""
    if result.scenario.spectrum is None:
        return False
    return bool(result.options["fading"]) and not result.options["conditions"]


def _assumed(result: Tracking) -> Iterator[str]:
    options = result.options
    if options["conditions"]:
        yield f"The conditions were measured, and read from {options['conditions']}."
    if _fades(result):
        memory = "are independent"
        if options["correlation"]:
            memory = f"have a correlation of {options['correlation']:g}"
        yield (
            "Each link has Rayleigh fading about the scenario's gain, independently of the others, "
            f"and successive blocks {memory}. That is a model of a link with no line of sight, "
            "not a measurement: a steadier link has far less outage."
        )
    if options["drift"]:
        yield f"Traffic drifts at random, by about {percent(options['drift'])} a block."
    yield "A block lasts long enough for its queues to settle, and leaves no backlog to the next."
    yield from by_formulas(result.scenario)
    yield from users_code("exchange", result.code)


def _warnings(result: Tracking) -> Iterator[str]:
    """Say in which blocks there was no plan that would do, and what else went wrong."""
    blocks = result.blocks
    if outages := sum(block.outage for block in blocks):
        yield sentences(
            f"Outage in {outages:,} of {counted(len(blocks), 'block')}: more traffic arrived than "
            "the network could carry, whatever the plan.",
            "This assumes Rayleigh fading on every link." if _fades(result) else "",
        )
    if stale := sum(block.log_utility is None and not block.outage for block in blocks):
        yield f"In {counted(stale, 'block')} with no outage, the plan in use overloaded some node."
    if not result.converged:
        anyone_left = len(result.lost) < len(result.scenario.aggregators)
        yield sentences(
            "In some blocks the nodes did not converge, and used the last plan that they had.",
            "Use --update mixed, or raise --max-rounds." if anyone_left else "",
        )
    if result.lost:
        yield lost_warning(result.lost)
    yield from result.caveats


def _cause_of_outage(result: Tracking) -> Finding | None:
    """Name the node that is to blame for the most outages, if there were any."""
    causes = result.outage.causes
    if not causes:
        return None
    node = max(causes, key=causes.__getitem__)
    what = "The server" if node == SERVER else "This aggregator's link"
    outages = counted(sum(causes.values()), "outage")
    detail = f"{what} is chiefly to blame for {causes[node]:,} of {outages}."
    return Finding("Bottleneck", node, detail)


def _worst_distance(blocks: Sequence[Block]) -> Finding:
    losses = [block.loss for block in blocks if block.loss is not None]
    if not losses:
        return Finding(DISTANCE, "No plan", "No plan kept up with the traffic.")
    remark = "That holds in every block that was not overloaded."
    return proven_distance(max(losses), rivals="plan", remark=remark)


def _deadline_table(result: Tracking) -> ViewTable:
    """Count the blocks in which each class met its deadline, and name its worst site in any."""
    count = len(result.blocks)
    verdicts = result.verdict or {}
    worst_site = result.worst_site or {}
    rows: list[list[Cell]] = []
    for name in result.scenario.classes.names:
        verdict = verdicts[name]
        if verdict is None:
            rows.append([name, NO_TRAFFIC, NO_VALUE, NO_VALUE, NO_VALUE, NO_VALUE])
            continue
        site = worst_site[name]
        blocks = result.block_verdicts(name)
        row: list[Cell] = [name, _blocks_tag(verdict, site, blocks)]
        if site is None:  # Every block was overloaded.
            row += [NO_VALUE, NO_VALUE, NO_VALUE]
        else:
            row += [requirement(site), site["aggregator"], duration(site["mean"])]
        share = blocks["met"] / count
        row.append(Bar(percent(share), share))
        rows.append(row)
    header = ["Class", "Verdict", "Needs", "Worst site", "Average delay there", "Blocks met"]
    note = (
        "A class is met in a block only if it is met at every site. The delay is that of its worst "
        "block that was not overloaded."
    )
    return ViewTable("Deadlines", header, rows, text_columns=4, note=note)


def _blocks_tag(verdict: Verdict, site: WorstSite | None, blocks: Counter[str]) -> Tag:
    """Word a class's verdict over all the blocks. Of a miss, say if it is only in some of them."""
    if site is None:
        return verdict_tag(verdict, on_average=False, late=None)
    tag = verdict_tag(verdict, on_average=site["on_time"] is None, late=site["late"])
    if verdict == "missed" and not blocks["missed"]:
        return tag._replace(text="Missed in overload")
    if verdict == "missed" and blocks["met"]:
        return tag._replace(text="Missed at times")
    return tag


def _strategies_section(result: Tracking) -> ViewSection:
    """Say how often the nodes planned anew, beside never doing so and always."""
    blocks = result.blocks
    solved = sum(block.resolved for block in blocks)
    outcome = (
        f"The nodes keep their plan until it may be {loss_in_percent(result.options['threshold'])} "
        f"below the best. They planned anew in {solved:,} of {counted(len(blocks), 'block')}."
    )
    if result.options["lookup"]:
        looked_up = sum(block.looked_up for block in blocks)
        outcome += f" A look-up table gave the plan in {looked_up:,}."

    def draw(path: Path) -> None:
        from m2msched.figures.timeline import draw_timeline

        draw_timeline(path, result.to_dict())

    rows = [
        [
            _STRATEGIES[name],
            score(strategy.mean_utility),
            NO_VALUE if strategy.mean_loss is None else f"{strategy.mean_loss:.2g}",
            f"{strategy.unstable:,}",
            f"{strategy.solves:,}",
            f"{strategy.frames:,}",
            byte_count(strategy.bytes),
        ]
        for name, strategy in result.strategies.items()
    ]
    header = [
        "Plan anew",
        "Average score",
        "Average loss",
        "Overloaded",
        "Plans made",
        "Messages",
        "Data",
    ]
    note = "The loss is a bound in log V, over the blocks that were not overloaded."
    parts: Parts = [
        explanation(
            "A block is a stretch of time in which the channel and the traffic hold still."
        ),
        outcome,
        Plot(draw, "Block by block: the score, any subcarriers, and the bytes spent on planning."),
        ViewTable("On the same blocks", header, rows, note=note),
    ]
    return ViewSection("Over time", parts)


def _outage_section(result: Tracking) -> ViewSection:
    """Say how often no plan could carry the traffic, what would mend that, and who is to blame."""
    outage = result.outage
    low, high = outage.interval
    setting = "Under Rayleigh fading" if _fades(result) else "In the long run"
    opening = (
        f"No plan could carry the traffic in {percent(outage.probability)} of the blocks. "
        f"{setting}, expect {percent(low)} to {percent(high)} (a 95% confidence interval)."
    )

    needed = outage.subcarriers_needed or {}
    spectrum = result.scenario.spectrum
    known = [
        f"{count:,} subcarriers for {target} outage"
        for target, count in needed.items()
        if count is not None
    ]
    if known and spectrum is not None:
        opening += f" The links need {' and '.join(known)}; they have {spectrum.subcarriers:,}."
    if unknown := [target for target, count in needed.items() if count is None]:
        opening += (
            f" These are too few blocks to say how many subcarriers give {' or '.join(unknown)} "
            "outage."
        )

    parts: Parts = [opening]
    if outage.causes:
        parts.append(_causes_table(outage.causes))
    return ViewSection("Outage", parts)


def _causes_table(causes: dict[str, int]) -> ViewTable:
    nodes = sorted(causes, key=causes.__getitem__, reverse=True)
    most = causes[nodes[0]]
    rows: list[list[Cell]] = [
        [node, Bar(f"{causes[node]:,}", causes[node] / most)] for node in nodes[:MOST_ROWS]
    ]
    others = len(nodes) - len(rows)
    note = f"{counted(others, 'more node')} caused the rest." if others else ""
    return ViewTable("Who is chiefly to blame", ["Node", "Blocks"], rows, note=note)
