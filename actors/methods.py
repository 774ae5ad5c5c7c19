"""How a run is to go."""

from dataclasses import dataclass

from m2msched.core.choices import Bidding, Exchange, Local, Update


@dataclass(frozen=True)
class Methods:
    """The choices that the answer depends on. The defaults are the paper's, but for `mixed`."""

    exchange: Exchange = "alpha"
    update: Update = "mixed"
    local: Local = "io"
    allocation: Bidding = "greedy"
    max_rounds: int = 100
    tolerance: float = 1e-8
