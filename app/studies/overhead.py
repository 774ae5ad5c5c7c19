"""`overhead`: what α, γ and prices cost on the air, metered from real runs."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

from m2msched.core.choices import BackendName
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.messages import Weights
from m2msched.results.result import RunResult
from m2msched.results.stored import RESULT_FILE, Stored, write_record
from m2msched.scenarios.generator import generate
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files
from m2msched.solving.distributed import run
from m2msched.solving.exchanges import BUILT_IN, choose_exchange
from m2msched.solving.limits import TooLarge, answer_values
from m2msched.storage.files import PathLike, write_csv
from m2msched.storage.outputs import writing
from m2msched.studies.ranges import Values, read_scale
from m2msched.text import limits
from m2msched.text.options import check_choice, number, seconds, whole_number
from m2msched.text.progress import OnProgress, quiet
from m2msched.text.user_code import CodeRecord

_HELD = 4
"""The paper's M while R varies, and its R while M varies."""
_RELAYS, _TABLE, _PLOT = "relays", "overhead.csv", "overhead.png"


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


@dataclass(frozen=True)
class Overhead(Stored):
    """The result of `overhead`."""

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
    seed: int = 0,
    backend: BackendName = "local",
    out: PathLike | None = None,
    progress: OnProgress = quiet,
) -> Overhead:
    """Run each exchange on `scenario`, or else on generated networks of many sizes.

    Those have 4 MAs and each number of `classes` (2..8), then 4 classes and each number of
    `aggregators` (4, 16, 64, 256, 1024). Given only one of the two, the other series is left out.
    `exchange` adds one or more of the user's own, and `fan_in` adds prices through relays.
    """
    check_choice("backend", backend, BackendName)
    gap, delay = number("gap", gap, 1e-12, 1), seconds("delay", delay)
    seed = whole_number("seed", seed, 0, 2**64)
    if scenario is not None and (classes is not None or aggregators is not None):
        raise InputError("--classes and --aggregators size generated networks. Give no scenario.")
    if scenario is None and classes is None and aggregators is None:
        classes, aggregators = "2..8", "4, 16, 64, 256, 1024"
    widths = _sizes("classes", classes, limits.CLASSES)
    counts = _sizes("aggregators", aggregators, limits.AGGREGATORS)
    given = None if scenario is None else load_scenario(scenario)
    own = exchange if isinstance(exchange, list | tuple) else [exchange] * (exchange is not None)
    chosen = {each.exchange.name: each for each in map(choose_exchange, [*BUILT_IN, *own])}
    ways: dict[str, dict[str, Any]] = {name: {"exchange": each} for name, each in chosen.items()}
    if fan_in is not None:
        ways[_RELAYS] = ways["price"] | {"fan_in": whole_number("fan_in", fan_in, 2)}

    networks = [("classes", generate(_HELD, classes=r, seed=seed)) for r in widths or ()]
    networks += [("aggregators", generate(m, classes=_HELD, seed=seed)) for m in counts or ()]
    networks += [] if given is None else [("scenario", given)]
    cases = [(*network, name) for network in networks for name in ways]
    costs: list[Cost] = []
    notes: list[str] = []
    inputs = [*(scenario_files(scenario) if scenario else ()), *(c.file for c in chosen.values())]
    with ExitStack() as stack:
        output = stack.enter_context(
            writing("overhead", out, [RESULT_FILE, _TABLE, _PLOT], inputs=inputs)
        )
        if backend == "ray":
            from m2msched.deploy.ray.session import ray_session

            stack.enter_context(ray_session(None, progress))  # One cluster for all the runs.
        for against, network, name in cases:
            progress("Running each exchange", len(costs), len(cases))
            how = ways[name] | {"backend": backend, "delay": delay, "seed": seed}
            costs.append(_meter(against, network, name, how, gap, notes))

        options: dict[str, Any] = {"classes": widths, "aggregators": counts, "gap": gap}
        options |= {"delay": delay, "seed": seed, "backend": backend, "fan_in": fan_in}
        options["exchange"] = [each.label for each in chosen.values() if each.code]
        code = [each.code for each in chosen.values() if each.code]
        result = Overhead(given, options, costs, notes, code)
        if output.folder is not None:
            _write(output.folder, result)
    return result


def _write(folder: Path, result: Overhead) -> None:
    from m2msched.figures.overhead import draw_overhead  # Matplotlib takes a second.

    record = result.to_dict()
    write_csv(folder / _TABLE, [f.name for f in fields(Cost)], map(astuple, result.costs))
    draw_overhead(folder / _PLOT, record)
    write_record(folder, record)


def _sizes(option: str, values: Values | None, most: int) -> list[int] | None:
    if values is None:
        return None
    sizes = read_scale(option, values, whole=True).values
    return [whole_number(option, int(size), 1, most) for size in sizes]


def _meter(
    against: str, network: Scenario, name: str, how: dict[str, Any], gap: float, notes: list[str]
) -> Cost:
    exchange = how["exchange"].exchange
    width, count = len(network.classes), len(network.aggregators)
    with how["exchange"].guard():
        case = against, width, count, name, (count + 1) * answer_values(exchange, width)
    try:
        whole = run(network, **how)
    except TooLarge as refusal:
        notes.append(f"{name} was not run: {refusal}")
        return Cost(*case)
    optimum = whole.log_utility + (whole.gap or 0.0)
    near = [n for n, value in enumerate(whole.history) if n and optimum - value <= gap]
    # A run is deterministic, so one that is cut short repeats the whole one up to that round.
    part = run(network, max_rounds=near[0], **how) if near else None
    if part is None:
        notes.append(f"{name} ends with a gap of {whole.gap:.3g} on {network.name}.")
    if not whole.converged:
        notes.append(f"{name} did not converge on {network.name}.")
    said = {message.kind or exchange.name for message in (exchange.answer, *exchange.announcements)}
    tallies = [whole.messages[kind] for kind in said - {Weights.kind} if kind in whole.messages]
    to_gap: tuple[Any, Any, Any] = _spent(part) if part else (None, None, None)
    return Cost(
        *case,
        sum(tally["values"] for tally in tallies) / whole.rounds,
        sum(tally["bytes"] for tally in tallies) / whole.rounds,
        *to_gap,
        *_spent(whole),
        server_bytes=whole.server_heard and whole.server_heard["bytes"],
    )


def _spent(result: RunResult) -> tuple[int, int, float]:
    sent = sum(tally["bytes"] for tally in result.messages.values())
    return result.rounds, sent, result.emulated_time
