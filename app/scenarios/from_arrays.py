"""A scenario from arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Floats
from m2msched.core.choices import Preemption
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.deadlines import sigmoid_for
from m2msched.scenarios.validity import check_form, check_stability, out_of_range


def make_scenario(
    arrivals: ArrayLike,
    *,
    size: ArrayLike,
    server_rate: float,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    deadline: ArrayLike | None = None,
    beta: ArrayLike = 1.0,
    size_cv: ArrayLike = 1.0,
    rates: ArrayLike | None = None,
    gains: ArrayLike | None = None,
    subcarriers: int | None = None,
    bandwidth: float | None = None,
    snr: float = 1.0,
    preemption: Preemption = "always",
    name: str = "scenario",
    classes: Sequence[str] | None = None,
    aggregators: Sequence[str] | None = None,
    feasible: bool = True,
) -> Scenario:
    """Make and check a scenario, in bytes, seconds and hertz. It keeps its own copy of each array.

    `arrivals` is M × R packets a second, or R alone for a server with no aggregators. The links are
    either `rates`, or `gains` with `subcarriers`, `bandwidth` and `snr` (a ratio, not decibels).
    Classes take either `a` and `b`, or `deadline`. One number stands for all classes, or all MAs.
    Names default to c1, c2, … and ma1, ma2, …. `feasible=False` lets an overloaded network through.
    """
    where = f"scenario {name!r}"

    def floats(key: str, values: ArrayLike | None, count: int | None = None) -> Floats:
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "fiu":
                raise ValueError
        except ValueError:
            raise InputError(f"{where}, {key}: not numbers. Give a number or an array.") from None
        if count is not None and not array.ndim:
            return np.full(count, array, np.float64)
        return np.array(array, np.float64, order="C")

    def number(key: str, value: float | None) -> float:
        if (array := floats(key, value)).ndim:
            raise InputError(f"{where}, {key}: an array. Give one number.")
        return float(array)

    traffic = floats("arrivals", arrivals)
    if traffic.ndim not in (1, 2):
        raise InputError(f"{where}, arrivals: give a row for each MA, and a column for each class.")
    alone, width = traffic.ndim == 1, traffic.shape[-1]
    count = 0 if alone else len(traffic)
    if (a is None, b is None) != (deadline is not None,) * 2:
        raise InputError(f"{where}: give either a and b, or deadline.")
    if deadline is not None:
        if out_of_range(seconds := floats("deadline", deadline, width), zero=False).any():
            raise InputError(f"{where}, deadline: give finite times of more than 0.")
        a, b = sigmoid_for(seconds)
    spectrum = None
    if subcarriers is not None or bandwidth is not None:
        whole = subcarriers.item() if isinstance(subcarriers, np.generic) else subcarriers
        spectrum = Spectrum(whole or 0, number("bandwidth", bandwidth), number("snr", snr))
    if alone and rates is None and spectrum is None:
        rates = ()
    given = {"size": size, "size_cv": size_cv, "a": a, "b": b, "beta": beta}
    scenario = Scenario(
        name=name,
        classes=Classes(
            _names(classes, "c", width), *(floats(key, given[key], width) for key in given)
        ),
        server_rate=number("server_rate", server_rate),
        preemption=preemption,
        aggregators=_names(aggregators, "ma", count),
        arrivals=np.empty((0, width)) if alone else traffic,
        rates=None if rates is None else floats("rates", rates, count),
        gains=None if gains is None else floats("gains", gains, count),
        spectrum=spectrum,
        server_arrivals=traffic if alone else None,
    )
    check_form(scenario, where)
    if feasible:
        check_stability(scenario, where)
    return scenario


def _names(given: Sequence[str] | None, stem: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple([f"{stem}{number}" for number in range(1, count + 1)])
    if isinstance(given, str):
        raise InputError(f"{given!r} is one name. Give a list of names.")
    return tuple([str(name) if isinstance(name, np.str_) else name for name in given])
