"""The names of the methods. This module imports nothing, so that `--help` can list them."""

from typing import Literal, TypeAlias

Preemption: TypeAlias = Literal["always", "never", "either"]
Timing: TypeAlias = Literal["random", "periodic", "aligned"]
StormShape: TypeAlias = Literal["beta", "uniform"]
PacketSizes: TypeAlias = Literal["exponential", "constant"]
Method: TypeAlias = Literal["exact", "sso", "io", "simulated"]
Allocation: TypeAlias = Literal["exact", "greedy", "priced", "relaxed"]
ExchangeName: TypeAlias = Literal["alpha", "gamma", "price"]
Update: TypeAlias = Literal["mixed", "simultaneous", "sequential"]
Local: TypeAlias = Literal["io", "exact"]
Bidding: TypeAlias = Literal["greedy", "priced", "exact"]
BackendName: TypeAlias = Literal["ray", "local"]

DISCIPLINES: dict[Preemption, tuple[bool, ...]] = {
    "always": (True,),
    "never": (False,),
    "either": (True, False),
}
"""The values of `preemptive` that the AS may use."""
