"""What following change costs, on 100 MAs whose traffic drifts by 1% a block."""

import gc
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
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

NETWORK = m2msched.generate(100)
DRIFT = 0.01
WARM_UP = 10
"""Blocks that are not timed, in which actors start and kernels load."""
TIMED = 40


def bytes_saved() -> Row:
    """What re-solving on change sends and loses, against solving every block afresh."""
    found = m2msched.track(NETWORK, blocks=500, drift=DRIFT, backend="local").strategies
    share = found["on-change"].bytes / found["afresh"].bytes
    loss = found["on-change"].mean_loss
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

    def look_up(self) -> Steps[None]:
        """Pick a plan from the table, prove it good enough, and broadcast it."""
        yield from self._recall(self.conditions())

    def try_and_solve(self) -> Steps[None]:
        """What `track` does with no table: the AS's own trial, then the distributed solve."""
        yield from self._improve(self.conditions(), None)

    def solve(self) -> Steps[None]:
        """The distributed solve alone, from the last answer."""
        yield from self._solve(afresh=False)


def answer_seconds(
    new_backend: Callable[[], Backend], actors: int, table: Presets
) -> dict[str, list[float]]:
    """The times of each of `Prompted`'s responses, in the blocks where it gave a plan.

    Each response has a network of its own, and they take turns in every block. One after another,
    the first would be timed while Ray is still starting, and the others would not.
    """
    settings = Settings()
    networks = {}
    for response in ("look_up", "try_and_solve", "solve"):
        agreement = Prompted(
            ServerSpec.of(NETWORK),
            settings.exchange.exchange,
            settings.methods,
            stand_in=Hellos(NETWORK.arrivals, NETWORK.links, NETWORK.link_delays),
            threshold=1e-3,
            table=table,
        )
        emulation = settings.emulation(NETWORK)
        networks[response] = Tracker(
            Coordinator(new_backend(), NETWORK, agreement, emulation, actors)
        )

    times: dict[str, list[float]] = {response: [] for response in networks}
    blocks = Blocks(
        NETWORK, WARM_UP + TIMED, seed=0, fading=False, correlation=0.0, drift=DRIFT, measured=None
    )
    for number, (_, block) in enumerate(blocks):
        for response, network in networks.items():
            network.follow(block)
            before = network.coordinator.meter.total()
            seconds, _ = timed(partial(network.coordinator.play, response))
            if number >= WARM_UP and network.coordinator.meter.total() != before:
                times[response].append(seconds)
    return times


def look_up_row(where: str, times: dict[str, list[float]]) -> Row:
    """The target is against all that a look-up saves. The solve alone is given beside it."""
    look_up = median(times["look_up"])
    saved = median(times["try_and_solve"])
    alone = median(times["solve"])
    return Row(
        f"a look-up with its check against the trial and the solve that it saves, {where}",
        "≥ 10 times faster",
        f"{saved / look_up:.1f} times ({look_up * 1e3:.1f} ms against {saved * 1e3:.0f} ms); "
        f"{alone / look_up:.1f} times against the solve alone ({alone * 1e3:.0f} ms); "
        f"the table answered {len(times['look_up'])} of {TIMED} blocks",
        saved >= 10 * look_up,
    )


def look_ups() -> Iterator[Row]:
    """A look-up against solving, in one process and on Ray."""
    with tempfile.TemporaryDirectory() as folder:
        m2msched.lookup(NETWORK, traffic=(0.98, 1.02), out=folder)
        table = read_lookup(folder, NETWORK)
    yield look_up_row("in one process", answer_seconds(LocalBackend, 1, table))

    with ray_session(), ExitStack() as stack:
        from m2msched.actors.ray_backend import RayBackend

        def on_ray() -> Backend:
            return stack.enter_context(closing(RayBackend(Settings().timeout)))

        yield look_up_row("on Ray", answer_seconds(on_ray, 2, table))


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
