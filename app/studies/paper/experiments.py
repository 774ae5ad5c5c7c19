"""The paper's experiments, after its section "Numerical Results", and one of our own.

The paper has three. Its scenarios are bundled, and each is varied as it varies them:

- `single-server`: schedulers at the AS alone, as the rate λ1 of class 1 rises.
- `four-aggregators`: the centralized and the distributed scheduler, as λ11 at MA 1 rises.
- `smart-metering`: the subcarriers of stage 1 (Algorithm 2), as MA 2 gets more enhanced meters.

It gives no range for λ1 or λ11, so ours run up to a load over 0.8. In its scenarios one priority
order wins nearly everywhere, which asks little of a method. So its general claims are also tried
on random networks, whose deadlines are near their latencies.

A simulated figure is a set of independent replications, which gives anything made of it an
interval. Within a replication all policies see the same packets, so their differences are far more
precise than either figure.
"""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from m2msched.core.arrays import Floats
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.policies.named_policy import resolve_policy
from m2msched.results.frame_log import read_frames
from m2msched.results.result import Result, RunResult
from m2msched.results.sequence import Diagram, diagram_of
from m2msched.scenarios.generator import generate
from m2msched.scenarios.sources import load_scenario
from m2msched.simulation.experiment import Experiment, SavedPlan
from m2msched.simulation.workload import Workload
from m2msched.solving.centralized import solve
from m2msched.solving.distributed import run
from m2msched.studies.overhead import Cost, overhead
from m2msched.studies.parameters import find_parameter
from m2msched.studies.workers import work_through
from m2msched.text.progress import OnProgress, quiet

PROPOSED = "proposed"
CENTRALIZED = "centralized"
DISTRIBUTED = "distributed"
REAL_VALUED = "real-valued"
FAIR = {"WRR": "wrr", "WFS": "wfs", "max-weight": "max-weight"}
PRIORITIES = {f"priority to class {i}": f"priority:c{i}" for i in range(1, 5)}
RIVALS = FAIR | PRIORITIES
"""These three map the paper's name for a scheduler to our name for the policy."""

REPLICATIONS = 10
EXAMPLE_PERCENT = 4
"""The per cent of enhanced meters at which the paper follows stage 1 step by step."""
RANDOM_NETWORKS = 20
RANDOM_AGGREGATORS = 10
RANDOM_ROUNDS = 30

_LAMBDA_1 = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
_LAMBDA_11 = (0.05, 0.4, 0.8, 1.2, 1.6, 2.0)
_ENHANCED = range(2, 11)
"""In per cent. MA 2 has 100 meters that each report once a second, so also in packets a second."""


class Samples(NamedTuple):
    """One scheduler's simulated figures, with a row for each replication."""

    log_utility: Floats
    variance: Floats
    """The variance of each class's latency."""


class Measurement(NamedTuple):
    """All that was found on one network: each method's solution, and each scheduler's samples."""

    solved: dict[str, Result]
    simulated: dict[str, Samples]

    @property
    def run(self) -> RunResult:
        """The distributed method's solution, with its rounds and frames."""
        result = self.solved[DISTRIBUTED]
        assert isinstance(result, RunResult)
        return result


class RandomLosses(NamedTuple):
    """What each of the paper's methods loses in log V, on each of the random networks."""

    io: Floats
    """The iterative optimization (Algorithm 1), against the optimum."""
    preemptive: Floats
    """Preemptive orders, against a server that may also use orders that do not preempt."""
    simultaneous: Floats
    """Stage 2 with all nodes updating at once, after `RANDOM_ROUNDS` rounds at most."""
    greedy: Floats
    """Stage 1 (Algorithm 2), against the optimal allocation."""


@dataclass(frozen=True)
class Experiments:
    """All that the figures and the claims are made from."""

    server: dict[float, Measurement]
    """The single server, by λ1."""
    joint: dict[float, Measurement]
    """The four MAs with constant packet sizes, by λ11."""
    exponential: Measurement
    """The four MAs as they are bundled, with exponential sizes."""
    metering: dict[int, Measurement]
    """Smart metering, by the per cent of enhanced meters at MA 2."""
    costs: list[Cost]
    """What a round sends, for 2 to 8 classes."""
    sequence: Diagram
    random: RandomLosses


