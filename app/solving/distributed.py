"""`run`: the paper's distributed method, in which the nodes find the plan between them.

`run` deals with the options, the place for the actors and the output folder. `agree` is the run
itself: it has a coordinator play stage 1 and stage 2, and then scores the plan that the nodes hold
against the centralized optimum, which no node knows.

A run is deterministic, so resuming one means playing it again from the first hello. The
checkpoint's frames only spare the MAs the solving that they have done before.
"""

import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from m2msched.actors.actor import StepReport
from m2msched.actors.backend import SERVER_ACTOR, Backend
from m2msched.actors.coordinator import Coordinator
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.protocol.codec import Codec
from m2msched.protocol.tree import relay_name
from m2msched.results.checkpoint import CHECKPOINT_FILES, Checkpoint, SavedRun, read_checkpoint
from m2msched.results.frame_log import FRAME_LOG, FrameLog
from m2msched.results.result import RunResult, write_result
from m2msched.results.stored import RESULT_FILE
from m2msched.results.verdicts import SITES_FILE
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.sources import ScenarioSource, load_scenario, scenario_files, source_name
from m2msched.solving.advice import advise, on_a_start_not_taken, yardstick
from m2msched.solving.measuring import STAGE_2, RunMeasurement
from m2msched.solving.options import RunOptions
from m2msched.solving.placement import place_actors
from m2msched.solving.score import score
from m2msched.solving.settings import Settings
from m2msched.storage.files import PathLike
from m2msched.storage.outputs import writing
from m2msched.text.progress import OnProgress, quiet

_PLOT = "convergence.png"
_FILES = [RESULT_FILE, SITES_FILE, FRAME_LOG, _PLOT, *CHECKPOINT_FILES]


def run(
    scenario: ScenarioSource,
    *,
    resume: PathLike | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **options: Unpack[RunOptions],
) -> RunResult:
    """Run the distributed protocol: stage 1 where there is a spectrum, then stage 2.

    In stage 1 the aggregators (MAs) and the application server (AS) share out the subcarriers. In
    stage 2 they agree on their schedules. By default they run as Ray actors on this machine.

    Args:
        scenario: A `Scenario`, a scenario's file or folder, or the name of a bundled one.
        resume: The `out` folder of an earlier run, to continue with that run's options.
        out: A folder for the result, a log of the frames, a convergence plot and a checkpoint.
            A resumed run writes to the folder that it resumes, unless this is given.
        progress: Is called with the name of each stage, the steps done, and their total if known.
            If it has a parameter named `figures`, it is also called with each round's
            `RoundFigures` under that name.
        **options: The `RunOptions`: the methods, where the nodes run, and the network's faults.

    Returns:
        The plan that the nodes hold, and what it took them to agree. A run that did not converge,
        or that lost MAs, says so here and raises nothing.

    Raises:
        InputError: If the scenario, an option or the checkpoint is bad, or the run cannot fit.
        ClusterError: If Ray cannot be started or joined, or the AS's actor cannot be kept alive.
    """
    network = load_scenario(scenario)
    if resume is None:
        saved = None
        settings = Settings.of(options)
    else:
        saved = read_checkpoint(resume, fingerprint(network))
        settings = _resumed_settings(saved, options, resume)
    settings.emulation(
        network
    )  # This refuses options that do not fit it, before anything is written.

    folder = resume if out is None else out
    inputs = [*scenario_files(scenario), settings.exchange.file]
    with writing("run", folder, _FILES, inputs=inputs) as output:
        with place_actors(network, source_name(scenario), settings, progress) as placed:
            recorder = None
            if output.folder is not None:
                if saved is None:
                    saved = SavedRun(fingerprint(network), settings.deciding())
                checkpoint = Checkpoint(output.live(*CHECKPOINT_FILES, resume=resume), saved)
                recorder = Recorder(checkpoint, FrameLog(), saved.turns())
            result = agree(network, settings, placed, recorder, progress)
        if output.folder is not None and recorder is not None:
            progress("Writing the result")
            _write(output.folder, result, recorder.log, settings)
    return result


@dataclass
class Recorder:
    """Where a run's frames are recorded."""

    checkpoint: Checkpoint
    log: FrameLog
    recorded: dict[int, list[bytes]]
    """The frames by turn of the run that this one resumes. A new run has none."""


