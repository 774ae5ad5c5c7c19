"""How sure an answer is, in words: what is proven, what is only measured, and the caveats.

"Proven" is said only of what follows from the bound, from formulas that are exact, from an overload
or from a replay. It is said only of the sizes that were worked out, too. More room can hurt, so
that one size misses proves nothing of a smaller one.
"""

import numpy as np

from m2msched.core.scenario import SERVER
from m2msched.core.verdict import MISSED
from m2msched.results.headline import bottleneck
from m2msched.sizing.choices import in_words
from m2msched.sizing.effort import RISK
from m2msched.sizing.evaluation import ConditionLatency, Evaluation, Source
from m2msched.sizing.result import Shortfall
from m2msched.sizing.search import Answer, SizeSearch
from m2msched.text.formatting import counted, listed

_LESS = {"subcarriers": "fewer subcarriers", "server": "a slower server", "devices": "more devices"}
"""What one step less means for each question."""


def grounds(search: SizeSearch, less: list[Shortfall]) -> tuple[list[str], list[str]]:
    """Return the sentences that are proven, and those that are only measured."""
    proven: list[str] = []
    measured: list[str] = []
    best = search.best
    if best is None:
        return proven, measured
    for latency in best.evaluation.conditions:
        _why_it_suffices(best.evaluation, latency, proven, measured)

    lesser = _LESS[search.sized_for]
    others = len(search.brackets) - 1
    whole = len(less) == len(best.steps)
    if whole and all(entry["outcome"] == "overloaded" for entry in less):
        proven.append(f"With {lesser} some queue is overloaded, under any policy.")
    elif search.tried_all_cheaper:
        which = f"each of the {others + 1:,} policies tried" if others else "this policy"
        proven.append(
            f"Under {which}, the trace misses on every allocation of fewer subcarriers that can "
            "carry the scenario's mean traffic."
        )
    else:
        proven += _one_step_misses(search, best)
        if others:
            measured.append(f"No other policy was shown to do with {lesser}, of {others:,} tried.")
    return proven, measured


def _why_it_suffices(
    evaluation: Evaluation, latency: ConditionLatency, proven: list[str], measured: list[str]
) -> None:
    """Add the grounds of one condition to the two lists."""
    scenario = evaluation.candidate.scenario
    if latency.basis == "replay":
        replayed = counted(latency.packets, "packet")
        proven.append(f"Every class meets its deadline in the replay of the {replayed}.")
        return

    # A class rests on the weakest ground that it has at any site.
    busy = latency.figures.traffic > 0
    weakest = np.where(busy, latency.sources, -1).max(axis=0)
    when = f"in the storm {latency.storm.name}" if latency.storm else "in normal traffic"

    def meet(*sources: Source) -> str | None:
        names = [scenario.classes.names[i] for i in np.flatnonzero(np.isin(weakest, sources))]
        if len(names) == busy.any(axis=0).sum():
            return f"every class meets its deadline {when}"
        if len(names) > 1:
            return f"classes {listed(names)} meet their deadlines {when}"
        return f"class {names[0]} meets its deadline {when}" if names else None

    if claim := meet(Source.BOUND):
        proven.append(f"By a bound for traffic of this timing, {claim}.")
    if claim := meet(Source.FORMULAS):
        if scenario.aggregators:
            measured.append(
                f"By the formulas, {claim}. Their margin for the server is fitted to simulations."
            )
        else:
            proven.append(f"By the formulas, {claim}.")
    if claim := meet(Source.LINK_PACKETS, Source.PACKETS):
        sentence = (
            f"On {latency.packets:,} simulated packets, {claim}. That has {1 - RISK:.0%} "
            "confidence, for all sites and all the search's runs together."
        )
        if (latency.sources[busy] == Source.LINK_PACKETS).any():
            sentence += " Links were simulated one by one, with time set aside for the server."
        measured.append(sentence)
    elif latency.packets:
        measured.append(f"A check on {latency.packets:,} packets {when} found no site that misses.")


