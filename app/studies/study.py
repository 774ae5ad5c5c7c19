"""`study`: the distributed protocol under every combination of some options, for many seeds.

The options are checked and crossed here. Each combination and seed is then an independent job
(`study_runs`), for this machine's cores or a cluster's (`workplace`). A run that is finished goes
into the `journal`, from which an interrupted study continues.

The result keeps every run, with its figures by round. The tables, the summaries (`study_summary`)
and the plots (`study_plots`) all follow from those.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

from m2msched.core.choices import Bidding, Update, WireName
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.results.result import ByRound
from m2msched.results.stored import (
    RESULT_FILE,
    Stored,
    computed,
    from_record,
    read_record,
    write_record,
)
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files
from m2msched.solving.exchanges import BUILT_IN, ChosenExchange
from m2msched.solving.options import SHARED_BY_A_STUDY
from m2msched.solving.settings import Settings
from m2msched.storage.bounds import Count, NotEmpty
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.studies.journal import Journal
from m2msched.studies.ranges import Values, read_scale
from m2msched.studies.shipping import OwnModule, module_hashes, own_modules
from m2msched.studies.study_plots import cost_axes, plot_costs, plot_gaps
from m2msched.studies.study_runs import (
    CASE_OPTIONS,
    METHOD_OPTIONS,
    RunChoice,
    StudyJob,
    StudyRun,
    choose_exchanges,
    exchange_digest,
    without_figures,
)
from m2msched.studies.study_summary import StudySummary, summarise
from m2msched.studies.workplace import Workplace
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.options import check_choice, number, whole_number
from m2msched.text.problems import quoted, suggestion
from m2msched.text.progress import OnProgress, quiet
from m2msched.text.units import DURATION, PLAIN, Quantity
from m2msched.text.user_code import CodeRecord, names_code

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ExchangeSource: TypeAlias = str | Exchange | type[Exchange]
StudyStart: TypeAlias = Literal["listed", "uniform", "own"]
PlotName: TypeAlias = Literal["gap", "cost"]

_FILES = (RESULT_FILE, "runs.csv", "rounds.csv", "summary.csv", "gap.png", "cost.png")
_DEFAULT_AGGREGATORS = 10
_DEFAULT_CLASSES = 4
_MOST_RUNS = 200_000
_CHOICE_COLUMNS = [column.name for column in fields(RunChoice)]


@dataclass(frozen=True, repr=False)
class Study(Stored):
    """The result of `study`: every run, and a summary of each combination over its seeds."""

    command: ClassVar[str] = "study"

    scenario: Scenario | None
    """None where the networks were generated."""
    options: dict[str, Any]
    runs: NotEmpty[list[StudyRun]]
    """One for each combination and seed: by case, then by method, then by seed."""
    code: dict[str, CodeRecord]
    """The user's exchanges, by their names in `runs`."""
    resumed: Count
    """How many runs an earlier, interrupted study had finished."""

    @computed
    def summary(self) -> list[StudySummary]:
        """The medians of each combination, in which every seed counts."""
        return summarise(self.runs)

    def __repr__(self) -> str:
        finished = sum(run.status == "ok" for run in self.runs)
        return f"<Study of {len(self.runs):,} runs, of which {finished:,} gave figures>"

    def run_rows(self) -> list[dict[str, Any]]:
        """Return the rows of `runs.csv`. `pandas.DataFrame` takes them as they are."""
        columns = [each.name for each in fields(StudyRun) if each.repr]
        return [{column: getattr(run, column) for column in columns} for run in self.runs]

    def round_rows(self) -> Iterator[dict[str, Any]]:
        """Yield the rows of `rounds.csv`, one for each run and round.

        With `rounds`, a run that ended sooner keeps its last figures, in rows not `played`.
        """
        for run in self.runs:
            if run.by_round is None:
                continue
            choice = {column: getattr(run, column) for column in _CHOICE_COLUMNS}
            blank = choice | dict.fromkeys(ByRound.__annotations__)  # Only a wire has wire_bytes.
            columns: Mapping[str, Any] = run.by_round
            last = len(run.by_round["round"]) - 1
            for round in range(max(last, self.options["rounds"] or 0) + 1):
                figures = {name: values[min(round, last)] for name, values in columns.items()}
                yield blank | figures | {"round": round, "played": round <= last}

    def plotted_runs(self) -> list[StudyRun]:
        """Return the runs that summaries and plots compare: all whose options go together."""
        return [run for run in self.runs if run.status != "unsupported"]

    def plot(self, what: PlotName = "gap", out: PathLike | None = None, **only: Any) -> "Figure":
        """Draw the study, with bands over the seeds.

        Args:
            what: `gap` for the gap against rounds, bytes and seconds. `cost` for what the study's
                gap cost, against the numbers of MAs and classes, the loss and the delay.
            out: A file to write, in the format that its suffix names, such as .pdf or .png.
            **only: A value or a list for any of the columns, as in `loss=0.1`, to draw only those.

        Returns:
            A Matplotlib figure, which a notebook shows.

        Raises:
            InputError: No run has these values, or nothing varies against which to draw the cost.
        """
        check_choice("WHAT", what, PlotName)
        runs = _selected(self.plotted_runs(), only)
        if what == "cost" and not cost_axes(runs):
            raise InputError(
                "a cost is drawn against aggregators, classes, loss or delay, and none of them "
                "varies here. Give the study several values of one."
            )
        draw = plot_gaps if what == "gap" else plot_costs
        with writing("study", inputs=[], files=[out]) as output:
            return draw(None if out is None else output.file(out), runs, self.options["gap"])


