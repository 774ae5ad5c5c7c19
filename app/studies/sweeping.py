"""`sweep`: one number of a scenario over many values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.choices import Allocation, Method
from m2msched.core.scenario import Scenario
from m2msched.policies.resolving import resolve_policy
from m2msched.results.records import write_record
from m2msched.results.stored import Stored
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.loading import ScenarioSource, load_scenario, source_name
from m2msched.scenarios.validity import check_form
from m2msched.simulation.experiment import PACKETS
from m2msched.solving.centralized import check_method_fits
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import PathLike, make_folder, staged, write_csv
from m2msched.studies.journal import Journal
from m2msched.studies.parameters import find_parameter
from m2msched.studies.points import LATENCY_KEYS, Survey, SweepPoint
from m2msched.studies.ranges import Values, read_scale
from m2msched.studies.workers import work_through, worker_count
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.options import check_choice, whole_number
from m2msched.text.progress import OnProgress, quiet

_WHICH = ("curve", "method", "allocation", "policy")
_WORTH = ("status", "utility", "log_utility", "log_utility_ci95", "gap", "bound")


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


def sweep(
    scenario: ScenarioSource,
    *,
    vary: str,
    values: Values,
    points: int | None = None,
    log: bool = False,
    methods: Sequence[Method] = ("exact",),
    allocations: Sequence[Allocation] = ("exact",),
    policies: Sequence[str] = (),
    packets: int = PACKETS,
    seed: int = 0,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Sweep:
    """Set the number at the path `vary` to each of `values`, and solve and simulate there.

    `values` is a range such as "20..60 B/s" with so many `points`, a list such as "1, 2, 5 s", or
    numbers in bytes, seconds, hertz or decibels. Each method is solved under each allocation, and
    each policy is simulated on the first method's plan. An infeasible value is marked as such.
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
    methods, allocations, policies = map(_distinct, (methods, allocations, policies))
    for option, names, known in (
        ("method", methods, Method),
        ("allocation", allocations, Allocation),
    ):
        for name in names or [None]:
            check_choice(option, name, known)
    if network.spectrum is None and len(allocations) > 1:
        note("This scenario has no spectrum to share out, so there is one allocation.")
        allocations = allocations[:1]
    for policy in policies:
        resolve_policy(policy, network.classes.names)
    packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    workers, curves = worker_count(workers), (methods, allocations, policies)
    survey = Survey(network, parameter.path, parameter.change, scale, *curves, packets, seed)
    for value in scale.values:
        check_form(survey.scenario_at(value), survey.place(value))
    for method in methods:
        check_method_fits(network, source_name(scenario), method)

    options = {
        "vary": parameter.path,
        "values": [f"{value:.12g} {scale.unit}".rstrip() for value in scale.values],
        "methods": methods,
        "allocations": allocations,
        "policies": policies,
        "packets": packets,
        "seed": seed,
    }
    folder, journal = None if out is None else make_folder(out), None
    if folder is not None:
        journal = Journal(folder, {"scenario": fingerprint(network)} | options)
    found, resumed = _evaluate(survey, workers, journal, progress)
    result = Sweep(
        network, options | {"log": bool(log)}, parameter.path, scale.unit, found, resumed
    )
    if folder is not None and journal is not None:
        progress("Writing the result")
        with staged(folder) as draft:
            _write(draft, result)
        journal.discard()
    return result


def _distinct(names: Sequence[Any]) -> list[Any]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _evaluate(
    survey: Survey, workers: int, journal: Journal | None, progress: OnProgress
) -> tuple[list[SweepPoint], int]:
    """All the points, and how many values came from the journal."""
    values, done = survey.scale.values, dict(journal.done) if journal else {}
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

    def which(point: SweepPoint) -> list[object]:
        return [result.parameter, point.value, result.unit, *(getattr(point, k) for k in _WHICH)]

    head, points = ("parameter", "value", "unit", *_WHICH), result.points
    write_csv(
        folder / "sweep.csv",
        (*head, *_WORTH, "notes"),
        ([*which(p), *(getattr(p, key) for key in _WORTH), " ".join(p.notes)] for p in points),
    )
    write_csv(
        folder / "latency.csv",
        (*head, "class", *LATENCY_KEYS),
        ([*which(p), name, *row.values()] for p in points for name, row in p.classes.items()),
    )
    if result.scenario.spectrum is not None:
        write_csv(
            folder / "subcarriers.csv",
            (*head, "aggregator", "subcarriers"),
            ([*which(p), *held] for p in points for held in (p.subcarriers or {}).items()),
        )
    record = result.to_dict()
    draw_sweep(folder / "sweep.png", record)
    write_record(folder, record)
