"""The names of the methods. This module imports nothing, so that `--help` can list them."""

from typing import Literal, TypeAlias

Preemption: TypeAlias = Literal["always", "never", "either"]
"""Whether the AS interrupts a packet for a more urgent one. "either" lets each order choose."""
Timing: TypeAlias = Literal["random", "periodic", "aligned"]
"""When a device sends: at random, at a phase of its own, or together with all others."""
StormShape: TypeAlias = Literal["beta", "uniform"]
"""How a storm's packets are spread over its length."""
PacketSizes: TypeAlias = Literal["exponential", "constant"]
"""How the sizes of a generated network's packets vary."""
Method: TypeAlias = Literal["exact", "sso", "io", "simulated"]
"""How `solve` finds the schedules."""
Allocation: TypeAlias = Literal["exact", "greedy", "priced", "relaxed"]
"""How `solve` shares out the subcarriers."""
ExchangeName: TypeAlias = Literal["alpha", "gamma", "price"]
"""What the nodes tell each other in stage 2. `alpha` is the paper's case 1, and `gamma` case 2."""
Update: TypeAlias = Literal["mixed", "simultaneous", "sequential"]
"""How the MAs' answers take effect in a round. `simultaneous` is the paper's way."""
Local: TypeAlias = Literal["io", "exact"]
"""How a node solves its own problem. `io` is the paper's Algorithm 1."""
Bidding: TypeAlias = Literal["greedy", "priced", "exact"]
"""How stage 1 shares out the subcarriers. `greedy` is the paper's Algorithm 2."""
Start: TypeAlias = Literal["listed", "uniform"]
"""The schedules before the first round: the classes as listed, or all orders alike."""
Dates: TypeAlias = Literal["day-first", "month-first", "serial", "none"]
"""How a table writes dates: 31/03/2025, 03/31/2025, a spreadsheet's days, or not at all."""
WireName: TypeAlias = Literal["ideal", "udp", "mqtt", "mqtts"]
"""What carries the frames of a run. `ideal` adds nothing to them, as in the paper."""
BackendName: TypeAlias = Literal["ray", "local"]
"""Where the nodes run: as Ray actors, or all in this process."""

DISCIPLINES: dict[Preemption, tuple[bool, ...]] = {
    "always": (True,),
    "never": (False,),
    "either": (True, False),
}
"""The values of `preemptive` that the AS may use."""
