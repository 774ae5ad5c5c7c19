"""The paper's figures as numbers, under its own numbering. Figure 5 is the sequence diagram."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.solvers.lattice import all_orders, lattice_of
from m2msched.core.utility import Utility
from m2msched.figures.curves import Chart, Dot
from m2msched.results.result import Result, RunResult
from m2msched.studies.overhead import Cost
from m2msched.studies.paper.experiments import (
    CENTRALIZED,
    DISTRIBUTED,
    EXAMPLE_PERCENT,
    Experiments,
    Measurement,
    Samples,
    half_width,
)

_V = "system utility V"
_LAMBDA_1 = "arrival rate of class 1, λ1 (packets/s)"
_LAMBDA_11 = "arrival rate of class 1 at MA 1, λ11 (packets/s)"
_ENHANCED = "enhanced meters at MA 2 (%)"
_CLASSES = "classes R"

_Curves = dict[str, list[Dot]]


def charts_of(experiments: Experiments) -> dict[str, Chart]:
    """Return each chart by the name of its files."""
    metering = experiments.metering
    example = metering[EXAMPLE_PERCENT].run
    classes = example.scenario.classes
    return {
        "02-delay-sensitive": _sigmoid("delay-sensitive", a=classes.a[0], b=classes.b[0]),
        "03-delay-tolerant": _sigmoid("delay-tolerant", a=classes.a[2], b=classes.b[2]),
        "04-complexity": _complexity(),
        "06-overhead": _overhead(experiments.costs),
        "07-utility": _server_utility(experiments.server),
        "08-variance-class-1": _jitter(experiments.server, number=1),
        "09-variance-class-4": _jitter(experiments.server, number=4),
        "10-convergence": _convergence(experiments.exponential),
        "11-joint-utility": _joint_utility(experiments.joint),
        "12-metering-utility": _metering_utility(metering),
        "13-allocation": _allocation(metering),
        "14-allocation-by-iteration": _stage_1(example),
    }


def _one_panel(title: str, x: str, y: str, curves: _Curves, *, log: bool = False) -> Chart:
    return Chart(title, x, y, panels={"": curves}, log=log)


def _simulated(series: Mapping[float, Measurement], figure: Callable[[Samples], Floats]) -> _Curves:
    """Return a curve for each scheduler: a figure's mean and its 95% interval at each rate."""
    curves: _Curves = {}
    for rate, point in series.items():
        for name, samples in point.simulated.items():
            values = figure(samples)
            curves.setdefault(name, []).append(Dot(rate, float(values.mean()), half_width(values)))
    return curves


def _utility(samples: Samples) -> Floats:
    return np.exp(samples.log_utility)


def _sigmoid(what: str, a: float, b: float) -> Chart:
    """Figures 2 and 3 show one class's utility against its mean latency."""
    latency = np.linspace(0, 12, 241)
    sigmoid = Utility(np.array([a]), np.array([b]), np.ones(1))
    utility = np.exp(sigmoid.log_by_class(latency))
    curve = {f"a = {a:g}/s, b = {b:g} s": list(map(Dot, latency.tolist(), utility.tolist()))}
    return _one_panel(f"Utility of {what} traffic", "mean latency (s)", "utility U", curve)


def _complexity() -> Chart:
    """Figure 4 shows the largest problem that SSO and IO (Algorithm 1) must solve.

    It has an equation for each of its shares, and one that makes them sum to 1.
    """
    sso = []
    io = []
    for classes in range(2, 9):
        sso.append(Dot(classes, len(all_orders(classes)) + 1))
        shares_by_set = np.diff(lattice_of(classes).first)
        io.append(Dot(classes, int(shares_by_set.max()) + 1))
    curves = {"single-stage (SSO)": sso, "iterative (IO)": io}
    title = "Size of the largest problem"
    return _one_panel(title, _CLASSES, "most simultaneous equations", curves, log=True)


