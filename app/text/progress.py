"""How long work tells its caller how far it has come."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

COMPILING = "Compiling kernels (a first run only; it can take a minute)"


class OnProgress(Protocol):
    """A callback that hears the stage's name, the steps done, and their total if that is known."""

    def __call__(self, stage: str, done: int = 0, total: int | None = None) -> None: ...


def quiet(stage: str, done: int = 0, total: int | None = None) -> None:
    """Show no progress. This is the `OnProgress` of a caller who gives none."""


@contextmanager
def announcing_compilation(progress: OnProgress) -> Iterator[None]:
    """Report the stage `COMPILING` whenever a kernel in the block is not yet in the cache."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            # A user's own compiled code may well be compiled at every run.
            if compiling.data["dispatcher"].py_func.__module__.startswith("m2msched."):
                progress(COMPILING)

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
