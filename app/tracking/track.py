"""`track`: follow a changing channel and changing traffic.

Time is cut into blocks, within which the gains and the traffic hold still. `blocks` draws them,
or takes them from `measurements`. In each block, every one of the `strategies` takes a step with
real nodes and frames. `outage` counts the blocks that no plan could carry, and `block_judge`
gives the verdict on the plan that was in force.
"""

import os
from pathlib import Path
from typing import Any, TypeVar, Unpack

from m2msched.core.conditions import Conditions
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.results.plans import list_subcarriers
from m2msched.results.stored import RESULT_FILE, write_record
from m2msched.results.verdicts import Verdict, formula_caveats
from m2msched.scenarios.sources import (
    ScenarioSource,
    load_scenario,
    scenario_files,
    source_name,
    with_notes,
)
from m2msched.solving.options import RunOptions
from m2msched.solving.placement import place_actors
from m2msched.solving.score import by_class
from m2msched.solving.settings import Settings
from m2msched.storage.files import PathLike, file_in
from m2msched.storage.outputs import writing
from m2msched.text.notes import kept_notes
from m2msched.text.options import number, whole_number
from m2msched.text.progress import OnProgress, quiet
from m2msched.tracking.block_judge import BlockJudge
from m2msched.tracking.blocks import Blocks
from m2msched.tracking.lookup_table import LOOKUP_FILE, read_lookup
from m2msched.tracking.measurements import read_conditions
from m2msched.tracking.outage import OutageCount
from m2msched.tracking.result import Block, Strategy, Tracking, write_blocks
from m2msched.tracking.strategies import Afresh, BlockStep, Never, OnChange, PerformanceTally

_DRAWN_BLOCKS = 100
_MOST_BLOCKS = 10_000_000
_TABLE = "blocks.csv"
_PLOT = "timeline.png"

_Value = TypeVar("_Value")


def track(
    scenario: ScenarioSource,
    *,
    blocks: int | None = None,
    fading: bool = True,
    correlation: float = 0.0,
    drift: float = 0.0,
    conditions: PathLike | None = None,
    threshold: float = 1e-3,
    lookup: PathLike | None = None,
    baselines: bool = True,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **options: Unpack[RunOptions],
) -> Tracking:
    """Keep one network up through changing conditions, and solve again only where that matters.

    Args:
        scenario: The network, in any form that `load_scenario` takes.
        blocks: How many blocks to follow. The default is 100, or all that were measured.
        fading: Whether a spectrum's gains fade about their means, as Rayleigh channels do.
        correlation: That of the channel from one block to the next, from 0 to 1.
        drift: How far traffic moves in a block; 0.01 is 1%.
        conditions: A table of measured links and traffic, in place of fading and drift.
        threshold: The network acts when its methods would add more than this to log V.
        lookup: A table from `lookup`, whose plan is taken where it is provably good enough.
        baselines: Whether to compare with never solving again, and with solving each block afresh.
        out: A folder for result.json, blocks.csv and timeline.png.
        progress: Called with a stage's name, the steps done and their total.
        **options: Those of the protocol, as for `run`, except `fan_in` and `wire`.

    Returns:
        Each block's figures and verdict, the outage, and each strategy's utility and cost.

    Raises:
        InputError: The scenario, a file or an option is wrong, or nothing would change.
    """
    network = load_scenario(scenario, feasible=False)
    where = source_name(scenario)
    settings = Settings.of(options)
    threshold = number("threshold", threshold, 0)
    correlation = number("correlation", correlation, 0, 1)
    drift = number("drift", drift, 0, 1)
    _check_changes(network, where, fading, correlation, drift, measured=conditions is not None)
    with kept_notes() as notes:
        measured = None if conditions is None else read_conditions(conditions, network)
    network = with_notes(network, notes)
    if blocks is not None:
        count = whole_number("blocks", blocks, 1, len(measured) if measured else _MOST_BLOCKS)
    else:
        count = len(measured) if measured else _DRAWN_BLOCKS
    series = Blocks(network, count, settings.seed, bool(fading), correlation, drift, measured)
    table = None if lookup is None else read_lookup(lookup, network)
    if settings.fan_in is not None:
        raise InputError(
            "--fan-in: to judge a plan the server needs each aggregator's figures, and relays give "
            "it only sums. Leave it out."
        )
    if settings.wire != "ideal":
        raise InputError(
            "--wire: a fading link may be overloaded, and a frame would then wait for ever behind "
            "its data. So track has only ideal links. Leave it out."
        )
    settings.faults(network)  # This refuses a fault that names no node, before any work is done.

    recorded = settings.to_dict() | {
        "blocks": count,
        "fading": bool(fading),
        "correlation": correlation,
        "drift": drift,
        "threshold": threshold,
        "baselines": bool(baselines),
        "conditions": conditions and os.fspath(conditions),
        "lookup": lookup and os.fspath(lookup),
    }
    lookup_file = lookup and file_in(lookup, LOOKUP_FILE)
    inputs = [*scenario_files(scenario), conditions, settings.exchange.file, lookup_file]
    with writing("track", out, [RESULT_FILE, _TABLE, _PLOT], inputs=inputs) as output:
        with place_actors(network, where, settings, progress) as hosts:
            _, first = next(iter(series))
            followed = OnChange(first, settings, threshold, table, hosts)
            result = _follow(series, followed, settings, recorded, progress)
        if output.folder is not None:
            _write(output.folder, result)
    return result


