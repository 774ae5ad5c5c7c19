"""The report of `sweep`. It answers for the first curve, and shows the others beside it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.figures.sweep import draw_sweep
from m2msched.reporting.layout import Cell, Finding, Page, Section, Table, Tag
from m2msched.reporting.pages.plan import distance
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.deadlines import (
    IDLE,
    MISSED,
    Delay,
    Verdict,
    judge,
    named,
    summary,
)
from m2msched.reporting.sections.findings import DISTANCE, first_few, score
from m2msched.reporting.sections.network import (
    Links,
    allocation_section,
    bottleneck,
    load_bar,
    network_section,
)
from m2msched.studies.parameters import find_parameter
from m2msched.studies.points import SweepPoint
from m2msched.studies.sweeping import Sweep
from m2msched.text.formatting import counted, duration, listed

_MOST_VALUES, _CURVES_A_TABLE = 25, 4


class _Step(NamedTuple):
    """The first curve at one value. Where that is infeasible, there are no verdicts."""

    label: str
    point: SweepPoint
    verdicts: list[Verdict]

    @property
    def all_met(self) -> bool:
        return bool(self.verdicts) and not named(self.verdicts, MISSED)


class _Sweep:
    def __init__(self, record: Sweep, scenario: Scenario) -> None:
        self._scenario, self._parameter = scenario, find_parameter(scenario, record.parameter)
        self._worth = self._parameter.kind.parse(f"1 {record.unit}")
        sign = "×" * (record.parameter.rpartition(".")[2] == "traffic" and not record.unit)
        self.steps = [
            _Step(f"{sign}{point.value:.6g} {record.unit}".rstrip(), point, self._judged(point))
            for point in record.points
            if point.curve == record.points[0].curve
        ]

    def _scenario_at(self, point: SweepPoint) -> Scenario:
        return self._parameter.change(self._scenario, point.value * self._worth)

    def _judged(self, point: SweepPoint) -> list[Verdict]:
        if point.status != "ok":
            return []
        delays = {name: Delay(row["mean"]) for name, row in point.classes.items()}
        return judge(self._scenario_at(point), delays)

    def links(self, step: _Step) -> Links:
        """An infeasible value has no allocation, so the spectrum is split as the traffic needs."""
        scenario = self._scenario_at(step.point)
        if step.verdicts or scenario.spectrum is None:
            return Links.of(scenario, step.point.subcarriers)
        return Links(
            scenario, scenario.fewest * (scenario.spectrum.subcarriers / scenario.fewest.sum())
        )

    def where(self, holds: Callable[[_Step], bool]) -> str:
        """`from 20 B/s to 40 B/s and at 60 B/s`; empty where it never holds."""
        stretches = [list(group) for held, group in groupby(self.steps, holds) if held]
        return listed(
            [
                f"from {steps[0].label} to {steps[-1].label}"
                if steps[1:]
                else f"at {steps[0].label}"
                for steps in stretches
            ]
        )


def sweep_page(record: Sweep) -> Page:
    scenario = record.scenario
    sweep, path = _Sweep(record, scenario), record.parameter
    feasible = [step for step in sweep.steps if step.verdicts]
    ranked = sorted(feasible, key=lambda step: step.point.log_utility or 0.0)
    worst = (ranked or sweep.steps)[0]
    links, there = sweep.links(worst), f"{path} at {worst.label}"
    which = "the feasible value with the lowest score" if ranked else "the first value"
    sections = [
        _course(sweep, record),
        network_section(links, f"It is shown with {there}, {which}."),
    ]
    if ranked:
        sections.append(allocation_section(links, f"This is the plan with {there}."))
    return Page(
        f"What if {path} changes",
        _headline(sweep, path),
        [_scores(ranked), bottleneck(links, f" with {there}"), _distance(feasible)],
        _deadlines(sweep, scenario, feasible),
        list(_warnings(sweep, record)),
        sections,
    )


def _course(sweep: _Sweep, record: Sweep) -> Section:
    count, path = len(sweep.steps), record.parameter
    places = np.unique(np.linspace(0, count - 1, _MOST_VALUES).round().astype(int))
    shown = [sweep.steps[at] for at in places]
    opening = f"The network was planned afresh at {counted(count, 'value')} of {path}."
    if len(shown) < count:
        opening += f" The tables show {len(shown)} of them, and sweep.csv has all."
    table = _values(sweep, shown, path)
    if not any(step.verdicts for step in sweep.steps):
        return Section("The sweep", [opening, table])
    plot = picture(
        lambda file: draw_sweep(file, record.to_dict()),
        f"The score V, and each class's average delay, against {path}.",
    )
    return Section("The sweep", [opening, plot, table, *_curves(record, shown)])


def _headline(sweep: _Sweep, path: str) -> Tag:
    met = sweep.where(lambda step: step.all_met)
    if not met:
        return Tag(f"No value of {path} that was tried lets every class meet its deadline.", "bad")
    claim = f"Every class meets its deadline with {path} {met}"
    if all(step.all_met for step in sweep.steps):
        return Tag(f"{claim}, the whole range tried.", "good")
    return Tag(f"{claim}, but not at the other values tried.", "doubt")


def _warnings(sweep: _Sweep, record: Sweep) -> Iterator[str]:
    if overloaded := sweep.where(lambda step: not step.verdicts):
        yield (
            f"The network is infeasible with {record.parameter} {overloaded}: more traffic "
            "arrives than some node can carry, so its queue grows without end under any plan."
        )
    yield from first_few([text for p in record.points if p.status == "ok" for text in p.notes])


def _scores(ranked: Sequence[_Step]) -> Finding:
    if not ranked:
        return Finding("Score", "None", "There is no plan to score at any of the values.")
    low, high = ranked[0], ranked[-1]
    detail = f"Lowest at {low.label}, highest at {high.label}. With no delay it would be 1."
    return Finding("Score", f"{score(low.point.utility)} to {score(high.point.utility)}", detail)


def _distance(feasible: Sequence[_Step]) -> Finding:
    if not feasible:
        return Finding(DISTANCE, "No plan", "No plan keeps up with the traffic.")

    def loss(point: SweepPoint) -> float:
        above = 0.0 if point.bound is None else point.bound - (point.log_utility or 0.0)
        return max(point.gap or 0.0, above)

    worst = max((step.point for step in feasible), key=loss)
    topic, answer, detail = distance(worst.log_utility or 0.0, worst.gap, worst.bound)
    return Finding(topic, answer, f"{detail} This is the worst case over the values.")


def _deadlines(sweep: _Sweep, scenario: Scenario, feasible: Sequence[_Step]) -> Table:
    def row(index: int) -> list[Cell]:
        name, own = scenario.classes.names[index], [step.verdicts[index] for step in feasible]
        means = sorted(each.delay.mean for each in own if each.delay.mean is not None)
        if not means:
            return [name, IDLE if own else Tag("Never met", "bad"), "–", "–"]
        where = sweep.where(lambda step: bool(step.verdicts) and step.verdicts[index].tag != MISSED)
        tag = Tag(f"Met {where}", "doubt" if named(own, MISSED) else "good")
        limits = sorted(each.deadline for each in own)
        spans = (" to ".join(dict.fromkeys(map(duration, (v[0], v[-1])))) for v in (means, limits))
        return [name, tag if where else Tag("Never met", "bad"), *spans]

    rows = list(map(row, range(len(scenario.classes))))
    note = "A deadline is for the average delay. Values between those tried were not checked."
    return Table("Deadlines", ("Class", "Verdict", "Average delay", "Deadline"), rows, 2, note)


def _values(sweep: _Sweep, shown: Sequence[_Step], path: str) -> Table:
    def row(step: _Step) -> list[Cell]:
        node, load = sweep.links(step).busiest()
        tag = summary(step.verdicts) if step.verdicts else Tag("Infeasible", "bad")
        return [step.label, tag, node, load_bar(load), score(step.point.utility)]

    header = path, "Deadlines", "Bottleneck", "Its time in use", "Score"
    return Table(f"Value by value, under {shown[0].point.curve}", header, list(map(row, shown)), 3)


def _curves(record: Sweep, shown: Sequence[_Step]) -> Iterator[Table]:
    scores = {(point.curve, point.value): score(point.utility) for point in record.points}
    curves = list(dict.fromkeys(curve for curve, _ in scores))
    for start in range(0, len(curves) if curves[1:] else 0, _CURVES_A_TABLE):
        some = curves[start : start + _CURVES_A_TABLE]
        rows = [[step.label, *(scores[name, step.point.value] for name in some)] for step in shown]
        yield Table("The score of each method and policy", (record.parameter, *some), rows)
