"""The checks that every scenario passes, whether it came from a file, from arrays or from a result.

There are two questions, with an error for each:

- Is it well formed? `check_form` raises InputError. It works in passes: the structure, then each
  array's shape and range, then how the values fit together. A pass reports all that it finds, and
  the next one may rely on it.
- Can its queues be stable? `check_stability` raises InfeasibleError. This is asked apart, because
  an overloaded network is still a network, which `size` can size.

Every function takes `where`, the name of the scenario's source, with which each message starts.
The checks work on whole arrays, as a scenario may have ten million aggregators.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import get_args

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Preemption, StormShape, Timing
from m2msched.core.errors import InfeasibleError, InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import SERVER, Scenario, Storm
from m2msched.core.verdict import deadlines
from m2msched.scenarios.shorthands import NOT_A_CQI, is_cqi
from m2msched.text import limits, units
from m2msched.text.formatting import bit_rate, counted, duration
from m2msched.text.options import is_number, is_whole, unknown_choice
from m2msched.text.problems import Problems, quoted, repeats

NOT_A_SHARE = 'is not a share. Give more than 0 and at most 1, or a percentage such as "99%".'
DEAD_LINK = "its link carries nothing, or next to it. Raise its gain or snr."
NO_LINK_TO_DELAY = "a server with no aggregators has no link to delay its packets. Remove it."

_HOPELESS = 10**12
"""Past this many, the subcarriers that a link needs are no longer counted."""
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
"""Control characters, and the halves of surrogate pairs, which UTF-8 cannot hold."""


# Single values and names. The readers of files use these too, where they can name a better place.


def out_of_range(values: Floats, zero: bool) -> Flags:
    """Flag the values that are not positive quantities. With `zero`, 0 is allowed too."""
    least = 0 if zero else limits.SMALLEST
    return ~((values >= least) & (values <= limits.LARGEST))  # This way round, NaN is flagged.


def range_problem(value: float, zero: bool, written: str | None = None) -> str:
    """Say what is wrong with a value that is `out_of_range`. `written` is how the user wrote it."""
    if not np.isfinite(value):
        return f"{value} is not a finite number. Give one."
    shown = f"{value:g}" if written is None else quoted(written)
    if value <= 0:
        cause = f"{shown} is negative" if value else "it is 0"
        return f"{cause}. Give {'0 or more' if zero else 'more than 0'}."
    return f"{shown} is outside {limits.SMALLEST:g} to {limits.LARGEST:g}. Check its unit."


def framing_problem(framing: Framing) -> str | None:
    """Say why a fragment would have no room for data, or give None if it has some."""
    if framing.mtu is None or framing.payload >= limits.SMALLEST:
        return None
    return (
        f"an mtu of {framing.mtu:g} B leaves no room beside a header of {framing.header:g} B. "
        "The mtu counts the header too, so give a larger one."
    )


def name_problems(names: Sequence[str], reserved: str | None = None) -> list[tuple[Flags, str]]:
    """List the ways in which names can be wrong, each with flags for the names that are."""
    # Each test first looks at all names at once, which is quick, and only then at each by itself.
    problems = []
    repeated = repeats(names)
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
    """Record what is wrong with the names of one `kind` of thing: class, aggregator or storm."""

    def describe(problem: str, at: int) -> tuple[str, str]:
        return f"{where}, {kind} {at + 1}", f"the name {quoted(names[at])} {problem}"

    for bad, problem in name_problems(names, reserved=SERVER if kind == "aggregator" else None):
        problems.add_each(bad, partial(describe, problem))


# Is the scenario well formed?


def check_form(scenario: Scenario, where: str) -> None:
    """Raise InputError unless the scenario is well formed and has some traffic."""
    check_arrays(scenario, where)
    check_meaning(scenario, where)
    if not scenario.totals.any():
        raise InputError(f"{where}: there is no traffic at all. Give some class arrivals above 0.")


def check_arrays(scenario: Scenario, where: str) -> None:
    """Check the structure, and then each name, shape and range. After this one may compute."""
    _check_structure(scenario, where)
    problems = Problems()
    classes = scenario.classes
    check_names(problems, where, "class", classes.names)
    check_names(problems, where, "aggregator", scenario.aggregators)

    check = partial(_check_values, problems, scenario, where)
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
    check("header", classes.framing.header, zero=True)
    check("mtu", classes.framing.mtu)
    check("delay", scenario.delays, "aggregator", zero=True)
    check("cqi", scenario.cqi, "aggregator", zero=True)
    if scenario.server_arrivals is None:
        check("devices", scenario.devices, "aggregator", "class", zero=True)
    elif scenario.devices is not None:
        check("devices", np.ravel(scenario.devices), "class", zero=True)
    check("arrivals", scenario.arrivals, "aggregator", "class", zero=True)
    check("arrivals", scenario.server_arrivals, "class", zero=True)
    check("rate", scenario.rates, "aggregator")
    check("gain", scenario.gains, "aggregator", zero=True)
    if scenario.spectrum:
        check("bandwidth", scenario.spectrum.bandwidth)
        check("snr", scenario.spectrum.snr)
        check("snr_gap", scenario.spectrum.snr_gap)
    problems.stop()


def _check_structure(scenario: Scenario, where: str) -> None:
    """Check that the scenario has the parts of one kind of network, within the limits."""
    problems = Problems()
    storm_names = [storm.name for storm in scenario.storms]
    names = chain([scenario.name], scenario.classes.names, storm_names, scenario.aggregators)
    if set(map(type, names)) != {str}:
        problems.add(where, "a name is not text. Give every name as a string.")

    if not 1 <= len(scenario.classes) <= limits.CLASSES:
        problems.add(where, f"{len(scenario.classes):,} classes. Give 1 to {limits.CLASSES}.")
    aggregators = len(scenario.aggregators)
    if aggregators > limits.AGGREGATORS:
        problems.add(where, f"{aggregators:,} aggregators. Give at most {limits.AGGREGATORS:,}.")
    if scenario.preemption not in get_args(Preemption):
        problems.add(f"{where}, preemption", unknown_choice(scenario.preemption, Preemption))
    if bool(aggregators) == (scenario.server_arrivals is not None):
        problems.add(where, "give either aggregators, or arrivals at the server alone.")

    spectrum = scenario.spectrum
    if spectrum is None:
        if scenario.gains is not None or scenario.rates is None:
            problems.add(where, "give each aggregator a link rate, or a gain and a spectrum.")
    elif not aggregators or scenario.gains is None or scenario.rates is not None:
        problems.add(where, "a spectrum needs aggregators with gains, and no fixed link rates.")
    elif not is_whole(spectrum.subcarriers, 1, limits.SUBCARRIERS):
        problems.add(
            f"{where}, subcarriers",
            f"is {quoted(spectrum.subcarriers)}. "
            f"Give a whole number from 1 to {limits.SUBCARRIERS:,}.",
        )
    problems.stop()


def _check_values(
    problems: Problems,
    scenario: Scenario,
    where: str,
    key: str,
    values: Floats | Ints | float | None,
    *axes: str,
    zero: bool = False,
    unset: Callable[[Floats], Flags] | None = None,
) -> None:
    """Record where the values of one key have the wrong shape, or are not positive quantities.

    `axes` names each dimension as "class" or "aggregator"; a single number has none. `zero` allows
    0, and `unset` flags the entries that stand for no value. A key that is None is not in use.
    """
    if values is None:
        return
    names = {"class": scenario.classes.names, "aggregator": scenario.aggregators}
    shape = tuple(len(names[axis]) for axis in axes)
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "fi":
        wanted = f"one number for each {' and '.join(axes)}" if axes else "one number"
        problems.add(f"{where}, {key}", f"has the shape {array.shape}. Give {wanted}, {shape}.")
        return

    def describe(flat: int) -> tuple[str, str]:
        indices = np.unravel_index(flat, shape) if axes else ()
        owners = [
            f"{axis} {quoted(names[axis][at])}" for axis, at in zip(axes, indices, strict=True)
        ]
        return ", ".join([where, *owners, key]), range_problem(array.flat[flat], zero)

    bad = out_of_range(array, zero)
    if unset is not None:
        bad &= ~unset(array)
    problems.add_each(bad, describe)


def check_meaning(scenario: Scenario, where: str) -> None:
    """Check what each value may be beside the others. The scenario has passed `check_arrays`."""
    problems = Problems()
    classes = scenario.classes
    if classes.on_time is not None:
        for i in np.flatnonzero(classes.on_time > 1):
            place = f"{where}, class {quoted(classes.names[i])}, on_time"
            problems.add(place, f"{classes.on_time[i]:g} {NOT_A_SHARE}")
    if scenario.cqi is not None:
        bad = ~is_cqi(scenario.cqi) & (scenario.cqi != 0)
        if bad.any():
            problems.add(f"{where}, cqi", f"{scenario.cqi[bad][0]} {NOT_A_CQI}")
    if scenario.spectrum and scenario.spectrum.snr_gap < 1:
        problem = "no modem beats Shannon's rate. Give 0 dB or more, which is a ratio of 1 or more."
        problems.add(f"{where}, spectrum, snr_gap", problem)
    if no_room := framing_problem(classes.framing):
        problems.add(f"{where}, links", no_room)

    check_names(problems, where, "storm", [storm.name for storm in scenario.storms])
    _check_timing(problems, scenario, where)
    for storm in scenario.storms:
        if found := _storm_problem(scenario, storm):
            key, problem = found
            problems.add(f"{where}, storm {quoted(storm.name)}, {key}", problem)
    problems.stop()


def _check_timing(problems: Problems, scenario: Scenario, where: str) -> None:
    """Record where a class's timing does not fit its interval, spread or devices."""
    classes = scenario.classes
    timings = classes.timing or ("random",) * len(classes)
    if len(timings) != len(classes):
        problems.add(f"{where}, timing", f"give one for each class, {len(classes)} in all.")
        return
    for i, timing in enumerate(timings):
        place = f"{where}, class {quoted(classes.names[i])}"
        every = np.nan if classes.every is None else classes.every[i]
        spread = 0.0 if classes.spread is None else classes.spread[i]
        if timing not in get_args(Timing):
            problems.add(f"{place}, timing", unknown_choice(timing, Timing))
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


