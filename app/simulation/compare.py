"""`compare`: many policies on the very same packets."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path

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
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files
from m2msched.simulation.experiment import Experiment, SavedPlan, recorded_options
from m2msched.simulation.results import ComparedOutcome, Comparison, Ranking
from m2msched.simulation.tables import LATENCY_FILE, write_latencies, write_sites_by_policy
from m2msched.simulation.trial import Trial, interval
from m2msched.simulation.workload import Workload
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text.formatting import listed
from m2msched.text.progress import OnProgress, quiet

_COLUMNS = "policy", "utility", "log_utility", "log_utility_ci95", "loss", "loss_ci95", "worst_late"
_FILES = RESULT_FILE, "comparison.csv", LATENCY_FILE, SITES_FILE, "comparison.png"
_MOST_ORDERED = 5
"""So many classes have 120 orders."""
_MOST_PLOTTED = 24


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
) -> Comparison:
    """Simulate `policies`, set each against the first, and rank them by utility and by lateness.

    By default all built-in ones run, and on a trace of up to 5 classes every priority order too.
    The other options are those of `simulate`, and each policy gets the result it would get there.
    """
    saved = None if schedule is None else SavedPlan.read(schedule)
    network = load_scenario(scenario, feasible=trace is None and not (saved and saved.sized))
    if policies is not None and not (isinstance(policies, Sequence | np.ndarray) and len(policies)):
        raise InputError("policies: give a list of one policy or more, or None for all.")
    if isinstance(policies, str):
        raise InputError(f"policies: give a list, such as [{policies!r}], or None for all.")
    chosen = _distinct([resolve_policy(each, network.classes.names) for each in policies or ()])

    code = [policy.code["file"] for policy in chosen if policy.code]
    inputs = [*scenario_files(scenario), schedule, trace, *code]
    with writing("compare", out, _FILES, inputs=inputs) as output:
        workload = Workload.of(network, packets, seed, storm, trace, columns, progress)
        remarks: list[str] = []
        if policies is None:
            chosen, remarks = _all_policies(network, saved, workload)
        given = checked_weights(weights, network, [policy.name for policy in chosen])
        experiment = Experiment.prepare(network, chosen, saved, progress)
        if trace is None:
            experiment.check_stable()
        contenders = (experiment.contender(policy, given) for policy in chosen)
        trials = [workload.run(experiment, contender, progress)[0] for contender in contenders]

        standings = {trial.outcome.policy: _standing(trial, trials[0]) for trial in trials}
        options = recorded_options(
            policies=list(standings),
            packets=workload.packets if trace is None else None,
            seed=workload.seed,
            weights=given,
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=columns and dict(columns),
        )
        summary = workload.summary(experiment, trials)
        remarks += [note for policy in chosen for note in policy.notes]
        summary["notes"] += remarks + _upsets(standings, summary["traffic"] == "poisson")
        ranking = _ranking(standings)
        result = Comparison(options=options, **summary, policies=standings, ranking=ranking)
        if output.folder:
            write_latencies(output.folder, trials)
            write_sites_by_policy(output.folder, trials, experiment.subcarriers)
            _write(output.folder, result, ranking)
    return result


def _distinct(policies: Sequence[NamedPolicy]) -> list[NamedPolicy]:
    by_name: dict[str, NamedPolicy] = {}
    for policy in policies:
        if by_name.setdefault(policy.name, policy).fingerprint != policy.fingerprint:
            raise InputError(f"policies: two are named {policy.name!r}. Give each its own name.")
    return list(by_name.values())


def _all_policies(
    scenario: Scenario, saved: SavedPlan | None, workload: Workload
) -> tuple[list[NamedPolicy], list[str]]:
    """Those that `compare` runs by default, and notes on any that it has to leave out."""
    classes, notes = scenario.classes.names, []
    names = list(policy_names(classes))
    if saved is not None and saved.policy.startswith("order:"):
        names.append(saved.policy)
    if workload.trace is not None:
        present = [classes[kind] for kind in np.unique(workload.trace.arrivals.kind)]
        if len(present) > _MOST_ORDERED:
            notes.append(
                f"The trace has {len(present)} classes, and all orders are tried only for up to "
                f"{_MOST_ORDERED}. Name those that you want with --policy order:A,B,…."
            )
        elif len(present) > 1:
            names += map(order_name, permutations(present))
    policies = _distinct([resolve_policy(name, classes, stored=True) for name in names])
    if not (saved or scenario.spectrum or Experiment(scenario, None, None).stable):
        policies = [policy for policy in policies if not policy.needs_schedules]
        notes.append("The scenario's own rates overload it, so it has no optimal schedule to try.")
    return policies, notes


def _standing(trial: Trial, first: Trial) -> ComparedOutcome:
    # Both saw the same packets in each batch, so most of their noise cancels in the difference.
    return ComparedOutcome(
        **vars(trial.outcome),
        loss=first.outcome.log_utility - trial.outcome.log_utility,
        loss_ci95=interval(first.deviations - trial.deviations),
    )


def _ranking(standings: Mapping[str, ComparedOutcome]) -> Ranking:
    def lateness(name: str) -> tuple[float, ...]:
        row = standings[name]
        late = sum((each.late or 0) * each.packets for each in row.classes.values())
        return row.worst_late or 0, late, row.loss

    by_utility = sorted(standings, key=lambda name: standings[name].loss)
    return {"utility": by_utility, "late": sorted(standings, key=lateness)}


def _upsets(standings: dict[str, ComparedOutcome], poisson: bool) -> list[str]:
    """A note where a baseline is clearly better than `optimal`, which would look like a fault."""
    ahead = [
        name
        for name, row in sorted(standings.items(), key=lambda item: item[1].loss)
        if row.loss < -1e-9 - (math.inf if row.loss_ci95 is None else row.loss_ci95)
        if not (poisson and name == ACCUMULATING)  # It has the same means, so that is chance.
    ]
    if not ahead or next(iter(standings)) != OPTIMAL:
        return []
    reason = (
        ". A baseline can beat it by reading each packet's size, as wfs and drr do, or by not "
        "preempting where the server always does."
        if poisson
        else " for the scenario's rates as Poisson streams, which these packets need not be."
    )
    return [
        f"Ahead of optimal: {listed(ahead, 6)}. Optimal is the model's best mix of priority orders"
        + reason
    ]


def _write(folder: Path, result: Comparison, ranking: Ranking) -> None:
    # Here, so that a comparison with no files loads no Matplotlib.
    from m2msched.figures.comparison import draw_comparison

    record = result.to_dict()
    rows = (
        (*(getattr(row, column) for column in _COLUMNS), overall(row.verdict or {}))
        for row in result.policies.values()
    )
    write_csv(folder / "comparison.csv", [*_COLUMNS, "verdict"], rows)
    shown = {next(iter(result.policies)), *ranking["utility"][:_MOST_PLOTTED]}
    plotted = {name: row for name, row in record["policies"].items() if name in shown}
    draw_comparison(folder / "comparison.png", plotted)
    write_record(folder, record)
