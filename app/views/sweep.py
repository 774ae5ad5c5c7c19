"""The view of `sweep`.

A sweep has a curve for each method, allocation and policy. The headline, the findings and the table
of deadlines answer for the leading one, and the others are listed beside it, value by value.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.results.headline import bottleneck, late_share, requirement
from m2msched.results.needs import needs_in_words
from m2msched.results.verdicts import Verdict, WorstSite, overall, tone
from m2msched.studies.sweep import Sweep
from m2msched.studies.sweep_points import SweepPoint
from m2msched.text.formatting import counted, duration, listed
from m2msched.views import assumptions
from m2msched.views.deadlines import NO_TRAFFIC, summary_tag
from m2msched.views.findings import (
    DISTANCE,
    bottleneck_finding,
    plan_distance,
    score,
    score_finding,
    where_formulas_hold,
    with_interval,
)
from m2msched.views.network import Uplinks, allocation_section, network_section
from m2msched.views.parts import (
    NO_VALUE,
    Cell,
    Finding,
    Parts,
    Plot,
    ReportOnly,
    Tag,
    View,
    ViewSection,
    ViewTable,
    sentences,
)

_MOST_VALUES = 25
_MOST_NOTES = 6
_LATE_WORTH_SAYING = 1e-4
_NEVER_MET = Tag("Never met", "bad")


class LeadingCurve:
    """The points of the curve that the view answers for, and words for their values."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.name = sweep.leading_curve()
        self.points = [point for point in sweep.points if point.curve == self.name]
        self.feasible = [point for point in self.points if point.status == "ok"]

    def label(self, point: SweepPoint) -> str:
        """Write a point's value, as in `20 B/s`, or `×2` for a factor on traffic."""
        unit = self.sweep.unit
        if unit:
            return f"{point.value:.6g} {unit}"
        is_factor = self.sweep.parameter.rpartition(".")[2] == "traffic"
        return f"×{point.value:.6g}" if is_factor else f"{point.value:.6g}"

    def needs(self, point: SweepPoint) -> str:
        """Say what the network lacks at an infeasible point."""
        return needs_in_words(point.needs or {}, self.sweep.unit)

    def where(self, holds: Callable[[SweepPoint], bool]) -> str:
        """Say where something holds, as in `from 20 B/s to 40 B/s and at 60 B/s`, or else ""."""
        stretches = []
        for held, points in groupby(self.points, holds):
            if not held:
                continue
            first, *rest = map(self.label, points)
            stretches.append(f"from {first} to {rest[-1]}" if rest else f"at {first}")
        return listed(stretches)

    def where_judged(self, verdict: Verdict, name: str | None = None) -> str:
        """Say where the class of this name, or else the network as a whole, has a verdict."""

        def has_verdict(point: SweepPoint) -> bool:
            if not point.verdict:
                return False
            return verdict == (point.verdict[name] if name else overall(point.verdict))

        return self.where(has_verdict)

    def worst_sites(self, name: str) -> list[WorstSite]:
        """Return a class's worst site at each feasible value at which it has traffic."""
        sites = [(point.worst_site or {})[name] for point in self.feasible]
        return [site for site in sites if site]


def sweep_view(result: Sweep) -> View:
    """Say at which values the deadlines are met. The network is shown at its worst value."""
    curve = LeadingCurve(result)
    by_score = sorted(curve.feasible, key=lambda point: point.log_utility or 0.0)
    worst = by_score[0] if by_score else curve.points[0]
    scenario = result.scenario_at(worst.value)
    there = f"{result.parameter} at {curve.label(worst)}"
    if by_score:
        links = Uplinks.of(scenario, worst.subcarriers)
        which = "the feasible value with the lowest score"
    else:
        links = Uplinks.fewest(scenario)
        which = "the first value"

    sections: list[ViewSection | ReportOnly[ViewSection]] = [
        ReportOnly(lambda: assumptions.assumptions_section(scenario, _assumed(result, scenario))),
        _values_section(curve),
        ReportOnly(lambda: network_section(links, f"It is shown with {there}, {which}.")),
    ]
    if by_score:
        remark = f"This is the plan with {there}."
        sections.append(ReportOnly(lambda: allocation_section(links, remark)))

    limit = bottleneck_finding(worst.worst_site, links, opening=f"With {there}:")
    if worst.needs:
        limit = Finding("Needed", curve.needs(worst), f"That is with {there}.")
    headline = _headline(curve)
    if worst.policy:
        opening = assumptions.in_which_traffic(scenario, result.options.get("storm"))
        headline = Tag(sentences(opening, headline.text), headline.tone)
    return View(
        name=result.scenario.name,
        subject=f"What if {result.parameter} changes",
        headline=headline,
        findings=[
            _scores_finding(curve, by_score),
            limit,
            where_formulas_hold(_worst_distance(result.points), scenario),
        ],
        deadlines=_deadline_table(curve),
        warnings=list(_warnings(curve)),
        sections=sections,
    )


