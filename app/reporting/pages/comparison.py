"""The report of `compare`."""

import math
from collections.abc import Sequence
from dataclasses import replace

from m2msched.figures.comparison import draw_comparison
from m2msched.reporting.layout import MOST_ROWS, Cell, Page, Section, Table, Tag
from m2msched.reporting.pages.simulation import is_replay, outcome_page, with_verdict
from m2msched.reporting.plots import picture
from m2msched.reporting.sections.deadlines import TONES, summary_tag
from m2msched.reporting.sections.findings import score
from m2msched.reporting.sections.schedules import policy_in_words
from m2msched.results.headline import late_share
from m2msched.results.verdicts import overall
from m2msched.simulation.results import ComparedOutcome, Comparison
from m2msched.text.formatting import counted, listed, percent

_MOST_POLICIES = 2 * MOST_ROWS


def compare_page(result: Comparison) -> Page:
    """The page of the policy with the best verdict, and among those with the best score."""
    names, exact = result.options["policies"], is_replay(result)
    policies = [with_verdict(result, result.policies[name]) for name in names]
    first, leader = policies[0], _highest(policies, policies[0], exact)
    least = min(map(_concern, policies))
    best = _highest([each for each in policies if _concern(each) == least], first, exact)
    page = outcome_page(result, result.policies[best.policy])

    tied = [each.policy for each in policies[1:] if leader is first and _is_level(each, exact)]
    lead = f"Of the {len(policies)} policies, {leader.policy} scores highest"
    lead += f", level with {listed(tied)}." if tied else "."
    if unranked := first.log_utility_ci95 is None and not exact:
        lead = "Too few packets were sent to rank the policies."
    if best is not leader:
        fault = "misses a deadline" if overall(leader.verdict or {}) == "missed" else "is unsure"
        lead += f" But it {fault}, so this page answers for {best.policy}."
    elif tied or unranked:
        lead += f" This page answers for {best.policy}."
    text, tone = page.headline
    return replace(
        page,
        subject=f"Policies compared on {counted(result.packets, 'packet')}",
        headline=Tag(f"{lead} {text}", tone) if names[1:] else page.headline,
        sections=[page.sections[0], _rankings(result, policies, best), *page.sections[1:]],
    )


def _concern(standing: ComparedOutcome) -> int:
    return list(TONES).index(overall(standing.verdict or {}))


def _is_level(standing: ComparedOutcome, exact: bool) -> bool:
    """Whether its score cannot be told from the first policy's."""
    if exact:
        return abs(standing.loss) <= 1e-12
    return standing.loss_ci95 is None or abs(standing.loss) <= standing.loss_ci95


def _highest(
    policies: Sequence[ComparedOutcome], first: ComparedOutcome, exact: bool
) -> ComparedOutcome:
    """Another takes the place of the first policy only by a lead beyond the noise."""
    if policies[0] is first:
        policies = [first, *(each for each in policies if not _is_level(each, exact))]
    return min(policies, key=lambda each: each.loss)


def _rankings(
    result: Comparison, policies: list[ComparedOutcome], best: ComparedOutcome
) -> Section:
    first = policies[0]
    by_score = sorted(policies, key=lambda each: each.loss)
    by_late = [result.policies[name] for name in result.ranking["late"]] if result.ranking else []
    shown = by_score
    opening = "Every policy got the very same packets, so they differ by the policy alone."
    if len(policies) > _MOST_POLICIES:
        kept = {
            each.policy for each in (first, best, *by_score[:MOST_ROWS], *by_late[: MOST_ROWS - 2])
        }
        shown = [each for each in by_score if each.policy in kept]
        opening += f" The leading {len(shown)} are shown, and comparison.csv has all."
    records = {each.policy: vars(each) for each in (first, *shown)}
    plot = picture(
        lambda path: draw_comparison(path, records),
        "Each policy's score, and each class's delay and late packets at its worst site.",
    )
    tables, names = [_by_score(shown, first, is_replay(result))], {each.policy for each in shown}
    if by_late:
        tables.append(_by_late([each for each in by_late if each.policy in names]))
    return Section("The policies", [opening, *tables, plot])


def _by_score(policies: Sequence[ComparedOutcome], first: ComparedOutcome, exact: bool) -> Table:
    def row(each: ComparedOutcome) -> list[Cell]:
        ratio = math.exp(min(-each.loss, 100))
        change = f"{percent(1 - ratio)} lower" if ratio < 1 else f"{percent(ratio - 1)} higher"
        if ratio > 10:
            change = f"{ratio:.0f} times" if ratio < 1000 else "over 1,000 times"
        against = "–" if each is first else "level" if _is_level(each, exact) else change
        met = summary_tag(each.worst_site or {})
        return [each.policy, policy_in_words(each.policy), met, score(each.utility), against]

    header = "Policy", "Rule", "Deadlines", "Score", f"Against {first.policy}"
    note = "Level means that the difference is within its 95% confidence interval." * (not exact)
    return Table("By score, the highest first", header, list(map(row, policies)), 3, note)


def _by_late(policies: Sequence[ComparedOutcome]) -> Table:
    def row(each: ComparedOutcome) -> list[Cell]:
        late = {name: share or 0.0 for name, share in (each.late or {}).items()}
        latest = max(late, key=late.__getitem__)
        overall_late = f"{late_share(late[latest])} of {latest}" if late[latest] else "none"
        return [each.policy, overall_late, late_share(each.worst_late)]

    header = "Policy", "Most late over all sites", "Most late at one site"
    note = "Each figure is the largest share of one class's packets. Close ones may be mere noise."
    return Table("By late packets, the fewest first", header, list(map(row, policies)), 1, note)
