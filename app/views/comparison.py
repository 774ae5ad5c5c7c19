"""The view of `compare`: the best policy's own view, and the rankings of all of them.

Every policy got the same packets, so each one's `loss` against the first is measured far more
closely than its score. All the rankings by score here go by that loss.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from m2msched.results.headline import late_share
from m2msched.results.verdicts import VERDICTS, overall
from m2msched.simulation.results import ComparedOutcome, Comparison
from m2msched.text.formatting import counted, listed, percent
from m2msched.views.deadlines import summary_tag
from m2msched.views.findings import score, with_interval
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    TOP_ROWS,
    Cell,
    Parts,
    Plot,
    Tag,
    View,
    ViewSection,
    ViewTable,
    sentences,
)
from m2msched.views.schedules import policy_in_words
from m2msched.views.simulation import (
    LARGEST_EXPONENT,
    average_delay,
    is_replay,
    log_utility_in_words,
    outcome_view,
    sample_in_words,
)

_MOST_POLICIES = 2 * MOST_ROWS
_CLASSES_A_TABLE = 3
_ROUNDING = 1e-12
"""In a replay, which has no noise, a smaller loss than this is no loss."""


def compare_view(result: Comparison) -> View:
    """Answer for the policy with the best verdict and, among those, the best score."""
    policies = [result.policies[name] for name in result.options["policies"]]
    exact = is_replay(result)
    best_verdict = min(map(_verdict_rank, policies))
    eligible = [each for each in policies if _verdict_rank(each) == best_verdict]
    best = _highest(eligible, first=policies[0], exact=exact)

    view = outcome_view(result, best, ranking=_ranking_section(result, policies, best))
    headline = view.headline
    if len(policies) > 1:
        opening = _choice_in_words(policies, best, exact=exact)
        headline = Tag(f"{opening} {headline.text}", headline.tone)
    subject = f"Policies compared on {counted(result.packets, 'packet')}"
    return replace(view, subject=subject, headline=headline)


def _verdict_rank(outcome: ComparedOutcome) -> int:
    return VERDICTS.index(overall(outcome.verdict or {}))


def _is_level(outcome: ComparedOutcome, *, exact: bool) -> bool:
    """Whether its score cannot be told from the first policy's."""
    if exact:
        return abs(outcome.loss) <= _ROUNDING
    return outcome.loss_ci95 is None or abs(outcome.loss) <= outcome.loss_ci95


def _highest(
    policies: Sequence[ComparedOutcome], *, first: ComparedOutcome, exact: bool
) -> ComparedOutcome:
    """Find the highest score. Another displaces the `first` policy only by more than the noise."""
    if policies[0] is first:
        rivals = [each for each in policies if not _is_level(each, exact=exact)]
        policies = [first, *rivals]
    return min(policies, key=lambda each: each.loss)


def _choice_in_words(
    policies: Sequence[ComparedOutcome], best: ComparedOutcome, *, exact: bool
) -> str:
    """Say which policy scores highest and, unless that settles it, why `best` was chosen."""
    first = policies[0]
    leader = _highest(policies, first=first, exact=exact)
    tied = []
    if leader is first:
        tied = [each.policy for each in policies[1:] if _is_level(each, exact=exact)]
    unranked = first.log_utility_ci95 is None and not exact

    if unranked:
        text = "Too few packets were sent to rank the policies."
    else:
        level = f", level with {listed(tied)}" if tied else ""
        text = f"Of the {len(policies)} policies, {leader.policy} scores highest{level}."
    if best is not leader:
        fault = "misses a deadline" if overall(leader.verdict or {}) == "missed" else "is unsure"
        return f"{text} But it {fault}, so what follows is for {best.policy}."
    if tied or unranked:
        return f"{text} What follows is for {best.policy}."
    return text


