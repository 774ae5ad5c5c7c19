"""The yardstick beside a run: what it left on the table, and the flag that picks it up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from m2msched.core.conditions import Conditions
from m2msched.core.scenario import Scenario
from m2msched.solving.settings import Settings
from m2msched.text.formatting import counted, some_names

REAL_GAP = 1e-6
_SEARCH_EFFORT = 2000
"""A tenth of what `--allocation exact` spends, so that it finds whatever this does."""


class Yardstick(NamedTuple):
    """log V of the priced allocation and of the best one found, and a bound on all of them."""

    priced: float
    best: float
    bound: float


def yardstick(scenario: Scenario) -> Yardstick:
    allocations = Conditions.of(scenario).allocations()
    search = allocations.search(_SEARCH_EFFORT)
    priced, best = map(allocations.log_value, (allocations.priced, search.subcarriers))
    return Yardstick(priced, best, search.bound)


def advise(
    methods: Settings,
    converged: bool,
    rounds: int,
    lost: Sequence[str],
    log_utility: float,
    gap: float,
    others: Yardstick | None,
) -> Iterator[str]:
    left = f"Better schedules would add {gap:.3g} to log V."
    if lost:
        yield (
            f"Lost {some_names(lost, 20)}: silent past the deadline. The others finished around "
            "what was last known. Run again once the links are back, or raise --deadline."
        )
    if not converged and rounds >= methods.max_rounds:
        remedy = {
            "simultaneous": "All MAs correct the same error at once; use --update mixed.",
            "sequential": "Raise --max-rounds, or use --update mixed.",
            "mixed": "Raise --max-rounds or --tolerance.",
        }["mixed" if methods.exchange.code else methods.update]
        limit = counted(methods.max_rounds, "round")
        state = left if gap > REAL_GAP else "Yet these schedules are as good as any."
        yield f"The latencies were still moving after {limit}. {state} {remedy}"
    if lost or not converged:
        return
    if gap > REAL_GAP:
        if methods.tolerance > Settings.tolerance:
            yield f"{left} A smaller --tolerance narrows that."
        elif methods.exchange.code:
            yield left
        elif methods.local == "io":
            yield f"{left} IO can lose at a preemptive server; --local exact closes the gap."
        else:
            yield f"{left} --exchange price closes the gap."
    if others is not None and (gain := others.best - log_utility - gap) > REAL_GAP:
        priced_will_do = methods.allocation == "greedy" and others.best - others.priced <= REAL_GAP
        flag = "priced" if priced_will_do else "exact"
        yield (
            f"A better allocation of subcarriers would add {gain:.3g} to log V; "
            f"--allocation {flag} finds it."
        )
