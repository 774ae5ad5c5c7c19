"""From a finished search to its result: the answer, what binds it, and how sure it is.

A search ends in one of three ways, and each has its sentence. An answer was confirmed
(`_the_answer`). Or there was an estimate that no run could confirm (`_not_shown`). Or nothing
sufficed, even at the top of the range (`_why_not`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from m2msched.core.arrays import Ints
from m2msched.core.scenario import SERVER, Scenario
from m2msched.core.verdict import allowed_late
from m2msched.results.headline import bottleneck, shortfall
from m2msched.results.plans import list_schedules, list_subcarriers
from m2msched.results.verdicts import Judgement
from m2msched.sizing.choices import Sized, in_words
from m2msched.sizing.evaluation import CONFIDENCE, ConditionLatency, Evaluation, schedules_of
from m2msched.sizing.questions import Question
from m2msched.sizing.result import Condition, Shortfall, Sizing, TraceFile, Tried
from m2msched.sizing.search import Answer, Attempt, SizeSearch
from m2msched.text.formatting import bit_rate, counted, listed

_LESS = {"subcarriers": "fewer subcarriers", "server": "a slower server", "devices": "more devices"}
"""What one step less means for each question."""


def conclude(
    sized_for: Sized, search: SizeSearch, options: dict[str, Any], trace: TraceFile | None
) -> tuple[Sizing, Evaluation]:
    """Return the result of a search that has run, and the evaluation that it rests on."""
    question = search.question
    given = question.scenario
    answer = search.best or search.nearest()
    policy = answer.policy
    evaluation = answer.attempts[-1].evaluation
    assert evaluation is not None
    scenario = evaluation.candidate.scenario

    devices = None
    more = None
    if sized_for == "devices" and scenario.devices is not None and given.devices is not None:
        devices = _by_class(given, scenario.devices)
        more = _by_class(given, scenario.devices - given.devices)

    amount: float | None = question.amount(answer.steps)
    assert amount is not None
    less: list[Shortfall] = []
    proven: list[str] = []
    measured: list[str] = []
    if search.best is not None:
        text = _the_answer(sized_for, amount, question.given, policy.name, more)
        less = _one_step_less(sized_for, question, answer)
        proven, measured = _grounds(sized_for, search, evaluation, less)
    elif search.best_estimate is not None:
        text = _not_shown(sized_for, question, answer)
    else:
        text = _why_not(sized_for, amount, evaluation, policy.name)
        amount = devices = more = None

    conditions = [_condition(scenario, each) for each in evaluation.conditions]
    schedules = None if amount is None else schedules_of(policy, evaluation.candidate)
    counts = None if amount is None else evaluation.candidate.subcarriers
    result = Sizing(
        scenario=given if amount is None else scenario,
        options=options,
        sized_for=sized_for,
        found=search.best is not None,
        answer=text,
        amount=amount,
        given=question.given,
        policy=policy.name,
        code=policy.code,
        subcarriers=list_subcarriers(scenario, counts),
        schedules=list_schedules(scenario, schedules) if schedules else None,
        server_rate=amount if sized_for == "server" else None,
        devices=devices,
        more_devices=more,
        verdict=evaluation.worst.verdict,
        late={name: _most_late(name, conditions) for name in given.classes.names},
        worst_site=evaluation.worst.worst_site,
        sites=evaluation.worst.sites,
        conditions=conditions,
        one_step_less=less,
        tried=_tried(search),
        policies_tried=len(search.estimates),
        proven=proven,
        measured=measured,
        caveats=_caveats(sized_for, search, evaluation, less),
        trace=trace,
    )
    return result, evaluation


def _by_class(scenario: Scenario, counts: Ints) -> dict[str, int]:
    """Add up counts of devices over the sites."""
    return dict(zip(scenario.classes.names, counts.sum(axis=0).tolist(), strict=True))


def _most_late(name: str, conditions: list[Condition]) -> float | None:
    """Return a class's largest late share under any condition."""
    shares = [condition["late"][name] for condition in conditions]
    return max((share for share in shares if share is not None), default=None)


def _condition(scenario: Scenario, latency: ConditionLatency) -> Condition:
    """Judge one condition's figures."""
    judgement = Judgement(scenario, latency.figures)
    return {
        "storm": latency.storm.name if latency.storm else None,
        "basis": latency.basis,
        "packets": latency.packets,
        "verdict": judgement.verdict,
        "late": judgement.late,
        "worst_site": judgement.worst_site,
    }


