"""From a finished search to its result: the answer, what binds it, and how sure it is.

A search ends in one of three ways, and each has its sentence. An answer was shown (`_the_answer`).
Or nothing sufficed, even at the top of the range (`_why_not`). Or neither the bound nor any run
could tell (`_not_shown`). Only the first gives an amount.

The answer's sentence is read by people who never see a command line. Advice on flags goes into the
caveats.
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
from m2msched.scenarios.document import scenario_to_document
from m2msched.sizing.choices import Sized, in_words, share_in_words
from m2msched.sizing.entrants import Entrant
from m2msched.sizing.evaluation import ConditionLatency, Evaluation, Outlook
from m2msched.sizing.grounds import caveats, grounds
from m2msched.sizing.questions import outlook_by_link
from m2msched.sizing.result import Condition, Shortfall, Sizing, TraceFile, Tried
from m2msched.sizing.search import Answer, Attempt, Bracket, SizeSearch
from m2msched.text.formatting import bit_rate, listed


def conclude(
    search: SizeSearch, options: dict[str, Any], trace: TraceFile | None
) -> tuple[Sizing, Evaluation]:
    """Return the result of a search that has run, and the evaluation that it rests on."""
    sized_for = search.sized_for
    question = search.question
    given = question.scenario
    best = search.best
    bracket = search.brackets[best.entrant.name] if best else search.nearest()
    entrant = bracket.entrant

    network = given
    amount = None
    devices = None
    more = None
    counts = None
    schedules = None
    less: list[Shortfall] = []
    if best is not None:
        evaluation = best.evaluation
        candidate = evaluation.candidate
        network = entrant.applied(question.network_at(best.steps))
        amount = question.amount(best.steps)
        counts = candidate.subcarriers
        schedules = entrant.schedules(candidate.scenario, candidate.rates)
        if sized_for == "devices" and network.devices is not None and given.devices is not None:
            devices = _by_class(given, network.devices)
            more = _by_class(given, network.devices - given.devices)
        less = _one_step_less(search, best, bracket.attempts)
        text = _the_answer(search, amount, more) + _how_it_runs(entrant, question.headroom)
        text += _what_it_has(sized_for, question.given)
    else:
        steps, outlook, nearest = search.obstacle(bracket)
        assert nearest is not None
        evaluation = nearest
        if (bracket.floor > question.ceiling).any():
            text = _why_not(sized_for, question.amount(steps), evaluation, entrant.name)
        else:
            text = _not_shown(search, Attempt(steps, outlook, evaluation))

    conditions = [_condition(evaluation, each) for each in evaluation.conditions]
    proven, measured = grounds(search, less)
    within_range = (bracket.floor <= question.ceiling).all()
    result = Sizing(
        scenario=network,
        options=options,
        sized_for=sized_for,
        found=best is not None,
        answer=text,
        amount=amount,
        given=question.given,
        policy=entrant.policy.name,
        code=entrant.policy.code,
        subcarriers=list_subcarriers(network, counts),
        schedules=list_schedules(network, schedules) if schedules else None,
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
        policies_tried=len(search.brackets),
        proven=proven,
        measured=measured,
        caveats=caveats(search, evaluation),
        trace=trace,
        forgoes_preemption=entrant.forgoes_preemption,
        headroom=question.headroom,
        safe_amount=question.amount(search.safe.steps) if search.safe else None,
        best_possible=question.amount(bracket.floor) if within_range else None,
        stopped=search.stopped,
        packets_simulated=search.effort.sent,
        given_scenario=scenario_to_document(given),
    )
    return result, evaluation


def _by_class(scenario: Scenario, counts: Ints) -> dict[str, int]:
    """Add up counts of devices over the sites."""
    return dict(zip(scenario.classes.names, counts.sum(axis=0).tolist(), strict=True))


def _most_late(name: str, conditions: list[Condition]) -> float | None:
    """Return a class's largest late share under any condition."""
    shares = [condition["late"][name] for condition in conditions]
    return max((share for share in shares if share is not None), default=None)


def _condition(evaluation: Evaluation, latency: ConditionLatency) -> Condition:
    """Judge one condition's figures."""
    judgement = Judgement(evaluation.candidate.scenario, latency.figures)
    return {
        "storm": latency.storm.name if latency.storm else None,
        "basis": latency.basis,
        "packets": latency.packets,
        "verdict": judgement.verdict,
        "late": judgement.late,
        "worst_site": judgement.worst_site,
    }


def _tried(search: SizeSearch) -> list[Tried]:
    """List what each policy that led at some time needs: the best first, and then by cost."""

    def steps_of(bracket: Bracket) -> Ints | None:
        return bracket.answer.steps if bracket.answer else bracket.estimate

    leaders = [
        (bracket, steps)
        for bracket in search.brackets.values()
        if (steps := steps_of(bracket)) is not None
    ]
    leaders.sort(key=lambda each: (each[0].answer is None, each[1].sum()))
    return [
        {
            "policy": bracket.entrant.policy.name,
            "amount": search.question.amount(steps),
            "confirmed": bracket.answer is not None,
            "forgoes_preemption": bracket.entrant.forgoes_preemption,
        }
        for bracket, steps in leaders
    ]