def _one_step_misses(search: SizeSearch, best: Answer) -> list[str]:
    """Say which policies are sure to miss at the very next step, where that has one network."""
    question = search.question
    theory = search.theory
    scenario = question.scenario
    exact = theory.trace is not None or (scenario.poisson and not scenario.aggregators)
    if not exact or scenario.spectrum is not None or search.effort.stop:
        return []
    steps = best.steps - 1

    def misses(name: str) -> bool:
        evaluation = search.by_theory(search.brackets[name].entrant, steps).evaluation
        return evaluation is None or bool((evaluation.verdicts == MISSED).any())

    if not misses(best.entrant.name):
        return []
    amount = in_words(search.sized_for, question.amount(steps))
    orders = [name for name, each in search.brackets.items() if each.entrant.policy.order]
    if search.given is None and search.orders.all_tried and all(map(misses, orders)):
        either = ", with or without preemption" if scenario.preemption == "either" else ""
        return [f"With {amount}, every fixed priority order misses{either}."]
    return [f"With {amount}, this policy misses."]


def caveats(search: SizeSearch, evaluation: Evaluation) -> list[str]:
    """Say why the answer may be larger than it need be, or too small for the real network."""
    scenario = search.question.scenario
    found = [_how_much_lower(search)] if search.stopped else []
    if search.best is None and not search.stopped:
        slowest = bottleneck(evaluation.worst.worst_site)
        if slowest and slowest.node == SERVER and search.sized_for != "server":
            found.append("`size --for server` finds the rate that the server needs.")
        elif slowest and slowest.node != SERVER and scenario.spectrum is not None:
            found.append("`size --for subcarriers` finds what the links need.")
    if search.stopped == "effort" and search.sampler.needed:
        needed = search.sampler.needed
        longest = search.effort.longest
        found.append(
            f"Some traffic could not be simulated, as its shortest run takes {needed:,.0f} packets "
            f"and `--packets` allows {longest:,}. Only the bound judged it."
            if np.isfinite(needed)
            else "Some traffic would not fit in memory, so only the bound judged it."
        )
    if len(search.brackets) > 2 and not search.orders.all_tried:
        found.append(
            "There are too many orders to try them all. The search began with the shortest "
            "deadline first, and swapped neighbours for as long as that helped."
        )
    trace = search.theory.trace
    if trace is None:
        if search.best is not None and not scenario.framing.header:
            found.append(
                "No header is counted. Unless the packets' sizes include theirs, the real network "
                'needs more than this. For UDP over IP, add `header = "28 B"` under `[links]`.'
            )
        return found

    found.append("The answer is for these very packets, and leaves no room for others.")
    candidate = evaluation.candidate
    rates = np.append(candidate.rates, candidate.scenario.server_rate)
    _, sizes = scenario.framing.cut(trace.size)
    carried = np.bincount(trace.entry, sizes, len(rates))
    carried[-1] = carried.sum()  # Every packet passes the server.
    span = trace.time[-1] - trace.time[0]
    if span and (carried > span * rates).any():
        found.append(
            "Over its length the trace brings some node more than it can carry, so a backlog "
            "is left at its end. If such traffic goes on, this size is too small."
        )
    return found


def _how_much_lower(search: SizeSearch) -> str:
    """Say why the search ended early, and what a longer one could gain."""
    why = {
        "time": "The search reached its time limit.",
        "interrupt": "The search was interrupted.",
    }.get(search.stopped or "", "Some calls were too close for the packets allowed.")
    remedy = " More `--packets` may settle them." if search.stopped == "effort" else ""
    best = search.best
    if best is None:
        return why + remedy
    floor = search.brackets[best.entrant.name].floor
    if floor.sum() >= best.cost:
        return f"{why} The answer is safe, but another policy may do better."
    amount = in_words(search.sized_for, search.question.amount(floor))
    bound = "the most could be" if search.sized_for == "devices" else "the least could be"
    return f"{why} The answer is safe, but with this policy {bound} {amount}.{remedy}"
