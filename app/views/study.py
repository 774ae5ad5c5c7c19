"""The view of `study`.

A study sets *methods* (an exchange, an update rule, an allocation and a fan-in) against each other
in each *case* (a size of network, a loss, a delay and a wire). A method can win a case only if it
reached the gap with every seed, and then by its median.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.studies.study import Study
from m2msched.studies.study_plots import cost_axes, plot_costs, plot_gaps
from m2msched.studies.study_runs import CASE_OPTIONS, METHOD_OPTIONS, StudyRun
from m2msched.studies.study_summary import (
    OPTION_NAMES,
    CostName,
    StudySummary,
    cost_to_gap,
    describe,
    grouped,
    method_names,
    varied,
)
from m2msched.text.formatting import byte_count, counted, duration, listed
from m2msched.views.parts import (
    NO_VALUE,
    Bullets,
    Cell,
    Finding,
    Parts,
    Plot,
    Tag,
    View,
    ViewSection,
    ViewTable,
    explanation,
)

_MOST_ROWS = 120
_MOST_REASONS = 6
_SAME_UTILITY = 1e-9
_TOPICS: dict[CostName, str] = {
    "rounds": "Fewest rounds",
    "bytes": "Fewest bytes",
    "seconds": "Least time",
}
_WRITERS: dict[CostName, Callable[[float], str]] = {
    "rounds": lambda rounds: f"{rounds:,.0f}",
    "bytes": byte_count,
    "seconds": duration,
}
_CASE_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "aggregators": ("M", "{:,}".format),
    "classes": ("R", str),
    "loss": ("Loss", lambda share: f"{100 * share:g}%"),
    "delay": ("Delay", duration),
    "wire": ("Wire", str),
}
"""The header of each option of a case, and how its values are written."""


class _Contest:
    """A study's methods and cases, less the combinations whose options do not go together."""

    def __init__(self, study: Study) -> None:
        self.gap: float = study.options["gap"]
        self.runs = study.plotted_runs()
        played = grouped(self.runs, OPTION_NAMES)
        self.rows = [row for row in study.summary if row.values_of(OPTION_NAMES) in played]
        self.cases = list(grouped(self.rows, CASE_OPTIONS).values())
        self._names = method_names(self.rows)

    def name(self, row: StudySummary | StudyRun) -> str:
        """Name a row's method."""
        return self._names[row.values_of(METHOD_OPTIONS)]

    def names(self, runs: Sequence[StudyRun]) -> str:
        """List the methods of some runs, for a sentence."""
        return listed(list(dict.fromkeys(f"“{self.name(run)}”" for run in runs)))

    def winners(self, case: Sequence[StudySummary], cost: CostName) -> list[StudySummary]:
        """Return the methods with the least median cost, of those that always reached the gap."""
        sure = [row for row in case if row.reached == row.runs]
        least = min((_median(row, cost) for row in sure), default=None)
        return [row for row in sure if _median(row, cost) == least]


def _median(row: StudySummary, cost: CostName) -> float:
    value = cost_to_gap(row, cost)
    return math.inf if value is None else value


def study_view(study: Study) -> View:
    """Say which method reached the gap most cheaply, and what fell short."""
    contest = _Contest(study)
    seeds = counted(study.options["seeds"], "seed")
    cases = counted(len(contest.cases), "case")
    methods = counted(len(grouped(contest.rows, METHOD_OPTIONS)), "method")
    return View(
        name="Generated networks" if study.scenario is None else study.scenario.name,
        subject=f"A study of {methods} in {cases}, with {seeds} each",
        headline=_headline(contest),
        findings=[_finding(contest, cost) for cost in _TOPICS],
        deadlines=_table(contest),
        warnings=list(_warnings(study, contest)),
        sections=[_plots(contest), _unfinished(study), _method(study)],
    )


def _headline(contest: _Contest) -> Tag:
    """Count the runs that reached the gap, and account for all the others."""
    runs = contest.runs
    reached = sum(run.gap_rounds is not None for run in runs)
    target = f"came within {contest.gap:g} of the best log V, and stayed there."
    if reached == len(runs):
        return Tag(f"{'The run' if reached == 1 else f'All {reached:,} runs'} {target}", "good")
    statuses = Counter(run.status for run in runs)
    others = {
        "ended further off": statuses["ok"] - reached,
        "failed": statuses["failed"],
        "did not fit": statuses["too large"],
    }
    rest = listed([f"{count:,} {fate}" for fate, count in others.items() if count])
    text = f"{reached:,} of {counted(len(runs), 'run')} {target} {rest}."
    return Tag(text, "doubt" if reached else "bad")


