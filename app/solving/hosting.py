"""Getting hosts for a network's nodes: in this process, or as Ray actors."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial

import psutil

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.collector import collector_paused
from m2msched.actors.coordinator import Coordinator
from m2msched.core.choices import PacketSizes
from m2msched.core.scenario import Scenario
from m2msched.deploy.discovery import cluster_address
from m2msched.scenarios.generator import generate
from m2msched.solving.limits import check_run_fits
from m2msched.solving.settings import Settings
from m2msched.text.progress import OnProgress

_MOST_UNPACKED = 8
"""An actor takes a second or two to start, so larger networks get one for each core."""


@contextmanager
def hosting(
    scenario: Scenario, where: str, settings: Settings, progress: OnProgress
) -> Iterator[tuple[Backend, int]]:
    """A back end, and how many of its actors are to hold MAs."""
    children, chosen = settings.tree(scenario).sizes[-1], settings.exchange

    def actors_for(cores: int, memory: float) -> int:
        is_small = len(scenario.aggregators) <= _MOST_UNPACKED
        packed = 1 if settings.backend == "local" else children if is_small else cores
        with chosen.guard():
            check_run_fits(scenario, where, settings, settings.actors or packed, memory)
        return min(settings.actors or packed, children)

    # What this machine, or any cluster, could not hold is refused before Ray starts.
    is_here = settings.backend == "local" or cluster_address(settings.address) is None
    memory = psutil.virtual_memory().total if is_here else float("inf")
    actors = actors_for(1, memory)
    if settings.backend == "local":
        yield LocalBackend(chosen.guard), actors
        return

    from m2msched.deploy.session import ray_session

    compile_once = cache(partial(_compile_kernels, scenario, settings))
    with ray_session(settings.address, progress, compile_once), ExitStack() as stack:
        from m2msched.actors.ray_backend import RayBackend, cluster_size, shipping
        from m2msched.deploy.preflight import check_hosts

        cores, cluster_memory = cluster_size()
        actors = actors_for(cores, memory if is_here else cluster_memory)
        if chosen.module is not None:
            stack.enter_context(shipping(chosen.module))
        backend = stack.enter_context(
            closing(RayBackend(settings.timeout, chosen.guard, check_hosts))
        )
        progress(f"Starting {actors + 1} actors")
        backend.start(actors + 1)
        compile_once()
        yield backend, actors


@collector_paused()
def _compile_kernels(like: Scenario, settings: Settings) -> None:
    """Rehearse on a tiny network, or on a first run each actor would compile all for itself."""
    if settings.exchange.code is not None:  # A user's exchange may be made for their network alone.
        return
    spare = None if like.spectrum is None else 1
    sizes: PacketSizes = "exponential" if (like.classes.cv == 1).all() else "constant"
    fan_in = 2 if settings.tree(like).relays else None
    tiny = generate(3 if fan_in else 1, classes=2, spare=spare, packet_sizes=sizes)
    delay = settings.delay or float(not settings.faults(like).reliable)  # It has the same kernel.
    brief = replace(settings, silence=(), loss=0.0, corrupt=0.0, duplicate=0.0, delay=delay)
    brief = replace(brief, max_rounds=1, fan_in=fan_in)
    coordinator = Coordinator(LocalBackend(), tiny, brief.agreement(tiny), brief.emulation(tiny), 1)
    coordinator.run()
    coordinator.collect()
