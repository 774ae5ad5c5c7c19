"""What a search has found, in sentences: the answer, what binds it, and how sure it is."""

from collections.abc import Sequence

import numpy as np

from m2msched.core.scenario import SERVER
from m2msched.core.verdict import allowed_late
from m2msched.results.headline import bottleneck, shortfall
from m2msched.sizing.choices import Sized, in_words
from m2msched.sizing.examining import CONFIDENCE
from m2msched.sizing.findings import Evaluation
from m2msched.sizing.questions import Question
from m2msched.sizing.result import Shortfall
from m2msched.sizing.search import Answer, Attempt, SizeSearch
from m2msched.text.formatting import bit_rate, counted, listed

_LESS = {"subcarriers": "fewer subcarriers", "server": "a slower server", "devices": "more devices"}


def the_answer(
    sized_for: Sized, amount: float, given: float, policy: str, more: dict[str, int] | None
) -> str:
    if sized_for == "subcarriers":
        needs = in_words(sized_for, amount)
        return f"It takes {needs}, with the policy {policy}. The scenario has {given:,.0f}."
    if sized_for == "server":
        needs = in_words(sized_for, amount)
        return f"It takes {needs}, with the policy {policy}. The scenario's has {bit_rate(given)}."
    changes = {name: abs(count) for name, count in (more or {}).items() if count}
    if amount == 1 or (more and not changes):
        return f"The network can take no more devices, with the policy {policy}."
    change = f"{100 * abs(amount - 1):,.10g}% {'more' if amount > 1 else 'fewer'} devices"
    counts = ""
    if changes:
        each = set(changes.values())
        by_class = listed([f"{count:,} for {name}" for name, count in changes.items()])
        same = len(each) == 1 and len(changes) == len(more or ())
        counts = (
            f": {max(each):,}{' for each class' * (len(changes) > 1)}" if same else f": {by_class}"
        )
    verb = "can take" if amount > 1 else "is past its limit, and needs"
    return f"The network {verb} {change}{counts}, with the policy {policy}."


def failure(findings: Evaluation, site: int | None, amount: float) -> Shortfall:
    """What is worst at one site, or else at any."""
    concern = findings.concern
    site = int(concern.max(axis=(0, 2)).argmax()) if site is None else site
    condition, index = np.unravel_index(concern[:, site].argmax(), concern[:, site].shape)
    storm, name = findings.each[condition].storm, findings.trial.scenario.classes.names[index]
    cell = findings.worst.at(site, int(index))
    when = f"In the storm {storm.name}, class" if storm else "Class"
    return {
        "aggregator": cell["aggregator"],
        "amount": amount,
        "outcome": "missed" if cell["verdict"] == "missed" else "unsure",
        "class_name": name,
        "storm": storm.name if storm else None,
        "mean": cell["mean"],
        "late": cell["late"],
        "explanation": when + shortfall(name, cell).removeprefix("Class"),
    }


def _overload(node: str, amount: float, explanation: str) -> Shortfall:
    return {
        "aggregator": node,
        "amount": amount,
        "outcome": "overloaded",
        "class_name": None,
        "storm": None,
        "mean": None,
        "late": None,
        "explanation": explanation,
    }


def _last_failure(attempts: Sequence[Attempt], index: int, below: int) -> Attempt | None:
    failed = [at for at in attempts if at.steps[index] < below and not at.passed[index]]
    return max(reversed(failed), key=lambda at: at.steps[index], default=None)


def one_step_less(sized_for: Sized, question: Question, answer: Answer) -> list[Shortfall]:
    """For subcarriers, an entry for each site, the one with the least room first."""
    if sized_for != "subcarriers":
        attempt = _last_failure(answer.attempts, 0, answer.cost)
        if attempt is None:
            return []
        amount = question.amount(attempt.steps)
        if attempt.findings is not None:
            return [failure(attempt.findings, None, amount)]
        node = question.first_overloaded(attempt.steps)
        what = "The server" if node == SERVER else f"The link of {node}"
        return [_overload(node, amount, f"{what} cannot carry the scenario's mean traffic.")]
    check, names = answer.attempts[-1].findings, question.scenario.aggregators
    assert check is not None
    entries = []
    for site in np.argsort(-check.concern.max(axis=(0, 2))[: len(names)], kind="stable").tolist():
        attempt = _last_failure(answer.attempts, site, less := int(answer.steps[site]))
        if attempt is not None and attempt.findings is not None:
            own = None if attempt.findings.passed[site] else site
            entry = failure(attempt.findings, own, less - 1)
            entries.append(entry | {"aggregator": names[site]})
        else:
            why = f"The link of {names[site]} cannot carry the scenario's mean traffic."
            entries.append(_overload(names[site], less - 1, why))
    return sorted(entries, key=lambda entry: entry["outcome"] == "overloaded")


