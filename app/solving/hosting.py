"""Getting hosts for a network's nodes: in this process, or as Ray actors."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import psutil

from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.conversation import Conversation
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.crew import Crew
from m2msched.actors.methods import Methods
from m2msched.core.scenario import Scenario
from m2msched.protocol.channel import Faults
from m2msched.protocol.phases import Cue
from m2msched.scenarios.generating import generate
from m2msched.scenarios.sizes import PacketSizes
from m2msched.solving.limits import check_run_fits
from m2msched.solving.settings import Settings
from m2msched.text.progress import OnProgress, quiet

_MOST_UNPACKED = 8
"""An actor takes a second or two to start, so larger networks get one for each core."""


@contextmanager
def hosting(
    scenario: Scenario, where: str, settings: Settings, progress: OnProgress
) -> Iterator[tuple[Backend, int]]:
    """A back end, and how many of its hosts are to hold MAs."""
    count = len(scenario.aggregators)

    def actors_for(cores: int, memory: float) -> int:
        packed = 1 if settings.backend == "local" else count if count <= _MOST_UNPACKED else cores
        check_run_fits(scenario, where, settings, settings.actors or packed, memory)
        return min(settings.actors or packed, count)

    # What this machine, or any cluster, could not hold is refused before Ray starts.
    memory = psutil.virtual_memory().total if settings.address is None else float("inf")
    actors = actors_for(1, memory)
    if settings.backend == "local":
        yield LocalBackend(), actors
        return

    from m2msched.deploy.session import ray_session

    progress("Starting Ray" if settings.address is None else f"Joining {settings.address}")
    with ray_session(settings.address):
        from m2msched.actors.ray_backend import RayBackend, cluster_size

        cores, cluster_memory = cluster_size()
        actors = actors_for(cores, memory if settings.address is None else cluster_memory)
        with closing(RayBackend(settings.timeout)) as backend:
            progress(f"Starting {actors + 1} actors")
            backend.start(actors + 1)
            _compile_kernels(scenario, settings)
            yield backend, actors


def _compile_kernels(like: Scenario, methods: Methods) -> None:
    """Rehearse on a tiny network, or on a first run each actor would compile all for itself."""
    spare = None if like.spectrum is None else 1
    sizes: PacketSizes = "exponential" if (like.classes.cv == 1).all() else "constant"
    tiny = generate(1, classes=2, spare=spare, packet_sizes=sizes)
    methods = replace(methods, max_rounds=1)
    conversation = Conversation(tiny, Crew(LocalBackend(), tiny, methods, 1), Faults())
    conversation.aggregators(Cue.HELLO)
    coordinator = Coordinator(conversation, methods, quiet)
    coordinator.agree()
    coordinator.plan()