def agree(
    network: Scenario,
    settings: Settings,
    placed: tuple[Backend, int],
    recorder: Recorder | None = None,
    progress: OnProgress = quiet,
) -> RunResult:
    """Take a network from the first hello to its result, on the actors from `place_actors`."""
    backend, actors = placed
    start = time.process_time()
    emulation = settings.emulation(network, logs=recorder is not None, observed=True)
    measurement = RunMeasurement(network, emulation, settings.exchange.exchange, progress)
    coordinator = Coordinator(
        backend,
        network,
        agreement=settings.agreement(network),
        emulation=emulation,
        actors=actors,
        recorded=None if recorder is None else recorder.recorded,
        watch=_watcher(recorder, measurement, progress),
    )
    progress("Saying hello")
    coordinator.run(now=measurement.joining.seconds)
    plan, history = coordinator.collect()
    measurement.finish(plan)
    totals = coordinator.totals()

    progress("Checking against the centralized optimum")
    log_utility, gap, latency = score(network, plan)
    others = None if network.spectrum is None else yardstick(network)

    rounds = len(history.log_utilities) - 1
    lost = [network.aggregators[address] for address in history.lost.tolist()]
    all_are_lost = bool(lost) and len(lost) == len(network.aggregators)
    converged = history.converged and not all_are_lost
    count = len(network.aggregators)
    advice = list(advise(settings, converged, rounds, lost, log_utility, gap, others, count))
    if measurement.missed_its_start and not lost:
        advice.append(on_a_start_not_taken(settings))
    return RunResult(
        network,
        settings.to_dict(),
        plan,
        log_utility,
        gap,
        bound=None if others is None else max(others.bound, log_utility),
        stopped_early=False,
        latency=latency,
        converged=converged,
        rounds=rounds,
        history=history.log_utilities,
        grants=[network.aggregators[address] for address in history.grants],
        messages=coordinator.meter.read(),
        emulated_time=coordinator.clock + measurement.leaving.seconds,
        lost=lost,
        refused=dict(coordinator.refused),
        restarts=coordinator.supervisor.restarts,
        placement=_placement(network, settings, coordinator, backend),
        advice=advice,
        server_heard={
            "frames": int(totals.frames_heard[-1]),
            "bytes": int(totals.bytes_heard[-1]),
        },
        processor_time=_processor_time(settings, coordinator, time.process_time() - start),
        code=settings.exchange.code,
        by_round=measurement.by_round(),
        by_stage=measurement.by_stage(),
        wire=measurement.wire(),
        node_totals=measurement.by_node(totals),
    )


def _watcher(
    recorder: Recorder | None, measurement: RunMeasurement, progress: OnProgress
) -> Callable[[StepReport], None]:
    """Make the function that records each step's frames, and tells how far the AS has come."""

    def watch(report: StepReport) -> None:
        if recorder is not None:
            recorder.checkpoint.add(report)
            recorder.log.add(report)
        measurement.add(report)
        server = report.progress
        if server.round:
            progress(STAGE_2, server.round, None)
        elif server.spare and not report.finished:
            # Only a greedy allocation grants one subcarrier at a time.
            total = server.spare if server.grants else None
            progress("Stage 1: sharing out the subcarriers", server.grants, total)

    return watch


def _resumed_settings(saved: SavedRun, options: RunOptions, folder: PathLike) -> Settings:
    """Return a saved run's options with those given now, which must not change its frames."""
    earlier = dict(saved.options)
    earlier_code = earlier.pop("code", None)
    earlier_settings = earlier.pop("settings", None)  # Release 0.2.0 kept none.
    if earlier_code is not None and "exchange" not in options:
        raise InputError(
            f"{folder}: that run had --exchange {shlex.quote(earlier['exchange'])}. A checkpoint "
            "never loads code, so give that option again."
        )

    settings = Settings.of(earlier | dict(options), trusted="exchange" in options)
    deciding = settings.deciding()
    if deciding.pop("code", None) != earlier_code:
        raise InputError(
            f"{folder}: that run's --exchange {earlier['exchange']} had other code. "
            "Run again without --resume."
        )
    own_settings = deciding.pop("settings", None)
    if earlier_settings not in (None, own_settings):
        raise InputError(
            f"{folder}: that run's --exchange had the settings {earlier_settings}, not "
            f"{own_settings}. Run again without --resume."
        )
    if earlier_code is not None:
        del deciding["exchange"]  # It is the same code, though its file may have moved.

    # A run from before an option existed went as its default does.
    earlier = Settings().deciding() | earlier
    for name, value in deciding.items():
        then = earlier[name]
        if then != value:
            flag = name.replace("_", "-")
            had = f"no --{flag}" if then is None else f"--{flag} {then}"
            raise InputError(
                f"{folder}: that run had {had}, not {value}. "
                f"Leave out --{flag}, or run again without --resume."
            )
    return settings


def _placement(
    network: Scenario, settings: Settings, coordinator: Coordinator, backend: Backend
) -> list[dict[str, Any]]:
    """List each actor's machine, nodes and processor time, the AS's first."""
    tree = settings.tree(network)
    nodes = {SERVER_ACTOR: [SERVER]}
    for actor, own in coordinator.aggregators.items():
        nodes[actor] = list(network.aggregators[own.start : own.stop])
        for tier in range(1, tree.top + 1):
            relays = tree.below(tree.top, coordinator.children[actor], tier)
            relay_numbers = tree.addresses(tier, relays) - tree.aggregators
            nodes[actor] += map(relay_name, relay_numbers.tolist())
    hosts = backend.locations()
    spent = coordinator.supervisor.processor_time
    return [
        {"host": hosts.get(actor), "nodes": names, "processor_time": spent[actor]}
        for actor, names in nodes.items()
    ]


def _processor_time(
    settings: Settings, coordinator: Coordinator, in_this_process: float
) -> dict[str, float]:
    """Divide the run's processor time between the coordinator, the AS and the MAs."""
    by_actor = coordinator.supervisor.processor_time
    own = in_this_process
    if settings.backend == "local":
        own -= sum(by_actor)
    return {
        "coordinator": max(own, 0.0),
        "server": by_actor[SERVER_ACTOR],
        "aggregators": sum(by_actor[SERVER_ACTOR + 1 :]),
    }


def _write(folder: Path, result: RunResult, log: FrameLog, settings: Settings) -> None:
    """Write the frame log, the plot and the result."""
    from m2msched.figures.convergence import draw_convergence  # Matplotlib takes a second.

    network = result.scenario
    kinds = Codec.of(settings.exchange.exchange).kinds
    log.write(folder, network.aggregators, settings.tree(network).relays, kinds)
    draw_convergence(folder / _PLOT, result)
    write_result(folder, result)
