"""Getting the compiled kernels ready before anything waits on them.

Numba compiles a kernel at its first call and keeps the machine code on disk, so only the first run
on a machine pays for it, with some 15 seconds. That wait must not fall in the middle of the
protocol: every Ray actor would compile the same kernels for itself, and to its peers a node on
MQTT would seem to have fallen silent. So the protocol is first played on a tiny network, in this
process, which calls the same kernels as the real one will.
"""

from collections.abc import Mapping
from typing import Any

from m2msched.actors.backend import LocalBackend, collector_paused
from m2msched.actors.channel import Channel
from m2msched.actors.coordinator import Coordinator
from m2msched.core.choices import PacketSizes
from m2msched.core.scenario import Classes, Scenario
from m2msched.scenarios.generator import generate
from m2msched.solving.settings import Settings
from m2msched.text.progress import OnProgress, announcing_compilation

_NODES_METHODS = (
    {"exchange": "alpha", "allocation": "greedy", "local": "io"},
    {"exchange": "price", "allocation": "priced"},
    {"exchange": "sums", "allocation": "greedy", "local": "exact"},
)
"""Between them, these call every kernel that any method does."""


def warm_up_run(scenario: Scenario, settings: Settings) -> None:
    """Compile or load the kernels that the actors of this run will call."""
    if settings.exchange.code is not None:
        # A user's exchange may be made for their network alone.
        return
    methods = {
        "exchange": settings.exchange,
        "update": settings.update,
        "local": settings.local,
        "allocation": settings.allocation,
        "start": settings.start,
        "wire": settings.wire,
    }
    if settings.tree(scenario).relays:
        methods["fan_in"] = 2
    _play_one_round(scenario.classes, methods, has_spectrum=scenario.spectrum is not None)
    if not settings.faults(scenario).is_ideal:
        Channel.warm_up()


def warm_up_node(classes: Classes, progress: OnProgress) -> None:
    """Compile or load the kernels of all methods, since an MA learns the AS's choice only later."""
    with announcing_compilation(progress):
        for methods in _NODES_METHODS:
            _play_one_round(classes, methods, has_spectrum=True)


@collector_paused()
def _play_one_round(like: Classes, methods: Mapping[str, Any], has_spectrum: bool) -> None:
    """Play stage 1 and a round of stage 2 on the smallest network that needs the same kernels."""
    settings = Settings.of({**methods, "max_rounds": 1})
    packet_sizes: PacketSizes = "exponential" if (like.cv == 1).all() else "constant"
    aggregators = 1 if settings.fan_in is None else settings.fan_in + 1
    spare = 1 if has_spectrum else None
    tiny = generate(aggregators, classes=2, spare=spare, packet_sizes=packet_sizes)
    agreement = settings.agreement(tiny)
    coordinator = Coordinator(LocalBackend(), tiny, agreement, settings.emulation(tiny), actors=1)
    coordinator.run()
    coordinator.collect()
