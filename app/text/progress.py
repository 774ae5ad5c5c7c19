"""How long work tells its caller how far it has come."""

from typing import Protocol


class OnProgress(Protocol):
    """A callback that hears the stage's name, the steps done, and their total if that is known."""

    def __call__(self, stage: str, done: int = 0, total: int | None = None) -> None: ...


def quiet(stage: str, done: int = 0, total: int | None = None) -> None:
    """Show no progress. This is the `OnProgress` of a caller who gives none."""
