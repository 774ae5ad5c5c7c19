"""Getting hosts for a network's nodes: in this process, or as Ray actors."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial

import psutil

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.core.scenario import Scenario
from m2msched.deploy.ray.discovery import cluster_address
from m2msched.solving.limits import check_run_fits
from m2msched.solving.settings import Settings
from m2msched.solving.warm_up import warm_up_run
from m2msched.text.progress import OnProgress

_MOST_UNPACKED = 8
"""An actor takes a second or two to start, so larger networks get one for each core."""


@contextmanager
def place_actors(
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

    from m2msched.deploy.ray.session import ray_session

    compile_once = cache(partial(warm_up_run, scenario, settings))
    with ray_session(settings.address, progress, compile_once), ExitStack() as stack:
        from m2msched.actors.ray_backend import RayBackend, cluster_size, shipping
        from m2msched.deploy.ray.preflight import check_hosts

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