def _selected(runs: list[StudyRun], only: Mapping[str, Any]) -> list[StudyRun]:
    """Keep the runs that have one of the given values in each of the given columns."""
    for column, given in only.items():
        if column not in _CHOICE_COLUMNS:
            raise InputError(
                f"plot: {quoted(column)} is unknown. {suggestion(column, _CHOICE_COLUMNS)}"
            )
        present = list(dict.fromkeys(getattr(run, column) for run in runs))
        wanted = _each(given)
        for value in wanted or [None]:
            if value not in present:
                raise InputError(f"plot: no run has {column}={value!r}. There are {present}.")
        runs = [run for run in runs if getattr(run, column) in wanted]
    return runs


def load_study(source: PathLike) -> Study:
    """Read what `study` wrote, to draw it anew or to look into its runs.

    Args:
        source: The folder that was given as `out`, or the result.json in it.

    Raises:
        InputError: The file is missing or damaged, or another command or a newer format wrote it.
    """
    return from_record(Study, read_record(source, [Study.command]), str(source))


def study(
    scenario: ScenarioSource | None = None,
    *,
    exchange: ExchangeSource | Iterable[ExchangeSource] | None = None,
    update: Update | Iterable[Update] = ("mixed",),
    allocation: Bidding | Iterable[Bidding] = ("greedy",),
    fan_in: int | Values | None = (0,),
    aggregators: int | Values | None = None,
    classes: int | Values | None = None,
    loss: float | Values = (0.0,),
    delay: float | Values = (0.0,),
    wire: WireName | Iterable[WireName] = ("ideal",),
    seeds: int = 10,
    seed: int = 0,
    spare: int | None = None,
    start: StudyStart = "listed",
    gap: float = 1e-6,
    workers: int | None = None,
    address: str | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **options: Any,
) -> Study:
    """Run the protocol under every combination of the options, once for each seed.

    Each option from `exchange` to `wire` takes one value or several. Numbers may also be a text,
    such as "10, 100" or "2..8". A study that was interrupted continues when it is called again with
    the same `out`.

    Args:
        scenario: The network of every run. Without one, each seed draws its own with `generate`.
        exchange: Ours by name, or your own as FILE.py:NAME or as objects. By default, all of ours.
        update: How the MAs' answers of a round are put together.
        allocation: How the spare subcarriers are shared out, where there is a spectrum.
        fan_in: The most children of a relay, or 0 for no relays.
        aggregators: The MAs of a generated network. The default is 10.
        classes: Its classes. The default is 4.
        loss: The chance that a delivery is lost.
        delay: The mean delay on the emulated clock, in seconds or with a unit.
        wire: What carries the frames: `ideal`, `udp`, `mqtt` or `mqtts`.
        seeds: How many seeds each combination is run with.
        seed: The first of them. A seed draws the faults, and the network if none is given.
        spare: Give generated networks a spectrum, with so many spare subcarriers.
        start: The schedules before the first round. With `own`, each exchange starts as it likes.
        gap: How near to the optimum's log V a run must come and stay, for the `gap_…` costs.
        workers: How many runs go on at once. The default is one a core, up to 16 on this machine.
        address: A Ray cluster, as HOST:PORT or `auto`, on which each run is a task. The default is
            the one at RAY_ADDRESS, if that is set. `local` is this machine's own cores.
        out: A folder in which to write `result.json`, the tables and the plots.
        progress: Is called with the stage's name, and with how far it has come.
        **options: Other `RunOptions`, which hold for every run: `rounds`, `tolerance` and so on.

    Returns:
        Every run. One that failed, did not fit, or whose options do not go together says so.

    Raises:
        InputError: An option is wrong, or `out` holds another study's journal.
        ClusterError: The cluster cannot be joined, or ends meanwhile.
    """
    network = None if scenario is None else load_scenario(scenario)
    if network is not None and any(each is not None for each in (aggregators, classes, spare)):
        raise InputError(
            "--aggregators, --classes and --spare describe generated networks. Give no scenario."
        )
    exchanges = choose_exchanges(BUILT_IN if exchange is None else _listed("exchange", exchange))
    values: dict[str, list[Any]] = {
        "exchange": list(exchanges),
        "update": _choices("update", update, Update),
        "allocation": _choices("allocation", allocation, Bidding),
        "fan_in": _fan_ins(fan_in),
        **_sizes(network, aggregators, classes),
        "loss": [number("loss", each, 0, 1) for each in _numbers("loss", loss)],
        "delay": [number("delay", each, 0) for each in _numbers("delay", delay, DURATION)],
        "wire": _choices("wire", wire, WireName),
    }
    seeds = whole_number("seeds", seeds, 1, _MOST_RUNS)
    seed = whole_number("seed", seed, 0, 2**63 - seeds)
    spare = None if spare is None else whole_number("spare", spare, 0, limits.SUBCARRIERS)
    gap = number("gap", gap, 1e-12, 1)
    check_choice("start", start, StudyStart)
    shared = _shared_options(options)
    workplace = Workplace.choose(workers, address)

    has_spectrum = spare is not None if network is None else network.spectrum is not None
    if len(values["allocation"]) > 1 and not has_spectrum:
        note("With no spectrum to share out, all allocations give the same runs. See --spare.")
    choices = _crossed(values, range(seed, seed + seeds))
    run_options = shared | {"start": None if start == "own" else start}
    job = StudyJob(network, exchanges, run_options, gap, spare)
    _check_that_some_run(job, choices[::seeds])

    recorded = values | {"seeds": seeds, "seed": seed, "spare": spare, "start": start, "gap": gap}
    recorded |= shared
    code_files = [chosen.file for chosen in exchanges.values()]
    modules = own_modules(code_files)
    identity = recorded | {
        "scenario": None if network is None else fingerprint(network),
        "exchanges' code": [exchange_digest(chosen) for chosen in exchanges.values()],
        "imported code": module_hashes(modules),
    }

    inputs = [*(() if scenario is None else scenario_files(scenario)), *code_files]
    with writing("study", out, _FILES, inputs=inputs) as output:
        journal = None if out is None else _journal(Path(out), identity)
        runs = _play(job, choices, workplace, modules, journal, progress)
        result = Study(
            scenario=network,
            options=_as_given(recorded, network, exchanges),
            runs=runs,
            code={name: chosen.code for name, chosen in exchanges.items() if chosen.code},
            resumed=0 if journal is None else len(journal.done),
        )
        if output.folder is not None:
            progress("Writing the result")
            _write(output.folder, result)
    if journal is not None:
        journal.discard()
    return result