def why_not(sized_for: Sized, amount: float, findings: Evaluation, policy: str) -> str:
    """Why even the most that was tried does not suffice."""
    worst = failure(findings, None, amount)
    name = worst["class_name"] or ""
    slowest = bottleneck({name: findings.worst.worst_site[name]})
    even = {
        "subcarriers": "No number of subcarriers suffices. Even on links that delay nothing",
        "server": "No server is fast enough. Even with one that delays nothing",
        "devices": "No cut in devices suffices. Even with a thousandth of them",
    }[sized_for]
    remedy = "Raise that node's rate, or relax the deadline."
    if not findings.trial.scenario.lossless:
        remedy = "If a full buffer drops them, enlarge it. Else raise that node's rate."
    elif slowest and slowest.node == SERVER:
        remedy = "`size --for server` finds the rate that it needs."
    elif sized_for == "server" and findings.trial.subcarriers is not None:
        remedy = "`size --for subcarriers` finds what the links need."
    where = f" The bottleneck is {slowest.node}." if slowest else ""
    return f"{even}, under {policy}, {_lowered(worst['explanation'])}{where} {remedy}"


def not_shown(sized_for: Sized, question: Question, estimate: Answer) -> str:
    """Why an estimate could not be confirmed, even with room to spare."""
    steps, passed, findings = estimate.attempts[0]
    assert findings is not None
    site, amount, there = None, question.amount(steps), ""
    if sized_for == "subcarriers":
        site = int(np.argmax(~passed * steps / estimate.steps))
        amount, there = steps[site], f" at {question.scenario.aggregators[site]}"
    worst, scenario = failure(findings, site, amount), question.scenario
    remedy = "Raise --packets, or ask for a lower on_time."
    own = scenario.classes.names.index(worst["class_name"] or "")
    if np.isnan(allowed_late(scenario.classes)[own]):
        dropping = "No mean can be judged while a buffer drops packets. Give the class an on_time."
        remedy = "Raise --packets." if scenario.lossless or not worst["late"] else dropping
    return (
        "No size could be shown to meet every deadline. A first estimate is "
        f"{in_words(sized_for, question.amount(estimate.steps))}, with the policy "
        f"{estimate.policy.name}. But even with {in_words(sized_for, amount)}{there}, "
        f"{_lowered(worst['explanation'])} {remedy}"
    )


def _lowered(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def grounds(
    sized_for: Sized, search: SizeSearch, check: Evaluation, less: list[Shortfall]
) -> tuple[list[str], list[str]]:
    """What is proven, and what is only measured."""
    assert search.best is not None
    proven, measured, policy = [], [], search.best.policy
    for each in check.each:
        when = f"in the storm {each.storm.name}" if each.storm else "in normal traffic"
        packets = f"{each.packets:,} fresh packets"
        if each.basis == "replay":
            replayed = counted(each.packets, "packet")
            proven.append(f"Every class meets its deadline in the replay of the {replayed}.")
        elif each.basis == "formulas":
            proven.append(f"By the formulas, every class meets its deadline {when}.")
            fitted = "The formulas' margin for the server is fitted to simulations. "
            measured.append(
                fitted * bool(check.trial.scenario.aggregators)
                + f"A check on {packets} found no site that misses."
            )
        else:
            measured.append(
                f"Every class meets its deadline {when}, on {packets}, with {CONFIDENCE:.0%} "
                "confidence at each site."
            )
    exact = search.evidence.trace is not None or search.evidence.formulas_suffice(policy)
    sure = exact and all(entry["outcome"] != "unsure" for entry in less)
    lesser, by_orders = _LESS[sized_for], search.least_by_orders
    if all(entry["outcome"] == "overloaded" for entry in less) and less:
        proven.append(f"With {lesser} some queue is overloaded, under any policy.")
        return proven, measured
    if by_orders is not None and by_orders >= search.best.cost:
        proven.append(f"No fixed priority order can do with {lesser}.")
    elif sure and not any(
        at.findings and at.findings.simulated for at in search.best.attempts[:-1]
    ):
        proven.append(f"This policy cannot do with {lesser}.")
    if others := len(search.estimates) - 1:
        into = measured if search.evidence.trace is None else proven
        into.append(f"No other policy was shown to do with {lesser}, of {others:,} tried.")
    return proven, measured