def _overhead(costs: list[Cost]) -> Chart:
    """Figure 6 shows the values that a round of stage 2 sends, in the paper's two cases."""
    curves = {
        label: [Dot(cost.classes, cost.round_values) for cost in costs if cost.exchange == exchange]
        for exchange, label in (("alpha", "case 1 (α)"), ("gamma", "case 2 (γ)"))
    }
    title = "Overhead, metered with 4 MAs and the AS"
    return _one_panel(title, _CLASSES, "values sent in a round", curves, log=True)


def _server_utility(server: Mapping[float, Measurement]) -> Chart:
    """Figure 7 shows each scheduler's utility at the single server, with the theory's."""
    curves = _simulated(server, _utility)
    for method in ("SSO", "IO"):
        dots = [Dot(rate, point.solved[method].utility) for rate, point in server.items()]
        curves[f"theory, {method}"] = dots
    return _one_panel("Schedulers at one server", _LAMBDA_1, _V, curves)


def _jitter(server: Mapping[float, Measurement], number: int) -> Chart:
    """Figures 8 and 9 show the variance of one class's latency. The first class is 1."""
    curves = _simulated(server, lambda samples: samples.variance[:, number - 1])
    title = f"Jitter of class {number}"
    return _one_panel(title, _LAMBDA_1, "variance of latency (s²)", curves, log=True)


def _convergence(point: Measurement) -> Chart:
    """Figure 10 shows stage 2's utility round by round, against the centralized optimum."""
    history = point.run.history
    optimum = point.solved[CENTRALIZED].utility
    curves = {
        CENTRALIZED: [Dot(n, optimum) for n in range(len(history))],
        DISTRIBUTED: [Dot(n, math.exp(log_utility)) for n, log_utility in enumerate(history)],
    }
    return _one_panel("Convergence, with exponential sizes", "round", _V, curves)


def _joint_utility(joint: Mapping[float, Measurement]) -> Chart:
    """Figure 11 shows each scheduler's utility through the four MAs and the AS."""
    title = "Schedulers at four MAs and the AS, with constant sizes"
    return _one_panel(title, _LAMBDA_11, _V, _simulated(joint, _utility))


def _by_method(metering: Mapping[int, Measurement], figure: Callable[[Result], float]) -> _Curves:
    """Return a curve for each way to allocate: a figure of its result at each per cent."""
    curves: _Curves = {}
    for enhanced, point in metering.items():
        for method, result in point.solved.items():
            curves.setdefault(method, []).append(Dot(enhanced, figure(result)))
    return curves


def _metering_utility(metering: Mapping[int, Measurement]) -> Chart:
    """Figure 12 shows the utility in smart metering, under each way to allocate."""
    curves = _by_method(metering, lambda result: result.utility)
    return _one_panel("Smart metering: utility", _ENHANCED, _V, curves)


def _allocation(metering: Mapping[int, Measurement]) -> Chart:
    """Figure 13 shows the subcarriers there, with a panel for each MA."""

    def subcarriers(name: str, result: Result) -> float:
        return (result.subcarriers or {})[name]

    names = metering[EXAMPLE_PERCENT].run.scenario.aggregators
    panels = {
        f"MA {number}": _by_method(metering, partial(subcarriers, name))
        for number, name in enumerate(names, 1)
    }
    return Chart("Smart metering: allocation", _ENHANCED, "subcarriers", panels)


def _stage_1(example: RunResult) -> Chart:
    """Figure 14 shows each MA's subcarriers after each grant of stage 1 (Algorithm 2)."""
    curves = {}
    for row, name in enumerate(example.scenario.aggregators):
        start = int(example.scenario.fewest[row])
        curves[f"MA {row + 1}"] = [
            Dot(iteration, start + example.grants[:iteration].count(name))
            for iteration in range(len(example.grants) + 1)
        ]
    title = f"Stage 1, with {EXAMPLE_PERCENT}% enhanced meters at MA 2"
    return _one_panel(title, "iteration", "subcarriers", curves)
