"""`overhead`: what α, γ and prices cost on the air, metered from real runs.

The paper counts the values that a round of stage 2 sends, for its case 1 (the α) and its case 2
(the γ). Here each exchange is really run, and its frames are counted. That also gives what the
paper's formulas cannot: the bytes, and how many rounds it takes to come near the optimum.

It is a study with one seed, in which each exchange has its own start, and the sizes form two series
and not a grid. So its runs are a `StudyJob`'s, and only the layout of its figures is its own.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.choices import BackendName, WireName
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.messages import Weights
from m2msched.protocol.methods import Methods
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files
from m2msched.solving.exchanges import ChosenExchange
from m2msched.solving.limits import TooLarge, answer_values
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.studies.ranges import Values, read_scale
from m2msched.studies.study_runs import RunChoice, StudyJob, choose_exchanges
from m2msched.text import limits
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.progress import OnProgress, quiet
from m2msched.text.user_code import CodeRecord

_HELD = 4
"""The paper's M while R varies, and its R while M varies."""
_DEFAULT_CLASSES = "2..8"
_DEFAULT_AGGREGATORS = "4, 16, 64, 256, 1024"
_ALWAYS = ("alpha", "gamma", "price")
_RELAYS = "relays"
_TABLE = "overhead.csv"
_PLOT = "overhead.png"


@dataclass(frozen=True)
class Cost:
    """One exchange on one network. Where the run would not fit, all but the formula is None."""

    against: str
    """What varies in this row's series: classes, aggregators, or scenario for a given one."""
    classes: int
    aggregators: int
    exchange: str
    """Its name; or `relays`, for prices with `fan_in`."""
    formula_values: int
    """A round's values, by the formula: M + 1 times those of one frame."""
    round_values: float | None = None
    """The values that the exchange's own frames carried in a mean round."""
    round_bytes: float | None = None
    gap_rounds: int | None = None
    """The rounds until log V is within `gap` of the optimum; None if it never is."""
    gap_bytes: int | None = None
    """All frames up to then, of every kind."""
    gap_seconds: float | None = None
    run_rounds: int | None = None
    """The rounds until the nodes stop, the last of which shows that nothing moves any more."""
    run_bytes: int | None = None
    run_seconds: float | None = None
    server_bytes: int | None = None
    """Those of the whole run that the AS had to hear."""
    gap_wire_bytes: int | None = None
    run_wire_bytes: int | None = None
    """These two are of IP, on all links, from connecting to leaving. The ideal wire has none."""


@dataclass(frozen=True)
class Overhead(Stored):
    """The result of `overhead`: a row of costs for each network and exchange."""

    command: ClassVar[str] = "overhead"

    scenario: Scenario | None = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    costs: list[Cost]
    notes: list[str]
    code: list[CodeRecord] = field(default_factory=list, repr=False)
    """The user's exchanges."""