def _finding(contest: _Contest, cost: CostName) -> Finding:
    """Name the method that won the most cases by one cost."""
    by_case = [contest.winners(case, cost) for case in contest.cases]
    wins = Counter(contest.name(row) for winners in by_case for row in winners)
    if not wins:
        return Finding(_TOPICS[cost], "none", "No method reached the gap with every seed.")
    most = max(wins.values())
    leaders = [name for name, count in wins.items() if count == most]
    answer = " / ".join(leaders)
    if len(by_case) == 1:
        median = _WRITERS[cost](_median(by_case[0][0], cost))
        return Finding(_TOPICS[cost], answer, f"The median is {median}.")

    detail = f"Best or equal best in {most:,} of {len(by_case):,} cases."
    others = [f"“{name}” in {count:,}" for name, count in wins.most_common() if count < most]
    if others:
        detail += f" So is {listed(others)}."
    return Finding(_TOPICS[cost], answer, detail)


def _table(contest: _Contest) -> ViewTable:
    """List each method's medians in each case."""
    rows = contest.rows
    by_case = varied(rows, CASE_OPTIONS)
    held = [option for option in CASE_OPTIONS if option not in by_case]
    has_spectrum = any(run.bound is not None for run in contest.runs)

    header = [_CASE_COLUMNS[option][0] for option in by_case]
    header += ["Method", "Reached", "Rounds", "Bytes", "Time", "Worst final gap"]
    header += ["log V"] if has_spectrum else []
    lines = []
    for row in rows:
        line: list[Cell] = [_case_cell(row, option) for option in by_case]
        line += [contest.name(row), _reached(row), *(_cost(row, cost) for cost in _TOPICS)]
        line.append(NO_VALUE if row.worst_gap is None else f"{row.worst_gap:.2g}")
        if has_spectrum:
            line.append(NO_VALUE if row.log_utility is None else f"{row.log_utility:.6g}")
        lines.append(line)

    caption = f"The median cost of a gap of {contest.gap:g}"
    if held:
        caption += f", with {describe(rows[0], held)}"
    note = "Every seed counts: a run that failed or never reached the gap ranks last."
    if {"aggregators", "classes"} & {*by_case}:
        note += " There are M aggregators and R classes."
    wires = {row.wire for row in rows}
    if "ideal" in wires:
        note += " The ideal wire has no headers, and no data in the way: see --wire."
    if wires != {"ideal"}:
        note += " On a real wire the bytes are IP's, on all links, with those of connecting."
    if len(lines) > _MOST_ROWS:
        note += f" These are the first {_MOST_ROWS} of {len(lines):,} rows. summary.csv has all."
    return ViewTable(caption, header, lines[:_MOST_ROWS], len(by_case) + 1, note)


def _case_cell(row: StudySummary, option: str) -> str:
    _, write = _CASE_COLUMNS[option]
    return write(getattr(row, option))


def _reached(row: StudySummary) -> Tag:
    text = f"{row.reached:,}/{row.runs:,}"
    if row.reached == row.runs:
        return Tag(text, "plain")
    return Tag(text, "doubt" if row.reached else "bad")


def _cost(row: StudySummary, cost: CostName) -> str:
    """Write a median. Only of runs that gave figures can it be said that they never got there."""
    if cost_to_gap(row, cost) is not None:
        return _WRITERS[cost](_median(row, cost))
    return "never" if row.finished else NO_VALUE


