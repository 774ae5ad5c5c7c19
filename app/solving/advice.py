"""What a run left on the table, and the flags that would pick it up.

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
_MANY_AGGREGATORS = 100
"""From so many on, the paper's exchanges are worth a remark for their time alone."""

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
    aggregators: int,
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
        aggregators: The number of MAs.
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
    remark = _on_the_methods(settings, log_utility, gap, others, aggregators)
    if remark:
        yield remark


def _on_running_out_of_rounds(settings: Settings, gap: float) -> str:
    """Say that stage 2 reached `max_rounds`, whether that cost anything, and what would help."""
    is_users_exchange = settings.exchange.code is not None
    remedy = _REMEDIES_BY_UPDATE["mixed" if is_users_exchange else settings.update]
    limit = counted(settings.max_rounds, "round")
    state = _gap_in_words(gap) if gap > REAL_GAP else "Yet these schedules are as good as any."
    return f"Stage 2 had not converged after {limit}. {state} {remedy}"


def _on_the_methods(
    settings: Settings, log_utility: float, gap: float, others: Yardstick | None, aggregators: int
) -> str:
    """Say what a finished run's methods have lost, and name all the options that gain it at once.

    One option alone can make things worse. A better allocation plays stage 2 several times, which
    with the paper's exchanges has every MA hear all the others again each time.
    """
    is_papers = settings.exchange.code is None and settings.exchange.exchange.shared
    losses = []
    flags = []
    if gap > REAL_GAP:
        losses.append(_gap_in_words(gap))
        if settings.tolerance > OPTIONS["tolerance"].default:
            flags.append(f"--tolerance {OPTIONS['tolerance'].default:g}")
        elif is_papers and settings.local == "io":
            losses.append("IO can lose at a preemptive server, where --local exact does not.")

    allocation = None
    if others is not None and (gain := others.best - log_utility - gap) > REAL_GAP:
        losses.append(f"A better allocation of subcarriers would add {gain:.3g} to log V.")
        allocation = _better_allocation(settings, others, reached=log_utility + gap)
    if allocation is not None:
        flags.append(f"--allocation {allocation}")

    if is_papers and aggregators >= _MANY_AGGREGATORS:
        losses.append(
            f"Each of the {aggregators:,} aggregators heard all the others in each round."
        )
    if is_papers and losses:
        flags.insert(0, "--exchange central")
    if flags:
        needs_no_relays = allocation == "exact" and settings.fan_in is not None
        unless = ", with no relays" if needs_no_relays else ""
        losses.append(f"Run again with {' '.join(flags)}{unless}.")
    return " ".join(losses)


def _better_allocation(settings: Settings, others: Yardstick, reached: float) -> str | None:
    """Name the cheapest allocation that does better than the log V that the run has `reached`."""
    if settings.allocation == "greedy":
        is_as_good = others.best - others.priced <= REAL_GAP
        # Relays rule out `exact`, so with them it is enough that `priced` does better.
        suits_relays = settings.fan_in is not None and others.priced - reached > REAL_GAP
        if is_as_good or suits_relays:
            return "priced"
    return None if settings.allocation == "exact" else "exact"


def on_a_start_not_taken(settings: Settings) -> str:
    """Say that a user's exchange did not start where `--start` told it to."""
    return (
        f"This exchange did not start from --start {settings.start}, so its first rounds compare "
        "with no other's. Have its sides start from view.start_mix() and view.own_start_mix()."
    )


def _gap_in_words(gap: float) -> str:
    return f"Better schedules would add {gap:.3g} to log V."
