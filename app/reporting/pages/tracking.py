"""The report of `track`."""

from collections.abc import Iterator, Sequence

import numpy as np

from m2msched.core.arrays import floats
from m2msched.core.scenario import SERVER, Scenario
from m2msched.figures.timeline import draw_timeline
from m2msched.reporting.layout import MOST_ROWS, Bar, Cell, Finding, Page, Part, Section, Table, Tag
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.deadlines import IDLE
from m2msched.reporting.sections.findings import (
    DISTANCE,
    lost_warning,
    proven_distance,
    score,
    score_finding,
    shortfall,
)
from m2msched.reporting.sections.network import (
    Links,
    allocation_section,
    bottleneck,
    network_section,
)
from m2msched.reporting.sections.protocol import messages_section
from m2msched.scenarios.deadlines import deadlines
from m2msched.text.formatting import byte_count, counted, duration, percent
from m2msched.tracking.results import Block, Tracking

_STRATEGIES = {"never": "Never", "on-change": "When it matters", "afresh": "In every block"}


def track_page(record: Tracking) -> Page:
    scenario = record.scenario
    blocks, links = record.blocks, _usual_links(scenario, record.blocks)
    met, all_met = _on_time(blocks, scenario)
    stable = sum(block.log_utility is not None for block in blocks)
    sections = [
        _course(record),
        _outage(record, scenario),
        network_section(links, "These are the scenario's own figures; each block has others."),
    ]
    if any(block.subcarriers for block in blocks):
        sections.append(allocation_section(links, "Each share is an average over the blocks."))
    mean = record.strategies["on-change"].mean_utility
    return Page(
        f"Changing conditions, over {counted(len(blocks), 'block')}",
        _headline(all_met, stable, len(blocks)),
        [
            score_finding(mean, "On average, with an overloaded block as 0."),
            _culprit(record) or bottleneck(links, " in the scenario's own conditions"),
            _distance(blocks),
        ],
        _deadlines(scenario, met, stable, len(blocks)),
        list(_warnings(record)),
        [*sections, messages_section(record.messages, None)],
    )


def _usual_links(scenario: Scenario, blocks: Sequence[Block]) -> Links:
    """The mean allocation; or, if there never was one, the fewest subcarriers that would do."""
    if scenario.spectrum is None:
        return Links(scenario, None)
    held = [Links.of(scenario, b.subcarriers).subcarriers for b in blocks if b.subcarriers]
    return Links(scenario, np.array(held).mean(axis=0) if held else floats(scenario.fewest))


def _on_time(blocks: Sequence[Block], scenario: Scenario) -> tuple[dict[str, int], int]:
    """The blocks in which each class that ever has traffic meets its deadline, and all do."""
    names = scenario.classes.names
    stable = [
        [block.latency.get(name) or 0.0 for name in names] for block in blocks if block.latency
    ]
    latency = np.array(stable).reshape(-1, len(names))
    met, active = (
        latency <= deadlines(scenario.classes),
        (scenario.totals > 0) | latency.any(axis=0),
    )
    by_class = {name: int(met[:, i].sum()) for i, name in enumerate(names) if active[i]}
    return by_class, int(met.all(axis=1).sum())


def _headline(met: int, stable: int, count: int) -> Tag:
    if met == count:
        return Tag("Every class meets its deadline in every block.", "good")
    if not stable:
        return Tag("The network is overloaded in every block, so deadlines are missed.", "bad")
    kept = f"The network keeps up with its traffic in {percent(stable / count)} of the blocks."
    if met == stable:
        on_time = "In all of those, every class meets its deadline."
    else:
        on_time = f"Every class meets its deadline in {percent(met / count)} of all blocks."
    return Tag(f"{kept} {on_time}", "doubt" if stable == count else "bad")


def _deadlines(scenario: Scenario, met: dict[str, int], stable: int, count: int) -> Table:
    def row(name: str, deadline: float) -> list[Cell]:
        if name not in met:
            return [name, IDLE, duration(deadline), "–"]
        tag = Tag("Met in every block", "good")
        if met[name] < count:
            tag = Tag("Missed at times", "doubt") if met[name] else Tag("Missed", "bad")
        if 0 < met[name] == stable < count:
            tag = Tag("Met unless overloaded", "doubt")
        return [name, tag, duration(deadline), Bar(percent(met[name] / count), met[name] / count)]

    rows = list(map(row, scenario.classes.names, deadlines(scenario.classes)))
    note = "A deadline is for the average delay within a block."
    return Table("Deadlines", ("Class", "Verdict", "Deadline", "Blocks on time"), rows, 2, note)


def _warnings(record: Tracking) -> Iterator[str]:
    outages = sum(block.outage for block in record.blocks)
    if outages:
        yield (
            f"Outage in {outages:,} of {counted(len(record.blocks), 'block')}: more traffic "
            "arrived than the network could carry, whatever the plan."
        )
    if stale := sum(block.log_utility is None and not block.outage for block in record.blocks):
        yield f"In {counted(stale, 'block')} with no outage, the plan in use overloaded some node."
    if not record.converged:
        yield "In some blocks the nodes did not converge, and used the last plan that they had."
    if record.lost:
        yield lost_warning(record.lost)


def _culprit(record: Tracking) -> Finding | None:
    if not (causes := record.outage.causes):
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


def _course(record: Tracking) -> Section:
    solved = sum(block.resolved for block in record.blocks)
    opening = (
        "A block is a stretch of time in which the channel and the traffic hold still. The nodes "
        f"keep their plan until it may be {shortfall(record.options['threshold'])} below the best. "
        f"They planned anew in {solved:,} of {counted(len(record.blocks), 'block')}."
    )
    if record.options["lookup"]:
        looked_up = sum(block.looked_up for block in record.blocks)
        opening += f" A look-up table gave the plan in {looked_up:,}."
    plot = picture(
        lambda path: draw_timeline(path, record.to_dict()),
        "Block by block: the score V, any subcarriers, and the bytes spent on planning.",
    )
    rows = [
        (
            *(_STRATEGIES[name], score(found.mean_utility)),
            *(f"{count:,}" for count in (found.unstable, found.solves, found.frames)),
            byte_count(found.bytes),
        )
        for name, found in record.strategies.items()
    ]
    header = "Plan anew", "Average score", "Overloaded", "Plans made", "Messages", "Data"
    return Section("Over time", [opening, plot, Table("On the same blocks", header, rows)])


def _outage(record: Tracking, scenario: Scenario) -> Section:
    outage, (low, high) = record.outage, map(percent, record.outage.interval)
    opening = (
        f"No plan could carry the traffic in {percent(outage.probability)} of the blocks. In the "
        f"long run, expect {low} to {high} (a 95% confidence interval)."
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