def _storm_problem(scenario: Scenario, storm: Storm) -> tuple[str, str] | None:
    """Give the first key of a storm that is wrong, with its problem, or None if all are right."""
    if not is_number(storm.share, limits.SMALLEST, 1):
        return "share", f"{quoted(storm.share)} {NOT_A_SHARE}"
    if not is_number(storm.over, limits.SMALLEST, limits.LARGEST):
        return "over", f"{quoted(storm.over)} will not do. Give a time of more than 0 seconds."
    if storm.shape not in get_args(StormShape):
        return "shape", unknown_choice(storm.shape, StormShape)
    if not is_whole(storm.class_index, 0, len(scenario.classes) - 1):
        return "class", "there is no such class. Name one of the scenario's."
    last = len(scenario.aggregators) - 1
    if storm.aggregators == () or not all(is_whole(k, 0, last) for k in storm.aggregators or ()):
        return "aggregators", "name at least one of the scenario's, or leave it out for all."
    if scenario.devices is None or not scenario.storm_devices(storm).any():
        name = quoted(scenario.classes.names[storm.class_index])
        return "class", f"{name} has no devices where the storm strikes. Give it some `devices`."
    return None


def overdue_links(scenario: Scenario) -> str | None:
    """Say where a link's delay alone makes a class late, or give None if that is nowhere."""
    if scenario.delays is None:
        return None
    due = deadlines(scenario.classes)
    overdue = (scenario.delays[:, np.newaxis] >= due) & (scenario.arrivals > 0)
    links = np.flatnonzero(overdue.any(axis=1))
    if not len(links):
        return None
    k = links[scenario.delays[links].argmax()]
    i = np.where(overdue[k], due, np.inf).argmin()
    others = f" So are some on {counted(len(links) - 1, 'other link')}." if len(links) > 1 else ""
    return (
        f"the link of {quoted(scenario.aggregators[k])} has a delay of "
        f"{duration(scenario.delays[k])}, and {quoted(scenario.classes.names[i])} a deadline of "
        f"{duration(due[i])}, so those packets are all late at any rate.{others} "
        "Shorten the delay, or lengthen the deadline."
    )


