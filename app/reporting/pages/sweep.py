"""The report of `sweep`. It answers for one curve, and shows the others beside it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.figures.sweep import draw_sweep
from m2msched.reporting.layout import Cell, Finding, Page, Section, Table, Tag, first_few
from m2msched.reporting.plots import picture
from m2msched.reporting.sections import assumptions
from m2msched.reporting.sections.deadlines import IDLE, summary_tag, tone
from m2msched.reporting.sections.findings import DISTANCE, bottleneck, distance, in_the_model, score
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.results import headline
from m2msched.results.verdicts import Verdict, overall
from m2msched.studies.needs import needs_in_words
from m2msched.studies.parameters import find_parameter
from m2msched.studies.points import SweepPoint, with_verdict
from m2msched.studies.sweeping import Sweep
from m2msched.text.formatting import counted, duration, listed

_MOST_VALUES = 25


class _Curve:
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


def sweep_page(result: Sweep) -> Page:
    curve = _Curve(result)
    ranked = sorted(curve.feasible, key=lambda point: point.log_utility or 0.0)
    worst = (ranked or curve.points)[0]
    scenario, there = curve.scenario_at(worst), f"{curve.path} at {curve.label(worst)}"
    links = Links.of(scenario, worst.subcarriers) if ranked else Links.fewest(scenario)
    which = "the feasible value with the lowest score" if ranked else "the first value"
    sections = [
        assumptions.assumptions_section(scenario, _assumed(result, scenario)),
        _course(curve),
        network_section(links, f"It is shown with {there}, {which}."),
    ]
    if ranked:
        sections.append(allocation_section(links, f"This is the plan with {there}."))
    limit = bottleneck(worst.worst_site, links, f"With {there}:")
    text, colour = _headline(curve)
    opening = assumptions.condition(scenario, result.options.get("storm")) if worst.policy else ""
    if worst.needs:
        limit = Finding("Needed", curve.needs(worst), f"That is with {there}.")
    return Page(
        f"What if {curve.path} changes",
        Tag(f"{opening} {text}".lstrip(), colour),
        [_scores(curve, ranked), limit, in_the_model(_distance(result.points), scenario)],
        _deadlines(curve),
        list(_warnings(curve)),
        sections,
    )


def _assumed(result: Sweep, scenario: Scenario) -> Iterator[str]:
    if not result.options["policies"]:
        yield from assumptions.by_formulas(scenario)
        return
    yield from assumptions.simulated_traffic(scenario, filter(None, [result.options.get("storm")]))
    yield f"Under a policy: {assumptions.measured()}"
    yield f"Under a method: {' '.join(assumptions.by_formulas(scenario))}"
    for code in {point.policy: point.code for point in result.points if point.code}.values():
        yield from assumptions.users_code("policy", code)


def _headline(curve: _Curve) -> Tag:
    met, unsure = curve.judged("met"), curve.judged("unsure")
    doubt = f" The verdict is unsure {unsure}." * bool(unsure)
    if not met:
        verb = "is shown to let" if unsure else "lets"
        text = f"No value of {curve.path} that was tried {verb} every class meet its deadline."
        return Tag(text + doubt, "doubt" if unsure else "bad")
    sites = [site for p in curve.feasible for site in (p.worst_site or {}).values() if site]
    averaged = " on average" * any(site["on_time"] is None for site in sites)
    claim = f"Every class meets its deadline{averaged} with {curve.path} {met}"
    if all(point.verdict and overall(point.verdict) == "met" for point in curve.points):
        text, colour = f"{claim}, the whole range tried.", tone(sites)
    else:
        text, colour = claim + ("." if unsure else ", but not at the other values tried."), "doubt"
    late = [s["late"] or 0 for s in sites if s["on_time"] is None and s["verdict"] == "met"]
    if (most := max(late, default=0)) >= 1e-4:
        doubt += (
            f" Still, up to {headline.late_share(most)} of a class's packets are late at a site."
        )
    return Tag(text + doubt, colour)


def _warnings(curve: _Curve) -> Iterator[str]:
    if overloaded := curve.where(lambda point: point.status != "ok"):
        needs = {curve.needs(point) for point in curve.points if point.needs}
        needed = f"It needs {needs.pop()}." if len(needs) == 1 else "The table says what it needs."
        yield (
            f"The network is infeasible with {curve.path} {overloaded}: more traffic arrives than "
            f"some node can carry, so its queue grows without end under any plan. {needed}"
        )
    points = curve.sweep.points
    yield from first_few([text for p in points if p.status == "ok" for text in p.notes])


def _scores(curve: _Curve, ranked: Sequence[SweepPoint]) -> Finding:
    if not ranked:
        return Finding("Score", "None", "There is no plan to score at any of the values.")
    low, high = ranked[0], ranked[-1]
    detail = f"Lowest at {curve.label(low)}, highest at {curve.label(high)}."
    answer = f"{score(low.utility)} to {score(high.utility)}"
    return Finding("Score", answer, f"{detail} With no delay it would be 1.")


def _distance(points: Sequence[SweepPoint]) -> Finding:
    def loss(point: SweepPoint) -> float:
        above = 0.0 if point.bound is None else point.bound - (point.log_utility or 0.0)
        return max(point.gap or 0.0, above)

    plans = [point for point in points if point.curve == points[0].curve and point.status == "ok"]
    if not plans:
        return Finding(DISTANCE, "No plan", "No plan keeps up with the traffic.")
    worst = max(plans, key=loss)
    topic, answer, detail = distance(worst.log_utility or 0.0, worst.gap, worst.bound)
    return Finding(topic, answer, f"{detail} This is the worst case over the values.")


def _deadlines(curve: _Curve) -> Table:
    def span(values: Sequence[float | None], show: Callable[[float], str]) -> str:
        known = sorted(value for value in values if value is not None)
        return " to ".join(dict.fromkeys(map(show, known[:1] + known[-1:]))) or "–"

    def row(name: str) -> list[Cell]:
        sites = [site for point in curve.feasible if (site := (point.worst_site or {})[name])]
        if not sites:
            return [name, IDLE if curve.feasible else Tag("Never met", "bad"), "–", "–", "–"]
        met, unsure = curve.judged("met", name), curve.judged("unsure", name)
        tag = Tag(f"Unsure {unsure}", "doubt") if unsure else Tag("Never met", "bad")
        if met:
            always = all(site["verdict"] == "met" for site in sites)
            averaged = " on average" * (sites[0]["on_time"] is None)
            tag = Tag(f"Met{averaged} {met}", tone(sites) if always else "doubt")
        needs = " to ".join(dict.fromkeys(map(headline.requirement, (sites[0], sites[-1]))))
        means, lates = [site["mean"] for site in sites], [site["late"] for site in sites]
        return [name, tag, needs, span(means, duration), span(lates, headline.late_share)]

    header = "Class", "Verdict", "Needs", "Average delay", "Late"
    note = "The figures are each class's at its worst site. Values in between were not checked."
    rows = list(map(row, curve.sweep.scenario.classes.names))
    return Table(f"Deadlines under {curve.name}", header, rows, 3, note)


def _shown(verdicts: Sequence[object]) -> set[int]:
    """The values on both sides of each change of verdict, and others spread evenly."""
    changes = [at for at in range(1, len(verdicts)) if verdicts[at] != verdicts[at - 1]]
    sides = {at - side for at in changes[: _MOST_VALUES // 3] for side in (0, 1)}
    count = len(verdicts) if len(verdicts) <= _MOST_VALUES else _MOST_VALUES - len(sides)
    return sides | {round(at) for at in np.linspace(0, len(verdicts) - 1, count)}


def _course(curve: _Curve) -> Section:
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


def _values(curve: _Curve, name: str, shown: set[float]) -> Table:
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
