"""The methods of a run. This stands alone so that `--help` can read it without loading NumPy."""

from dataclasses import dataclass

from m2msched.core.choices import Bidding, Local, Start, Update


@dataclass(frozen=True)
class Methods:
    """The AS's choices, beside its exchange. The defaults are the paper's, but for `mixed`."""

    update: Update = "mixed"
    """How the MAs' answers in a round of stage 2 take effect."""
    local: Local = "io"
    """How a node solves its own problem: by Algorithm 1, or exactly."""
    allocation: Bidding = "greedy"
    """How stage 1 shares out the spare subcarriers. `greedy` is Algorithm 2."""
    max_rounds: int = 100
    """The most rounds in one stage 2."""
    tolerance: float = 1e-8
    """The gain in log V below which stage 2 has converged."""
    rounds: int | None = None
    """If given, just so many rounds are played in all, whether or not they converge."""
    start: Start | None = None
    """The schedules before the first round. With None, each exchange has its own."""
