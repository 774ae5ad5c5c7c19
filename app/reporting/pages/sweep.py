"""The report of `sweep`. It answers for one curve, and shows the others beside it."""

from collections.abc import Callable, Iterator, Sequence

from m2msched.core.scenario import Scenario
from m2msched.reporting.layout import Cell, Finding, Page, Table, Tag, first_few
from m2msched.reporting.sections import assumptions
from m2msched.reporting.sections.deadlines import IDLE, tone
from m2msched.reporting.sections.findings import DISTANCE, bottleneck, distance, in_the_model, score
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.reporting.sections.sweep import Curve, course_section
from m2msched.results import headline
from m2msched.results.verdicts import overall
from m2msched.studies.sweep import Sweep
from m2msched.studies.sweep_points import SweepPoint
from m2msched.text.formatting import duration


def sweep_page(result: Sweep) -> Page:
    curve = Curve(result)
    ranked = sorted(curve.feasible, key=lambda point: point.log_utility or 0.0)
    worst = (ranked or curve.points)[0]
    scenario, there = curve.scenario_at(worst), f"{curve.path} at {curve.label(worst)}"
    links = Links.of(scenario, worst.subcarriers) if ranked else Links.fewest(scenario)
    which = "the feasible value with the lowest score" if ranked else "the first value"
    sections = [
        assumptions.assumptions_section(scenario, _assumed(result, scenario)),
        course_section(curve),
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


def _headline(curve: Curve) -> Tag:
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


def _warnings(curve: Curve) -> Iterator[str]:
    if overloaded := curve.where(lambda point: point.status != "ok"):
        needs = {curve.needs(point) for point in curve.points if point.needs}
        needed = f"It needs {needs.pop()}." if len(needs) == 1 else "The table says what it needs."
        yield (
            f"The network is infeasible with {curve.path} {overloaded}: more traffic arrives than "
            f"some node can carry, so its queue grows without end under any plan. {needed}"
        )
    points = curve.sweep.points
    yield from first_few([text for p in points if p.status == "ok" for text in p.notes])


def _scores(curve: Curve, ranked: Sequence[SweepPoint]) -> Finding:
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


def _deadlines(curve: Curve) -> Table:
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
