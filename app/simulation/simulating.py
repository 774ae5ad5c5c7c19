"""`simulate`: one policy, on a scenario's own traffic or on a trace."""

from m2msched.core.errors import InputError
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.traffic import warm_up
from m2msched.results.plans import list_subcarriers
from m2msched.results.records import write_record
from m2msched.results.result import Result
from m2msched.scenarios.loading import ScenarioSource, load_scenario
from m2msched.simulation.departures import check_destination, write_departures
from m2msched.simulation.experiment import (
    PACKETS,
    Experiment,
    Weights,
    check_policy,
    checked_weights,
    recorded_options,
)
from m2msched.simulation.judging import judge_trace, judge_traffic
from m2msched.simulation.results import Simulation, write_latencies
from m2msched.storage.files import PathLike, make_folder
from m2msched.text import limits
from m2msched.text.options import whole_number
from m2msched.text.progress import OnProgress, quiet
from m2msched.traces.reading import read_trace


def simulate(
    scenario: ScenarioSource,
    *,
    policy: str = OPTIMAL,
    packets: int | None = None,
    seed: int = 0,
    weights: Weights | None = None,
    schedule: Result | PathLike | None = None,
    trace: PathLike | None = None,
    departures: PathLike | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Simulation:
    """Send packets through the MAs and the server, and measure each class's latency.

    `policy` is optimal, fcfs, wrr, drr, wfs, max-weight or priority:CLASS; `weights` are those of
    wrr, drr or wfs. `schedule` is a result of `run` or `solve`, whose schedules and subcarriers
    take the place of the exact ones. `packets` are counted after a warm-up: a million by default.
    `trace` is a table of packets to replay instead, and `departures` the CSV for when each left.
    """
    if trace is not None and packets is not None:
        raise InputError("--packets: a trace is replayed whole. Give either packets or a trace.")
    # A trace brings its own traffic, which may overload the network for as long as it lasts.
    network = load_scenario(scenario, feasible=trace is None)
    check_policy(policy, network)
    count = whole_number("packets", PACKETS if packets is None else packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    given = checked_weights(weights, network, [policy])
    if departures is not None:
        check_destination(departures, trace)
    folder = None if out is None else make_folder(out)
    if trace is not None:
        progress("Reading the trace")
    recorded = None if trace is None else read_trace(trace, network)
    experiment = Experiment.prepare(network, [policy], schedule, progress)
    contender = experiment.contender(policy, given)

    if recorded is None:
        verdict = judge_traffic(experiment, contender, count, seed, progress)
    else:
        count = len(recorded.table)
        statistics, left = replay(
            network,
            experiment.link_rates,
            contender.policy,
            recorded.arrivals,
            seed,
            lambda counted: progress("Replaying", counted, count),
        )
        verdict = judge_trace(experiment, contender, statistics)
        if departures is not None:
            write_departures(departures, recorded, left)

    options = recorded_options(
        policy=policy,
        packets=count if recorded is None else None,
        seed=seed,
        weights=given,
        schedule=schedule,
        trace=trace,
        departures=departures,
    )
    result = Simulation(
        scenario=network,
        options=options,
        seed=seed,
        **vars(verdict.outcome),
        packets=count,
        warm_up=warm_up(count) if recorded is None else 0,
        subcarriers=list_subcarriers(network, experiment.subcarriers),
        notes=verdict.notes,
    )
    if folder is not None:
        write_latencies(folder / "latency.csv", {policy: result})
        write_record(folder, result.to_dict())
    return result
