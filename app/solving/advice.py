"""What a run left on the table, and the flag that would pick it up.

The paper's methods are heuristics in two places: the greedy allocation of stage 1, and IO at a
preemptive server in stage 2. So each run is set against what a centralized solver can do, and a
loss that matters is put into a sentence for the user.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from m2msched.core.conditions import Conditions
from m2msched.core.scenario import Scenario
from m2msched.solving.options import OPTIONS
from m2msched.solving.settings import Settings
from m2msched.text.formatting import counted, some_names

REAL_GAP = 1e-6
"""The least loss in log V that is worth a remark."""

_SEARCH_EFFORT = 2000
"""A tenth of what `--allocation exact` spends, so that it finds whatever this does."""

_MOST_NAMES = 20

_REMEDIES_BY_UPDATE = {
    "simultaneous": "All MAs correct the same error at once; use --update mixed.",
    "sequential": "Raise --max-rounds, or use --update mixed.",
    "mixed": "Raise --max-rounds or --tolerance.",
}


class Yardstick(NamedTuple):
    """What other allocations of the subcarriers would reach in log V, with their best schedules."""

    priced: float
    best: float
    """That of the best one that a short search found."""
    bound: float
    """No allocation does better than this."""


def yardstick(scenario: Scenario) -> Yardstick:
    """Solve a scenario's allocation centrally, with little effort. It must have a spectrum."""
    allocations = Conditions.of(scenario).allocations()
    search = allocations.search(_SEARCH_EFFORT)
    return Yardstick(
        priced=allocations.log_value(allocations.priced),
        best=allocations.log_value(search.subcarriers),
        bound=search.bound,
    )


def advise(
    settings: Settings,
    converged: bool,
    rounds: int,
    lost: Sequence[str],
    log_utility: float,
    gap: float,
    others: Yardstick | None,
) -> Iterator[str]:
    """Yield a remark for each way in which a run fell short, with its remedy.

    Args:
        settings: The run's options.
        converged: Whether the AS judged stage 2 finished.
        rounds: The rounds that stage 2 took.
        lost: The names of the MAs that fell silent.
        log_utility: The plan's log V.
        gap: What better schedules on the same subcarriers would add to that.
        others: What other allocations would reach, or None with fixed links.
    """
    if lost:
        yield (
            f"Lost {some_names(lost, _MOST_NAMES)}: silent past the deadline. The others finished "
            "around what was last known. Run again once the links are back, or raise --deadline."
        )
    if not converged and settings.rounds is None and rounds >= settings.max_rounds:
        yield _on_running_out_of_rounds(settings, gap)
    if lost or not converged:
        return  # An unfinished run says nothing about its methods.

    if gap > REAL_GAP:
        yield _on_the_gap(settings, gap)
    if others is not None:
        gain = others.best - log_utility - gap
        if gain > REAL_GAP:
            priced_is_as_good = others.best - others.priced <= REAL_GAP
            flag = "priced" if settings.allocation == "greedy" and priced_is_as_good else "exact"
            yield (
                f"A better allocation of subcarriers would add {gain:.3g} to log V; "
                f"--allocation {flag} finds it."
            )


def _on_running_out_of_rounds(settings: Settings, gap: float) -> str:
    """Say that stage 2 reached `max_rounds`, whether that cost anything, and what would help."""
    is_users_exchange = settings.exchange.code is not None
    remedy = _REMEDIES_BY_UPDATE["mixed" if is_users_exchange else settings.update]
    limit = counted(settings.max_rounds, "round")
    state = _gap_in_words(gap) if gap > REAL_GAP else "Yet these schedules are as good as any."
    return f"The latencies were still moving after {limit}. {state} {remedy}"


def _on_the_gap(settings: Settings, gap: float) -> str:
    """Say that stage 2 converged short of the best schedules, and name the likeliest cause."""
    loss = _gap_in_words(gap)
    if settings.tolerance > OPTIONS["tolerance"].default:
        return f"{loss} A smaller --tolerance narrows that."
    if settings.exchange.code is not None:
        return loss
    if settings.local == "io":
        return f"{loss} IO can lose at a preemptive server; --local exact closes the gap."
    return f"{loss} --exchange price closes the gap."


def _gap_in_words(gap: float) -> str:
    return f"Better schedules would add {gap:.3g} to log V."
