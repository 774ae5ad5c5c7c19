"""`sweep`: one number of a scenario over many values.

All that can be checked is checked first, at every value, so that a long sweep does not fail near
its end. The values are then independent jobs for a `workplace`. Each one that is finished goes
into the `journal`, from which an interrupted sweep continues.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.choices import Allocation, Method
from m2msched.core.errors import InputError
from m2msched.core.queueing.assumptions import formulas_hold
from m2msched.core.scenario import Scenario
from m2msched.policies.named_policy import NamedPolicy, PolicySource, resolve_policy
from m2msched.results.needs import needs_in_words
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.results.upgrades import upgraded_point
from m2msched.results.verdicts import overall
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.scenarios.validity import check_form
from m2msched.simulation.workload import PACKETS
from m2msched.solving.centralized import check_method_fits
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.studies.journal import Journal
from m2msched.studies.parameters import Parameter, find_parameter
from m2msched.studies.ranges import Values, read_scale
from m2msched.studies.shipping import OwnModule, module_hashes, own_modules
from m2msched.studies.sweep_points import LATENCY_KEYS, SweepJob, SweepPoint
from m2msched.studies.workplace import Workplace
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.options import check_choice, whole_number
from m2msched.text.problems import quoted, repeats, suggestion
from m2msched.text.progress import OnProgress, quiet

_FILES = (RESULT_FILE, "sweep.csv", "latency.csv", "subcarriers.csv", "sweep.png")
_CURVE_COLUMNS = ("curve", "method", "allocation", "policy")
_UTILITY_COLUMNS = ("status", "utility", "log_utility", "log_utility_ci95", "gap", "bound")
_VERDICT_COLUMNS = ("verdict", "late", "worst_site", "worst_site_mean", "worst_site_late")


@dataclass(frozen=True)
class Sweep(Stored):
    """The result of `sweep`: a point for each value of the parameter and each curve."""

    command: ClassVar[str] = "sweep"

    scenario: Scenario = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    parameter: str
    unit: str
    """The unit of the values, which is the one that they were given in."""
    points: NotEmpty[list[SweepPoint]] = field(repr=False)
    """One for each value and curve, by rising value."""
    resumed: Count
    """How many values an earlier, interrupted sweep had finished."""

    def scenario_at(self, value: float) -> Scenario:
        """Return the scenario with the parameter set to a value, which is in `unit`."""
        parameter = find_parameter(self.scenario, self.parameter)
        worth = parameter.kind.parse(f"1 {self.unit}")
        return parameter.change(self.scenario, value * worth)

    def leading_curve(self) -> str:
        """Name the curve to judge by: the first, or the first policy's where formulas fail."""
        parameter = find_parameter(self.scenario, self.parameter)
        ends = [self.scenario_at(self.points[at].value) for at in (0, -1)]
        if parameter.simulated or not all(map(formulas_hold, ends)):
            for point in self.points:
                if point.policy is not None:
                    return point.curve
        return self.points[0].curve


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
    address: str | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Sweep:
    """Set the number at the path `vary` to each of `values`, and solve and simulate there.

    A value that overloads the network is marked as infeasible, with what the network needs there.
    A sweep that was interrupted continues when it is called again with the same `out`.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        vary: The number's path, such as `server.rate` or `class.alarm.deadline`.
        values: A range such as "20..60 B/s", a list such as "1, 2, 5 s", or numbers in bytes,
            seconds, hertz or decibels.
        points: How many values a range has. By default it has 9, or every one if they are whole
            and few.
        log: Whether a range has even ratios, and not even steps.
        methods: The methods of `solve`. Each is a curve.
        allocations: The ways to share out the subcarriers. Each has all the curves.
        policies: Policies to simulate on the first method's plan. Each is a curve.
        storm: The name of one of the scenario's storms, in which to simulate the policies.
        packets: How many packets each simulation counts.
        seed: Fixes the packets. It is the same at every value.
        workers: How many processes share the values. The default is one a core, up to 16.
        address: A Ray cluster, as HOST:PORT or `auto`, on which each value is a task. The default
            is the one at RAY_ADDRESS, if that is set. `local` is this machine's own cores.
        out: A folder in which to write `result.json`, the tables and `sweep.png`.
        progress: Is called with the stage's name, and with how far it has come.

    Returns:
        A point for each value and curve.

    Raises:
        InputError: The path, a value or an option is wrong, or `out` holds another sweep's journal.
        ClusterError: The cluster cannot be joined, or ends meanwhile.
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
    methods = _choices("method", methods, Method)
    allocations = _choices("allocation", allocations, Allocation)
    if network.spectrum is None and len(allocations) > 1:
        note("This scenario has no spectrum to share out, so there is one allocation.")
        allocations = allocations[:1]
    chosen = _resolved(policies, network)
    storm = _checked_storm(storm or parameter.storm, parameter, network, chosen)
    packets = whole_number("packets", packets, 1, limits.PACKETS)
    seed = whole_number("seed", seed, 0)
    workplace = Workplace.choose(workers, address)

    job = SweepJob(
        scenario=network,
        path=parameter.path,
        change=parameter.change,
        scale=scale,
        methods=methods,
        allocations=allocations,
        policies=chosen,
        packets=packets,
        seed=seed,
        storm=storm,
    )
    for value in scale.values:
        check_form(job.scenario_at(value), job.place(value))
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
    # A policy of the user's may have been edited since a journal was begun, and kept its name.
    identity: dict[str, Any] = {"scenario": fingerprint(network)} | options
    identity["policies"] = [policy.fingerprint for policy in chosen]
    code_files = [policy.code["file"] for policy in chosen if policy.code]
    modules = own_modules(code_files)
    identity["imported code"] = module_hashes(modules)

    with writing("sweep", out, _FILES, inputs=[*scenario_files(scenario), *code_files]) as output:
        journal = None if out is None else _journal(Path(out), identity)
        found, resumed = _evaluate(job, workplace, modules, journal, progress)
        result = Sweep(
            scenario=network,
            options=options | {"log": bool(log)},
            parameter=parameter.path,
            unit=scale.unit,
            points=found,
            resumed=resumed,
        )
        if output.folder:
            progress("Writing the result")
            _write(output.folder, result)
    if journal is not None:
        journal.discard()
    return result


def _choices(option: str, given: Sequence[Any], known: Any) -> list[Any]:
    """Check one name or several against the `Literal` of those known, and drop repeats."""
    names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
    # An empty list is refused as a wrong name is, with the names that would do.
    for name in names or [None]:
        check_choice(option, name, known)
    return names


def _resolved(policies: Sequence[PolicySource], network: Scenario) -> list[NamedPolicy]:
    """Resolve one policy or several. Repeats are dropped, and two of one name are refused."""
    several = isinstance(policies, Iterable) and not isinstance(policies, str)
    given: Iterable[Any] = policies if several else [policies]
    resolved = (resolve_policy(policy, network.classes.names) for policy in given)
    chosen = list({policy.fingerprint: policy for policy in resolved}.values())
    names = [policy.name for policy in chosen]
    repeated = repeats(names)
    if repeated.any():
        raise InputError(f"two policies are called {quoted(names[repeated.argmax()])}. Rename one.")
    return chosen


def _checked_storm(
    name: str | None, parameter: Parameter, network: Scenario, policies: list[NamedPolicy]
) -> str | None:
    """Check the storm to simulate. What only a simulation can show is refused with no policy."""
    known = [storm.name for storm in network.storms]
    if name is not None and name not in known:
        raise InputError(f"--storm: there is no {quoted(name)}. {suggestion(name, known)}")
    if parameter.storm not in (None, name):
        raise InputError(f"--storm: {parameter.path} belongs to another storm. Leave it out.")
    if not policies and (parameter.simulated or name is not None):
        what = parameter.path if parameter.simulated else "a storm"
        raise InputError(f"only a simulation shows what {what} does. Add --policy optimal.")
    return name


def _journal(folder: Path, identity: dict[str, Any]) -> Journal[list[SweepPoint]]:
    """Open the journal, which has a line with the points of each finished value."""
    return Journal(
        folder,
        "sweep",
        identity,
        assumed={"imported code": identity["imported code"]},  # 0.2.0 did not record it.
        encode=lambda points: list(map(asdict, points)),
        decode=lambda points: [SweepPoint(**point) for point in points],
    )


def _evaluate(
    job: SweepJob,
    workplace: Workplace,
    modules: dict[str, OwnModule],
    journal: Journal[list[SweepPoint]] | None,
    progress: OnProgress,
) -> tuple[list[SweepPoint], int]:
    """Return all the points by rising value, and how many values came from the journal."""
    values = job.scale.values
    done: dict[int, list[SweepPoint]] = {}
    if journal is not None:
        for index, points in journal.done.items():
            done[index] = [upgraded_point(point, job.scenario_at(point.value)) for point in points]
    left = {index: value for index, value in enumerate(values) if index not in done}

    def record(index: int, points: list[SweepPoint]) -> None:
        done[index] = points
        if journal is not None:
            journal.add(index, points)
        progress("Sweeping", len(done), len(values))

    progress("Sweeping", len(done), len(values))
    whole = [policy.user.module for policy in job.policies if policy.user]
    workplace.work_through(job, left, record, progress=progress, modules=modules, whole=whole)
    found = [point for index in sorted(done) for point in done[index]]
    return found, len(values) - len(left)


def _write(folder: Path, result: Sweep) -> None:
    """Write the tables, the plot, and last the result."""
    from m2msched.figures.sweep import draw_sweep  # Matplotlib takes a second.

    _write_tables(folder, result)
    record = result.to_dict()
    draw_sweep(folder / "sweep.png", record, result.leading_curve())
    write_record(folder, record)


def _write_tables(folder: Path, result: Sweep) -> None:
    """Write a table by point, one by point and class, and with a spectrum one by point and MA."""

    def write(
        name: str,
        columns: Sequence[str],
        rows_of: Callable[[SweepPoint], Iterable[Sequence[object]]],
    ) -> None:
        def rows() -> Iterator[list[object]]:
            for point in result.points:
                curve = [getattr(point, key) for key in _CURVE_COLUMNS]
                for row in rows_of(point):
                    yield [result.parameter, point.value, result.unit, *curve, *row]

        write_csv(folder / name, ["parameter", "value", "unit", *_CURVE_COLUMNS, *columns], rows())

    columns = [*_UTILITY_COLUMNS, "notes", "verdict", "needs"]
    write("sweep.csv", columns, lambda point: [_point_row(point, result.unit)])
    write("latency.csv", ["class", *LATENCY_KEYS, *_VERDICT_COLUMNS], _class_rows)
    if result.points[0].allocation is not None:
        columns = ["aggregator", "subcarriers"]
        write("subcarriers.csv", columns, lambda point: (point.subcarriers or {}).items())


def _point_row(point: SweepPoint, unit: str) -> list[object]:
    """Return a point's own cells of `sweep.csv`. An infeasible one counts as missed."""
    figures = [getattr(point, key) for key in _UTILITY_COLUMNS]
    verdict = "missed" if point.verdict is None else overall(point.verdict)
    needs = needs_in_words(point.needs, unit) if point.needs else None
    return [*figures, " ".join(point.notes), verdict, needs]


def _class_rows(point: SweepPoint) -> Iterator[list[object]]:
    """Yield a point's own cells of `latency.csv`, a row for each class."""
    for name, site in (point.worst_site or {}).items():
        latency = [point.classes[name][key] for key in LATENCY_KEYS]
        judged: list[object] = [None] * len(_VERDICT_COLUMNS)
        if site is not None and point.late is not None:
            judged = [
                site["verdict"],
                point.late[name],
                site["aggregator"],
                site["mean"],
                site["late"],
            ]
        yield [name, *latency, *judged]
