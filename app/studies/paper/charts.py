"""The paper's figures as numbers, under its own numbering. Figure 5 is the sequence diagram."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.solvers.lattice import all_orders, lattice_of
from m2msched.core.utility import Utility
from m2msched.figures.curves import Chart, Dot
from m2msched.studies.paper.experiments import CENTRALIZED, DISTRIBUTED, Evidence, Trial, run_of
from m2msched.studies.paper.samples import Samples, half_width

_V, _LAMBDA_1 = "system utility V", "arrival rate of class 1, λ1 (packets/s)"
_ENHANCED, _CLASSES = "enhanced meters at MA 2 (%)", "classes R"


def _sigmoid(what: str, a: float, b: float) -> Chart:
    latency = np.linspace(0, 12, 241)
    utility = np.exp(Utility(np.array([a]), np.array([b]), np.ones(1)).log_by_class(latency))
    curve = {f"a = {a:g}/s, b = {b:g} s": list(map(Dot, latency.tolist(), utility.tolist()))}
    return Chart(f"Utility of {what} traffic", "mean latency (s)", "utility U", {"": curve})


def _simulated(
    trials: Mapping[float, Trial], figure: Callable[[Samples], Floats]
) -> dict[str, list[Dot]]:
    curves: dict[str, list[Dot]] = {}
    for rate, trial in trials.items():
        for name, samples in trial.simulated.items():
            own = figure(samples)
            curves.setdefault(name, []).append(Dot(rate, float(own.mean()), half_width(own)))
    return curves


def _utility(samples: Samples) -> Floats:
    return np.exp(samples.log_utility)


def _variance(i: int, samples: Samples) -> Floats:
    return samples.variance[:, i]


def _model_charts(evidence: Evidence) -> Iterator[tuple[str, Chart]]:
    classes = run_of(evidence.metering[4]).scenario.classes
    yield "02-delay-sensitive", _sigmoid("delay-sensitive", classes.a[0], classes.b[0])
    yield "03-delay-tolerant", _sigmoid("delay-tolerant", classes.a[2], classes.b[2])
    # An equation for each share of the largest problem, and one that makes them sum to 1.
    equations = {
        "single-stage (SSO)": [Dot(r, len(all_orders(r)) + 1) for r in range(2, 9)],
        "iterative (IO)": [
            Dot(r, int(np.diff(lattice_of(r).first).max()) + 1) for r in range(2, 9)
        ],
    }
    label = "most simultaneous equations"
    yield (
        "04-complexity",
        Chart("Size of the largest problem", _CLASSES, label, {"": equations}, log=True),
    )
    sent = {
        name: [
            Dot(cost.classes, cost.round_values) for cost in evidence.costs if cost.exchange == own
        ]
        for own, name in (("alpha", "case 1 (α)"), ("gamma", "case 2 (γ)"))
    }
    title = "Overhead, metered with 4 MAs and the AS"
    yield "06-overhead", Chart(title, _CLASSES, "values sent in a round", {"": sent}, log=True)


def _server_charts(server: Mapping[float, Trial]) -> Iterator[tuple[str, Chart]]:
    theory = {
        f"theory, {method}": [
            Dot(rate, trial.solved[method].utility) for rate, trial in server.items()
        ]
        for method in ("SSO", "IO")
    }
    curves = _simulated(server, _utility) | theory
    yield "07-utility", Chart("Schedulers at one server", _LAMBDA_1, _V, {"": curves})
    for name, i in (("08-variance-class-1", 0), ("09-variance-class-4", 3)):
        curves = _simulated(server, partial(_variance, i))
        label = "variance of latency (s²)"
        yield name, Chart(f"Jitter of class {i + 1}", _LAMBDA_1, label, {"": curves}, log=True)


def _joint_charts(evidence: Evidence) -> Iterator[tuple[str, Chart]]:
    history, best = run_of(evidence.exponential).history, evidence.exponential.solved[CENTRALIZED]
    curves = {
        CENTRALIZED: [Dot(n, best.utility) for n in range(len(history))],
        DISTRIBUTED: [Dot(n, math.exp(value)) for n, value in enumerate(history)],
    }
    yield "10-convergence", Chart("Convergence, with exponential sizes", "round", _V, {"": curves})
    title = "Schedulers at four MAs and the AS, with constant sizes"
    label = "arrival rate of class 1 at MA 1, λ11 (packets/s)"
    yield "11-joint-utility", Chart(title, label, _V, {"": _simulated(evidence.joint, _utility)})


def _metering_charts(metering: Mapping[int, Trial]) -> Iterator[tuple[str, Chart]]:
    example, methods = run_of(metering[4]), metering[4].solved
    results = {name: {x: trial.solved[name] for x, trial in metering.items()} for name in methods}
    curves = {name: [Dot(x, r.utility) for x, r in own.items()] for name, own in results.items()}
    yield "12-metering-utility", Chart("Smart metering: utility", _ENHANCED, _V, {"": curves})
    names = example.scenario.aggregators
    panels = {
        f"MA {k}": {
            method: [Dot(x, (r.subcarriers or {})[name]) for x, r in own.items()]
            for method, own in results.items()
        }
        for k, name in enumerate(names, 1)
    }
    yield "13-allocation", Chart("Smart metering: allocation", _ENHANCED, "subcarriers", panels)
    curves = {
        f"MA {k + 1}": [
            Dot(n, int(example.scenario.fewest[k]) + example.grants[:n].count(name))
            for n in range(len(example.grants) + 1)
        ]
        for k, name in enumerate(names)
    }
    title = "Stage 1, with 4% enhanced meters at MA 2"
    yield "14-allocation-by-iteration", Chart(title, "iteration", "subcarriers", {"": curves})


def charts_of(evidence: Evidence) -> dict[str, Chart]:
    """Each by the name of its files."""
    return {
        **dict(_model_charts(evidence)),
        **dict(_server_charts(evidence.server)),
        **dict(_joint_charts(evidence)),
        **dict(_metering_charts(evidence.metering)),
    }
