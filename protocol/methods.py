"""How a run is to go."""

from dataclasses import dataclass

from m2msched.core.choices import Bidding, Local, Update


@dataclass(frozen=True)
class Methods:
    """The AS's choices, beside its exchange. The defaults are the paper's, but for `mixed`."""

    update: Update = "mixed"
    local: Local = "io"
    allocation: Bidding = "greedy"
    max_rounds: int = 100
    tolerance: float = 1e-8
