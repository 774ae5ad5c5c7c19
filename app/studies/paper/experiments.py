"""The paper's experiments. It gives no range for λ1 or λ11, so ours run up to a load over 0.8."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

from m2msched.core.scenario import Scenario
from m2msched.results.frame_log import read_frames
from m2msched.results.result import Result, RunResult
from m2msched.results.sequence import Diagram, diagram_of
from m2msched.scenarios.sources import load_scenario
from m2msched.solving.centralized import solve
from m2msched.solving.distributed import run
from m2msched.studies.overhead import Cost, overhead
from m2msched.studies.paper.beyond import Beyond, beyond_the_paper
from m2msched.studies.paper.samples import REPLICATIONS, Samples, replicate
from m2msched.studies.parameters import find_parameter
from m2msched.studies.workers import work_through
from m2msched.text.progress import OnProgress

PROPOSED, CENTRALIZED, DISTRIBUTED = "proposed", "centralized", "distributed"
FAIR = {"WRR": "wrr", "WFS": "wfs", "max-weight": "max-weight"}
PRIORITIES = {f"priority to class {i}": f"priority:c{i}" for i in range(1, 5)}
RIVALS = FAIR | PRIORITIES

_LAMBDA_1 = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
_LAMBDA_11 = (0.05, 0.4, 0.8, 1.2, 1.6, 2.0)
_ENHANCED = range(2, 11)
"""In per cent. MA 2 has 100 meters that each report once a second, so also in packets a second."""


class Trial(NamedTuple):
    """A network's solutions by name, and its simulated schedulers."""

    solved: dict[str, Result]
    simulated: dict[str, Samples]


@dataclass(frozen=True)
class Evidence:
    """All that the figures and the claims are made from."""

    server: dict[float, Trial]
    """By λ1."""
    joint: dict[float, Trial]
    """By λ11, with constant sizes."""
    exponential: Trial
    """The joint scenario as it is bundled."""
    metering: dict[int, Trial]
    """By the per cent of enhanced meters at MA 2."""
    costs: list[Cost]
    sequence: Diagram
    beyond: Beyond


def run_of(trial: Trial) -> RunResult:
    result = trial.solved[DISTRIBUTED]
    assert isinstance(result, RunResult)
    return result


def _changed(name: str, path: str, value: float) -> Scenario:
    scenario = load_scenario(name)
    return find_parameter(scenario, path).change(scenario, value)


def _as_the_paper(scenario: Scenario, out: str | None = None) -> RunResult:
    return run(scenario, update="simultaneous", backend="local", out=out)


def _server(rate: float, packets: int, seed: int) -> Trial:
    scenario = _changed("single-server", "server.arrivals.c1", rate)
    solved = {"SSO": solve(scenario, method="sso"), "IO": solve(scenario, method="io")}
    policies = {PROPOSED: "optimal"} | RIVALS
    return Trial(solved, replicate(scenario, policies, solved["IO"], packets, seed))


def _joint(rate: float, packets: int, seed: int) -> Trial:
    scenario = _changed("four-aggregators", "aggregator.ma1.arrivals.c1", rate)
    scenario = replace(scenario, classes=replace(scenario.classes, cv=0 * scenario.classes.cv))
    # The centralized plan is judged on other packets than those that it was fitted to.
    central = solve(scenario, method="simulated", packets=packets // REPLICATIONS, seed=seed)
    agreed = _as_the_paper(scenario)
    simulated = replicate(scenario, {CENTRALIZED: "optimal"} | RIVALS, central, packets, seed)
    simulated |= replicate(scenario, {DISTRIBUTED: "optimal"}, agreed, packets, seed)
    return Trial({CENTRALIZED: central, DISTRIBUTED: agreed}, simulated)


def _exponential(packets: int, seed: int) -> Trial:
    scenario = load_scenario("four-aggregators")
    solved = {CENTRALIZED: solve(scenario, method="sso"), DISTRIBUTED: _as_the_paper(scenario)}
    simulated = replicate(scenario, {DISTRIBUTED: "optimal"}, solved[DISTRIBUTED], packets, seed)
    return Trial(solved, simulated)


def _metering(enhanced: int) -> Trial:
    scenario = _changed("smart-metering", "aggregator.ma2.arrivals.esm", enhanced)
    solved = {
        CENTRALIZED: solve(scenario, method="sso"),
        DISTRIBUTED: _as_the_paper(scenario),
        "real-valued": solve(scenario, method="sso", allocation="relaxed"),
    }
    return Trial(solved, {})


def _costs(seed: int) -> list[Cost]:
    return overhead(classes="2..8", seed=seed).costs


def _sequence() -> Diagram:
    """The first round among three MAs, as the paper draws it."""
    four = load_scenario("four-aggregators")
    three = replace(
        four, aggregators=four.aggregators[:3], arrivals=four.arrivals[:3], rates=four.links[:3]
    )
    with tempfile.TemporaryDirectory() as folder:
        _as_the_paper(three, folder)
        names, log = read_frames(folder)
    return diagram_of(names, [turn for turn in log if turn.round == 1])


def gather(packets: int, seed: int, workers: int, progress: OnProgress) -> Evidence:
    """Run every experiment, the longest first."""
    jobs: dict[Any, Callable[[], Any]] = {
        **{("joint", rate): partial(_joint, rate, packets, seed) for rate in _LAMBDA_11},
        "beyond": partial(beyond_the_paper, seed),
        **{("server", rate): partial(_server, rate, packets, seed) for rate in _LAMBDA_1},
        "costs": partial(_costs, seed),
        "sequence": _sequence,
        "exponential": partial(_exponential, packets, seed),
        **{("metering", enhanced): partial(_metering, enhanced) for enhanced in _ENHANCED},
    }
    found: dict[Any, Any] = {}

    def record(key: Any, answer: Any) -> None:
        found[key] = answer
        progress("Running the experiments", len(found), len(jobs))

    progress("Running the experiments", 0, len(jobs))
    work_through(call, jobs, workers, record)
    return Evidence(
        server={rate: found["server", rate] for rate in _LAMBDA_1},
        joint={rate: found["joint", rate] for rate in _LAMBDA_11},
        metering={enhanced: found["metering", enhanced] for enhanced in _ENHANCED},
        **{key: found[key] for key in ("exponential", "costs", "sequence", "beyond")},
    )
