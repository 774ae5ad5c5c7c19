"""From a run's statistics to its utility, and to the doubts that go with it."""

import math
from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.core.simulator.estimates import RARE, half_width
from m2msched.core.simulator.runs import Statistics, measure
from m2msched.core.utility import Utility
from m2msched.simulation.experiment import Contender, Experiment
from m2msched.simulation.results import ClassLatency, Outcome
from m2msched.text.formatting import counted
from m2msched.text.problems import quoted
from m2msched.text.progress import OnProgress


class Verdict(NamedTuple):
    """An outcome, and what its intervals and a comparison with another are made from."""

    outcome: Outcome
    deviations: Floats
    """How far each batch's log V is from the whole run's."""
    notes: list[str]


def interval(deviations: Floats) -> float | None:
    """The half-width of a 95% interval, where there are packets enough for one."""
    return _known(half_width(deviations))


def _known(value: float | Floats) -> float | None:
    return float(value) if np.isfinite(value) else None


def _judge(
    experiment: Experiment,
    contender: Contender,
    statistics: Statistics,
    present: Flags,
    latency: Floats,
    model: Floats | None,
    notes: list[str],
) -> Verdict:
    """The classes that are `present` count in the utility, at `latency`."""
    names, weights = experiment.scenario.classes.names, contender.weights
    utility = Utility.of(experiment.scenario.classes, present.astype(float))
    log_utility = utility.log_value(latency)
    # To first order, a batch's log V is off by the price of how far its latencies are off.
    deviations = -np.nan_to_num(statistics.deviations) @ utility.price(np.nan_to_num(latency))
    if statistics.rare.all():
        deviations[:] = np.nan
    ci95, rare = statistics.ci95, statistics.rare & present
    classes = {
        name: ClassLatency(
            packets=int(statistics.classes.packets[i]),
            mean=_known(statistics.classes.mean[i]),
            ci95=_known(ci95[i]),
            variance=_known(statistics.classes.variance[i]),
            p99=_known(statistics.p99[i]),
            model_mean=float(model[i]) if model is not None and present[i] else None,
            at_server=_known(statistics.classes.at_server[i]),
            rare=bool(rare[i]),
        )
        for i, name in enumerate(names)
    }
    outcome = Outcome(
        policy=contender.name,
        weights=None if weights is None else dict(zip(names, weights.tolist(), strict=True)),
        utility=math.exp(log_utility),
        log_utility=log_utility,
        log_utility_ci95=interval(deviations),
        model_log_utility=None if model is None else utility.log_value(model),
        classes=classes,
    )
    return Verdict(outcome, deviations, notes)


def judge_trace(experiment: Experiment, contender: Contender, statistics: Statistics) -> Verdict:
    """A trace is its own traffic: the model says nothing of it, and a class not in it has none."""
    present = statistics.classes.packets > 0
    notes = [
        f"The trace has no packet of class {quoted(name)}, so the utility leaves it out."
        for name, seen in zip(experiment.scenario.classes.names, present, strict=True)
        if not seen
    ]
    return _judge(experiment, contender, statistics, present, statistics.classes.mean, None, notes)


def _doubts(experiment: Experiment, statistics: Statistics) -> list[str]:
    scenario, packets = experiment.scenario, int(statistics.classes.packets.sum())
    notes = []
    for name, rate, seen in zip(
        scenario.classes.names, scenario.totals, statistics.classes.packets, strict=True
    ):
        if rate > 0 and seen < RARE:
            used = "the measured mean" if seen else "this policy's formula, or else that of fcfs"
            enough = 1.5 * RARE * scenario.totals.sum() / rate
            notes.append(
                f"Class {quoted(name)} is too rare to judge, with {counted(seen, 'packet')}. "
                f"The utility uses {used}. "
                f"A run of {_rounded(enough)} packets would give it an interval."
            )
    if packets < (needed := packets * min(statistics.shortfall.max(), 1e9)):
        notes.append(
            "The run is too short for the slowest queue to settle, so means may be low and "
            f"intervals too narrow. Simulate {_rounded(needed)} packets or more."
        )
    return notes


def _rounded(count: float) -> str:
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return f"{math.ceil(count / step) * step:,}"


def judge_traffic(
    experiment: Experiment, contender: Contender, packets: int, seed: int, progress: OnProgress
) -> Verdict:
    """Simulate the scenario's own traffic under one policy."""
    scenario, stage = experiment.scenario, f"Simulating {contender.name}"
    progress(stage, 0, packets)
    statistics = measure(
        scenario,
        experiment.link_rates,
        contender.policy,
        packets,
        seed,
        lambda done: progress(stage, done, packets),
    )
    model = stand_in = experiment.model_latency(contender)
    if stand_in is None:
        stand_in = experiment.model_latency(experiment.contender("fcfs"))
    assert stand_in is not None
    # A class that sent nothing in this run would otherwise count as if it had no latency.
    latency = np.where(statistics.classes.packets > 0, statistics.classes.mean, stand_in)
    notes = _doubts(experiment, statistics)
    return _judge(experiment, contender, statistics, scenario.totals > 0, latency, model, notes)
