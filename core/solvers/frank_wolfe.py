"""Fully corrective Frank–Wolfe: maximise log V, given only the cheapest choice at any prices.

Keep the choices found so far, mix them optimally, price the mix, and ask for the cheapest choice
l′ at those prices. Since log V is concave, log V* ≤ log V(l) + p·(l − l′) at every step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.solvers.mixing import improve_mix
from m2msched.core.utility import Utility

Choice = TypeVar("Choice")

_RELATIVE_GAP = 1e-13
_MOST_STEPS = 5000


class Vertex(NamedTuple, Generic[Choice]):
    """A choice, and the end-to-end latencies that it gives."""

    choice: Choice
    latency: Floats


Oracle: TypeAlias = Callable[[Floats], Vertex[Choice]]
"""From prices to the choice with the least p·l."""


@dataclass(frozen=True, eq=False)
class Optimum(Generic[Choice]):
    """The best mix of choices, and a proven upper bound on log V over all mixes."""

    vertices: list[Vertex[Choice]]
    shares: Floats
    latency: Floats
    bound: float

    def choices(self) -> list[tuple[Choice, float]]:
        return list(zip((v.choice for v in self.vertices), self.shares.tolist(), strict=True))


def maximise(
    utility: Utility,
    cheapest: Oracle[Choice],
    start: Sequence[Vertex[Choice]] = (),
    enough: Callable[[float], bool] = lambda bound: False,
) -> Optimum[Choice]:
    """Go on until the gap is down to rounding, or the bound so far is `enough` for the caller."""
    vertices = list(start) or [cheapest(utility.relative_price(utility.b))]
    shares, origin, bound = np.eye(1, len(vertices))[0], np.zeros(len(utility.a)), 0.0
    for step in range(1, _MOST_STEPS + 1):
        columns = np.array([vertex.latency for vertex in vertices])
        improve_mix(utility, origin, columns, shares)
        latency = shares @ columns
        price = utility.relative_price(latency)
        vertex = cheapest(price)
        saving = latency - vertex.latency
        gap = max(float(utility.price(latency) @ saving), 0.0)
        bound = min(bound, utility.log_value(latency) + gap)
        # A vertex that is no cheaper than one we have already cannot improve the mix.
        is_new = ((columns - vertex.latency) @ price).min() > _RELATIVE_GAP * (price @ latency)
        if not is_new or enough(bound) or step == _MOST_STEPS:
            break
        vertices.append(vertex)
        shares = np.append(shares, 0.0)
    used = np.flatnonzero(shares)
    return Optimum([vertices[j] for j in used], shares[used], latency, bound)
