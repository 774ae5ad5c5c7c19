"""The checks that every scenario passes, wherever it comes from. All are vectorised."""

from collections.abc import Callable
from typing import get_args

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Preemption
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.scenario import Scenario
from m2msched.scenarios.cqi import NOT_A_CQI, is_cqi
from m2msched.scenarios.names import check_names
from m2msched.scenarios.timing_checks import NOT_A_SHARE, check_storms, check_timing
from m2msched.text import limits, units
from m2msched.text.formatting import bit_rate
from m2msched.text.options import is_whole
from m2msched.text.problems import Problems, quoted, suggestion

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
