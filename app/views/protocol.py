"""How the nodes came to a plan: the rounds of stage 2, the messages, and who did the work."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from m2msched.results.result import RunResult, StageCost
from m2msched.text.formatting import byte_count, counted, duration, listed, percent
from m2msched.views.findings import score
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    Bar,
    Cell,
    Parts,
    Plot,
    ReportOnly,
    ViewSection,
    ViewTable,
    explanation,
)

_COUNTS = ("frames", "values", "bytes", "deliveries")
_PURPOSE = "What it says"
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
    "sums": "An aggregator's delays under every order, in short form",
    "schedule": "The schedule for all aggregators",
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
_STAGES = {
    "joining": "Connecting and joining",
    "hello": "The hellos",
    "stage_1": "Stage 1 (subcarriers)",
    "stage_2": "Stage 2 (schedules)",
    "leaving": "Confirming and leaving",
}
_WIRES = {
    "udp": "Over UDP",
    "mqtt": "Through an MQTT broker",
    "mqtts": "Through an MQTT broker with TLS",
}


def rounds_in_words(rounds: int, converged: bool) -> str:
    """Say how stage 2 ended, as in `converged in 3 rounds`."""
    outcome = "converged in" if converged else "had not converged after"
    return f"{outcome} {counted(rounds, 'round')}"


def convergence_section(result: RunResult) -> ViewSection:
    """Follow the score through the rounds of stage 2."""
    history = result.log_utility_by_round()
    known = [log_utility for log_utility in history if log_utility is not None]
    first = score(math.exp(known[0] if known else result.log_utility))
    last = score(result.utility)
    outcome = (
        f"The nodes {rounds_in_words(result.rounds, result.converged)}, and the score went from "
        f"{first} to {last}."
    )
    if result.restarts:
        outcome += f" On the way, {counted(result.restarts, 'worker')} failed and had to restart."

    def draw(path: Path) -> None:
        from m2msched.figures.convergence import draw_convergence

        draw_convergence(path, result)

    caption = "The score after each round, and how far it is below the best on these subcarriers."
    parts: Parts = [
        explanation(
            "In each round every node improves its own schedule from what the others have sent."
        ),
        outcome,
        Plot(draw, caption),
        _rounds_table(history),
    ]
    # The terminal's reader ran the command, and is given the advice last, on standard error.
    parts.extend(explanation(f"For whoever runs it again: {text}") for text in result.advice)
    return ViewSection("Convergence", parts)


def _rounds_table(history: Sequence[float | None]) -> ViewTable:
    """List log V at the start and after each round. A long list loses its middle."""
    rows = []
    for number, log_utility in enumerate(history):
        figures = [NO_VALUE, NO_VALUE]
        if log_utility is not None:
            figures = [score(math.exp(log_utility)), f"{log_utility:.9g}"]
        rows.append([str(number or "start"), *figures])
    if len(rows) > MOST_ROWS:
        half = MOST_ROWS // 2
        rows[half : 1 - half] = [["…", "", ""]]
    return ViewTable("Round by round", ["Round", "Score", "log V"], rows)


def messages_in_words(messages: Mapping[str, Mapping[str, int]]) -> str:
    """Add up the frames of all kinds, as in `40 messages of 2.1 kB in all`."""
    frames = sum(tally["frames"] for tally in messages.values())
    size = sum(tally["bytes"] for tally in messages.values())
    return f"{counted(frames, 'message')} of {byte_count(size)} in all"


def messages_section(
    messages: Mapping[str, Mapping[str, int]], emulated_time: float | None = None
) -> ViewSection:
    """Count the frames of each kind. `emulated_time` is the seconds that they took."""
    total = f"Planning took {messages_in_words(messages)}"
    if emulated_time:
        total += f", which would take {duration(emulated_time)} to send and deliver"
    parts: Parts = [f"{total}."]

    rows = []
    for kind, tally in messages.items():
        if tally["frames"]:
            purpose = _PURPOSES.get(kind, "A message of your own exchange")
            counts = [f"{tally[key]:,}" for key in _COUNTS]
            rows.append([kind, purpose, *counts])
    if rows:
        table = ViewTable(
            "By kind",
            ["Kind", _PURPOSE, "Sent", "Values", "Bytes", "Deliveries"],
            rows,
            text_columns=2,
            note="A broadcast is sent once, and delivered to each node that hears it.",
            report_only=[_PURPOSE],
        )
        parts.append(table)
    return ViewSection("The messages", parts)


def cost_section(result: RunResult) -> ViewSection:
    """Count a run's frames by kind and by stage, and say what a real wire adds to them."""
    total, *by_kind = messages_section(result.messages, result.emulated_time).parts
    parts: Parts = [total, _wire_in_words(result), *by_kind]
    if by_stage := result.by_stage:
        parts.append(_stages_in_words(by_stage))
        parts.append(ReportOnly(lambda: _stages_table(by_stage)))
    return ViewSection("The messages", parts)