def _assumed(result: Sweep, scenario: Scenario) -> Iterator[str]:
    if not result.options["policies"]:
        yield from assumptions.by_formulas(scenario)
        return
    yield from assumptions.simulated_traffic(scenario, [result.options.get("storm")])
    yield f"Under a policy: {assumptions.by_simulation()}"
    yield f"Under a method: {' '.join(assumptions.by_formulas(scenario))}"
    code_by_policy = {point.policy: point.code for point in result.points if point.code}
    for code in code_by_policy.values():
        yield from assumptions.users_code("policy", code)


def _headline(curve: LeadingCurve) -> Tag:
    """Say at which values every class meets its deadline, and at which that is unsure."""
    parameter = curve.sweep.parameter
    met = curve.where_judged("met")
    unsure = curve.where_judged("unsure")
    doubt = f"The verdict is unsure {unsure}." if unsure else ""
    if not met:
        verb = "is shown to let" if unsure else "lets"
        text = f"No value of {parameter} that was tried {verb} every class meet its deadline."
        return Tag(sentences(text, doubt), "doubt" if unsure else "bad")

    names = curve.sweep.scenario.classes.names
    sites = [site for name in names for site in curve.worst_sites(name)]
    averaged = [site for site in sites if site["on_time"] is None]
    claim = f"Every class meets its deadline{' on average' if averaged else ''}"
    claim += f" with {parameter} {met}"
    always = all(point.verdict and overall(point.verdict) == "met" for point in curve.points)
    if always:
        claim += ", the whole range tried"
    elif not unsure:
        claim += ", but not at the other values tried"

    late = max((site["late"] or 0 for site in averaged if site["verdict"] == "met"), default=0)
    still = ""
    if late >= _LATE_WORTH_SAYING:
        still = f"Still, up to {late_share(late)} of a class's packets are late at a site."
    return Tag(sentences(f"{claim}.", doubt, still), tone(sites) if always else "doubt")


def _warnings(curve: LeadingCurve) -> Iterator[str]:
    """Say where the network is overloaded, and pass on the notes of the other points."""
    if overloaded := curve.where(lambda point: point.status != "ok"):
        needs = {curve.needs(point) for point in curve.points if point.needs}
        needed = f"It needs {needs.pop()}." if len(needs) == 1 else "The table says what it needs."
        yield (
            f"The network is infeasible with {curve.sweep.parameter} {overloaded}: more traffic "
            "arrives than some node can carry, so its queue grows without end under any plan. "
            f"{needed}"
        )
    feasible = [point for point in curve.sweep.points if point.status == "ok"]
    notes = list(dict.fromkeys(note for point in feasible for note in point.notes))
    if (more := len(notes) - _MOST_NOTES) > 1:
        notes[_MOST_NOTES:] = [f"There are {more:,} more such notes in the result."]
    yield from notes


def _scores_finding(curve: LeadingCurve, by_score: Sequence[SweepPoint]) -> Finding:
    """Give the range of the scores. `by_score` has the feasible points, the lowest first."""
    if not by_score:
        return Finding("Score", "None", "There is no plan to score at any of the values.")
    lowest = by_score[0]
    highest = by_score[-1]
    if lowest is highest:
        return score_finding(lowest.utility or 0.0, f"That is at {curve.label(lowest)}.")
    return Finding(
        "Score",
        f"{score(lowest.utility)} to {score(highest.utility)}",
        f"Lowest at {curve.label(lowest)}, highest at {curve.label(highest)}. "
        "With no delay it would be 1.",
    )


def _worst_distance(points: Sequence[SweepPoint]) -> Finding:
    """State the weakest of the proofs on the first curve, which is always a method's."""

    def loss(point: SweepPoint) -> float:
        in_allocation = 0.0 if point.bound is None else point.bound - (point.log_utility or 0.0)
        return max(point.gap or 0.0, in_allocation)

    plans = [point for point in points if point.curve == points[0].curve and point.status == "ok"]
    if not plans:
        return Finding(DISTANCE, "No plan", "No plan keeps up with the traffic.")
    worst = max(plans, key=loss)
    distance = plan_distance(worst.log_utility or 0.0, gap=worst.gap, bound=worst.bound)
    return distance._replace(detail=f"{distance.detail} This is the worst case over the values.")