def overhead(
    scenario: ScenarioSource | None = None,
    *,
    classes: Values | None = None,
    aggregators: Values | None = None,
    exchange: str | Exchange | Sequence[str | Exchange] | None = None,
    fan_in: int | None = None,
    gap: float = 1e-6,
    delay: float | str = 0.0,
    wire: WireName = "ideal",
    seed: int = 0,
    backend: BackendName = "local",
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Overhead:
    """Run each exchange on `scenario`, or else on generated networks of many sizes.

    The generated networks form two series: one has 4 MAs and each number of `classes`, and the
    other 4 classes and each number of `aggregators`. Given only one of the two, the other series
    is left out.

    Args:
        scenario: A `Scenario`, the path of one, or the name of a bundled one.
        classes: A range or a list of numbers of classes. The default is 2..8.
        aggregators: A range or a list of numbers of MAs. The default is 4, 16, 64, 256 and 1024.
        exchange: One or more to run beside α, γ and prices: `central`, `sums`, or your own as
            `FILE.py:NAME` or as objects.
        fan_in: Also run prices through relays that each have up to so many children.
        gap: How near to the optimum's log V a run must come for the `gap_…` costs.
        delay: The time that a frame takes, in seconds or with a unit.
        wire: What carries the frames. With any but `ideal`, the times and the `…_wire_bytes` count
            what would really cross the links.
        seed: Fixes the generated networks and the runs.
        backend: `local` runs the nodes in this process, and `ray` as Ray actors.
        out: A folder in which to write `result.json`, `overhead.csv` and `overhead.png`.
        progress: Is called with the stage's name, and with how far it has come.

    Returns:
        A row of costs for each network and exchange, and notes on runs that fell short.

    Raises:
        InputError: An option is wrong, or `scenario` is given with `classes` or `aggregators`.
    """
    check_choice("backend", backend, BackendName)
    check_choice("wire", wire, WireName)
    gap = number("gap", gap, 1e-12, 1)
    delay = seconds("delay", delay)
    seed = whole_number("seed", seed, 0, 2**64)
    if scenario is not None and (classes is not None or aggregators is not None):
        raise InputError("--classes and --aggregators size generated networks. Give no scenario.")
    if scenario is None and classes is None and aggregators is None:
        classes = _DEFAULT_CLASSES
        aggregators = _DEFAULT_AGGREGATORS
    class_counts = _sizes("classes", classes, limits.CLASSES)
    aggregator_counts = _sizes("aggregators", aggregators, limits.AGGREGATORS)
    given = None if scenario is None else load_scenario(scenario)

    exchanges = _exchanges(exchange)
    methods = [(name, name, 0) for name in exchanges]
    if fan_in is not None:
        methods.append((_RELAYS, "price", whole_number("fan_in", fan_in, 2)))

    sizes = [("classes", _HELD, count) for count in class_counts or ()]
    sizes += [("aggregators", count, _HELD) for count in aggregator_counts or ()]
    if given is not None:
        sizes.append(("scenario", len(given.aggregators), len(given.classes)))
    job = StudyJob(given, exchanges, options={"backend": backend}, gap=gap)

    source_files = scenario_files(scenario) if scenario else ()
    inputs = [*source_files, *(chosen.file for chosen in exchanges.values())]
    with ExitStack() as stack:
        files = [RESULT_FILE, _TABLE, _PLOT]
        output = stack.enter_context(writing("overhead", out, files, inputs=inputs))
        if backend == "ray":
            from m2msched.deploy.ray.session import ray_session

            stack.enter_context(ray_session(None, progress))  # One cluster for all the runs.

        costs: list[Cost] = []
        notes: list[str] = []
        for against, aggregator_count, class_count in sizes:
            for name, exchange_name, children in methods:
                progress("Running each exchange", len(costs), len(sizes) * len(methods))
                choice = RunChoice(
                    exchange=exchange_name,
                    update=Methods.update,
                    allocation=Methods.allocation,
                    fan_in=children,
                    aggregators=aggregator_count,
                    classes=class_count,
                    loss=0.0,
                    delay=delay,
                    wire=wire,
                    seed=seed,
                )
                cost, remarks = _meter(job, choice, against, name)
                costs.append(cost)
                notes += remarks

        options = {
            "classes": class_counts,
            "aggregators": aggregator_counts,
            "gap": gap,
            "delay": delay,
            "wire": wire,
            "seed": seed,
            "backend": backend,
            "fan_in": fan_in,
            "exchange": [each.label for name, each in exchanges.items() if name not in _ALWAYS],
        }
        code = [chosen.code for chosen in exchanges.values() if chosen.code]
        result = Overhead(scenario=given, options=options, costs=costs, notes=notes, code=code)
        if output.folder is not None:
            _write(output.folder, result)
    return result


def _write(folder: Path, result: Overhead) -> None:
    """Write the table, the plot, and last the result."""
    from m2msched.figures.overhead import draw_overhead  # Matplotlib takes a second.

    record = result.to_dict()
    write_csv(folder / _TABLE, [column.name for column in fields(Cost)], map(astuple, result.costs))
    draw_overhead(folder / _PLOT, record)
    write_record(folder, record)


def _sizes(option: str, values: Values | None, most: int) -> list[int] | None:
    """Read the sizes of one series of generated networks."""
    if values is None:
        return None
    sizes = read_scale(option, values, whole=True).values
    return [whole_number(option, int(size), 1, most) for size in sizes]


def _exchanges(added: object) -> dict[str, ChosenExchange]:
    """Return the three that always run, and then those `added`: none, one or a list.

    Each goes by its plain name, unless another has that too. Then its settings tell them apart.
    """
    sources: list[object] = [*_ALWAYS]
    if isinstance(added, list | tuple):
        sources += added
    elif added is not None:
        sources.append(added)
    exchanges = choose_exchanges(sources)
    names = [_RELAYS, *(chosen.exchange.name for chosen in exchanges.values())]
    return {
        chosen.exchange.name if names.count(chosen.exchange.name) == 1 else title: chosen
        for title, chosen in exchanges.items()
    }


def _meter(job: StudyJob, choice: RunChoice, against: str, name: str) -> tuple[Cost, list[str]]:
    """Play one run. Returns its costs under this `name`, and notes on where it fell short."""
    chosen = job.exchanges[choice.exchange]
    exchange = chosen.exchange
    with chosen.guard():
        formula_values = (choice.aggregators + 1) * answer_values(exchange, choice.classes)
    cost = Cost(against, choice.classes, choice.aggregators, name, formula_values)
    try:
        whole = job.measure(choice)
    except TooLarge as refusal:
        return cost, [f"{name} was not run: {refusal}"]
    assert whole.messages is not None and whole.rounds is not None

    # A round's cost is that of the exchange's own frames. The MAs' weights are sent only once.
    messages = (exchange.answer, *exchange.announcements)
    kinds = {message.kind or exchange.name for message in messages} - {Weights.kind}
    tallies = [whole.messages[kind] for kind in kinds if kind in whole.messages]
    rounds = max(whole.rounds, 1)
    cost = replace(
        cost,
        round_values=sum(tally["values"] for tally in tallies) / rounds,
        round_bytes=sum(tally["bytes"] for tally in tallies) / rounds,
        run_rounds=whole.rounds,
        run_bytes=whole.bytes,
        run_seconds=whole.seconds,
        server_bytes=whole.server_bytes,
        run_wire_bytes=whole.wire_bytes,
    )

    notes = []
    if whole.gap_rounds is None:
        notes.append(f"{name} ends with a gap of {whole.gap:.3g} on {job.network(choice).name}.")
    else:
        # A run is deterministic, so one that is cut short repeats the whole one up to that round.
        # Unlike the whole one's figures for that round, it also pays for telling the MAs to stop.
        cut_short = replace(job, options={**job.options, "max_rounds": max(whole.gap_rounds, 1)})
        part = cut_short.measure(choice)
        cost = replace(
            cost,
            gap_rounds=part.rounds,
            gap_bytes=part.bytes,
            gap_wire_bytes=part.wire_bytes,
            gap_seconds=part.seconds,
        )
    if not whole.converged:
        notes.append(f"{name} did not converge on {job.network(choice).name}.")
    return cost, notes