def _ranking_section(
    result: Comparison, policies: Sequence[ComparedOutcome], best: ComparedOutcome
) -> ViewSection:
    """Rank the policies by score and by late packets. Of many, the leaders of both are shown."""
    first = policies[0]
    by_score = sorted(policies, key=lambda each: each.loss)
    by_late = [result.policies[name] for name in result.ranking["late"]] if result.ranking else []
    opening = sentences(
        "Every policy got the very same packets, so they differ by the policy alone.",
        sample_in_words(result),
    )
    if len(policies) > _MOST_POLICIES:
        leaders = [first, best, *by_score[:MOST_ROWS], *by_late[:TOP_ROWS]]
        kept = {each.policy for each in leaders}
        by_score = [each for each in by_score if each.policy in kept]
        by_late = [each for each in by_late if each.policy in kept]
        opening += f" The leading {len(kept)} of {len(policies):,} are shown. The result has all."

    def draw(path: Path) -> None:
        from m2msched.figures.comparison import draw_comparison

        draw_comparison(path, {each.policy: vars(each) for each in (first, *by_score)})

    parts: Parts = [opening, _score_table(result, by_score, first)]
    if by_late:
        parts.append(_late_table(by_late))
    parts.extend(_delay_tables(result, by_score))
    caption = "Each policy's score, and each class's delay and late packets at its worst site."
    parts.append(Plot(draw, caption))
    return ViewSection("The policies", parts)


def _score_table(
    result: Comparison, policies: Sequence[ComparedOutcome], first: ComparedOutcome
) -> ViewTable:
    exact = is_replay(result)
    rows = []
    for each in policies:
        row: list[Cell] = [
            each.policy,
            policy_in_words(each.policy),
            summary_tag(each.worst_site or {}),
            score(each.utility),
        ]
        if each is first:
            row += [NO_VALUE, NO_VALUE]
        else:
            row.append("level" if _is_level(each, exact=exact) else _change_in_words(each.loss))
            row.append(with_interval(each.loss, None if exact else each.loss_ci95))
        rows.append(row)
    note = sentences(
        log_utility_in_words(result, first),
        "" if exact else "Level means that the difference is within its 95% confidence interval.",
    )
    return ViewTable(
        "By score, the highest first",
        ["Policy", "Rule", "Deadlines", "Score", f"Against {first.policy}", "Loss in log V"],
        rows,
        text_columns=3,
        note=note,
        report_only=["Rule"],
    )


def _change_in_words(loss: float) -> str:
    """Turn a loss in log V into a change in the score, as in `12.5% lower` or `30 times`."""
    ratio = math.exp(min(-loss, LARGEST_EXPONENT))
    if ratio < 1:
        return f"{percent(1 - ratio)} lower"
    if ratio <= 10:
        return f"{percent(ratio - 1)} higher"
    return f"{ratio:.0f} times" if ratio < 1000 else "over 1,000 times"


def _late_table(policies: Sequence[ComparedOutcome]) -> ViewTable:
    rows = []
    for each in policies:
        late = {name: share or 0.0 for name, share in (each.late or {}).items()}
        latest = max(late, key=late.__getitem__)
        over_all_sites = f"{late_share(late[latest])} of {latest}" if late[latest] else "none"
        rows.append([each.policy, over_all_sites, late_share(each.worst_late)])
    header = ["Policy", "Most late over all sites", "Most late at one site"]
    note = "Each figure is the largest share of one class's packets. Close ones may be mere noise."
    return ViewTable("By late packets, the fewest first", header, rows, note=note)


def _delay_tables(result: Comparison, policies: Sequence[ComparedOutcome]) -> Iterator[ViewTable]:
    """Give each class's mean delay under each policy, in tables that fit a terminal's width."""
    names = result.scenario.classes.names
    exact = is_replay(result)
    tables = math.ceil(len(names) / _CLASSES_A_TABLE)
    width = math.ceil(len(names) / tables)  # Four classes go two and two, not three and one.
    for start in range(0, len(names), width):
        some = names[start : start + width]
        rows = []
        for each in policies:
            delays = [average_delay(each.classes[name], exact=exact) for name in some]
            rows.append([each.policy, *delays])
        caption = "Average delay, continued" if start else "Average delay, over all sites"
        yield ViewTable(caption, ["Policy", *some], rows)
