"""The checks that every scenario passes, wherever it comes from. All are vectorised."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, get_args

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import SERVER, Scenario, Storm
from m2msched.scenarios.shorthands import NOT_A_CQI, is_cqi
from m2msched.text import limits, units
from m2msched.text.formatting import bit_rate, duration
from m2msched.text.options import is_whole
from m2msched.text.problems import Problems, quoted, repeats, suggestion

DEAD_LINK = "its link carries nothing, or next to it. Raise its gain or snr."
_HOPELESS = 10**12
"""Past this many, the subcarriers that a link needs are no longer counted."""


def out_of_range(values: Floats, zero: bool) -> Flags:
    """Which values are not positive quantities, or zero where that is allowed."""
    return ~((values >= (0 if zero else limits.SMALLEST)) & (values <= limits.LARGEST))


def range_problem(value: float, zero: bool, written: str | None = None) -> str:
    """What is wrong with a value that is out of range, which was `written` so, with its unit."""
    shown = f"{value:g}" if written is None else quoted(written)
    if not np.isfinite(value):
        return f"{value} is not a finite number. Give one."
    if value <= 0:
        cause = f"{shown} is negative" if value else "it is 0"
        return f"{cause}. Give {'0 or more' if zero else 'more than 0'}."
    return f"{shown} is outside {limits.SMALLEST:g} to {limits.LARGEST:g}. Check its unit."


def check_form(scenario: Scenario, where: str) -> None:
    """Raise InputError unless the scenario is well formed. `where` names its source."""
    check_arrays(scenario, where)
    check_meaning(scenario, where)
    if not scenario.totals.any():
        raise InputError(f"{where}: there is no traffic at all. Give some class arrivals above 0.")


def check_arrays(scenario: Scenario, where: str) -> None:
    """The first part of `check_form`: names, shapes and ranges."""
    _check_structure(scenario, where)
    problems, classes, spectrum = Problems(), scenario.classes, scenario.spectrum
    names = {"class": classes.names, "aggregator": scenario.aggregators}

    def check(
        key: str,
        values: Floats | Ints | float | None,
        *axes: str,
        zero: bool = False,
        unset: Callable[[Floats], Flags] | None = None,
    ) -> None:
        if values is None:
            return
        array, shape = np.asarray(values), tuple(len(names[axis]) for axis in axes)
        if array.shape != shape or array.dtype.kind not in "fi":
            wanted = f"one number for each {' and '.join(axes)}" if axes else "one number"
            problems.add(f"{where}, {key}", f"has the shape {array.shape}. Give {wanted}, {shape}.")
            return

        def describe(flat: int) -> tuple[str, str]:
            indices = zip(axes, np.unravel_index(flat, shape), strict=True) if axes else ()
            owners = [f"{axis} {quoted(names[axis][at])}" for axis, at in indices]
            return ", ".join([where, *owners, key]), range_problem(array.flat[flat], zero)

        bad = out_of_range(array, zero)
        problems.add_each(bad if unset is None else bad & ~unset(array), describe)

    for kind, own in names.items():
        check_names(problems, where, kind, own)
    check("size", classes.size, "class")
    check("size_cv", classes.cv, "class", zero=True)
    check("a", classes.a, "class")
    check("b", classes.b, "class", zero=True)
    check("beta", classes.beta, "class")
    check("on_time", classes.on_time, "class", unset=np.isnan)
    check("every", classes.every, "class", unset=np.isnan)
    check("spread", classes.spread, "class", zero=True)
    check("server rate", scenario.server_rate)
    check("server buffer", scenario.server_buffer, zero=True)
    check("buffer", scenario.buffers, "aggregator", zero=True, unset=np.isposinf)
    check("cqi", scenario.cqi, "aggregator", zero=True)
    if scenario.server_arrivals is None:
        check("devices", scenario.devices, "aggregator", "class", zero=True)
    elif scenario.devices is not None:
        check("devices", np.ravel(scenario.devices), "class", zero=True)
    check("arrivals", scenario.arrivals, "aggregator", "class", zero=True)
    check("arrivals", scenario.server_arrivals, "class", zero=True)
    check("rate", scenario.rates, "aggregator")
    check("gain", scenario.gains, "aggregator", zero=True)
    if spectrum:
        check("bandwidth", spectrum.bandwidth)
        check("snr", spectrum.snr)
        check("snr_gap", spectrum.snr_gap)
    problems.stop()


def check_meaning(scenario: Scenario, where: str) -> None:
    """The second part of `check_form`: what each value may be, beside the others."""
    problems, classes, cqi = Problems(), scenario.classes, scenario.cqi
    if classes.on_time is not None:
        for i in np.flatnonzero(classes.on_time > 1):
            place = f"{where}, class {quoted(classes.names[i])}, on_time"
            problems.add(place, f"{classes.on_time[i]:g} {NOT_A_SHARE}")
    if cqi is not None and (bad := ~is_cqi(cqi) & (cqi != 0)).any():
        problems.add(f"{where}, cqi", f"{cqi[bad][0]} {NOT_A_CQI}")
    if scenario.spectrum and scenario.spectrum.snr_gap < 1:
        problem = "no modem beats Shannon's rate. Give 0 dB or more, which is a ratio of 1 or more."
        problems.add(f"{where}, spectrum, snr_gap", problem)
    check_names(problems, where, "storm", [storm.name for storm in scenario.storms])
    check_timing(problems, scenario, where)
    check_storms(problems, scenario, where)
    problems.stop()


def _check_structure(scenario: Scenario, where: str) -> None:
    problems, spectrum, count = Problems(), scenario.spectrum, len(scenario.aggregators)
    others = (scenario.name, *scenario.classes.names, *(storm.name for storm in scenario.storms))
    if set(map(type, others + scenario.aggregators)) != {str}:
        problems.add(where, "a name is not text. Give every name as a string.")
    if not 1 <= len(scenario.classes) <= limits.CLASSES:
        problems.add(where, f"{len(scenario.classes):,} classes. Give 1 to {limits.CLASSES}.")
    if count > limits.AGGREGATORS:
        problems.add(where, f"{count:,} aggregators. Give at most {limits.AGGREGATORS:,}.")
    if scenario.preemption not in get_args(Preemption):
        hint = suggestion(str(scenario.preemption), get_args(Preemption))
        problems.add(f"{where}, preemption", f"{quoted(scenario.preemption)} is unknown. {hint}")
    if bool(count) == (scenario.server_arrivals is not None):
        problems.add(where, "give either aggregators, or arrivals at the server alone.")
    if spectrum is None:
        if scenario.gains is not None or scenario.rates is None:
            problems.add(where, "give each aggregator a link rate, or a gain and a spectrum.")
    elif not count or scenario.gains is None or scenario.rates is not None:
        problems.add(where, "a spectrum needs aggregators with gains, and no fixed link rates.")
    elif not is_whole(spectrum.subcarriers, 1, limits.SUBCARRIERS):
        problem = f"is {quoted(spectrum.subcarriers)}. Give a whole number from 1"
        problems.add(f"{where}, subcarriers", f"{problem} to {limits.SUBCARRIERS:,}.")
    problems.stop()


def server_load(scenario: Scenario) -> float:
    """The share of time for which the server is busy."""
    return float(scenario.classes.offered(scenario.totals)) / scenario.server_rate


def overload(load: float, rate: float, unit: str) -> str:
    """What is wrong with a node of this load and rate, in the user's `unit` if that is known."""
    needed = f"{load * rate:.6g} B/s ({bit_rate(load * rate)})"
    if unit:
        needed = f"{load * rate / units.RATE.scale(unit):.6g} {unit}"
    return (
        f"overloaded, with a load of {load:.4g}, which must be below 1. "
        f"Raise its rate above {needed}, or lower the traffic."
    )


