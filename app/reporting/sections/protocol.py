"""How the nodes came to a plan: convergence, the messages and the sequence diagram."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.figures.convergence import draw_convergence
from m2msched.protocol.codec import BadFrame
from m2msched.reporting.layout import MOST_ROWS, Bar, Part, Section, Table
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.findings import score
from m2msched.results.frame_log import FRAME_LOG, read_frames
from m2msched.results.result import RunResult
from m2msched.results.sequence import Diagram, diagram_of
from m2msched.text.formatting import byte_count, counted, duration, listed, percent

_LANES, _TURNS, _MOST_TURNS = 4, 4, 24
_USERS = "A message of your own exchange"
_PURPOSES = {
    "hello": "An aggregator's traffic and link",
    "setup": "The network's totals, and the methods",
    "assignment": "The fewest subcarriers that will do",
    "call": "A request for bids",
    "bid": "What more subcarriers would be worth",
    "grant": "Who gets the spare subcarriers",
    "roster": "What all must know to plan",
    "alpha": "A node's schedule, in short form",
    "gamma": "A node's schedule, in full",
    "price": "Prices of delay, and replies to them",
    "weights": "How to blend the proposals",
    "lost": "Who has fallen silent",
    "ack": "A receipt",
    "repeat": "A message sent again",
    "change": "An aggregator's new conditions",
    "recall": "A plan from the look-up table",
    "done": "The schedules now stand",
    "poll": "Whose turn it is to answer",
    "relay": "Sums and copies that relays pass on",
    "survey": "The delays of the orders in use",
}


def convergence_section(result: RunResult) -> Section:
    first, last = (score(math.exp(result.history[at])) for at in (0, -1))
    outcome = "settled in" if result.converged else "had not settled after"
    opening = (
        "In each round every node improves its own schedule from what the others have sent. They "
        f"{outcome} {counted(result.rounds, 'round')}, and the score went from {first} to {last}."
    )
    if result.restarts:
        opening += f" On the way, {counted(result.restarts, 'worker')} failed and had to restart."
    plot = picture(
        lambda path: draw_convergence(path, result),
        "The score after each round, and how far it is below the best on these subcarriers.",
    )
    advice = [f"For whoever runs it again: {text}" for text in result.advice]
    return Section("Convergence", [opening, plot, *advice])


def messages_section(messages: Mapping[str, Mapping[str, int]], seconds: float | None) -> Section:
    """`seconds` are those of the emulated clock."""
    frames, size = (sum(tally[key] for tally in messages.values()) for key in ("frames", "bytes"))
    time = f", which would take {duration(seconds)} to send and deliver" if seconds else ""
    opening = f"Planning took {counted(frames, 'message')} of {byte_count(size)} in all{time}."
    rows = [
        (
            *(kind, _PURPOSES.get(kind, _USERS)),
            *(f"{tally[key]:,}" for key in ("frames", "values", "bytes", "deliveries")),
        )
        for kind, tally in messages.items()
        if tally["frames"]
    ]
    header = "Kind", "What it says", "Sent", "Values", "Bytes", "Deliveries"
    note = "A broadcast is sent once, and delivered to each node that hears it."
    return Section(
        "The messages", [opening, *([Table("By kind", header, rows, 2, note)] if rows else [])]
    )


def work_section(result: RunResult) -> Section:
    """Who carried the load of planning."""
    parts: list[Part] = []
    if heard := result.server_heard:
        frames, size = counted(heard["frames"], "message"), byte_count(heard["bytes"])
        parts.append(f"The server received {frames}, of {size} in all.")
    if fan_in := result.options.get("fan_in"):
        parts.append(
            "Relays added up the aggregators' messages on the way, so that no node had more than "
            f"{fan_in:,} others to listen to."
        )
    times = sorted((result.processor_time or {}).items(), key=lambda pair: -pair[1])
    if total := sum(seconds for _, seconds in times):
        rows = [
            (name, duration(seconds), Bar(percent(seconds / total), seconds / total))
            for name, seconds in times
        ]
        note = f"That is {duration(total)} in all, on the machines that ran them."
        note += " The relays' time is within the aggregators'." * bool(fan_in)
        parts.append(Table("Processor time", ("Part", "Time", "Share"), rows, 1, note))
    return Section("The work", [*parts, *_actors(result)])


def _actors(result: RunResult) -> list[Table]:
    """The busiest actor limits what more hosts can gain."""
    timed = [actor for actor in result.placement if actor.get("processor_time")]
    timed.sort(key=lambda actor: -actor["processor_time"])
    rows = [
        (listed(each["nodes"], 3), each["host"] or "–", duration(each["processor_time"]))
        for each in timed[:MOST_ROWS]
    ]
    caption = "By actor" if len(rows) == len(timed) else "The busiest actors"
    note = "An actor is a process that runs one or more nodes."
    return [Table(caption, ("Nodes", "Host", "Time"), rows, 2, note)] * (len(timed) > 2)


def lost_warning(lost: Sequence[str]) -> str:
    return (
        f"Contact was lost with {listed(lost, MOST_ROWS)}. The others finished with what was last "
        "known, so the plan may be worse than it could be, and not every node has received it."
    )


def sequence_section(folder: Path | None, aggregators: Sequence[str]) -> Section:
    title, path = "Who said what", folder and folder / FRAME_LOG
    if path is None or not path.exists():
        return Section(title, [f"The diagram is drawn from {FRAME_LOG}, which was not at hand."])
    remedy = "Run it again, or remove this file for a report with no sequence diagram."
    names, log = read_frames(path)
    if names != list(aggregators):
        raise InputError(f"{path}: these frames are of another network. {remedy}")
    try:
        diagram = diagram_of(names, log, _LANES, _TURNS)
    except BadFrame as bad:
        raise InputError(f"{path}: a frame cannot be read ({bad.reason}). {remedy}") from bad
    opening = (
        "The first and last turns of each stage, from the messages that were really sent. Time "
        "runs down. A dot marks the sender, and an arrowhead each receiver."
    )
    opening += " A dot alone stands for messages among the relays." * bool(names.relays)
    parts: list[Part] = [opening, _abridged(diagram)] if diagram.turns else []
    return Section(title, parts)


def _abridged(diagram: Diagram) -> Diagram:
    """A search for subcarriers can go through the stages many times, so the middle is cut too."""
    half, turns = _MOST_TURNS // 2, diagram.turns
    if len(turns) <= _MOST_TURNS:
        return diagram
    resumed, *rest = turns[-half:]
    skipped = resumed.skipped + sum(1 + turn.skipped for turn in turns[half:-half])
    return Diagram(diagram.lanes, [*turns[:half], replace(resumed, skipped=skipped), *rest])
