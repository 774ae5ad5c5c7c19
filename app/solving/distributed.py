"""`run`: the nodes find the answer between them."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

from m2msched.actors.backend import Backend
from m2msched.actors.conversation import Conversation
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.crew import SERVER_HOST, Crew
from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER, Scenario
from m2msched.protocol.phases import Cue
from m2msched.results.records import write_record
from m2msched.results.result import RunResult
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.loading import ScenarioSource, load_scenario, source_name
from m2msched.solving.advice import advise, yardstick
from m2msched.solving.hosting import hosting
from m2msched.solving.scoring import score
from m2msched.solving.settings import RunOptions, Settings
from m2msched.storage.checkpoint import Checkpoint, Saved, read_checkpoint
from m2msched.storage.files import PathLike, make_folder, staged
from m2msched.storage.frame_log import logging_frames
from m2msched.text.progress import OnProgress, quiet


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
    network, settings, saved = load_scenario(scenario), Settings.of(options), None
    if resume is not None:
        saved = read_checkpoint(resume, fingerprint(network))
        settings = _resumed(saved, options, resume)
    faults, out = settings.faults(network), resume if out is None else out
    folder = None if out is None else make_folder(out)

    with ExitStack() as writing:
        with hosting(network, source_name(scenario), settings, progress) as (backend, actors):
            steps = log = None
            if folder is not None:
                steps = Checkpoint(
                    folder, saved or Saved(fingerprint(network), settings.deciding())
                )
                draft = writing.enter_context(staged(folder))
                log = writing.enter_context(logging_frames(draft, network.aggregators))
            crew = Crew(backend, network, settings, actors)
            conversation = Conversation(network, crew, faults, steps, log)
            result = converse(conversation, backend, settings, progress)
        if folder is not None:
            _write(draft, result, progress)
    return result


def converse(
    conversation: Conversation, backend: Backend, settings: Settings, progress: OnProgress
) -> RunResult:
    """Take a conversation from the first hello to its result."""
    network, air = conversation.scenario, conversation.air
    coordinator = Coordinator(conversation, settings, progress)
    progress("Saying hello")
    conversation.aggregators(Cue.HELLO)
    converged, history, grants = coordinator.agree()
    plan, refused = coordinator.plan()

    progress("Checking against the centralized optimum")
    log_utility, gap, latency = score(network, plan)
    others = None if network.spectrum is None else yardstick(network)
    lost = [name for name, live in zip(network.aggregators, air.live, strict=True) if not live]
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
        messages=air.meter.read(),
        emulated_time=air.now,
        lost=lost,
        refused=dict(refused),
        restarts=conversation.crew.restarts,
        placement=_placement(network, conversation.crew, backend),
        advice=list(advise(settings, converged, len(history) - 1, lost, log_utility, gap, others)),
    )


def _resumed(saved: Saved, options: RunOptions, folder: PathLike) -> Settings:
    settings = Settings.of({**saved.options, **options})
    for name, value in settings.deciding().items():
        if saved.options.get(name, value) != value:
            flag = name.replace("_", "-")
            raise InputError(
                f"{folder}: that run had --{flag} {saved.options[name]}, not {value}. "
                f"Leave out --{flag}, or run again without --resume."
            )
    return settings


def _placement(network: Scenario, crew: Crew, backend: Backend) -> list[dict[str, Any]]:
    nodes = {host: list(network.aggregators[rows]) for host, rows in crew.groups()}
    hosts = backend.locations()
    return [
        {"host": hosts.get(host), "nodes": names}
        for host, names in ({SERVER_HOST: [SERVER]} | nodes).items()
    ]


def _write(folder: Path, result: RunResult, progress: OnProgress) -> None:
    from m2msched.figures.convergence import draw_convergence  # Matplotlib takes a second.

    progress("Writing the result")
    draw_convergence(folder / "convergence.png", result)
    write_record(folder, result.to_dict())
