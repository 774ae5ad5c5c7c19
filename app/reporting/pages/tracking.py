"""The report of `track`."""

from collections.abc import Iterator, Sequence

import numpy as np

from m2msched.core.scenario import SERVER, Scenario
from m2msched.figures.timeline import draw_timeline
from m2msched.reporting.layout import MOST_ROWS, Bar, Finding, Page, Part, Section, Table
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.assumptions import assumptions_section, by_formulas, users_code
from m2msched.reporting.sections.blocks import BlockVerdicts
from m2msched.reporting.sections.findings import (
    DISTANCE,
    bottleneck,
    in_the_model,
    proven_distance,
    score,
    score_finding,
    shortfall,
)
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.reporting.sections.protocol import lost_warning, messages_section
from m2msched.results.verdicts import formula_caveats
from m2msched.text.formatting import byte_count, counted, percent
from m2msched.tracking.result import Block, Tracking

_STRATEGIES = {"never": "Never", "on-change": "When it matters", "afresh": "In every block"}


def track_page(result: Tracking) -> Page:
    scenario = result.scenario
    blocks, links = result.blocks, _usual_links(scenario, result.blocks)
    verdicts = BlockVerdicts(scenario, blocks)
    sections = [
        assumptions_section(scenario, _assumed(result)),
        _course(result),
        _outage(result, scenario),
        network_section(links, "These are the scenario's own figures; each block has others."),
    ]
    if any(block.subcarriers for block in blocks):
        sections.append(allocation_section(links, "Each share is an average over the blocks."))
    mean = result.strategies["on-change"].mean_utility
    return Page(
        f"Changing conditions, over {counted(len(blocks), 'block')}",
        verdicts.headline(),
        [
            score_finding(mean, "On average, with an overloaded block as 0."),
            _culprit(result) or bottleneck(None, links, "In the scenario's own conditions:"),
            in_the_model(_distance(blocks), scenario),
        ],
        verdicts.table(),
        list(_warnings(result)),
        [*sections, messages_section(result.messages, None)],
    )


def _usual_links(scenario: Scenario, blocks: Sequence[Block]) -> Links:
    """The mean allocation; or, if there never was one, the fewest subcarriers that would do."""
    held = [Links.of(scenario, b.subcarriers).subcarriers for b in blocks if b.subcarriers]
    return Links(scenario, np.array(held).mean(axis=0)) if held else Links.fewest(scenario)


def _fades(result: Tracking) -> bool:
    options, shared = result.options, result.scenario.spectrum is not None
    return bool(shared and options["fading"] and not options["conditions"])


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
    yield from users_code("exchange", getattr(result, "code", None))


def _warnings(result: Tracking) -> Iterator[str]:
    outages = sum(block.outage for block in result.blocks)
    if outages:
        yield (
            f"Outage in {outages:,} of {counted(len(result.blocks), 'block')}: more traffic "
            "arrived than the network could carry, whatever the plan."
            + " This assumes Rayleigh fading on every link."
            * _fades(result)
        )
    if stale := sum(block.log_utility is None and not block.outage for block in result.blocks):
        yield f"In {counted(stale, 'block')} with no outage, the plan in use overloaded some node."
    if not result.converged:
        yield "In some blocks the nodes did not converge, and used the last plan that they had."
    if result.lost:
        yield lost_warning(result.lost)
    yield from formula_caveats(result.scenario)


def _culprit(result: Tracking) -> Finding | None:
    if not (causes := result.outage.causes):
        return None
    node = max(causes, key=causes.__getitem__)
    what = "The server" if node == SERVER else "This aggregator's link"
    outages = counted(sum(causes.values()), "outage")
    return Finding(
        "Bottleneck", node, f"{what} is chiefly to blame for {causes[node]:,} of {outages}."
    )


def _distance(blocks: Sequence[Block]) -> Finding:
    if not (losses := [block.loss for block in blocks if block.loss is not None]):
        return Finding(DISTANCE, "No plan", "No plan kept up with the traffic.")
    return proven_distance(
        max(losses), "plan", "That holds in every block that was not overloaded."
    )


def _course(result: Tracking) -> Section:
    solved = sum(block.resolved for block in result.blocks)
    opening = (
        "A block is a stretch of time in which the channel and the traffic hold still. The nodes "
        f"keep their plan until it may be {shortfall(result.options['threshold'])} below the best. "
        f"They planned anew in {solved:,} of {counted(len(result.blocks), 'block')}."
    )
    if result.options["lookup"]:
        looked_up = sum(block.looked_up for block in result.blocks)
        opening += f" A look-up table gave the plan in {looked_up:,}."
    plot = picture(
        lambda path: draw_timeline(path, result.to_dict()),
        "Block by block: the score, any subcarriers, and the bytes spent on planning.",
    )
    rows = [
        (
            *(_STRATEGIES[name], score(found.mean_utility)),
            *(f"{count:,}" for count in (found.unstable, found.solves, found.frames)),
            byte_count(found.bytes),
        )
        for name, found in result.strategies.items()
    ]
    header = "Plan anew", "Average score", "Overloaded", "Plans made", "Messages", "Data"
    return Section("Over time", [opening, plot, Table("On the same blocks", header, rows)])


def _outage(result: Tracking, scenario: Scenario) -> Section:
    outage, (low, high) = result.outage, map(percent, result.outage.interval)
    opening = (
        f"No plan could carry the traffic in {percent(outage.probability)} of the blocks. "
        f"{'Under Rayleigh fading' if _fades(result) else 'In the long run'}, "
        f"expect {low} to {high} (a 95% confidence interval)."
    )
    needs = [
        f"{count:,} subcarriers for {target} outage"
        for target, count in (outage.subcarriers_needed or {}).items()
        if count is not None
    ]
    if needs and scenario.spectrum:
        opening += (
            f" The links need {' and '.join(needs)}; they have {scenario.spectrum.subcarriers:,}."
        )
    parts: list[Part] = [opening]
    if causes := sorted(outage.causes.items(), key=lambda cause: -cause[1]):
        rows = [
            (node, Bar(f"{count:,}", count / causes[0][1])) for node, count in causes[:MOST_ROWS]
        ]
        note = (
            f"{counted(len(causes) - MOST_ROWS, 'more node')} caused the rest."
            if causes[MOST_ROWS:]
            else ""
        )
        parts.append(Table("Who is chiefly to blame", ("Node", "Blocks"), rows, 1, note))
    return Section("Outage", parts)