def _tried(search: SizeSearch) -> list[Tried]:
    """List what each policy that led a race needs: the best first, and then by cost."""
    confirmed = {name: answer for name, answer in search.confirmed.items() if answer}
    answers = [answer for answer in (search.estimates | confirmed).values() if answer]
    return [
        {
            "policy": answer.policy.name,
            "amount": search.question.amount(answer.steps),
            "confirmed": answer.policy.name in confirmed,
        }
        for answer in sorted(answers, key=lambda answer: (answer is not search.best, answer.cost))
    ]


def _caveats(
    sized_for: Sized, search: SizeSearch, evaluation: Evaluation, less: list[Shortfall]
) -> list[str]:
    """Say why the answer may be larger than it need be, or good only for the trace."""
    caveats = []
    unsure = [entry for entry in less if entry["outcome"] == "unsure"]
    if unsure:
        where = f" at {counted(len(unsure), 'site')}" if len(less) > 1 else ""
        if all(entry["late"] for entry in unsure):
            caveats.append(
                f"One step less was too close to call{where}, so the answer errs on the safe side. "
                "More --packets may show that it is enough."
            )
        else:
            caveats.append(
                f"One step less had too few packets to be judged{where}, so the answer may be "
                "far on the safe side. Raise --packets."
            )
    hopeful = search.best_estimate
    best = search.best
    if best and hopeful and hopeful.cost < best.cost and hopeful.policy.name != best.policy.name:
        amount = in_words(sized_for, search.question.amount(hopeful.steps))
        caveats.append(
            f"A first look at {hopeful.policy.name} gave {amount}, but its check did not show it "
            "to be better. Name it with --policy, and raise --packets, to look harder."
        )
    if len(search.estimates) > 1 and not search.orders.all_tried:
        caveats.append(
            "There are too many orders to try them all. The search began with the shortest "
            "deadline first, and swapped neighbours for as long as that helped."
        )
    trace = search.evaluator.trace
    if trace is not None:
        caveats.append("The answer is for these very packets, and leaves no room for others.")
        candidate = evaluation.candidate
        rates = np.append(candidate.rates, candidate.scenario.server_rate)
        carried = np.bincount(trace.entry, trace.size, len(rates))
        carried[-1] = carried.sum()  # Every packet passes the server.
        span = trace.time[-1] - trace.time[0]
        if span and (carried > span * rates).any():
            caveats.append(
                "Over its length the trace brings some node more than it can carry, so a backlog "
                "is left at its end. If such traffic goes on, this size is too small."
            )
    return caveats


def _the_answer(
    sized_for: Sized, amount: float, given: float, policy: str, more: dict[str, int] | None
) -> str:
    """State a confirmed answer. `more` is each class's change in devices, if it has any."""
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
        same = len(set(changes.values())) == 1 and len(changes) == len(more or ())
        if same:
            counts = f": {max(changes.values()):,}"
            if len(changes) > 1:
                counts += " for each class"
        else:
            counts = ": " + listed([f"{count:,} for {name}" for name, count in changes.items()])
    verb = "can take" if amount > 1 else "is past its limit, and needs"
    return f"The network {verb} {change}{counts}, with the policy {policy}."


def _failure(evaluation: Evaluation, site: int | None, amount: float) -> Shortfall:
    """Describe what is worst at one site, or else at any."""
    if site is None:
        site = int(evaluation.concern_by_site.worst())
    there = evaluation.concern.at((slice(None), site))
    condition = int(there.worst_of(axis=1).worst())
    index = int(there.at(condition).worst())
    storm = evaluation.conditions[condition].storm
    name = evaluation.candidate.scenario.classes.names[index]
    cell = evaluation.worst.at(site, index)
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
    """Describe a step that fails because a node cannot carry its traffic."""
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
    """Return the attempt with the highest step under `below` that failed, the latest of equals."""
    failed = [at for at in attempts if at.steps[index] < below and not at.passed[index]]
    return max(reversed(failed), key=lambda at: at.steps[index], default=None)


def _one_step_less(sized_for: Sized, question: Question, answer: Answer) -> list[Shortfall]:
    """Say what fails with one step less.

    For subcarriers there is an entry for each site, the one with the least room first.
    """
    if sized_for != "subcarriers":
        attempt = _last_failure(answer.attempts, 0, answer.cost)
        if attempt is None:
            return []
        amount = question.amount(attempt.steps)
        if attempt.evaluation is not None:
            return [_failure(attempt.evaluation, None, amount)]
        node = question.first_overloaded(attempt.steps)
        what = "The server" if node == SERVER else f"The link of {node}"
        return [_overload(node, amount, f"{what} cannot carry the scenario's mean traffic.")]

    check = answer.attempts[-1].evaluation
    assert check is not None
    names = question.scenario.aggregators
    entries = []
    for site in check.concern_by_site.at(slice(len(names))).order().tolist():
        less = int(answer.steps[site])
        attempt = _last_failure(answer.attempts, site, below=less)
        if attempt is not None and attempt.evaluation is not None:
            # If the site itself passed, what failed was a trace's packets that pass no link.
            own = None if attempt.evaluation.passed[site] else site
            entry = _failure(attempt.evaluation, own, less - 1)
            entries.append(entry | {"aggregator": names[site]})
        else:
            why = f"The link of {names[site]} cannot carry the scenario's mean traffic."
            entries.append(_overload(names[site], less - 1, why))
    return sorted(entries, key=lambda entry: entry["outcome"] == "overloaded")


