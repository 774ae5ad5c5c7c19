"""`compare`: many policies on the very same packets.

Two policies' figures rise and fall together from one batch of packets to the next, so their
difference is known far more precisely than either figure. Each policy is therefore set against
the first, batch by batch, and its `loss` has an interval of its own.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import Unpack

import numpy as np

from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.core.simulator.policies import ACCUMULATING, OPTIMAL
from m2msched.policies.named_policy import (
    ClassWeights,
    NamedPolicy,
    PolicySource,
    checked_weights,
    order_name,
    policy_names,
    resolve_policy,
)
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.results.verdicts import SITES_FILE, overall
from m2msched.scenarios.sources import ScenarioSource, scenario_files
from m2msched.simulation.experiment import Experiment, SavedPlan, load_network
from m2msched.simulation.results import ComparedOutcome, Comparison, Ranking
from m2msched.simulation.trial import (
    LATENCY_FILE,
    Trial,
    interval,
    write_latencies,
    write_sites_by_policy,
)
from m2msched.simulation.workload import Workload, recorded_options
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text.formatting import listed
from m2msched.text.progress import OnProgress, quiet
from m2msched.traces.options import ReadingOptions, recorded_reading

_TABLE = "comparison.csv"
_PLOT = "comparison.png"
_FILES = RESULT_FILE, _TABLE, LATENCY_FILE, SITES_FILE, _PLOT
_COLUMNS = "policy", "utility", "log_utility", "log_utility_ci95", "loss", "loss_ci95", "worst_late"
_MOST_ORDERED = 5
"""A trace is replayed under every priority order for up to so many classes, which have 120."""
_MOST_PLOTTED = 24
_ROUNDING = 1e-9
"""Two policies that serve alike differ by less than this in log V."""


def compare(
    scenario: ScenarioSource,
    *,
    policies: Sequence[PolicySource] | None = None,
    packets: int | None = None,
    seed: int = 0,
    weights: ClassWeights | None = None,
    schedule: Stored | PathLike | None = None,
    storm: str | None = None,
    trace: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **reading: Unpack[ReadingOptions],
) -> Comparison:
    """Simulate `policies`, set each against the first, and rank them by utility and by lateness.

    Each policy gets the result that `simulate` would give it with the same options.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        policies: Built-in policies' names, `FILE.py:NAME`s, or your own schedulers. By default all
            built-in ones run, and on a trace of up to 5 classes every priority order too.
        packets: How many packets to count under each, after a warm-up. The default is a million.
        seed: Fixes the packets, and the draws of a policy that makes any.
        weights: Each class's weight under `wrr`, `drr` and `wfs`.
        schedule: A result of `run`, `solve` or `size`, or its folder. Its plan takes the place of
            the exact one, and all policies run on its subcarriers.
        storm: The name of one of the scenario's storms, to judge in place of normal traffic.
        trace: A recording, which is replayed whole in place of the scenario's traffic.
        columns: Which of the trace's columns is the `time`, `class`, `aggregator` or `size`.
        out: A folder in which to write `result.json`, three tables and `comparison.png`.
        progress: Is called with the stage's name, and with how far it has come.
        **reading: How to read the trace: `keep` and `dates`, as on the command line.

    Returns:
        Each policy's outcome with its loss against the first, and the two rankings.

    Raises:
        InputError: A file or an option is wrong, or two policies have one name.
        InfeasibleError: The scenario's traffic overloads a node. A trace may do so.
    """
    saved = None if schedule is None else SavedPlan.read(schedule)
    network = load_network(scenario, saved, replay=trace is not None)
    chosen = [] if policies is None else _given_policies(policies, network)

    code_files = [policy.code["file"] for policy in chosen if policy.code]
    inputs = [*scenario_files(scenario), schedule, trace, *code_files]
    with writing("compare", out, _FILES, inputs=inputs) as output:
        workload = Workload.of(
            network,
            packets=packets,
            seed=seed,
            storm=storm,
            trace=trace,
            columns=columns,
            reading=reading,
            progress=progress,
        )
        left_out: list[str] = []
        if policies is None:
            chosen, left_out = _default_policies(network, saved, workload)
        class_weights = checked_weights(weights, network, [policy.name for policy in chosen])
        experiment = Experiment.prepare(network, chosen, saved, progress)
        if trace is None:
            experiment.check_stable()

        trials = []
        for policy in chosen:
            contender = experiment.contender(policy, class_weights)
            trials.append(workload.run(experiment, contender, progress))
        outcomes = {trial.outcome.policy: _set_against(trial, trials[0]) for trial in trials}

        options = recorded_options(
            policies=list(outcomes),
            packets=workload.packets if trace is None else None,
            seed=workload.seed,
            weights=class_weights,
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=columns and dict(columns),
            **recorded_reading(reading),
        )
        summary = workload.summary(experiment, trials)
        summary["notes"] += left_out
        summary["notes"] += [note for policy in chosen for note in policy.notes]
        summary["notes"] += _upset_notes(outcomes, poisson=summary["traffic"] == "poisson")
        ranking = _ranking(outcomes)
        result = Comparison(options=options, **summary, policies=outcomes, ranking=ranking)

        if output.folder:
            write_latencies(output.folder, trials)
            write_sites_by_policy(output.folder, trials, experiment.subcarriers)
            _write(output.folder, result, ranking)
    return result


def _given_policies(policies: Sequence[PolicySource], scenario: Scenario) -> list[NamedPolicy]:
    """Check the `policies` argument, and resolve each of them."""
    if not (isinstance(policies, Sequence | np.ndarray) and len(policies)):
        raise InputError("policies: give a list of one policy or more, or None for all.")
    if isinstance(policies, str):
        raise InputError(f"policies: give a list, such as [{policies!r}], or None for all.")
    return _distinct([resolve_policy(policy, scenario.classes.names) for policy in policies])


def _distinct(policies: Sequence[NamedPolicy]) -> list[NamedPolicy]:
    """Drop repeats, and refuse two different policies of one name, which a result is keyed by."""
    by_name: dict[str, NamedPolicy] = {}
    for policy in policies:
        first = by_name.setdefault(policy.name, policy)
        if first.fingerprint != policy.fingerprint:
            raise InputError(f"policies: two are named {policy.name!r}. Give each its own name.")
    return list(by_name.values())


def _default_policies(
    scenario: Scenario, saved: SavedPlan | None, workload: Workload
) -> tuple[list[NamedPolicy], list[str]]:
    """Return the policies that run by default, and notes on any that have to be left out."""
    classes = scenario.classes.names
    names = list(policy_names(classes))
    notes = []
    if saved is not None and saved.policy.startswith("order:"):
        names.append(saved.policy)
    if workload.trace is not None:
        present = [classes[index] for index in np.unique(workload.trace.arrivals.kind)]
        if len(present) > _MOST_ORDERED:
            notes.append(
                f"The trace has {len(present)} classes, and all orders are tried only for up to "
                f"{_MOST_ORDERED}. Name those that you want with --policy order:A,B,…."
            )
        elif len(present) > 1:
            names += map(order_name, permutations(present))
    policies = _distinct([resolve_policy(name, classes, stored=True) for name in names])

    # A replay accepts an overloaded scenario, for which no schedule can be solved.
    if not (saved or scenario.spectrum or scenario.is_stable(None)):
        policies = [policy for policy in policies if not policy.needs_schedules]
        notes.append("The scenario's own rates overload it, so it has no optimal schedule to try.")
    return policies, notes


def _set_against(trial: Trial, first: Trial) -> ComparedOutcome:
    """Add to a trial's outcome what it loses against the first policy."""
    return ComparedOutcome(
        **vars(trial.outcome),
        loss=first.outcome.log_utility - trial.outcome.log_utility,
        loss_ci95=interval(first.deviations - trial.deviations),
    )