def half_width(samples: Floats, among: int = 1) -> float:
    """Return the half-width of the mean's 95% interval.

    It is widened by Bonferroni's rule, to hold for `among` such means at once.
    """
    student = stdtrit(len(samples) - 1, 1 - 0.025 / among)
    return float(student * samples.std(ddof=1) / np.sqrt(len(samples)))


def run_experiments(packets: int, seed: int, workers: int, progress: OnProgress) -> Experiments:
    """Run every experiment. The longest start first, so that the workers end at about one time."""
    jobs: dict[Any, Callable[[], Any]] = {}
    for rate in _LAMBDA_11:
        jobs["joint", rate] = partial(_joint, rate, packets, seed)
    jobs["random"] = partial(_on_random_networks, seed)
    for rate in _LAMBDA_1:
        jobs["server", rate] = partial(_server, rate, packets, seed)
    jobs["costs"] = partial(_costs, seed)
    jobs["sequence"] = _sequence
    jobs["exponential"] = partial(_exponential, packets, seed)
    for enhanced in _ENHANCED:
        jobs["metering", enhanced] = partial(_metering, enhanced)

    found: dict[Any, Any] = {}

    def record(key: Any, answer: Any) -> None:
        found[key] = answer
        progress("Running the experiments", len(found), len(jobs))

    progress("Running the experiments", 0, len(jobs))
    work_through(call, jobs, workers, record)
    return Experiments(
        server={rate: found["server", rate] for rate in _LAMBDA_1},
        joint={rate: found["joint", rate] for rate in _LAMBDA_11},
        exponential=found["exponential"],
        metering={enhanced: found["metering", enhanced] for enhanced in _ENHANCED},
        costs=found["costs"],
        sequence=found["sequence"],
        random=found["random"],
    )