def _wire_in_words(result: RunResult) -> str:
    if result.wire is None:
        return (
            "That is on ideal links: it leaves out headers, connecting, the links' delay and "
            "waiting behind data. --wire udp or mqtt counts them."
        )
    packets = counted(result.wire["packets"], "IP packet")
    return (
        f"{_WIRES[result.options['wire']]}, the nodes' links carried {packets} of "
        f"{byte_count(result.wire['bytes'])} in all, counting each at its sender and its receivers."
    )


def _stages_in_words(by_stage: Mapping[str, StageCost]) -> str:
    """Give each stage's bytes, on the wire if there is one, and its time."""
    sentences = []
    for stage, cost in by_stage.items():
        size = byte_count(cost.get("wire_bytes", cost["bytes"]))
        sentences.append(
            f"{_STAGES.get(stage, stage)} took {size} and {duration(cost['seconds'])}."
        )
    return " ".join(sentences)


def _stages_table(by_stage: Mapping[str, StageCost]) -> ViewTable:
    """List what each stage cost."""
    is_wired = any("wire_bytes" in cost for cost in by_stage.values())
    rows = []
    for stage, cost in by_stage.items():
        counts = [cost["frames"], cost["bytes"], *([cost["wire_bytes"]] if is_wired else [])]
        name = _STAGES.get(stage, stage)
        rows.append([name, *(f"{count:,}" for count in counts), duration(cost["seconds"])])
    header = ["Stage", "Sent", "Bytes", *(["On the wire"] if is_wired else []), "Time"]
    return ViewTable("By stage", header, rows)


def work_section(result: RunResult) -> ViewSection:
    """Say where the nodes ran, and which of them carried the load of planning."""
    parts: Parts = []
    if result.options.get("backend") == "ray":
        hosts = sorted({str(actor["host"]) for actor in result.placement})
        actors = counted(len(result.placement), "Ray actor")
        parts.append(f"The nodes ran as {actors} on {listed(hosts)}.")
    if heard := result.server_heard:
        frames = counted(heard["frames"], "message")
        parts.append(f"The server received {frames}, of {byte_count(heard['bytes'])} in all.")
    fan_in = result.options.get("fan_in")
    if fan_in:
        parts.append(
            "Relays added up the aggregators' messages on the way, so that no node had more than "
            f"{fan_in:,} others to listen to."
        )

    by_part = result.processor_time or {}
    if sum(by_part.values()):
        parts.append(ReportOnly(lambda: _processor_table(by_part, has_relays=bool(fan_in))))
    timed = [actor for actor in result.placement if actor.get("processor_time")]
    if len(timed) > 2:  # With one actor for the AS and one for the MAs, the table above says all.
        parts.append(ReportOnly(lambda: _actors_table(timed)))
    return ViewSection("The work", parts)


def _processor_table(by_part: Mapping[str, float], *, has_relays: bool) -> ViewTable:
    """Share the processor time out among the parts of a run, the largest first."""
    total = sum(by_part.values())
    rows: list[list[Cell]] = []
    for name in sorted(by_part, key=by_part.__getitem__, reverse=True):
        share = by_part[name] / total
        rows.append([name, duration(by_part[name]), Bar(percent(share), share)])
    note = f"That is {duration(total)} in all, on the machines that ran them."
    if has_relays:
        note += " The relays' time is within the aggregators'."
    return ViewTable("Processor time", ["Part", "Time", "Share"], rows, note=note)


def _actors_table(actors: Sequence[Mapping[str, Any]]) -> ViewTable:
    """List the actors by processor time. The busiest limits what more hosts can gain."""
    busiest = sorted(actors, key=lambda actor: actor["processor_time"], reverse=True)[:MOST_ROWS]
    rows = [
        [listed(actor["nodes"], most=3), actor["host"] or "–", duration(actor["processor_time"])]
        for actor in busiest
    ]
    return ViewTable(
        "By actor" if len(busiest) == len(actors) else "The busiest actors",
        ["Nodes", "Host", "Time"],
        rows,
        text_columns=2,
        note="An actor is a process that runs one or more nodes.",
    )


def lost_warning(lost: Sequence[str]) -> str:
    """Say which MAs fell silent, and what that means for the plan."""
    return (
        f"Contact was lost with {listed(lost, most=MOST_ROWS)}. The others finished with what was "
        "last known, so the plan may be worse than it could be, and not every node has received it."
    )
