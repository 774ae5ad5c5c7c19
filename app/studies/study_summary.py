"""What a study's runs come to over their seeds.

One rule keeps the summaries from flattering: every seed counts. A run that failed, or that never
reached the gap, has an infinite cost, and so ranks last. It is never left out. Quantiles are always
some run's own figure, and where one falls between two runs it is rounded outwards: the median of an
even number is the worse of the middle two. So a median is "never" unless most runs got there.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.figures.bands import Band
from m2msched.storage.bounds import Count, NonNegative
from m2msched.studies.study_runs import CASE_OPTIONS, METHOD_OPTIONS, Combination, StudyRun
from m2msched.text.formatting import counted, duration

CostName: TypeAlias = Literal["rounds", "bytes", "seconds"]
COSTS: tuple[CostName, ...] = ("rounds", "bytes", "seconds")
OPTION_NAMES = (*METHOD_OPTIONS, *CASE_OPTIONS)

_BAND = (0.1, 0.9)
_MOST_STEPS = 500
_WIRES = {"ideal": "ideal wire", "udp": "UDP", "mqtt": "MQTT", "mqtts": "MQTT with TLS"}
_Row = TypeVar("_Row", bound=Combination)


@dataclass(frozen=True)
class StudySummary(Combination):
    """One combination over all its seeds. A figure is the median run's, if that has one."""

    runs: Count
    finished: Count
    """The runs that gave figures."""
    reached: Count
    """The runs that ended within the study's `gap`."""
    gap_rounds: NonNegative | None
    gap_bytes: NonNegative | None
    gap_wire_bytes: NonNegative | None
    gap_seconds: NonNegative | None
    gap: NonNegative | None
    worst_gap: NonNegative | None
    """The largest final gap. None if some run gave no figures."""
    log_utility: float | None


def grouped(rows: Iterable[_Row], options: Sequence[str]) -> dict[tuple[object, ...], list[_Row]]:
    """Group rows by their values of these options, in the order in which they come."""
    groups: dict[tuple[object, ...], list[_Row]] = {}
    for row in rows:
        groups.setdefault(row.values_of(options), []).append(row)
    return groups


def summarise(runs: Sequence[StudyRun]) -> list[StudySummary]:
    """Return the summary of each combination."""
    return [_summary(seeds) for seeds in grouped(runs, OPTION_NAMES).values()]


def _summary(seeds: Sequence[StudyRun]) -> StudySummary:
    gaps = _or_infinite(run.gap for run in seeds)
    # The worse of two utilities is the lower, so it is their negatives that are ranked.
    losses = _or_infinite(None if run.log_utility is None else -run.log_utility for run in seeds)
    return StudySummary(
        **{option: getattr(seeds[0], option) for option in OPTION_NAMES},
        runs=len(seeds),
        finished=sum(run.status == "ok" for run in seeds),
        reached=sum(run.gap_rounds is not None for run in seeds),
        gap_rounds=_median_if_finite(run.gap_rounds for run in seeds),
        gap_bytes=_median_if_finite(run.gap_bytes for run in seeds),
        gap_wire_bytes=_median_if_finite(run.gap_wire_bytes for run in seeds),
        gap_seconds=_median_if_finite(run.gap_seconds for run in seeds),
        gap=_if_finite(_median(gaps)),
        worst_gap=_if_finite(gaps.max()),
        log_utility=_if_finite(-_median(losses)),
    )


def cost_to_gap(row: StudyRun | StudySummary, cost: CostName) -> float | None:
    """Return what reaching the gap cost. On a real wire, the bytes to compare are those of IP."""
    value: float | None = getattr(row, f"gap_{_column(row, cost)}")
    return value


def _column(row: Combination, cost: CostName) -> str:
    return "wire_bytes" if cost == "bytes" and row.wire != "ideal" else cost


def costs_to_gap(seeds: Iterable[StudyRun], cost: CostName) -> Floats:
    """Return what each run had spent when it reached the gap, which is infinite if it never did."""
    return _or_infinite(cost_to_gap(run, cost) for run in seeds)


def _or_infinite(values: Iterable[float | None]) -> Floats:
    return np.array([math.inf if value is None else value for value in values], float)


def _if_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _median(values: Floats) -> float:
    """Return the middle value, or the greater of the middle two."""
    return float(np.sort(values)[len(values) // 2])


def _median_if_finite(values: Iterable[float | None]) -> float | None:
    return _if_finite(_median(_or_infinite(values)))


def band_of(x: Floats, by_seed: Floats) -> Band:
    """Reduce figures that have a row for each seed to their median and 10th to 90th percentile."""
    ranked = np.sort(by_seed, axis=0)
    last = len(ranked) - 1
    return Band(
        x=x,
        low=ranked[math.floor(_BAND[0] * last)],
        median=ranked[len(ranked) // 2],
        high=ranked[math.ceil(_BAND[1] * last)],
    )


def gap_band(seeds: Sequence[StudyRun], cost: CostName) -> Band:
    """Return the gap that the runs held when they had spent so many rounds, bytes or seconds.

    A run holds its start until its first round is paid for, and its last plan for ever. Nothing is
    interpolated, since no node holds a plan between those of two rounds.
    """
    curves = [_spent_and_gaps(run, cost) for run in seeds]
    x = np.unique(np.concatenate([spent for spent, _ in curves]))
    if len(x) > _MOST_STEPS:
        x = x[np.linspace(0, len(x) - 1, _MOST_STEPS).round().astype(int)]
    held = np.full((len(seeds), len(x)), math.inf)
    for row, (spent, gaps) in zip(held, curves, strict=True):
        if len(spent):
            paid_for = np.searchsorted(spent, x, side="right") - 1
            row[:] = gaps[np.maximum(paid_for, 0)]
    return band_of(x, held)


def _spent_and_gaps(run: StudyRun, cost: CostName) -> tuple[Floats, Floats]:
    """Return a run's cost and gap after each round. One with no figures has no rounds."""
    by_round: Mapping[str, Any] | None = run.by_round
    if by_round is None:
        return np.empty(0), np.empty(0)
    spent = by_round["round" if cost == "rounds" else _column(run, cost)]
    return np.array(spent, float), _or_infinite(by_round["gap"])


def varied(rows: Sequence[Combination], options: Sequence[str]) -> list[str]:
    """Return those of these options that have more than one value among the rows."""
    return [option for option in options if len({getattr(row, option) for row in rows}) > 1]


def describe(row: Combination, options: Iterable[str]) -> str:
    """Word a row's values of these options, as in `100 aggregators, 10% loss`."""
    return ", ".join(filter(None, (_in_words(option, getattr(row, option)) for option in options)))


def _in_words(option: str, value: object) -> str:
    match option, value:
        case "aggregators", int(count):
            return counted(count, "aggregator")
        case "classes", int(count):
            return "1 class" if count == 1 else f"{count} classes"
        case "fan_in", int(children):
            return f"fan-in {children:,}" if children else ""
        case "loss", float(share):
            return f"{100 * share:g}% loss" if share else "no loss"
        case "delay", float(seconds):
            return f"{duration(seconds)} delay" if seconds else "no delay"
        case "wire", str(wire):
            return _WIRES.get(wire, wire)
        case "allocation", _:
            return f"{value} allocation"
    return str(value)


def method_names(rows: Sequence[Combination]) -> dict[tuple[object, ...], str]:
    """Name each method by its exchange, and by whatever else tells it from the others."""
    shown = ["exchange", *varied(rows, METHOD_OPTIONS[1:])]
    return {key: describe(own[0], shown) for key, own in grouped(rows, METHOD_OPTIONS).items()}