# Reading the options.


def _each(given: Any) -> list[Any]:
    """Return one value or several as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _listed(option: str, given: Any) -> list[Any]:
    """Return an option's values. A text may hold several, with commas, unless it names a file."""
    values = []
    for each in _each(given):
        is_list = isinstance(each, str) and not names_code(each)
        values += [name.strip() for name in each.split(",")] if is_list else [each]
    if not values:
        raise InputError(f"--{option}: no value is given. Give one, or leave the option out.")
    return values


def _choices(option: str, given: Any, known: Any) -> list[str]:
    """Check names against the `Literal` of those known, and drop repeats."""
    names = _listed(option, given)
    for name in names:
        check_choice(option, name, known)
    return list(dict.fromkeys(names))


def _numbers(option: str, given: Any, kind: Quantity = PLAIN, whole: bool = False) -> list[float]:
    """Read numbers, each of which may be a text with a list or a range. They come back rising."""
    found = set()
    for each in _each(given) or [()]:
        scale = read_scale(option, each, kind, whole=whole)
        # Twelve digits drop what a unit adds by rounding.
        found |= {float(f"{value * scale.worth:.12g}") for value in scale.values}
    return sorted(found)


def _counts(option: str, given: Any, least: int, most: float) -> list[int]:
    counts = _numbers(option, given, whole=True)
    return [whole_number(option, int(count), least, most) for count in counts]


def _fan_ins(given: Any) -> list[int]:
    """Read the fan-ins, of which 0 and None both mean no relays."""
    counts = _counts("fan-in", [each or 0 for each in _each(given)], 0, math.inf)
    if 1 in counts:
        raise InputError("--fan-in: 1 will not do. Give 2 or more, or 0 for no relays.")
    return counts