def _replicate(
    scenario: Scenario, policies: Mapping[str, str], plan: Result, packets: int, seed: int
) -> dict[str, Samples]:
    """Simulate `packets` in all under each of {name: policy}, on the plan.

    No replication draws from `seed` itself, on whose packets the plan may have been fitted.
    """
    chosen = [resolve_policy(policy, scenario.classes.names) for policy in policies.values()]
    experiment = Experiment.prepare(scenario, chosen, SavedPlan.read(plan), quiet)
    first_seed = seed * REPLICATIONS + 1
    # The paper judges no site, so its rare class needs no probes.
    workloads = [
        Workload(packets // REPLICATIONS, seed=first_seed + replication, probe=False)
        for replication in range(REPLICATIONS)
    ]
    samples = {}
    for name, policy in zip(policies, chosen, strict=True):
        contender = experiment.contender(policy)
        outcomes = [workload.run(experiment, contender, quiet).outcome for workload in workloads]
        variances = [[row.variance for row in outcome.classes.values()] for outcome in outcomes]
        samples[name] = Samples(
            log_utility=np.array([outcome.log_utility for outcome in outcomes]),
            variance=np.array(variances, float),
        )
    return samples


def _changed(name: str, path: str, value: float) -> Scenario:
    """Return a bundled scenario with one parameter set."""
    scenario = load_scenario(name)
    return find_parameter(scenario, path).change(scenario, value)


def _as_the_paper(scenario: Scenario, out: str | None = None) -> RunResult:
    """Run the distributed method as the paper does, with all nodes updating at once."""
    return run(scenario, update="simultaneous", backend="local", out=out)


def _server(rate: float, packets: int, seed: int) -> Measurement:
    """At the single server with λ1 = `rate`, solve by SSO and IO, and simulate every scheduler."""
    scenario = _changed("single-server", "server.arrivals.c1", rate)
    solved = {"SSO": solve(scenario, method="sso"), "IO": solve(scenario, method="io")}
    policies = {PROPOSED: "optimal"} | RIVALS
    return Measurement(solved, _replicate(scenario, policies, solved["IO"], packets, seed))


def _joint(rate: float, packets: int, seed: int) -> Measurement:
    """At the four MAs with λ11 = `rate` and constant sizes, simulate every scheduler.

    Packets of constant size do not reach the AS as Poisson streams. So the centralized plan is
    fitted by simulation, while the distributed one rests on the formulas.
    """
    scenario = _changed("four-aggregators", "aggregator.ma1.arrivals.c1", rate)
    scenario = replace(scenario, classes=replace(scenario.classes, cv=0 * scenario.classes.cv))
    # The centralized plan is judged on other packets than those that it was fitted to.
    central = solve(scenario, method="simulated", packets=packets // REPLICATIONS, seed=seed)
    agreed = _as_the_paper(scenario)
    simulated = _replicate(scenario, {CENTRALIZED: "optimal"} | RIVALS, central, packets, seed)
    simulated |= _replicate(scenario, {DISTRIBUTED: "optimal"}, agreed, packets, seed)
    return Measurement({CENTRALIZED: central, DISTRIBUTED: agreed}, simulated)


def _exponential(packets: int, seed: int) -> Measurement:
    """At the four MAs as bundled, solve both ways, and simulate the distributed plan."""
    scenario = load_scenario("four-aggregators")
    solved = {CENTRALIZED: solve(scenario, method="sso"), DISTRIBUTED: _as_the_paper(scenario)}
    simulated = _replicate(scenario, {DISTRIBUTED: "optimal"}, solved[DISTRIBUTED], packets, seed)
    return Measurement(solved, simulated)


def _metering(enhanced: int) -> Measurement:
    """With so many enhanced meters at MA 2, allocate centrally, by stage 1, and in fractions."""
    scenario = _changed("smart-metering", "aggregator.ma2.arrivals.esm", enhanced)
    solved = {
        CENTRALIZED: solve(scenario, method="sso"),
        DISTRIBUTED: _as_the_paper(scenario),
        REAL_VALUED: solve(scenario, method="sso", allocation="relaxed"),
    }
    return Measurement(solved, {})


def _costs(seed: int) -> list[Cost]:
    """Meter each exchange on networks of 2 to 8 classes."""
    return overhead(classes="2..8", seed=seed).costs


def _sequence() -> Diagram:
    """Return the first round among three MAs, as the paper draws it."""
    four = load_scenario("four-aggregators")
    three = replace(
        four, aggregators=four.aggregators[:3], arrivals=four.arrivals[:3], rates=four.links[:3]
    )
    with tempfile.TemporaryDirectory() as folder:
        _as_the_paper(three, folder)
        names, log = read_frames(folder)
    return diagram_of(names, [turn for turn in log if turn.round == 1])


def _server_alone(seed: int) -> Scenario:
    """Return the AS's own problem in a random network, whose MA has used up a part of each b."""
    network = generate(1, seed=seed, packet_sizes="constant")
    (mix,) = solve(network).plan.schedules.mixes
    used = Queues.aggregators(network, network.links).mixed(mix)[0]
    return replace(
        network,
        classes=replace(network.classes, b=np.maximum(network.classes.b - used, 0)),
        aggregators=(),
        arrivals=network.arrivals[:0],
        rates=network.links[:0],
        server_arrivals=network.totals,
    )


def _losses(seed: int) -> tuple[float, float, float, float]:
    """Return one entry for each field of `RandomLosses`, on the networks of one seed."""

    def loss(best: Result, method: Result) -> float:
        return best.log_utility - method.log_utility

    server = _server_alone(seed)
    optimum = solve(server)
    io = loss(optimum, solve(server, method="io"))
    preemptive = loss(solve(replace(server, preemption="either")), optimum)

    fixed_links = generate(RANDOM_AGGREGATORS, seed=seed)
    rounds = run(fixed_links, update="simultaneous", max_rounds=RANDOM_ROUNDS, backend="local")
    simultaneous = loss(solve(fixed_links), rounds)

    spectrum = generate(RANDOM_AGGREGATORS, seed=seed, spare=2 * RANDOM_AGGREGATORS)
    greedy = loss(solve(spectrum), solve(spectrum, allocation="greedy"))
    return io, preemptive, simultaneous, greedy


def _on_random_networks(seed: int) -> RandomLosses:
    """Try the paper's methods on networks that it did not choose."""
    by_network = [_losses(seed * RANDOM_NETWORKS + index) for index in range(RANDOM_NETWORKS)]
    return RandomLosses(*np.array(by_network).T)