def _warnings(study: Study, contest: _Contest) -> Iterator[str]:
    """Yield whatever would make the comparison unfair, or the bands misleading."""
    finished = [run for run in contest.runs if run.status == "ok"]
    short = [run for run in finished if run.gap_rounds is None]
    if wrong := [run for run in short if run.converged and not run.lost]:
        yield (
            f"{counted(len(wrong), 'run')} of {contest.names(wrong)} converged outside the gap: "
            "the nodes saw no more to gain, short of the optimum."
        )
    if cut := [run for run in short if not run.converged]:
        yield (
            f"{counted(len(cut), 'run')} of {contest.names(cut)} had not converged when stopped. "
            "With more --rounds, some may reach the gap."
        )
    if losing := [run for run in finished if run.lost]:
        yield f"{counted(len(losing), 'run')} lost aggregators, which kept their old schedules."
    if apart := _other_starts(finished):
        cause = "" if study.options["start"] == "own" else " An exchange may ignore --start."
        yield (
            f"{contest.names(apart)} started from other schedules than the first method did, so "
            f"their rounds are not strictly comparable.{cause}"
        )
    if any(run.bound is not None for run in finished):
        yield (
            "A gap is measured on the run's own subcarriers, so it does not count what a poor "
            "allocation loses. For that, compare log V."
        )
    by_combination = grouped(finished, OPTION_NAMES).values()
    alike = all(run.by_round == seeds[0].by_round for seeds in by_combination for run in seeds)
    if finished and study.options["seeds"] > 1 and alike:
        yield "All seeds gave the same runs, so there are no bands. Add --loss or --delay."
    if study.scenario is not None and not formulas_hold(study.scenario):
        yield "The nodes plan by formulas that do not hold for this traffic, and the gap is theirs."


def _other_starts(finished: Sequence[StudyRun]) -> list[StudyRun]:
    """Return the runs whose round 0 is worth other than the first method's, on the same network."""
    apart = []
    for rivals in grouped(finished, (*CASE_OPTIONS, "allocation", "fan_in", "seed")).values():
        starts = [run.by_round["log_utility"][0] if run.by_round else None for run in rivals]
        for run, start in zip(rivals[1:], starts[1:], strict=True):
            first = starts[0]
            if start is None or first is None or abs(start - first) > _SAME_UTILITY * (1 - first):
                apart.append(run)
    return apart


def _plots(contest: _Contest) -> ViewSection:
    """Show the gap against each cost, and each cost against the options that were varied."""

    def draw_gaps(path: Path) -> None:
        plot_gaps(path, contest.runs, contest.gap)

    def draw_costs(path: Path) -> None:
        plot_costs(path, contest.runs, contest.gap)

    parts: Parts = [
        Plot(draw_gaps, "How far the nodes' plan is from the best, as the run goes on.")
    ]
    if cost_axes(contest.runs):
        parts.append(Plot(draw_costs, "What it took to reach the gap, and to stay within it."))
    return ViewSection("Convergence", parts)


def _unfinished(study: Study) -> ViewSection:
    """Give the reasons why runs have no figures, with the first run's words for each method."""
    unfinished = [run for run in study.runs if run.status != "ok"]
    names = method_names(study.runs)
    items = []
    for runs in grouped(unfinished, (*METHOD_OPTIONS, "status")).values():
        first = runs[0]
        name = names[first.values_of(METHOD_OPTIONS)]
        items.append(f"{name}: {counted(len(runs), 'run')} {first.status}. {first.note}")
    if len(items) > _MOST_REASONS:
        items[_MOST_REASONS:] = [f"And {len(items) - _MOST_REASONS:,} more. runs.csv has each."]
    return ViewSection("Runs with no figures", [Bullets(items)] if items else [])


def _method(study: Study) -> ViewSection:
    """Tell the reader of a report how the figures came about."""
    options = study.options
    drawn = "the faults" if study.scenario else "the faults and the network, as generate does"
    start = {
        "listed": "All methods were asked to start with the classes in their listed order.",
        "uniform": "All methods were asked to start with an equal share for every order.",
        "own": "Each exchange chose its own start.",
    }[options["start"]]
    texts = [
        f"Every method ran in every case, once for each seed. A seed draws {drawn}. {start}",
        "After each round, the schedules that the nodes really held were scored from outside the "
        "protocol. The gap is what the best schedules would add to their log V. A run has reached "
        f"the gap at the round from which it stays within {options['gap']:g}.",
        "Bytes and seconds count from the first hello, and include every repeat. The seconds are "
        "those of the emulated links, and leave out the nodes' own computing.",
        "Where the seeds are even in number, the median is the worse of the middle two. A method "
        "can be best in a case only if it reached the gap with every seed.",
    ]
    return ViewSection("How it was measured", [explanation(text) for text in texts])
