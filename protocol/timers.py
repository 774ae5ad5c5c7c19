"""When a parent repeats a frame, and when it gives up on a child."""

from dataclasses import dataclass

_LEAST_PATIENCE = 60.0
"""The seconds that a parent waits without a deadline, however fast its repeats ran out."""


@dataclass(frozen=True)
class Timers:
    """How a node is set up for its links."""

    reliable: bool = True
    """Whether every frame arrives, once, so that nothing needs acknowledging."""
    timeout: float = 0.01
    """The seconds between repeats: a round trip to an MA."""
    repeats: int = 200
    """Before giving up. At 30% loss all 200 round trips fail with chance 0.51^200."""
    deadline: float | None = None
    """The seconds after which to give up on an MA, however few the repeats."""

    @property
    def patience(self) -> float:
        return _LEAST_PATIENCE if self.deadline is None else self.deadline
