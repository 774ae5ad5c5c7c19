"""`simulate`: one policy, on a scenario's own traffic, in one of its storms, or on a trace."""

from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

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
from m2msched.scenarios.sources import ScenarioSource, scenario_files
from m2msched.simulation.experiment import Experiment, SavedPlan, load_network
from m2msched.simulation.results import Simulation
from m2msched.simulation.trial import LATENCY_FILE, write_latencies
from m2msched.simulation.workload import Workload, recorded_options
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.text.progress import OnProgress, quiet
from m2msched.traces.options import ReadingOptions, recorded_reading

_FILES = (RESULT_FILE, LATENCY_FILE, SITES_FILE)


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
    **reading: Unpack[ReadingOptions],
) -> Simulation:
    """Send packets through the network, and judge each class's latency at each site.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        policy: A built-in policy's name, `FILE.py:NAME`, or your own scheduler. The default is
            `optimal`, or the policy that `size` chose if `schedule` is its result.
        packets: How many packets to count, after a warm-up. The default is a million.
        seed: Fixes the packets, and the draws of a policy that makes any.
        weights: Each class's weight under `wrr`, `drr` or `wfs`.
        schedule: A result of `run`, `solve` or `size`, or its folder. Its plan takes the place of
            the exact one.
        storm: The name of one of the scenario's storms, to judge in place of normal traffic.
        trace: A recording, which is replayed whole in place of the scenario's traffic.
        columns: Which of the trace's columns is the `time`, `class`, `aggregator` or `size`.
        departures: A CSV file in which to write when each of the trace's packets left.
        out: A folder in which to write `result.json`, `latency.csv` and `sites.csv`.
        progress: Is called with the stage's name, and with how far it has come.
        **reading: How to read the trace: `keep` and `dates`, as on the command line.

    Returns:
        The utility, each class's latency and verdict, and notes on how far they can be trusted.

    Raises:
        InputError: A file or an option is wrong, or two options do not go together.
        InfeasibleError: The scenario's traffic overloads a node. A trace may do so.
    """
    saved = None if schedule is None else SavedPlan.read(schedule)
    network = load_network(scenario, saved, replay=trace is not None)
    if policy is None:
        default = OPTIMAL if saved is None else saved.policy
        named = resolve_policy(default, network.classes.names, stored=True)
    else:
        named = resolve_policy(policy, network.classes.names)
    class_weights = checked_weights(weights, network, [named.name])
    if departures is not None:
        _check_departures(departures, trace)

    code_file = named.code["file"] if named.code else None
    inputs = [*scenario_files(scenario), schedule, trace, code_file]
    with writing("simulate", out, _FILES, inputs=inputs, files=[departures]) as output:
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
        experiment = Experiment.prepare(network, [named], saved, progress)
        if workload.trace is None:
            experiment.check_stable()
        contender = experiment.contender(named, class_weights)

        if workload.trace is None:
            trial = workload.run(experiment, contender, progress)
        else:
            trial, times = workload.replay(experiment, contender, progress, with_model=True)
            if departures is not None:
                header, rows = workload.trace.with_departures(times)
                write_csv(output.file(departures), header, rows)

        options = recorded_options(
            policy=named.name,
            packets=workload.packets if trace is None else None,
            seed=workload.seed,
            weights=class_weights,
            schedule=schedule,
            storm=storm,
            trace=trace,
            columns=columns and dict(columns),
            **recorded_reading(reading),
            departures=departures,
        )
        summary = workload.summary(experiment, [trial])
        summary["notes"] += named.notes
        result = Simulation(options=options, **summary, **vars(trial.outcome))

        if output.folder:
            write_latencies(output.folder, [trial])
            write_csv(output.folder / SITES_FILE, *trial.sites.table(experiment.subcarriers))
            write_record(output.folder, result.to_dict())
    return result


def _check_departures(path: PathLike, trace: PathLike | None) -> None:
    """Refuse `--departures` with no trace, or with a path that is no CSV file's."""
    if trace is None:
        raise InputError("--departures: they are those of a trace's packets. Give a trace too.")
    if Path(path).is_dir() or Path(path).suffix.lower() == ".xlsx":
        raise InputError(f"{path}: departures are written as CSV. Name a .csv file.")
