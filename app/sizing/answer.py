"""From a finished search to its result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.results.plans import list_schedules, list_subcarriers
from m2msched.results.verdicts import Judgement
from m2msched.sizing import explaining
from m2msched.sizing.choices import Sized, in_words
from m2msched.sizing.evidence import schedules_of
from m2msched.sizing.findings import ConditionLatency, Evaluation
from m2msched.sizing.result import Condition, Shortfall, Sizing, TraceFile, Tried
from m2msched.sizing.search import SizeSearch
from m2msched.text.formatting import counted


def conclude(
    sized_for: Sized, search: SizeSearch, options: dict[str, Any], trace: TraceFile | None
) -> tuple[Sizing, Evaluation]:
    question, given = search.question, search.question.scenario
    answer = search.best or search.nearest()
    policy, findings = answer.policy, answer.attempts[-1].findings
    assert findings is not None
    amount: float | None = question.amount(answer.steps)
    scenario, devices, more = findings.trial.scenario, None, None
    if sized_for == "devices" and scenario.devices is not None and given.devices is not None:
        devices, more = (
            dict(zip(given.classes.names, counts.sum(axis=0).tolist(), strict=True))
            for counts in (scenario.devices, scenario.devices - given.devices)
        )
    less, proven, measured = list[Shortfall](), list[str](), list[str]()
    assert amount is not None
    if search.best is not None:
        text = explaining.the_answer(sized_for, amount, question.given, policy.name, more)
        less = explaining.one_step_less(sized_for, question, answer)
        proven, measured = explaining.grounds(sized_for, search, findings, less)
    elif any(search.estimates.values()):
        text = explaining.not_shown(sized_for, question, answer)
    else:
        text = explaining.why_not(sized_for, amount, findings, policy.name)
        amount, devices, more = None, None, None

    conditions = [_condition(scenario, each) for each in findings.each]
    schedules = None if amount is None else schedules_of(policy, findings.trial)
    counts = None if amount is None else findings.trial.subcarriers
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
        verdict=findings.worst.verdict,
        late={name: _most(c["late"][name] for c in conditions) for name in given.classes.names},
        worst_site=findings.worst.worst_site,
        sites=findings.worst.sites,
        conditions=conditions,
        one_step_less=less,
        tried=_tried(search),
        policies_tried=len(search.estimates),
        proven=proven,
        measured=measured,
        caveats=_caveats(sized_for, search, findings, less),
        trace=trace,
    )
    return result, findings


def _most(shares: Iterable[float | None]) -> float | None:
    return max((share for share in shares if share is not None), default=None)


def _condition(scenario: Scenario, finding: ConditionLatency) -> Condition:
    judgement = Judgement(scenario, finding.figures)
    return {
        "storm": finding.storm.name if finding.storm else None,
        "basis": finding.basis,
        "packets": finding.packets,
        "verdict": judgement.verdict,
        "late": judgement.late,
        "worst_site": judgement.worst_site,
    }


def _tried(search: SizeSearch) -> list[Tried]:
    confirmed = {name: answer for name, answer in search.confirmed.items() if answer}
    answers = [answer for answer in (search.estimates | confirmed).values() if answer]
    return [
        {
            "policy": answer.policy.name,
            "amount": search.question.amount(answer.steps),
            "confirmed": answer.policy.name in confirmed,
        }
        for answer in sorted(answers, key=lambda a: (a is not search.best, a.cost))
    ]


def _caveats(
    sized_for: Sized, search: SizeSearch, findings: Evaluation, less: list[Shortfall]
) -> list[str]:
    caveats, trace, trial = [], search.evidence.trace, findings.trial
    if unsure := [entry for entry in less if entry["outcome"] == "unsure"]:
        where = f" at {counted(len(unsure), 'site')}" if len(less) > 1 else ""
        caveats.append(
            f"One step less was too close to call{where}, so the answer errs on the safe side. "
            "More --packets may show that it is enough."
            if all(entry["late"] for entry in unsure)
            else f"One step less had too few packets to be judged{where}, so the answer may be "
            "far on the safe side. Raise --packets."
        )
    hopeful = min(filter(None, search.estimates.values()), key=lambda a: a.cost, default=None)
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
    if trace is not None:
        caveats.append("The answer is for these very packets, and leaves no room for others.")
        carried = np.bincount(trace.entry, trace.size, len(trial.rates) + 1)
        carried[-1] = carried.sum()
        span = trace.time[-1] - trace.time[0]
        if span and (carried > span * np.append(trial.rates, trial.scenario.server_rate)).any():
            caveats.append(
                "Over its length the trace brings some node more than it can carry, so a backlog "
                "is left at its end. If such traffic goes on, this size is too small."
            )
    return caveats
