"""Which of a study's runs go on which panel of its figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from m2msched.figures.bands import Band, BandRow
from m2msched.storage.files import PathLike
from m2msched.studies.study_runs import CASE_OPTIONS, METHOD_OPTIONS, StudyRun
from m2msched.studies.study_summary import (
    COSTS,
    band_of,
    costs_to_gap,
    describe,
    gap_band,
    grouped,
    method_names,
    varied,
)
from m2msched.text.formatting import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 6
_NUMERIC_OPTIONS = ("aggregators", "classes", "loss", "delay")
_Item = TypeVar("_Item")


def cost_axes(runs: Sequence[StudyRun]) -> list[str]:
    """Return the options against which these runs' costs can be drawn."""
    return varied(runs, _NUMERIC_OPTIONS)


def plot_gaps(path: PathLike | None, runs: Sequence[StudyRun], gap: float) -> "Figure":
    """Draw the gap against rounds, bytes and seconds, with a row of panels for each case."""
    from m2msched.figures.study import draw_gaps  # Matplotlib takes a second.

    names = method_names(runs)
    cases = list(grouped(runs, CASE_OPTIONS).values())
    rows = []
    for case in _spread(cases, _MOST_ROWS):
        methods = {names[key]: seeds for key, seeds in grouped(case, METHOD_OPTIONS).items()}
        panels: dict[str, dict[str, Band]] = {
            cost: {name: gap_band(seeds, cost) for name, seeds in methods.items()} for cost in COSTS
        }
        title = describe(case[0], CASE_OPTIONS)
        unplayed = [name for name, seeds in methods.items() if not _any_finished(seeds)]
        if unplayed:
            title += f" (no result: {'; '.join(unplayed)})"
        rows.append(BandRow(title, panels, on_a_wire=case[0].wire != "ideal"))
    caption = _caption(runs, shown=len(rows), of=len(cases))
    return draw_gaps(path, rows, gap, f"{caption} The thin line is a gap of {gap:g}.")


def plot_costs(path: PathLike | None, runs: Sequence[StudyRun], gap: float) -> "Figure":
    """Draw what the gap cost against each option that varies, with the other options held."""
    from m2msched.figures.study import draw_costs  # Matplotlib takes a second.

    axes = cost_axes(runs)
    rows = []
    possible = 0
    for against in axes:
        held = [option for option in CASE_OPTIONS if option != against]
        all_series = list(grouped(runs, held).values())
        possible += len(all_series)
        for series in _spread(all_series, max(_MOST_ROWS // len(axes), 2)):
            title = describe(series[0], held)
            panels = _cost_panels(series, against, runs)
            rows.append(
                BandRow(title, panels, on_a_wire=series[0].wire != "ideal", against=against)
            )
    caption = _caption(runs, shown=len(rows), of=possible)
    return draw_costs(path, rows, f"The cost of a gap of {gap:g} in log V. {caption}")


def _cost_panels(
    series: Sequence[StudyRun], against: str, among: Sequence[StudyRun]
) -> dict[str, dict[str, Band]]:
    """Return each method's band of each cost, over the values of one option."""
    names = method_names(among)
    panels: dict[str, dict[str, Band]] = {cost: {} for cost in COSTS}
    for method, own in grouped(series, METHOD_OPTIONS).items():
        by_value = grouped(own, [against])
        x = np.array(list(by_value), float).ravel()
        for cost in COSTS:
            by_seed = np.column_stack([costs_to_gap(seeds, cost) for seeds in by_value.values()])
            panels[cost][names[method]] = band_of(x, by_seed)
    return panels


def _any_finished(seeds: Sequence[StudyRun]) -> bool:
    return any(run.status == "ok" for run in seeds)


def _spread(items: Sequence[_Item], most: int) -> list[_Item]:
    """Pick at most so many items, evenly, and always the first and the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places.tolist()]


def _caption(runs: Sequence[StudyRun], shown: int, of: int) -> str:
    """Say what the lines and bands are, and whether rows of panels were left out."""
    seeds = len({run.seed for run in runs})
    text = f"Medians of {counted(seeds, 'seed')}, with the 10th to 90th percentile."
    if seeds == 1:
        text = "One seed."
    return text if shown == of else f"{text} {shown} of {of} rows are shown."
