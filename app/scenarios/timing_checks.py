"""The checks of a scenario's timing and storms, whose arrays are known to be well formed."""

from numbers import Real
from typing import Any, get_args

import numpy as np

from m2msched.core.choices import StormShape, Timing
from m2msched.core.scenario import Scenario, Storm
from m2msched.text import limits
from m2msched.text.formatting import duration
from m2msched.text.options import is_whole
from m2msched.text.problems import Problems, quoted, suggestion

NOT_A_SHARE = 'is not a share. Give more than 0 and at most 1, or a percentage such as "99%".'


def check_timing(problems: Problems, scenario: Scenario, where: str) -> None:
    """Record where a class's timing does not fit its interval, spread or devices."""
    classes = scenario.classes
    timings = classes.timing or ("random",) * len(classes)
    if len(timings) != len(classes):
        problems.add(f"{where}, timing", f"give one for each class, {len(classes)} in all.")
        return
    for i, (name, timing) in enumerate(zip(classes.names, timings, strict=True)):
        place = f"{where}, class {quoted(name)}"
        every = np.nan if classes.every is None else classes.every[i]
        spread = 0.0 if classes.spread is None else classes.spread[i]
        if timing not in get_args(Timing):
            problems.add(f"{place}, timing", _unknown(timing, Timing))
        elif spread and timing != "aligned":
            problems.add(f"{place}, spread", 'only for timing = "aligned". Add that, or remove it.')
        elif timing == "random":
            continue
        elif np.isnan(every) or scenario.devices is None:
            problems.add(place, f"it is {timing}, which needs `every` and `devices`. Add them.")
        elif spread > every:
            problem = f"{duration(spread)} is longer than `every`. Give at most {duration(every)}."
            problems.add(f"{place}, spread", problem)
        elif not np.allclose(scenario.traffic[:, i] * every, scenario.devices[:, i], atol=0):
            problems.add(place, f"it is {timing}, so its arrivals must be devices / every.")


def check_storms(problems: Problems, scenario: Scenario, where: str) -> None:
    """Record what is wrong with each storm."""
    for storm in scenario.storms:
        if found := _storm_problem(scenario, storm):
            problems.add(f"{where}, storm {quoted(storm.name)}, {found[0]}", found[1])


def _storm_problem(scenario: Scenario, storm: Storm) -> tuple[str, str] | None:
    last = len(scenario.aggregators) - 1
    if not _within(storm.share, 1):
        return "share", f"{quoted(storm.share)} {NOT_A_SHARE}"
    if not _within(storm.over, limits.LARGEST):
        return "over", f"{quoted(storm.over)} will not do. Give a time of more than 0 seconds."
    if storm.shape not in get_args(StormShape):
        return "shape", _unknown(storm.shape, StormShape)
    if not is_whole(storm.class_index, 0, len(scenario.classes) - 1):
        return "class", "there is no such class. Name one of the scenario's."
    if storm.aggregators == () or not all(is_whole(k, 0, last) for k in storm.aggregators or ()):
        return "aggregators", "name at least one of the scenario's, or leave it out for all."
    if scenario.devices is None or not scenario.storm_devices(storm).any():
        name = quoted(scenario.classes.names[storm.class_index])
        return "class", f"{name} has no devices where the storm strikes. Give it some `devices`."
    return None


def _within(value: Any, most: float) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return bool(is_real and limits.SMALLEST <= value <= most)


def _unknown(value: object, choices: Any) -> str:
    return f"{quoted(value)} is unknown. {suggestion(str(value), get_args(choices))}"
