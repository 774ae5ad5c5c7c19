"""Whether each class meets its deadline."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.core.utility import Utility
from m2msched.reporting.layout import Bar, Table, Tag
from m2msched.reporting.sections.findings import score
from m2msched.scenarios.deadlines import deadlines
from m2msched.text.formatting import duration, listed, percent

MET = Tag("Met", "good")
NARROW = Tag("Met, but slow", "doubt")
MISSED = Tag("Missed", "bad")
CLOSE = Tag("Too close to call", "doubt")
RARE = Tag("Too rare to judge", "doubt")
IDLE = Tag("No traffic", "plain")


class Delay(NamedTuple):
    """A class's mean latency, and the half-width of its interval if it was measured."""

    mean: float | None
    ci95: float | None = None
    rare: bool = False


class Verdict(NamedTuple):
    name: str
    tag: Tag
    delay: Delay
    deadline: float
    utility: float


def judge(scenario: Scenario, delays: Mapping[str, Delay]) -> list[Verdict]:
    """A verdict for each class, in the scenario's order."""
    names = scenario.classes.names
    means = np.array([delays[name].mean or 0.0 for name in names])
    utilities = np.exp(Utility.of(scenario.classes, scenario.totals).log_by_class(means)).tolist()
    return [
        Verdict(name, _tag(delays[name], deadline, utility), delays[name], deadline, utility)
        for name, deadline, utility in zip(
            names, deadlines(scenario.classes).tolist(), utilities, strict=True
        )
    ]


def _tag(delay: Delay, deadline: float, utility: float) -> Tag:
    if delay.rare:
        return RARE
    if delay.mean is None:
        return IDLE
    if abs(delay.mean - deadline) < (delay.ci95 or 0):
        return CLOSE
    if delay.mean > deadline:
        return MISSED
    return MET if utility >= 0.5 else NARROW


def named(verdicts: Sequence[Verdict], *tags: Tag) -> list[str]:
    """The classes that have one of these verdicts."""
    return [verdict.name for verdict in verdicts if verdict.tag in tags]


def headline(verdicts: Sequence[Verdict]) -> Tag:
    """All the verdicts in a sentence or two."""
    met, missed = named(verdicts, MET, NARROW), named(verdicts, MISSED)
    unsure, slow = named(verdicts, CLOSE, RARE), named(verdicts, NARROW)
    if not missed and not unsure:
        caveat = f" But {listed(slow)} {'is' if len(slow) == 1 else 'are'} slow." if slow else ""
        return Tag(f"Every class meets its deadline.{caveat}", "doubt" if slow else "good")
    sentences = []
    if missed:
        verb = "misses its deadline" if len(missed) == 1 else "miss their deadlines"
        sentences.append(f"{_classes(missed)} {verb}.")
    if met:
        verb = "meets its deadline" if len(met) == 1 else "meet their deadlines"
        sentences.append(f"{_classes(met)} {verb}.")
    if unsure:
        sentences.append(f"{_classes(unsure)} cannot be judged from so few packets.")
    return Tag(" ".join(sentences), "bad" if missed else "doubt")


def summary(verdicts: Sequence[Verdict]) -> Tag:
    """All the verdicts in a few words, for a row of a table."""
    if missed := named(verdicts, MISSED):
        return Tag(f"Missed by {listed(missed, 3)}", "bad")
    if unsure := named(verdicts, CLOSE, RARE):
        return Tag(f"Unsure of {listed(unsure, 3)}", "doubt")
    return NARROW if named(verdicts, NARROW) else Tag("All met", "good")


def _classes(names: Sequence[str]) -> str:
    return f"Class{'es' * (len(names) > 1)} {listed(names)}"


def measured(delay: Delay) -> str:
    """`1.5 ms ± 2.0%`."""
    spread = f" ± {percent(delay.ci95 / delay.mean)}" if delay.ci95 and delay.mean else ""
    return duration(delay.mean) + spread


def deadline_table(verdicts: Sequence[Verdict], caption: str = "Deadlines") -> Table:
    def row(verdict: Verdict) -> tuple[str, Tag, str, str, Bar | str, str]:
        name, tag, delay, deadline, utility = verdict
        if delay.mean is None:
            return name, tag, "–", duration(deadline), "–", "–"
        used = Bar(percent(share := delay.mean / deadline), share, tag.tone)
        return name, tag, measured(delay), duration(deadline), used, score(utility)

    note = "A deadline is for the average delay. Single packets can take longer."
    if named(verdicts, NARROW):
        note += " A slow class is inside its deadline, but has lost over half its score."
    header = "Class", "Verdict", "Average delay", "Deadline", "Deadline used", "Score"
    return Table(caption, header, list(map(row, verdicts)), 2, note)