def _why_not(sized_for: Sized, amount: float, evaluation: Evaluation, policy: str) -> str:
    """Say why even the most that was tried does not suffice."""
    worst = _failure(evaluation, None, amount)
    name = worst["class_name"] or ""
    slowest = bottleneck({name: evaluation.worst.worst_site[name]})
    even = {
        "subcarriers": "No number of subcarriers suffices. Even on links that delay nothing",
        "server": "No server is fast enough. Even with one that delays nothing",
        "devices": "No cut in devices suffices. Even with a thousandth of them",
    }[sized_for]
    remedy = "Raise that node's rate, or relax the deadline."
    if not evaluation.candidate.scenario.lossless:
        remedy = "If a full buffer drops them, enlarge it. Else raise that node's rate."
    elif slowest and slowest.node == SERVER:
        remedy = "`size --for server` finds the rate that it needs."
    elif sized_for == "server" and evaluation.candidate.subcarriers is not None:
        remedy = "`size --for subcarriers` finds what the links need."
    where = f" The bottleneck is {slowest.node}." if slowest else ""
    return f"{even}, under {policy}, {_lowered(worst['explanation'])}{where} {remedy}"


def _not_shown(sized_for: Sized, question: Question, estimate: Answer) -> str:
    """Say why an estimate could not be confirmed, even with room to spare."""
    steps, passed, evaluation = estimate.attempts[0]
    assert evaluation is not None
    scenario = question.scenario
    site = None
    amount = question.amount(steps)
    there = ""
    if sized_for == "subcarriers":
        # Of the sites that failed, name the one that had the most over its estimate.
        site = int(np.argmax(~passed * steps / estimate.steps))
        amount = steps[site]
        there = f" at {scenario.aggregators[site]}"
    worst = _failure(evaluation, site, amount)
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
    """Make a sentence fit to follow a comma."""
    return sentence[0].lower() + sentence[1:]


def _grounds(
    sized_for: Sized, search: SizeSearch, check: Evaluation, less: list[Shortfall]
) -> tuple[list[str], list[str]]:
    """Return the sentences that are proven, and those that are only measured."""
    assert search.best is not None
    proven = []
    measured = []
    for each in check.conditions:
        when = f"in the storm {each.storm.name}" if each.storm else "in normal traffic"
        packets = f"{each.packets:,} fresh packets"
        if each.basis == "replay":
            replayed = counted(each.packets, "packet")
            proven.append(f"Every class meets its deadline in the replay of the {replayed}.")
        elif each.basis == "formulas":
            proven.append(f"By the formulas, every class meets its deadline {when}.")
            sentence = f"A check on {packets} found no site that misses."
            if check.candidate.scenario.aggregators:
                fitted = "The formulas' margin for the server is fitted to simulations."
                sentence = f"{fitted} {sentence}"
            measured.append(sentence)
        else:
            measured.append(
                f"Every class meets its deadline {when}, on {packets}, with {CONFIDENCE:.0%} "
                "confidence at each site."
            )

    # So far, why the answer suffices. Now, why less does not.
    lesser = _LESS[sized_for]
    if less and all(entry["outcome"] == "overloaded" for entry in less):
        proven.append(f"With {lesser} some queue is overloaded, under any policy.")
        return proven, measured
    exact = search.evaluator.is_exact(search.best.policy)
    sure = exact and all(entry["outcome"] != "unsure" for entry in less)
    sampled = any(at.evaluation and at.evaluation.simulated for at in search.best.attempts[:-1])
    if search.least_by_orders is not None and search.least_by_orders >= search.best.cost:
        proven.append(f"No fixed priority order can do with {lesser}.")
    elif sure and not sampled:
        proven.append(f"This policy cannot do with {lesser}.")
    others = len(search.estimates) - 1
    if others:
        into = measured if search.evaluator.trace is None else proven
        into.append(f"No other policy was shown to do with {lesser}, of {others:,} tried.")
    return proven, measured