def _ranking(outcomes: Mapping[str, ComparedOutcome]) -> Ranking:
    """Sort the policies by utility, and by their worst late share."""

    def loss(name: str) -> float:
        return outcomes[name].loss

    def lateness(name: str) -> tuple[float, ...]:
        # Worst shares often tie, at 0 or at 1. The late packets then decide, and last the utility.
        outcome = outcomes[name]
        late_packets = sum((row.late or 0) * row.packets for row in outcome.classes.values())
        return outcome.worst_late or 0, late_packets, outcome.loss

    return {"utility": sorted(outcomes, key=loss), "late": sorted(outcomes, key=lateness)}


def _upset_notes(outcomes: dict[str, ComparedOutcome], *, poisson: bool) -> list[str]:
    """Explain it where a baseline is clearly better than `optimal`, which looks like a fault."""
    if next(iter(outcomes)) != OPTIMAL:
        return []
    ahead = []
    for outcome in sorted(outcomes.values(), key=lambda outcome: outcome.loss):
        if poisson and outcome.policy == ACCUMULATING:
            continue  # It has the same means as optimal, so a lead is chance.
        if outcome.loss_ci95 is not None and outcome.loss < -_ROUNDING - outcome.loss_ci95:
            ahead.append(outcome.policy)
    if not ahead:
        return []
    note = (
        f"Ahead of optimal: {listed(ahead, 6)}. Optimal is the model's best mix of priority orders"
    )
    if poisson:
        note += (
            ". A baseline can beat it by reading each packet's size, as wfs and drr do, or by not "
            "preempting where the server always does."
        )
    else:
        note += " for the scenario's rates as Poisson streams, which these packets need not be."
    return [note]


def _write(folder: Path, result: Comparison, ranking: Ranking) -> None:
    """Write the table of policies, the plot, and last the result."""
    # Imported here, so that a comparison with no files loads no Matplotlib.
    from m2msched.figures.comparison import draw_comparison

    rows = []
    for outcome in result.policies.values():
        figures = [getattr(outcome, column) for column in _COLUMNS]
        rows.append([*figures, overall(outcome.verdict or {})])
    write_csv(folder / _TABLE, [*_COLUMNS, "verdict"], rows)

    record = result.to_dict()
    first = next(iter(result.policies))
    shown = {first, *ranking["utility"][:_MOST_PLOTTED]}
    plotted = {name: row for name, row in record["policies"].items() if name in shown}
    draw_comparison(folder / _PLOT, plotted)
    write_record(folder, record)
