"""`run`: the nodes find the answer between them."""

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
from m2msched.solving.advice import advise, yardstick
from m2msched.solving.placement import place_actors
from m2msched.solving.score import score
from m2msched.solving.settings import RunOptions, Settings
from m2msched.storage.files import PathLike
from m2msched.storage.outputs import writing
from m2msched.text.progress import OnProgress, quiet

_PLOT = "convergence.png"


def run(
    scenario: ScenarioSource,
    *,
    resume: PathLike | None = None,
    out: PathLike | None = None,
    progress: OnProgress = quiet,
    **options: Unpack[RunOptions],
) -> RunResult:
    """Run the distributed protocol: stage 1 where there is a spectrum, then stage 2.

    `out` gets the result, a log of the frames, a convergence plot and a checkpoint. `resume`
    continues from such a folder with its options, and writes there unless `out` is given.
    A run that did not converge, or that lost MAs, says so in its result and raises nothing.
    """
    network, saved = load_scenario(scenario), None
    if resume is not None:
        saved = read_checkpoint(resume, fingerprint(network))
    settings = Settings.of(options) if saved is None else _resumed(saved, options, resume)
    settings.emulation(network)
    out, names = resume if out is None else out, [RESULT_FILE, SITES_FILE, FRAME_LOG, _PLOT]
    inputs = [*scenario_files(scenario), settings.exchange.file]

    with writing("run", out, [*names, *CHECKPOINT_FILES], inputs=inputs) as output:
        with place_actors(network, source_name(scenario), settings, progress) as hosts:
            keeping = None
            if output.folder is not None:
                folder = output.live(*CHECKPOINT_FILES, resume=resume)
                saved = saved or SavedRun(fingerprint(network), settings.deciding())
                keeping = Recorder(Checkpoint(folder, saved), FrameLog(), saved.turns())
            result = agree(network, settings, hosts, keeping, progress)
        if output.folder is not None and keeping is not None:
            progress("Writing the result")
            _write(output.folder, result, keeping.log, settings)
    return result


@dataclass
class Recorder:
    """Where a run's frames go, and those of the run that it resumes."""

    checkpoint: Checkpoint
    log: FrameLog
    recorded: dict[int, list[bytes]]


def agree(
    network: Scenario,
    settings: Settings,
    hosts: tuple[Backend, int],
    keeping: Recorder | None = None,
    progress: OnProgress = quiet,
) -> RunResult:
    """Take a network from the first hello to its result."""
    (backend, actors), start = hosts, time.process_time()
    nodes = settings.agreement(network), settings.emulation(network, logs=keeping is not None)
    recorded = None if keeping is None else keeping.recorded
    coordinator = Coordinator(
        backend, network, *nodes, actors, recorded, _watcher(keeping, progress)
    )
    progress("Saying hello")
    coordinator.run()
    plan, (converged, history, grants, lost_rows) = coordinator.collect()

    progress("Checking against the centralized optimum")
    log_utility, gap, latency = score(network, plan)
    others = None if network.spectrum is None else yardstick(network)
    lost = [network.aggregators[k] for k in lost_rows.tolist()]
    converged &= len(lost) < max(len(network.aggregators), 1)
    spent, heard = coordinator.supervisor.processor_time, coordinator.server_heard
    own = time.process_time() - start - (sum(spent) if settings.backend == "local" else 0)
    return RunResult(
        network,
        settings.to_dict(),
        plan,
        log_utility,
        gap,
        bound=others and max(others.bound, log_utility),
        stopped_early=False,
        latency=latency,
        converged=converged,
        rounds=len(history) - 1,
        history=history,
        grants=[network.aggregators[k] for k in grants],
        messages=coordinator.meter.read(),
        emulated_time=coordinator.clock,
        lost=lost,
        refused=dict(coordinator.refused),
        restarts=coordinator.supervisor.restarts,
        placement=_placement(network, settings, coordinator, backend),
        advice=list(advise(settings, converged, len(history) - 1, lost, log_utility, gap, others)),
        server_heard={"frames": heard["frames"], "bytes": heard["bytes"]},
        processor_time={
            "coordinator": max(own, 0.0),
            "server": spent[SERVER_ACTOR],
            "aggregators": sum(spent[SERVER_ACTOR + 1 :]),
        },
        code=settings.exchange.code,
    )


def _watcher(keeping: Recorder | None, progress: OnProgress) -> Callable[[StepReport], None]:
    def watch(account: StepReport) -> None:
        if keeping is not None:
            keeping.checkpoint.add(account)
            keeping.log.add(account)
        round, grants, spare = account.progress
        if round:
            progress("Stage 2: agreeing on the schedules", round, None)
        elif spare and not account.finished:
            progress("Stage 1: sharing out the subcarriers", grants, spare if grants else None)

    return watch


def _resumed(saved: SavedRun, options: RunOptions, folder: PathLike | None) -> Settings:
    earlier = dict(saved.options)
    if earlier.pop("code", None) is not None and "exchange" not in options:
        raise InputError(
            f"{folder}: that run had --exchange {earlier['exchange']}. A checkpoint never loads "
            "code, so give that option again."
        )
    settings = Settings.of(earlier | dict(options), trusted="exchange" in options)
    deciding = settings.deciding()
    if deciding.get("code") != saved.options.get("code"):
        raise InputError(
            f"{folder}: that run's --exchange {earlier['exchange']} had other code. "
            "Run again without --resume."
        )
    for name, value in deciding.items():
        then = saved.options.get(name, None if name == "fan_in" else value)
        if then != value and not (name == "exchange" and "code" in deciding):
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
    tree, nodes = settings.tree(network), {SERVER_ACTOR: [SERVER]}
    for host, own in coordinator.aggregators.items():
        nodes[host] = list(network.aggregators[own.start : own.stop])
        for tier in range(1, tree.top + 1):
            relays = tree.addresses(tier, tree.below(tree.top, coordinator.children[host], tier))
            nodes[host] += map(relay_name, (relays - tree.aggregators).tolist())
    hosts, spent = backend.locations(), coordinator.supervisor.processor_time
    return [
        {"host": hosts.get(host), "nodes": names, "processor_time": spent[host]}
        for host, names in nodes.items()
    ]


def _write(folder: Path, result: RunResult, log: FrameLog, settings: Settings) -> None:
    from m2msched.figures.convergence import draw_convergence  # Matplotlib takes a second.

    network, kinds = result.scenario, Codec.of(settings.exchange.exchange).kinds
    log.write(folder, network.aggregators, settings.tree(network).relays, kinds)
    draw_convergence(folder / _PLOT, result)
    write_result(folder, result)
