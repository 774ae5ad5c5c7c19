"""What following change costs, on 100 MAs whose traffic drifts by 1% a block."""

import gc
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing
from statistics import median

import psutil

import m2msched
from benchmarks.harness import Row, report, timed
from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.coordinator import Coordinator
from m2msched.actors.tracker import Tracker
from m2msched.core.conditions import Conditions
from m2msched.core.lookup import Presets
from m2msched.deploy.ray.session import ray_session
from m2msched.protocol.relay import Hellos
from m2msched.protocol.server_state import ServerSpec, Steps
from m2msched.protocol.tracking import Action, TrackingAgreement
from m2msched.solving.settings import Settings
from m2msched.tracking.blocks import Blocks
from m2msched.tracking.lookup_table import read_lookup

NETWORK, DRIFT = m2msched.generate(100), 0.01


def bytes_saved() -> Row:
    found = m2msched.track(NETWORK, blocks=500, drift=DRIFT, backend="local").strategies
    share, loss = found["on-change"].bytes / found["afresh"].bytes, found["on-change"].mean_loss
    return Row(
        "re-solving on change against solving every block afresh",
        "≤ 1/5 of the bytes, mean loss < 1e-3",
        f"{share:.3f} of the bytes, mean loss {loss:.1e} over 500 blocks",
        share <= 0.2 and loss < 1e-3,
    )


class Prompted(TrackingAgreement):
    """Hears a block's reports, and responds only when asked, so that this can be timed alone."""

    def _respond(self, conditions: Conditions) -> Steps[Action]:
        yield from ()
        return "kept"

    def recall(self) -> Steps[None]:
        yield from self._recall(self.conditions())

    def solve(self) -> Steps[None]:
        yield from self._improve(self.conditions(), None)


def answer_seconds(backend: Backend, actors: int, table: Presets | None) -> float:
    """The median time of a look-up, with its check and its broadcast; or of the solve it saves."""
    settings, hellos, times = Settings(), Hellos(NETWORK.arrivals, NETWORK.links), []
    methods = settings.exchange.exchange, settings.methods
    agreement = Prompted(ServerSpec.of(NETWORK), *methods, hellos, 1e-3, table)
    network = Tracker(Coordinator(backend, NETWORK, agreement, settings.emulation(NETWORK), actors))
    meter = network.coordinator.meter
    for _, block in Blocks(NETWORK, 40, 0, False, 0.0, DRIFT, None):
        network.follow(block)
        before = meter.total()
        seconds, _ = timed(lambda: network.coordinator.play("recall" if table else "solve"))
        times += [seconds] * (meter.total() != before)
    return median(times)


def look_ups() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        m2msched.lookup(NETWORK, traffic=(0.98, 1.02), out=folder)
        table = read_lookup(folder, NETWORK)

    def row(where: str, backend: Backend, actors: int) -> Row:
        look_up, solve = (answer_seconds(backend, actors, t) for t in (table, None))
        return Row(
            f"a look-up with its check against the distributed solve, {where}",
            "≥ 10 times faster",
            f"{solve / look_up:.0f} times ({look_up * 1e3:.1f} ms against {solve * 1e3:.0f} ms)",
            solve >= 10 * look_up,
        )

    yield row("in one process", LocalBackend(), 1)
    with ray_session():
        from m2msched.actors.ray_backend import RayBackend

        with closing(RayBackend(Settings().timeout)) as backend:
            yield row("on Ray", backend, 2)


def _held() -> tuple[int, int]:
    """Python's live objects, and the process's resident bytes."""
    gc.collect()
    return sys.getallocatedblocks(), psutil.Process().memory_info().rss


def memory() -> Row:
    """The growth from block 1,000 to block 10,000, against what dropping the result frees."""
    held = {}

    def watch(stage: str, done: int = 0, total: int | None = None) -> None:
        if done in (999, 9999):
            held[done] = _held()

    options = {"drift": DRIFT, "baselines": False, "backend": "local"}
    result = m2msched.track(NETWORK, blocks=10_000, progress=watch, **options)
    with_result = _held()[0]
    del result
    record = (with_result - _held()[0]) / 10_000
    objects, size = ((late - early) / 9000 for early, late in zip(*held.values(), strict=True))
    return Row(
        "memory over 10,000 blocks",
        "grows only by their records",
        f"{objects:.1f} objects and {size:.0f} B a block; a record is {record:.1f} objects",
        objects <= 1.25 * record and size <= 1000,
    )


def measure() -> Iterator[Row]:
    yield bytes_saved()
    yield from look_ups()
    yield memory()


if __name__ == "__main__":
    sys.exit(not report(measure()))
