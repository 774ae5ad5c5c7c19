"""`overhead`: what α, γ and prices cost on the air, metered from real runs."""

from contextlib import ExitStack
from dataclasses import astuple, dataclass, field, fields
from typing import Any, ClassVar, get_args

from m2msched.core.choices import Backend, Exchange
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.results.records import write_record
from m2msched.results.result import RunResult
from m2msched.results.stored import Stored
from m2msched.scenarios.generating import generate
from m2msched.scenarios.loading import ScenarioSource, load_scenario
from m2msched.solving.distributed import run
from m2msched.solving.limits import alpha_values, gamma_values
from m2msched.solving.settings import RunOptions
from m2msched.storage.files import PathLike, make_folder, write_csv
from m2msched.studies.ranges import Values, read_scale
from m2msched.text import limits
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.progress import OnProgress, quiet

_HELD = 4
"""The paper's M while R varies, and its R while M varies."""


@dataclass(frozen=True)
class Cost:
    """One exchange on one network. Where the run would not fit, all but the formula is None."""

    against: str
    """What varies in this row's series: classes, aggregators, or scenario for a given one."""
    classes: int
    aggregators: int
    exchange: Exchange
    formula_values: int
    """A round's values, by the formula: M + 1 times those of one frame."""
    round_values: float | None = None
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


@dataclass(frozen=True)
class Overhead(Stored):
    """The result of `overhead`."""

    command: ClassVar[str] = "overhead"

    scenario: Scenario | None = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    costs: list[Cost]
    notes: list[str]


def overhead(
    scenario: ScenarioSource | None = None,
    *,
    classes: Values | None = None,
    aggregators: Values | None = None,
    gap: float = 1e-6,
    delay: float | str = 0.0,
    seed: int = 0,
    backend: Backend = "local",
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Overhead:
    """Run each exchange on `scenario`, or else on generated networks of many sizes.

    Those have 4 MAs and each number of `classes` (2..8), then 4 classes and each number of
    `aggregators` (4, 16, 64, 256, 1024). Given only one of the two, the other series is left out.
    """
    check_choice("backend", backend, Backend)
    gap, delay = number("gap", gap, 1e-12, 1), seconds("delay", delay)
    seed = whole_number("seed", seed, 0, 2**64)
    if scenario is not None and (classes is not None or aggregators is not None):
        raise InputError("--classes and --aggregators size generated networks. Give no scenario.")
    if scenario is None and classes is None and aggregators is None:
        classes, aggregators = "2..8", "4, 16, 64, 256, 1024"
    widths = _sizes("classes", classes, limits.CLASSES)
    counts = _sizes("aggregators", aggregators, limits.AGGREGATORS)
    given = None if scenario is None else load_scenario(scenario)
    folder = None if out is None else make_folder(out)

    networks = [("classes", generate(_HELD, classes=r, seed=seed)) for r in widths or ()]
    networks += [("aggregators", generate(m, classes=_HELD, seed=seed)) for m in counts or ()]
    networks += [] if given is None else [("scenario", given)]
    cases = [(*network, exchange) for network in networks for exchange in get_args(Exchange)]
    costs: list[Cost] = []
    notes: list[str] = []
    with ExitStack() as stack:
        if backend == "ray":
            from m2msched.deploy.session import ray_session

            progress("Starting Ray")
            stack.enter_context(ray_session())  # One cluster for all the runs.
        for against, network, exchange in cases:
            progress("Running each exchange", len(costs), len(cases))
            how = RunOptions(exchange=exchange, backend=backend, delay=delay, seed=seed)
            costs.append(_meter(against, network, how, gap, notes))

    options = {"classes": widths, "aggregators": counts, "gap": gap, "delay": delay}
    result = Overhead(given, options | {"seed": seed, "backend": backend}, costs, notes)
    if folder is not None:
        from m2msched.figures.overhead import draw_overhead  # Matplotlib takes a second.

        record = result.to_dict()
        write_csv(folder / "overhead.csv", [f.name for f in fields(Cost)], map(astuple, costs))
        draw_overhead(folder / "overhead.png", record)
        write_record(folder, record)
    return result


def _sizes(option: str, values: Values | None, most: int) -> list[int] | None:
    if values is None:
        return None
    sizes = read_scale(option, values, whole=True).values
    return [whole_number(option, int(size), 1, most) for size in sizes]


def _meter(against: str, network: Scenario, how: RunOptions, gap: float, notes: list[str]) -> Cost:
    exchange, width, count = how["exchange"], len(network.classes), len(network.aggregators)
    a_frame = {"alpha": alpha_values(width), "gamma": gamma_values(width), "price": width}[exchange]
    case = against, width, count, exchange, (count + 1) * a_frame
    try:
        whole = run(network, **how)
    except InputError as refusal:
        notes.append(f"{exchange} was not run: {refusal}")
        return Cost(*case)
    optimum = whole.log_utility + (whole.gap or 0.0)
    near = [n for n, value in enumerate(whole.history) if n and optimum - value <= gap]
    # A run is deterministic, so one that is cut short repeats the whole one up to that round.
    part = run(network, **how | {"max_rounds": near[0]}) if near else None
    if part is None:
        notes.append(f"{exchange} ends with a gap of {whole.gap:.3g} on {network.name}.")
    if not whole.converged:
        notes.append(f"{exchange} did not converge on {network.name}.")
    tally = whole.messages[exchange]
    to_gap: tuple[Any, Any, Any] = _spent(part) if part else (None, None, None)
    return Cost(
        *case,
        tally["values"] / whole.rounds,
        tally["bytes"] / whole.rounds,
        *to_gap,
        *_spent(whole),
    )


def _spent(result: RunResult) -> tuple[int, int, float]:
    sent = sum(tally["bytes"] for tally in result.messages.values())
    return result.rounds, sent, result.emulated_time
