"""`compare`: many policies on the very same packets."""

import math
from collections.abc import Sequence

from m2msched.core.errors import InputError
from m2msched.core.simulator.policies import OPTIMAL
from m2msched.core.simulator.traffic import warm_up
from m2msched.results.plans import list_subcarriers
from m2msched.results.records import write_record
from m2msched.results.result import Result
from m2msched.scenarios.loading import ScenarioSource, load_scenario
from m2msched.simulation.experiment import (
    PACKETS,
    Experiment,
    Weights,
    check_policy,
    checked_weights,
    policy_names,
    recorded_options,
)
from m2msched.simulation.judging import Verdict, interval, judge_traffic
from m2msched.simulation.results import Comparison, Standing, write_latencies
from m2msched.storage.files import PathLike, make_folder, write_csv
from m2msched.text import limits
from m2msched.text.options import whole_number
from m2msched.text.progress import OnProgress, quiet

_COLUMNS = ("policy", "utility", "log_utility", "log_utility_ci95", "loss", "loss_ci95")


def compare(
    scenario: ScenarioSource,
    *,
    policies: Sequence[str] | None = None,
    packets: int = PACKETS,
    seed: int = 0,
    weights: Weights | None = None,
    schedule: Result | PathLike | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Comparison:
    """Simulate `policies`, or all of them, and set each against the first.

    The other options are those of `simulate`, and each policy gets the result it would get there.
    """
    network = load_scenario(scenario)
    if policies is not None and (isinstance(policies, str) or not len(policies)):
        raise InputError("policies: give a list of one name or more, or None for all.")
    names = list(dict.fromkeys(policy_names(network) if policies is None else policies))
    for name in names:
        check_policy(name, network)
    packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    given = checked_weights(weights, network, names)
    folder = None if out is None else make_folder(out)
    experiment = Experiment.prepare(network, names, schedule, progress)

    verdicts = [
        judge_traffic(experiment, experiment.contender(name, given), packets, seed, progress)
        for name in names
    ]
    standings = {each.outcome.policy: _standing(each, verdicts[0]) for each in verdicts}
    options = recorded_options(
        policies=names, packets=packets, seed=seed, weights=given, schedule=schedule
    )
    result = Comparison(
        scenario=network,
        options=options,
        seed=seed,
        packets=packets,
        warm_up=warm_up(packets),
        subcarriers=list_subcarriers(network, experiment.subcarriers),
        # A verdict's notes follow from the packets, which all policies share.
        notes=verdicts[0].notes + _upsets(standings),
        policies=standings,
    )
    if folder is not None:
        # Here, so that a comparison with no files loads no Matplotlib.
        from m2msched.figures.comparison import plot_comparison

        record = result.to_dict()
        rows = ([row[column] for column in _COLUMNS] for row in record["policies"].values())
        write_csv(folder / "comparison.csv", _COLUMNS, rows)
        write_latencies(folder / "latency.csv", result.policies)
        plot_comparison(folder / "comparison.png", record["policies"])
        write_record(folder, record)
    return result


def _standing(verdict: Verdict, first: Verdict) -> Standing:
    # Both saw the same packets in each batch, so most of their noise cancels in the difference.
    return Standing(
        **vars(verdict.outcome),
        loss=first.outcome.log_utility - verdict.outcome.log_utility,
        loss_ci95=interval(first.deviations - verdict.deviations),
    )


def _upsets(standings: dict[str, Standing]) -> list[str]:
    """A note where a baseline is clearly better than `optimal`, which would look like a fault."""
    ahead = [name for name, row in standings.items() if row.loss < -(row.loss_ci95 or math.inf)]
    if not ahead or next(iter(standings)) != OPTIMAL:
        return []
    return [
        f"Ahead of optimal: {', '.join(ahead)}. That is the model's best mix of priority orders. "
        "A baseline can beat it by reading each packet's size, as wfs and drr do, or by not "
        "preempting where the server always does."
    ]
