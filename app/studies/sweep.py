"""`sweep`: one number of a scenario over many values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.choices import Allocation, Method
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.policies.named_policy import NamedPolicy, PolicySource, resolve_policy
from m2msched.results.stored import Stored, write_record
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.scenarios.validity import check_form
from m2msched.simulation.workload import PACKETS
from m2msched.solving.centralized import check_method_fits
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import PathLike
from m2msched.storage.outputs import writing
from m2msched.studies.journal import Journal
from m2msched.studies.parameters import Parameter, find_parameter
from m2msched.studies.ranges import Values, read_scale
from m2msched.studies.sweep_files import SWEEP_FILES, write_tables
from m2msched.studies.sweep_points import SweepJob, SweepPoint, with_verdict
from m2msched.studies.workers import work_through, worker_count
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.options import check_choice, whole_number
from m2msched.text.problems import quoted, repeats, suggestion
from m2msched.text.progress import OnProgress, quiet


@dataclass(frozen=True)
class Sweep(Stored):
    """The result of `sweep`."""

    command: ClassVar[str] = "sweep"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    parameter: str
    unit: str
    """That of the values, which is the one that they were given in."""
    points: NotEmpty[list[SweepPoint]] = field(repr=False)
    """One for each value and curve, by rising value."""
    resumed: Count
    """How many values an earlier, interrupted sweep had finished."""

    def scenario_at(self, value: float) -> Scenario:
        """Return the scenario with the swept number set to `value`, in the sweep's unit."""
        parameter = find_parameter(self.scenario, self.parameter)
        worth = parameter.kind.parse(f"1 {self.unit}")
        return parameter.change(self.scenario, value * worth)

    def leading_curve(self) -> str:
        """The curve to judge by: the first, or the first policy where formulas give no verdict."""
        scenario, parameter = self.scenario, find_parameter(self.scenario, self.parameter)
        needs_packets = parameter.simulated or not (scenario.poisson and scenario.lossless)
        simulated = (point for point in self.points if point.policy and needs_packets)
        return next(simulated, self.points[0]).curve


def sweep(
    scenario: ScenarioSource,
    *,
    vary: str,
    values: Values,
    points: int | None = None,
    log: bool = False,
    methods: Sequence[Method] = ("exact",),
    allocations: Sequence[Allocation] = ("exact",),
    policies: Sequence[PolicySource] = (),
    storm: str | None = None,
    packets: int = PACKETS,
    seed: int = 0,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Sweep:
    """Set the number at the path `vary` to each of `values`, and solve and simulate there.

    `values` is a range such as "20..60 B/s" with so many `points`, a list such as "1, 2, 5 s", or
    numbers in bytes, seconds, hertz or decibels. Each method is solved under each allocation, and
    each policy is simulated on the first method's plan, in the `storm` of that name if one is
    given. An infeasible value is marked as such, with what the network needs there.
    A sweep that was interrupted continues when it is called again with the same `out`.
    """
    # Only the points need be stable: the value that is swept may be what overloads the scenario.
    network = load_scenario(scenario, feasible=False)
    parameter = find_parameter(network, vary)
    scale = read_scale(
        "values",
        values,
        parameter.kind,
        parameter.unit,
        points=points,
        log=log,
        whole=parameter.whole,
    )
    methods, allocations = _distinct(methods), _distinct(allocations)
    for option, names, known in (
        ("method", methods, Method),
        ("allocation", allocations, Allocation),
    ):
        for name in names or [None]:
            check_choice(option, name, known)
    if network.spectrum is None and len(allocations) > 1:
        note("This scenario has no spectrum to share out, so there is one allocation.")
        allocations = allocations[:1]
    chosen = _resolved(policies, network)
    storm = _storm(storm or parameter.storm, parameter, network, chosen)
    packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    workers, curves = worker_count(workers), (methods, allocations, chosen)
    survey = SweepJob(
        network, parameter.path, parameter.change, scale, *curves, packets, seed, storm
    )
    for value in scale.values:
        check_form(survey.scenario_at(value), survey.place(value))
    for method in methods:
        check_method_fits(network, source_name(scenario), method)

    options = {
        "vary": parameter.path,
        "values": [f"{value:.12g} {scale.unit}".rstrip() for value in scale.values],
        "methods": methods,
        "allocations": allocations,
        "policies": [policy.name for policy in chosen],
        "storm": storm,
        "packets": packets,
        "seed": seed,
    }
    code = [policy.code["file"] for policy in chosen if policy.code]
    with writing("sweep", out, SWEEP_FILES, inputs=[*scenario_files(scenario), *code]) as output:
        identity = {"scenario": fingerprint(network)} | options
        identity["policies"] = [policy.fingerprint for policy in chosen]
        journal = None if out is None else Journal(Path(out), identity)
        found, resumed = _evaluate(survey, workers, journal, progress)
        options["log"] = bool(log)
        result = Sweep(network, options, parameter.path, scale.unit, found, resumed)
        if output.folder:
            progress("Writing the result")
            _write(output.folder, result)
    if journal is not None:
        journal.discard()
    return result


def _distinct(names: Sequence[Any]) -> list[Any]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _resolved(policies: Sequence[PolicySource], network: Scenario) -> list[NamedPolicy]:
    given = (
        policies if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
    )
    resolved = (resolve_policy(policy, network.classes.names) for policy in given)
    chosen = list({policy.fingerprint: policy for policy in resolved}.values())
    names = [policy.name for policy in chosen]
    if (twice := repeats(names)).any():
        raise InputError(f"two policies are called {quoted(names[twice.argmax()])}. Rename one.")
    return chosen


def _storm(
    name: str | None, parameter: Parameter, network: Scenario, policies: list[NamedPolicy]
) -> str | None:
    """The storm to simulate. What only a simulation can show is refused without one."""
    known = [storm.name for storm in network.storms]
    if name is not None and name not in known:
        raise InputError(f"--storm: there is no {quoted(name)}. {suggestion(name, known)}")
    if parameter.storm not in (None, name):
        raise InputError(f"--storm: {parameter.path} belongs to another storm. Leave it out.")
    if not policies and (parameter.simulated or name is not None):
        what = parameter.path if parameter.simulated else "a storm"
        raise InputError(f"only a simulation shows what {what} does. Add --policy optimal.")
    return name


def _evaluate(
    survey: SweepJob, workers: int, journal: Journal | None, progress: OnProgress
) -> tuple[list[SweepPoint], int]:
    """All the points, and how many values came from the journal."""
    values = survey.scale.values
    done = {
        index: [with_verdict(point, survey.scenario_at(point.value)) for point in points]
        for index, points in (journal.done if journal else {}).items()
    }
    left = {index: value for index, value in enumerate(values) if index not in done}

    def record(index: int, points: list[SweepPoint]) -> None:
        done[index] = points
        if journal is not None:
            journal.add(index, points)
        progress("Sweeping", len(done), len(values))

    progress("Sweeping", len(done), len(values))
    work_through(survey, left, workers, record)
    return [point for index in sorted(done) for point in done[index]], len(values) - len(left)


def _write(folder: Path, result: Sweep) -> None:
    from m2msched.figures.sweep import draw_sweep  # Matplotlib takes a second.

    write_tables(folder, result.parameter, result.unit, result.points)
    record = result.to_dict()
    draw_sweep(folder / "sweep.png", record, result.leading_curve())
    write_record(folder, record)