def _check_changes(
    network: Scenario, where: str, fading: bool, correlation: float, drift: float, *, measured: bool
) -> None:
    """Refuse options that contradict each other, or that leave nothing to follow."""
    fades = fading and network.spectrum is not None
    if not network.aggregators:
        raise InputError(f"{where}: there are no aggregators to follow. Add some.")
    if measured and (drift or correlation):
        raise InputError("--conditions says what changes. Leave out --drift and --correlation.")
    if correlation and not fades:
        raise InputError(f"{where}: nothing fades, so leave out --correlation.")
    if not (measured or fades or drift):
        raise InputError(
            f"{where}: nothing changes, since only the gains of a [spectrum] fade. "
            "Give --drift 0.01, or --conditions FILE."
        )


def _follow(
    series: Blocks,
    followed: OnChange,
    settings: Settings,
    options: dict[str, Any],
    progress: OnProgress,
) -> Tracking:
    """Take every strategy through the blocks. Only `followed` is judged and recorded in full."""
    network = series.scenario
    strategies: dict[Strategy, Never | OnChange | Afresh] = {"on-change": followed}
    if options["baselines"]:
        strategies = {"never": Never(settings), "on-change": followed, "afresh": Afresh(settings)}
    tallies = {name: PerformanceTally() for name in strategies}
    outages = OutageCount(series)
    judge = BlockJudge(network.classes)
    records: list[Block] = []
    converged = True

    for done, (time, block) in enumerate(series):
        progress("Following the blocks", done, series.count)
        steps = {name: strategy.step(block) for name, strategy in strategies.items()}
        for name, step in steps.items():
            tallies[name].add(step)
        step = steps["on-change"]
        converged &= step.outcome.converged

        conditions = Conditions.of(block)
        outages.add(conditions)
        is_served = step.outcome.standing is not None and block.totals.any()
        verdict = judge.add(block, followed.plan(step.outcome) if is_served else None)
        previous = records[-1] if records else None
        records.append(_record(block, time, conditions.outage, step, verdict, previous))

    coordinator = followed.tracker.coordinator
    return Tracking(
        scenario=network,
        options=options,
        blocks=records,
        outage=outages.summary(),
        strategies={name: tally.performance() for name, tally in tallies.items()},
        messages=coordinator.meter.read(),
        converged=converged,
        lost=[network.aggregators[k] for k in followed.tracker.lost],
        restarts=coordinator.supervisor.restarts,
        code=settings.exchange.code,
        verdict=judge.verdict(),
        worst_site=judge.worst_site(),
        worst_block=judge.worst_block(),
        caveats=formula_caveats(network),
    )


def _record(
    block: Scenario,
    time: float | None,
    outage: bool,
    step: BlockStep,
    verdict: dict[str, Verdict | None],
    previous: Block | None,
) -> Block:
    """One entry of the result's `blocks`."""
    outcome = step.outcome
    standing = outcome.standing
    subcarriers = None if outage else list_subcarriers(block, outcome.subcarriers)
    return Block(
        time=time,
        outage=outage,
        utility=step.utility,
        log_utility=None if standing is None else standing.log_utility,
        gap=None if standing is None else standing.gap,
        loss=None if standing is None else standing.loss,
        latency=None if standing is None else by_class(block, standing.latency.tolist()),
        subcarriers=_shared(subcarriers, previous.subcarriers if previous else None),
        resolved=outcome.action == "solved",
        looked_up=outcome.action == "looked up",
        frames=step.frames,
        bytes=step.bytes,
        verdict=_shared(verdict, previous.verdict if previous else None),
    )


def _shared(value: _Value, previous: _Value) -> _Value:
    """The previous block's object if it is equal, so that a long run keeps one copy of it."""
    return previous if value == previous else value


def _write(folder: Path, result: Tracking) -> None:
    """Write the table, the plot and then the record."""
    from m2msched.figures.timeline import draw_timeline  # Matplotlib takes a second.

    record = result.to_dict()
    write_blocks(folder / _TABLE, result.blocks)
    draw_timeline(folder / _PLOT, record)
    write_record(folder, record)
