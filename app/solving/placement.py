"""Finding a place for a network's actors: in this process, or on a Ray cluster.

The order of the steps keeps both a refusal and a start quick. A run that cannot fit is refused
before Ray starts. The kernels are warmed while Ray starts. All actors are started at once, so that
they load side by side.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial

import psutil

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.coordinator import share_out_children
from m2msched.core.scenario import Scenario
from m2msched.deploy.ray.discovery import ClusterChoice
from m2msched.solving.limits import check_run_fits
from m2msched.solving.settings import Settings
from m2msched.solving.warm_up import warm_up_run
from m2msched.text.progress import OnProgress, announcing_compilation

_MOST_UNPACKED = 8
"""Up to so many MAs get an actor each. One takes a second to start, so more get one a core."""


@contextmanager
def place_actors(
    scenario: Scenario, where: str, settings: Settings, progress: OnProgress
) -> Iterator[tuple[Backend, int]]:
    """Yield a back end, and how many of its actors are to hold MAs. The AS has one more.

    Args:
        scenario: The network.
        where: The scenario's name in an error.
        settings: The run's options.
        progress: Is told of each step of the start, and of any compiling within the block.

    Raises:
        TooLarge: If the run would not fit in memory, or its exchange cannot hold the network.
        ClusterError: If Ray cannot be started or joined.
    """
    with announcing_compilation(progress):
        if settings.backend == "local":
            memory = psutil.virtual_memory().total
            actors = _count_actors(scenario, where, settings, cores=1, memory=memory)
            yield LocalBackend(settings.exchange.guard), actors
        else:
            with _on_ray(scenario, where, settings, progress) as placed:
                yield placed


@contextmanager
def _on_ray(
    scenario: Scenario, where: str, settings: Settings, progress: OnProgress
) -> Iterator[tuple[Backend, int]]:
    """Start or join a cluster, and start the actors on it."""
    from m2msched.deploy.ray.session import ray_session

    # What this machine, or any cluster at all, could not hold is refused before Ray starts.
    cluster = ClusterChoice(settings.address)
    is_private = cluster.head is None
    memory = psutil.virtual_memory().total if is_private else math.inf
    _count_actors(scenario, where, settings, cores=1, memory=memory)

    warm_up_once = cache(partial(warm_up_run, scenario, settings))
    with ray_session(cluster, progress, meanwhile=warm_up_once), ExitStack() as stack:
        # These import Ray, which has to wait until the session has set its environment.
        from m2msched.actors.ray_backend import RayBackend, cluster_size, shipping
        from m2msched.deploy.ray.preflight import check_cluster

        cores, cluster_memory = cluster_size()
        if not is_private:
            memory = cluster_memory
        actors = _count_actors(scenario, where, settings, cores, memory)

        chosen = settings.exchange
        if chosen.module is not None:
            stack.enter_context(shipping(chosen.module))
        backend = RayBackend(settings.timeout, chosen.guard, check_cluster)
        stack.enter_context(closing(backend))
        progress(f"Starting {actors + 1} actors")
        backend.start(_actor_names(scenario, settings, actors))
        warm_up_once()  # The session has not done so if it had no start to wait for.
        yield backend, actors


def _count_actors(
    scenario: Scenario, where: str, settings: Settings, cores: int, memory: float
) -> int:
    """Choose how many actors hold MAs, and check that they fit in so many bytes of memory."""
    children = settings.tree(scenario).sizes[-1]
    if settings.actors is not None:
        wanted: int = settings.actors
    elif settings.backend == "ray" and len(scenario.aggregators) <= _MOST_UNPACKED:
        wanted = children
    else:
        wanted = cores
    with settings.exchange.guard():
        check_run_fits(scenario, where, settings, wanted, memory)
    return min(wanted, children)


def _actor_names(scenario: Scenario, settings: Settings, actors: int) -> list[str]:
    """Name each of the MAs' actors for Ray's listings, as "MA ma1" or "MAs ma1 to ma50"."""
    tree = settings.tree(scenario)
    names = []
    for children in share_out_children(tree, actors).values():
        own = tree.below(tree.top, children, 0)
        first = scenario.aggregators[own[0]]
        last = scenario.aggregators[own[-1]]
        names.append(f"MA {first}" if len(own) == 1 else f"MAs {first} to {last}")
    return names