# Can its queues be stable? The core decides that. Here it is put into words, with a remedy.


def check_stability(scenario: Scenario, where: str, as_written: bool = False) -> None:
    """Raise InfeasibleError unless the AS and all MAs can be stable at once.

    With `as_written`, rates are in the user's own units. A message that is stored in a result goes
    without, so that the stored scenario gives it again.
    """
    problems = Problems()
    server_unit = scenario.server_unit if as_written else ""
    link_unit = scenario.link_unit if as_written else ""
    links = scenario.links

    def aggregator(k: int) -> str:
        return f"{where}, aggregator {quoted(scenario.aggregators[k])}"

    def overloaded_link(k: int) -> tuple[str, str]:
        return aggregator(k), overload(scenario.offered[k] / links[k], links[k], link_unit)

    if not scenario.server_is_stable:
        problem = overload(server_load(scenario), scenario.server_rate, server_unit)
        problems.add(f"{where}, server", problem)

    if scenario.spectrum is None:
        problems.add_each(~scenario.stable_links(None), overloaded_link)
    else:
        dead = (links < limits.SMALLEST) | (scenario.fewest > _HOPELESS)
        needed = scenario.fewest.sum(dtype=float)
        if dead.any():
            problems.add_each(dead, lambda k: (aggregator(k), DEAD_LINK))
        elif needed > scenario.spectrum.subcarriers:
            neediest = int(scenario.fewest.argmax())
            problems.add(
                f"{where}, spectrum",
                f"{scenario.spectrum.subcarriers} subcarriers are too few. Stable links need "
                f"{needed:.0f}, of which {quoted(scenario.aggregators[neediest])} takes "
                f"{scenario.fewest[neediest]}. Add subcarriers, or lower the traffic.",
            )
    problems.stop(InfeasibleError)


def server_load(scenario: Scenario) -> float:
    """Give the share of time for which the AS is busy."""
    return float(scenario.classes.offered(scenario.totals)) / scenario.server_rate


def overload(load: float, rate: float, unit: str) -> str:
    """Say that a node is overloaded, and what rate it needs: in the user's `unit`, if known."""
    offered = load * rate
    if unit:
        needed = f"{offered / units.RATE.scale(unit):.6g} {unit}"
    else:
        needed = f"{offered:.6g} B/s ({bit_rate(offered)})"
    return (
        f"overloaded, with a load of {load:.4g}, which must be below 1. "
        f"Raise its rate above {needed}, or lower the traffic."
    )
