"""`track`: follow a changing channel and changing traffic."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Unpack

from m2msched.core.conditions import Conditions
from m2msched.core.errors import InputError
from m2msched.core.scenario import Scenario
from m2msched.results.plans import list_subcarriers
from m2msched.results.stored import RESULT_FILE, write_record
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.solving.placement import place_actors
from m2msched.solving.score import by_class
from m2msched.solving.settings import RunOptions, Settings
from m2msched.storage.files import PathLike, file_in
from m2msched.storage.outputs import writing
from m2msched.text.options import number, whole_number
from m2msched.text.progress import OnProgress, quiet
from m2msched.text.user_code import CodeRecord
from m2msched.tracking.blocks import Blocks
from m2msched.tracking.lookup_table import LOOKUP_FILE, read_lookup
from m2msched.tracking.measurements import read_conditions
from m2msched.tracking.outage import OutageCount
from m2msched.tracking.result import Block, Strategy, Tracking, write_blocks
from m2msched.tracking.strategies import Afresh, Never, OnChange, Score, Step

_DRAWN_BLOCKS, _MOST_BLOCKS = 100, 10_000_000
_TABLE, _PLOT = "blocks.csv", "timeline.png"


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
    """Keep one network up through `blocks` blocks, and solve again only where that matters.

    A spectrum's gains fade about their means, with this `correlation` from block to block, and
    traffic moves by `drift` a block; or a `conditions` table gives both. The network acts when its
    methods would add over `threshold` to log V, from the `lookup` table if that is good enough.
    `baselines` sets never solving again, and solving each block afresh, beside it.
    """
    network, where = load_scenario(scenario, feasible=False), source_name(scenario)
    settings, threshold = Settings.of(options), number("threshold", threshold, 0)
    correlation, drift = number("correlation", correlation, 0, 1), number("drift", drift, 0, 1)
    _check_changes(network, where, fading, bool(correlation), bool(drift), conditions is not None)
    measured = None if conditions is None else read_conditions(conditions, network)
    most = _MOST_BLOCKS if measured is None else len(measured)
    count = _DRAWN_BLOCKS if measured is None else most
    count = count if blocks is None else whole_number("blocks", blocks, 1, most)
    series = Blocks(network, count, settings.seed, bool(fading), correlation, drift, measured)
    table = None if lookup is None else read_lookup(lookup, network)
    if settings.fan_in is not None:
        raise InputError(
            "--fan-in: to judge a plan the server needs each aggregator's figures, and relays give "
            "it only sums. Leave it out."
        )
    settings.faults(network)
    own = {"blocks": count, "fading": bool(fading), "correlation": correlation, "drift": drift}
    own |= {"threshold": threshold, "baselines": bool(baselines)}
    files = {"conditions": conditions, "lookup": lookup}
    recorded = (
        settings.to_dict() | own | {key: path and os.fspath(path) for key, path in files.items()}
    )

    inputs = [*scenario_files(scenario), conditions, settings.exchange.file]
    inputs.append(lookup and file_in(lookup, LOOKUP_FILE))
    with writing("track", out, [RESULT_FILE, _TABLE, _PLOT], inputs=inputs) as output:
        with place_actors(network, where, settings, progress) as hosts:
            followed = OnChange(next(iter(series))[1], settings, threshold, table, hosts)
            others = (Never(settings), Afresh(settings)) if baselines else None
            result = _follow(series, followed, others, recorded, settings.exchange.code, progress)
        if output.folder is not None:
            _write(output.folder, result)
    return result


def _follow(
    series: Blocks,
    followed: OnChange,
    baselines: tuple[Never, Afresh] | None,
    options: dict[str, Any],
    code: CodeRecord | None,
    progress: OnProgress,
) -> Tracking:
    strategies: dict[Strategy, Never | OnChange | Afresh] = {"on-change": followed}
    if baselines:
        strategies = {"never": baselines[0], **strategies, "afresh": baselines[1]}
    scores = {name: Score() for name in strategies}
    outage, records, converged = OutageCount(series), list[Block](), True
    for time, block in _counted(series, progress):
        steps = {name: strategy.step(block) for name, strategy in strategies.items()}
        for name, step in steps.items():
            scores[name].add(step)
        outage.add(now := Conditions.of(block))
        records.append(_record(block, time, now.outage, steps["on-change"], records))
        converged &= steps["on-change"].followed.converged
    network, coordinator = series.scenario, followed.tracker.coordinator
    return Tracking(
        network,
        options,
        records,
        outage.summary(),
        {name: score.performance() for name, score in scores.items()},
        coordinator.meter.read(),
        converged,
        [network.aggregators[k] for k in followed.tracker.lost],
        coordinator.supervisor.restarts,
        code,
    )


def _check_changes(
    network: Scenario, where: str, fading: bool, correlated: bool, drifts: bool, measured: bool
) -> None:
    fades = fading and network.spectrum is not None
    if not network.aggregators:
        raise InputError(f"{where}: there are no aggregators to follow. Add some.")
    if measured and (drifts or correlated):
        raise InputError("--conditions says what changes. Leave out --drift and --correlation.")
    if correlated and not fades:
        raise InputError(f"{where}: nothing fades, so leave out --correlation.")
    if not (measured or fades or drifts):
        raise InputError(
            f"{where}: nothing changes, since only the gains of a [spectrum] fade. "
            "Give --drift 0.01, or --conditions FILE."
        )


def _counted(series: Blocks, progress: OnProgress) -> Iterator[tuple[float | None, Scenario]]:
    for done, block in enumerate(series):
        progress("Following the blocks", done, series.count)
        yield block


def _record(
    network: Scenario, time: float | None, outage: bool, step: Step, earlier: list[Block]
) -> Block:
    action, standing, counts, _ = step.followed
    subcarriers = None if outage else list_subcarriers(network, counts)
    if earlier and earlier[-1].subcarriers == subcarriers:
        subcarriers = earlier[-1].subcarriers  # One copy for as long as it holds.
    means, log_utility, gap, loss = standing or (None, None, None, None)
    latency = None if means is None else by_class(network, means.tolist())
    return Block(
        *(time, outage, step.utility, log_utility, gap, loss, latency, subcarriers),
        resolved=action == "solved",
        looked_up=action == "looked up",
        frames=step.frames,
        bytes=step.bytes,
    )


def _write(folder: Path, result: Tracking) -> None:
    from m2msched.figures.timeline import draw_timeline  # Matplotlib takes a second.

    record = result.to_dict()
    write_blocks(folder / _TABLE, result.blocks)
    draw_timeline(folder / _PLOT, record)
    write_record(folder, record)