def _sizes(network: Scenario | None, aggregators: Any, classes: Any) -> dict[str, list[int]]:
    """Return the numbers of MAs and of classes: a given network's own, or those to generate."""
    if network is not None:
        return {"aggregators": [len(network.aggregators)], "classes": [len(network.classes)]}
    aggregators = _DEFAULT_AGGREGATORS if aggregators is None else aggregators
    classes = _DEFAULT_CLASSES if classes is None else classes
    return {
        "aggregators": _counts("aggregators", aggregators, 1, limits.AGGREGATORS),
        "classes": _counts("classes", classes, 1, limits.CLASSES),
    }


def _shared_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options of `run` that hold for every run, and fill in their defaults."""
    for name in given.keys() - SHARED_BY_A_STUDY:
        raise TypeError(f"unknown option {name!r}. {suggestion(name, SHARED_BY_A_STUDY)}")
    settings = Settings.of(given)
    return {name: getattr(settings, name) for name in SHARED_BY_A_STUDY}


def _crossed(values: Mapping[str, Sequence[Any]], seeds: range) -> list[RunChoice]:
    """Return every combination with every seed: by case, then by method, then by seed."""
    columns = {name: values[name] for name in (*CASE_OPTIONS, *METHOD_OPTIONS)}
    columns["seed"] = seeds
    count = math.prod(map(len, columns.values()))
    if count > _MOST_RUNS:
        raise InputError(
            f"these options make {count:,} runs, and a study holds at most {_MOST_RUNS:,}. "
            "Give fewer values, or split the seeds over several studies with --seed."
        )
    rows = itertools.product(*columns.values())
    return [RunChoice(**dict(zip(columns, row, strict=True))) for row in rows]


def _check_that_some_run(job: StudyJob, choices: Sequence[RunChoice]) -> None:
    """Refuse a study in which no combination's options go together, for the first one's reason."""
    refusals = []
    for choice in choices:
        try:
            job.settings(choice)
        except InputError as error:
            refusals.append(error)
        else:
            return
    raise refusals[0]


def _as_given(
    options: dict[str, Any], network: Scenario | None, exchanges: Mapping[str, ChosenExchange]
) -> dict[str, Any]:
    """Return the options as a call would give them, so that the study can be made again."""
    given = options | {"exchange": [chosen.label for chosen in exchanges.values()]}
    return given if network is None else given | {"aggregators": None, "classes": None}


# Playing the runs, and writing them.


def _journal(folder: Path, identity: dict[str, Any]) -> Journal[StudyRun]:
    """Open the journal, which has a line for each finished run."""
    return Journal(
        folder,
        "study",
        identity,
        assumed=_shared_options({}),  # A study from before an option went as its default does.
        encode=asdict,
        decode=lambda row: StudyRun(**row),
    )


def _play(
    job: StudyJob,
    choices: Sequence[RunChoice],
    workplace: Workplace,
    modules: Mapping[str, OwnModule],
    journal: Journal[StudyRun] | None,
    progress: OnProgress,
) -> list[StudyRun]:
    """Return the run of each choice, playing those that the journal does not have."""
    done = {} if journal is None else dict(journal.done)
    left = {index: choice for index, choice in enumerate(choices) if index not in done}

    def record(index: int, run: StudyRun) -> None:
        done[index] = run
        # What stopped a run may have been the machine's fault, so a resumed study tries it again.
        if journal is not None and run.status == "ok":
            journal.add(index, run)
        progress("Running the study", len(done), len(choices))

    progress("Running the study", len(done), len(choices))
    workplace.work_through(
        job,
        left,
        record,
        progress=progress,
        modules=modules,
        whole=[chosen.module.__name__ for chosen in job.exchanges.values() if chosen.module],
        if_lost=lambda choice, reason: without_figures(choice, "failed", reason),
    )
    return [done[index] for index in range(len(choices))]


def _write(folder: Path, result: Study) -> None:
    """Write the tables, the plots, and last the result."""

    def write(name: str, header: list[str], rows: Iterable[Mapping[str, Any]]) -> None:
        write_csv(folder / name, header, ([row[column] for column in header] for row in rows))

    run_rows = result.run_rows()
    write("runs.csv", list(run_rows[0]), run_rows)
    round_columns = [*_CHOICE_COLUMNS, *ByRound.__annotations__, "played"]
    write("rounds.csv", round_columns, result.round_rows())
    summary_rows = list(map(asdict, result.summary))
    write("summary.csv", list(summary_rows[0]), summary_rows)

    runs = result.plotted_runs()
    plot_gaps(folder / "gap.png", runs, result.options["gap"])
    if cost_axes(runs):
        plot_costs(folder / "cost.png", runs, result.options["gap"])
    write_record(folder, result.to_dict())
