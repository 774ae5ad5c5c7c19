"""A sweep in a report: the curve that the page answers for, and every curve value by value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.figures.sweep import draw_sweep
from m2msched.reporting.layout import Cell, Section, Table, Tag
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.deadlines import summary_tag
from m2msched.reporting.sections.findings import score
from m2msched.results import headline
from m2msched.results.needs import needs_in_words
from m2msched.results.verdicts import Verdict, overall
from m2msched.studies.parameters import find_parameter
from m2msched.studies.sweep import Sweep
from m2msched.studies.sweep_points import SweepPoint, with_verdict
from m2msched.text.formatting import counted, listed

_MOST_VALUES = 25


class Curve:
    """The points of the curve that the page answers for."""

    def __init__(self, result: Sweep) -> None:
        self.path, self._scenario, self._unit = result.parameter, result.scenario, result.unit
        self._parameter = find_parameter(result.scenario, self.path)
        points = [with_verdict(point, self.scenario_at(point)) for point in result.points]
        self.sweep = replace(result, points=points)
        self.name = self.sweep.leading_curve()
        self.points = [point for point in points if point.curve == self.name]
        self.feasible = [point for point in self.points if point.status == "ok"]

    def scenario_at(self, point: SweepPoint) -> Scenario:
        worth = self._parameter.kind.parse(f"1 {self._unit}")
        return self._parameter.change(self._scenario, point.value * worth)

    def label(self, point: SweepPoint) -> str:
        sign = "×" * (self.path.rpartition(".")[2] == "traffic" and not self._unit)
        return f"{sign}{point.value:.6g} {self._unit}".rstrip()

    def needs(self, point: SweepPoint) -> str:
        return needs_in_words(point.needs or {}, self._unit)

    def where(self, holds: Callable[[SweepPoint], bool]) -> str:
        """`from 20 B/s to 40 B/s and at 60 B/s`; empty where it never holds."""
        runs = [[*map(self.label, run)] for held, run in groupby(self.points, holds) if held]
        return listed(
            [f"from {run[0]} to {run[-1]}" if run[1:] else f"at {run[0]}" for run in runs]
        )

    def judged(self, word: Verdict, name: str | None = None) -> str:
        """Where one class, or the network as a whole, has this verdict."""
        return self.where(
            lambda point: (
                word
                == (point.verdict and (point.verdict[name] if name else overall(point.verdict)))
            )
        )


def _shown(verdicts: Sequence[object]) -> set[int]:
    """The values on both sides of each change of verdict, and others spread evenly."""
    changes = [at for at in range(1, len(verdicts)) if verdicts[at] != verdicts[at - 1]]
    sides = {at - side for at in changes[: _MOST_VALUES // 3] for side in (0, 1)}
    count = len(verdicts) if len(verdicts) <= _MOST_VALUES else _MOST_VALUES - len(sides)
    return sides | {round(at) for at in np.linspace(0, len(verdicts) - 1, count)}


def course_section(curve: Curve) -> Section:
    count, path = len(curve.points), curve.path
    places = _shown([point.verdict for point in curve.points])
    opening = f"The network was planned afresh at {counted(count, 'value')} of {path}."
    if len(places) < count:
        opening += f" The tables show {len(places)} of them, and sweep.csv has all."
    shown = {curve.points[at].value for at in places}
    names = dict.fromkeys([curve.name, *(point.curve for point in curve.sweep.points)])
    tables = [_values(curve, name, shown) for name in (names if curve.feasible else [curve.name])]
    if not curve.feasible:
        return Section("The sweep", [opening, *tables])
    plot = picture(
        lambda file: draw_sweep(file, curve.sweep.to_dict(), curve.name),
        f"The score, and each class's delay and late packets at its worst site, against {path}.",
    )
    return Section("The sweep", [opening, plot, *tables])


def _values(curve: Curve, name: str, shown: set[float]) -> Table:
    def row(point: SweepPoint) -> list[Cell]:
        if point.worst_site is None:
            needs = f"Needs {curve.needs(point)}"
            return [curve.label(point), Tag("Infeasible", "bad"), needs, "–"]
        found = headline.bottleneck(point.worst_site)
        node = found.node if found else "–"
        return [curve.label(point), summary_tag(point.worst_site), node, score(point.utility)]

    rows = [row(p) for p in curve.sweep.points if p.curve == name and p.value in shown]
    header = curve.path, "Deadlines", "Bottleneck", "Score"
    return Table(f"Value by value, under {name}", header, rows, 3)