def check_stability(scenario: Scenario, where: str, as_written: bool = False) -> None:
    """Raise InfeasibleError unless every queue can have a load below 1.

    With `as_written`, rates are in the user's own units. A message that is stored in a result goes
    without, so that the stored scenario gives it again.
    """
    problems = Problems()
    full = 1 - 1e-12  # A load of exactly 1 can round to just under it.
    server_unit, link_unit = (scenario.server_unit, scenario.link_unit) if as_written else ("", "")

    def aggregator(at: int) -> str:
        return f"{where}, aggregator {quoted(scenario.aggregators[at])}"

    if (load := server_load(scenario)) >= full:
        problems.add(f"{where}, server", overload(load, scenario.server_rate, server_unit))
    links = scenario.links
    if scenario.spectrum is None:
        loads = scenario.offered / links
        problems.add_each(
            loads >= full,
            lambda at: (aggregator(at), overload(loads[at], links[at], link_unit)),
        )
    elif (dead := (links < limits.SMALLEST) | (scenario.fewest > _HOPELESS)).any():
        problems.add_each(dead, lambda at: (aggregator(at), DEAD_LINK))
    elif (needed := scenario.fewest.sum(dtype=float)) > scenario.spectrum.subcarriers:
        neediest = int(scenario.fewest.argmax())
        problems.add(
            f"{where}, spectrum",
            f"{scenario.spectrum.subcarriers} subcarriers are too few. Stable links need "
            f"{needed:.0f}, of which {quoted(scenario.aggregators[neediest])} takes "
            f"{scenario.fewest[neediest]}. Add subcarriers, or lower the traffic.",
        )
    problems.stop(InfeasibleError)


_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def name_problems(names: Sequence[str], reserved: str | None = None) -> list[tuple[Flags, str]]:
    """Each way in which names are wrong, with the names that are wrong in it."""
    problems, repeated = [], repeats(names)
    if not all(map(str.strip, names)):
        empty = np.array([not name.strip() for name in names])
        problems.append((empty, "is empty. Give a name."))
        repeated &= ~empty
    problems.append((repeated, "is repeated. Give each its own name."))
    if reserved in names:
        taken = np.array([name == reserved for name in names])
        problems.append((taken, "is reserved for the server. Choose another name."))
    if _UNPRINTABLE.search("".join(names)):
        broken = np.array([bool(_UNPRINTABLE.search(name)) for name in names])
        problems.append((broken, "holds a line break or another control character. Remove it."))
    return problems


def check_names(problems: Problems, where: str, kind: str, names: Sequence[str]) -> None:
    """Record what is wrong with the names of one `kind` of thing."""
    for bad, problem in name_problems(names, SERVER if kind == "aggregator" else None):

        def describe(at: int, problem: str = problem) -> tuple[str, str]:
            return f"{where}, {kind} {at + 1}", f"the name {quoted(names[at])} {problem}"

        problems.add_each(bad, describe)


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