def _deadline_table(curve: LeadingCurve) -> ViewTable:
    return ViewTable(
        f"Deadlines under {curve.name}",
        ["Class", "Verdict", "Needs", "Average delay", "Late"],
        [_deadline_row(curve, name) for name in curve.sweep.scenario.classes.names],
        text_columns=3,
        note="The figures are each class's at its worst site. Values in between were not checked.",
    )


def _deadline_row(curve: LeadingCurve, name: str) -> list[Cell]:
    """Say where a class meets its deadline, and the range of its figures over the values."""
    sites = curve.worst_sites(name)
    if not sites:
        return [name, NO_TRAFFIC if curve.feasible else _NEVER_MET, NO_VALUE, NO_VALUE, NO_VALUE]

    if met := curve.where_judged("met", name):
        always = all(site["verdict"] == "met" for site in sites)
        word = "Met on average" if sites[0]["on_time"] is None else "Met"
        verdict = Tag(f"{word} {met}", tone(sites) if always else "doubt")
    elif unsure := curve.where_judged("unsure", name):
        verdict = Tag(f"Unsure {unsure}", "doubt")
    else:
        verdict = _NEVER_MET
    means = sorted(site["mean"] for site in sites if site["mean"] is not None)
    lates = sorted(site["late"] for site in sites if site["late"] is not None)
    return [
        name,
        verdict,
        _span([requirement(site) for site in sites]),
        _span([duration(mean) for mean in means]),
        _span([late_share(late) for late in lates]),
    ]


def _span(texts: Sequence[str]) -> str:
    """Join the first text and the last, as in `2 s to 5 s`, unless they are the same."""
    if not texts:
        return NO_VALUE
    return texts[0] if texts[0] == texts[-1] else f"{texts[0]} to {texts[-1]}"


def _values_section(curve: LeadingCurve) -> ViewSection:
    """Plot the sweep, and give a table for each curve."""
    sweep = curve.sweep
    count = len(curve.points)
    shown = {curve.points[index].value for index in _indices_to_show(curve.points)}
    opening = f"The network was planned afresh at {counted(count, 'value')} of {sweep.parameter}."
    if len(shown) < count:
        opening += f" The tables show {len(shown)} of them. The result has all."
    if not curve.feasible:  # Then no other curve is feasible either, and there is nothing to plot.
        return ViewSection("The sweep", [opening, _values_table(curve, curve.name, shown)])

    def draw(path: Path) -> None:
        from m2msched.figures.sweep import draw_sweep

        draw_sweep(path, sweep.to_dict(), curve.name)

    caption = (
        "The score, and each class's delay and late packets at its worst site, against "
        f"{sweep.parameter}."
    )
    parts: Parts = [opening, Plot(draw, caption)]
    names = dict.fromkeys([curve.name, *(point.curve for point in sweep.points)])
    parts.extend(_values_table(curve, name, shown) for name in names)
    return ViewSection("The sweep", parts)


def _indices_to_show(points: Sequence[SweepPoint]) -> set[int]:
    """Choose the points on both sides of each change of verdict, and others spread evenly."""
    if len(points) <= _MOST_VALUES:
        return set(range(len(points)))
    changes = [k for k in range(1, len(points)) if points[k].verdict != points[k - 1].verdict]
    sides = {index for k in changes[: _MOST_VALUES // 3] for index in (k - 1, k)}
    spread = np.linspace(0, len(points) - 1, num=_MOST_VALUES - len(sides))
    return sides | {round(position) for position in spread}


def _values_table(curve: LeadingCurve, name: str, shown: set[float]) -> ViewTable:
    """List the curve of this name at the values that are `shown`."""

    def row(point: SweepPoint) -> list[Cell]:
        label = curve.label(point)
        if point.worst_site is None or point.log_utility is None:
            needs = f"Needs {curve.needs(point)}"
            return [label, Tag("Infeasible", "bad"), needs, NO_VALUE, NO_VALUE]
        found = bottleneck(point.worst_site)
        return [
            label,
            summary_tag(point.worst_site),
            found.node if found else NO_VALUE,
            score(point.utility),
            with_interval(point.log_utility, point.log_utility_ci95),
        ]

    points = [point for point in curve.sweep.points if point.curve == name]
    rows = [row(point) for point in points if point.value in shown]
    header = [curve.sweep.parameter, "Deadlines", "Bottleneck", "Score", "log V"]
    return ViewTable(f"Value by value, under {name}", header, rows, text_columns=3)