def _the_answer(search: SizeSearch, amount: float, more: dict[str, int] | None) -> str:
    """State an answer's amount. `more` is each class's change in devices, if it has any."""
    sized_for = search.sized_for
    if sized_for != "devices":
        return f"It takes {in_words(sized_for, amount)}."
    changes = {name: abs(count) for name, count in (more or {}).items() if count}
    if amount == 1 or (more and not changes):
        return "The network can take no more devices."
    change = f"{share_in_words(abs(amount - 1))} {'more' if amount > 1 else 'fewer'} devices"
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
    return f"The network {verb} {change}{counts}."


def _how_it_runs(entrant: Entrant, headroom: float) -> str:
    """Say what else the answer rests on, and what room it leaves."""
    text = " The server must not interrupt a packet." if entrant.forgoes_preemption else ""
    if headroom:
        return f" That leaves room for {share_in_words(headroom)} more traffic.{text}"
    return f" That leaves no headroom for more traffic.{text}"


def _what_it_has(sized_for: Sized, given: float) -> str:
    """Give the scenario's own amount, to set the answer against."""
    if sized_for == "subcarriers":
        return f" The scenario has {given:,.0f}."
    return f" The scenario's server has {bit_rate(given)}." if sized_for == "server" else ""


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
    """Return the attempt that failed at the highest step under `below`.

    Of several at that step, a miss counts most, and then the latest.
    """
    failed = [at for at in attempts if at.steps[index] < below and at.outlook[index] > Outlook.MET]
    return max(
        reversed(failed),
        key=lambda at: (at.steps[index], at.outlook[index] == Outlook.MISSED),
        default=None,
    )


def _one_step_less(search: SizeSearch, best: Answer, attempts: list[Attempt]) -> list[Shortfall]:
    """Say what fails with one step less.

    For subcarriers each site has an entry: the misses, then the doubts, then the overloads.
    """
    question = search.question
    if search.sized_for != "subcarriers":
        attempt = _last_failure(attempts, 0, best.cost)
        if attempt is None:
            return []
        amount = question.amount(attempt.steps)
        if attempt.evaluation is not None:
            return [_failure(attempt.evaluation, None, amount)]
        node = question.first_overloaded(attempt.steps)
        what = "The server" if node == SERVER else f"The link of {node}"
        return [_overload(node, amount, f"{what} cannot carry the scenario's mean traffic.")]

    names = question.scenario.aggregators
    entries = []
    for site in best.evaluation.concern_by_site.at(slice(len(names))).order().tolist():
        count = int(best.steps[site])
        attempt = _last_failure(attempts, site, below=count)
        if count == question.floor[site]:
            why = f"The link of {names[site]} cannot carry the scenario's mean traffic."
            entries.append(_overload(names[site], count - 1, why))
        elif attempt is not None and attempt.evaluation is not None:
            # If the site itself passed, what failed was a trace's packets that pass no link.
            own = site if attempt.evaluation.outlook[site] > Outlook.MET else None
            entry = _failure(attempt.evaluation, own, int(attempt.steps[site]))
            entries.append(entry | {"aggregator": names[site]})
    return sorted(entries, key=lambda at: ("missed", "unsure", "overloaded").index(at["outcome"]))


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
    elif sized_for == "server" and evaluation.candidate.subcarriers is not None:
        remedy = "The links need more subcarriers."
    where = f" The bottleneck is {slowest.node}." if slowest else ""
    return f"{even}, {_lowered(worst['explanation'])}{where} {remedy}"


def _not_shown(search: SizeSearch, obstacle: Attempt) -> str:
    """Say what neither the bound nor the packets could settle, even with room to spare."""
    steps, _, evaluation = obstacle
    assert evaluation is not None
    question = search.question
    scenario = question.scenario
    site = None
    amount = question.amount(steps)
    there = ""
    if search.sized_for == "subcarriers":
        # Of the sites that failed, name the one that had the most room.
        failed = outlook_by_link(evaluation) > Outlook.MET
        site = int(np.argmax(failed * steps / question.floor))
        amount = steps[site]
        there = f" at {scenario.aggregators[site]}"
    worst = _failure(evaluation, site, amount)
    text = (
        "No size could be shown to meet every deadline. Even with "
        f"{in_words(search.sized_for, amount)}{there}, {_lowered(worst['explanation'])}"
    )
    own = scenario.classes.names.index(worst["class_name"] or "")
    if np.isnan(allowed_late(scenario.classes)[own]) and not scenario.lossless and worst["late"]:
        text += " No mean can be judged while a buffer drops packets. Give the class an on_time."
    return text


def _lowered(sentence: str) -> str:
    """Make a sentence fit to follow a comma."""
    return sentence[0].lower() + sentence[1:]
