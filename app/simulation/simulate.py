"""`simulate`: one policy, on a scenario's own traffic, in one of its storms, or on a trace."""

from collections.abc import Mapping
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.policies.named_policy import (
    ClassWeights,
    PolicySource,
    checked_weights,
    resolve_policy,
)
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files
from m2msched.simulation.experiment import Experiment, SavedPlan, recorded_options
from m2msched.simulation.results import Simulation
from m2msched.simulation.tables import LATENCY_FILE, write_latencies
from m2msched.simulation.workload import Workload
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text.progress import OnProgress, quiet


def _check_departures(path: PathLike, trace: PathLike | None) -> None:
    if trace is None:
        raise InputError("--departures: they are those of a trace's packets. Give a trace too.")
    if Path(path).is_dir() or Path(path).suffix.lower() == ".xlsx":
        raise InputError(f"{path}: departures are written as CSV. Name a .csv file.")


def simulate(
    scenario: ScenarioSource,
    *,
    policy: PolicySource | None = None,
    packets: int | None = None,
    seed: int = 0,
    weights: ClassWeights | None = None,
    schedule: Stored | PathLike | None = None,
    storm: str | None = None,
    trace: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    departures: PathLike | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Simulation:
    """Send packets through the network, and judge each class's latency at each site.

    `policy` is a built-in one's name, FILE.py:NAME or your own scheduler; `weights` are those of
    wrr, drr or wfs. `schedule` is a result of `run`, `solve` or `size`, whose plan takes the place
    of the exact one. The default policy is optimal, or the one that `size` chose.

    `packets` are counted after a warm-up: a million by default. `storm` names one of the
    scenario's. `trace` is a recording to replay instead, `columns` says which of its columns is
    the time, class, aggregator or size, and `departures` is the CSV for when each packet left.
    """
    saved = None if schedule is None else SavedPlan.read(schedule)
    # A trace may overload the network for as long as it lasts, and a sized plan may enlarge it.
    network = load_scenario(scenario, feasible=trace is None and not (saved and saved.sized))
    default = OPTIMAL if saved is None else saved.policy
    source = default if policy is None else policy
    named = resolve_policy(source, network.classes.names, stored=policy is None)
    given = checked_weights(weights, network, [named.name])
    if departures is not None:
        _check_departures(departures, trace)

    inputs = [*scenario_files(scenario), schedule, trace, named.code and named.code["file"]]
    files = [RESULT_FILE, LATENCY_FILE, SITES_FILE]
    with writing("simulate", out, files, inputs=inputs, files=[departures]) as output:
        workload = Workload.of(network, packets, seed, storm, trace, columns, progress)
        experiment = Experiment.prepare(network, [named], saved, progress)
        if trace is None:
            experiment.check_stable()
        trial, left = workload.run(experiment, experiment.contender(named, given), progress, True)
        options = recorded_options(
            policy=named.name,
            packets=workload.packets if trace is None else None,
            seed=workload.seed,
            weights=given,
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=columns and dict(columns),
            departures=departures,
        )
        summary = workload.summary(experiment, [trial])
        summary["notes"] += named.notes
        result = Simulation(options=options, **summary, **vars(trial.outcome))

        if departures is not None and workload.trace is not None and left is not None:
            write_csv(output.file(departures), *workload.trace.with_departures(left))
        if output.folder:
            write_latencies(output.folder, [trial])
            write_csv(output.folder / SITES_FILE, *trial.sites.table(experiment.subcarriers))
            write_record(output.folder, result.to_dict())
    return result
