"""Fully corrective Frank–Wolfe: maximise log V, given only the cheapest choice at any prices.

Every problem in this package has one form. There is a vast set of *choices*, such as an order for
each node, or an allocation with such orders. Each gives a vector of mean latencies, a *vertex*.
Choices may share time, and the latencies then mix linearly. We want the mix with the best log V.

log V is concave, and its slope at the latencies l is minus the *prices* p. For fixed prices the
choice with the least p·l is cheap to find, and the caller supplies that search as an *oracle*. So:

1. Mix the vertices found so far as well as possible (`mixing`), which gives l.
2. Work out the prices p at l.
3. Ask the oracle for the cheapest vertex l′ at those prices.
4. Stop if it is no cheaper than one that we have. Otherwise keep it, and go back to 1.

A concave function lies under its tangent, so log V* ≤ log V(l) + p·(l − l′) at every step. That is
the proof behind every gap and bound that a result reports.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.solvers.mixing import improve_mix
from m2msched.core.utility import Utility

Choice = TypeVar("Choice")

_LEAST_SAVING = 1e-13
"""A vertex that saves less than this share of the mix's cost differs only by rounding."""
_MOST_STEPS = 5000


class Vertex(NamedTuple, Generic[Choice]):
    """A choice, and the latencies that it gives."""

    choice: Choice
    latency: Floats


Oracle: TypeAlias = Callable[[Floats], Vertex[Choice]]
"""Takes prices, and gives the choice with the least p·l."""


@dataclass(frozen=True, eq=False)
class Optimum(Generic[Choice]):
    """The best mix of choices, and a proven upper bound on log V over all mixes."""

    vertices: list[Vertex[Choice]]
    """Only those that have a share are kept."""
    shares: Floats
    latency: Floats
    """The mix's latencies from end to end, with any offset."""
    bound: float

    def choices(self) -> list[tuple[Choice, float]]:
        """Each choice in the mix, with its share."""
        pairs = zip(self.vertices, self.shares.tolist(), strict=True)
        return [(vertex.choice, share) for vertex, share in pairs]


def maximise(
    utility: Utility,
    cheapest: Oracle[Choice],
    start: Sequence[Vertex[Choice]] = (),
    enough: Callable[[float], bool] = lambda bound: False,
    offset: Floats | None = None,
) -> Optimum[Choice]:
    """Find the best mix of the oracle's choices, down to rounding.

    Args:
        utility: The objective.
        cheapest: The oracle.
        start: Vertices that are known already. The search starts from the first.
        enough: It is told the bound after each step, and may end the search early.
        offset: Latency that no choice changes. Give it here, and not as a part of each vertex:
            rounding is judged against the vertices, so a large constant in them would hide the
            differences between the choices.
    """
    if offset is None:
        offset = np.zeros(len(utility.a))
    vertices = list(start) or [cheapest(utility.relative_price(utility.b))]
    shares = np.zeros(len(vertices))
    shares[0] = 1.0
    bound = 0.0  # V is at most 1.

    for step in range(1, _MOST_STEPS + 1):
        columns = np.array([vertex.latency for vertex in vertices])
        improve_mix(utility, offset, columns, shares)
        mixed = shares @ columns
        latency = mixed + offset

        price = utility.relative_price(latency)
        candidate = cheapest(price)
        gap = max(float(utility.price(latency) @ (mixed - candidate.latency)), 0.0)
        bound = min(bound, utility.log_value(latency) + gap)

        # A vertex that is no cheaper than one we have already cannot improve the mix.
        saving = ((columns - candidate.latency) @ price).min()
        is_new = saving > _LEAST_SAVING * (price @ np.abs(mixed))
        if not is_new or enough(bound) or step == _MOST_STEPS:
            break
        vertices.append(candidate)
        shares = np.append(shares, 0.0)

    used = np.flatnonzero(shares)
    return Optimum([vertices[j] for j in used], shares[used], latency, bound)
