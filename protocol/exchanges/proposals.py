"""The MAs' proposals of all rounds, and the mix of them that is in force.

If every MA adopts its best answer at once, all correct the same error, and the network overshoots.
So an answer is only a *proposal*. The AS gives each round a weight, and every MA follows each of
its proposals for that share of the time. Mean latencies are linear in such shares, so the weights
mix schedules and latencies alike.
"""

import numpy as np

from m2msched.core.arrays import Floats, Ints

SUM_TOLERANCE = 1e-9
"""How far shares or weights may be from adding up to 1."""


def are_weights(weights: Floats, count: int) -> bool:
    """Say whether there are `count` weights, and they add up to 1."""
    return len(weights) == count and abs(weights.sum() - 1) <= SUM_TOLERANCE


class Proposals:
    """Anything that mixes linearly, such as latencies, for each round and each MA.

    Args:
        rounds: An array for each round so far, with a row for each MA.
        weights: Each round's share of the time. By default there is one round, which has it all.
    """

    def __init__(self, *rounds: Floats, weights: Floats | None = None) -> None:
        self.rounds = list(rounds)
        self.weights = np.ones(1) if weights is None else weights

    def mixed(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return what these MAs do now: their proposals, mixed by the weights."""
        first, *others = np.flatnonzero(self.weights)
        mixed: Floats = self.weights[first] * self.rounds[first][rows]
        for index in others:
            mixed += self.weights[index] * self.rounds[index][rows]
        return mixed

    def totals(self) -> Floats:
        """Return each round's sum over the MAs."""
        return np.array([_sum_of_rows(proposal) for proposal in self.rounds])

    def total(self) -> Floats:
        """Return the sum of what all MAs do now."""
        used = np.flatnonzero(self.weights)
        return np.asarray(sum(self.weights[at] * _sum_of_rows(self.rounds[at]) for at in used))

    def open_round(self) -> None:
        """Add a round of weight 0. Until an MA is heard from, it proposes to go on as it is."""
        self.rounds.append(self.mixed())
        self.weights = np.append(self.weights, 0.0)

    def freeze(self, rows: Ints) -> None:
        """Keep these MAs as they are now whatever weights follow, by making all rounds alike."""
        present = self.mixed(rows)
        for proposal in self.rounds:
            proposal[rows] = present


def _sum_of_rows(table: Floats) -> Floats:
    """Sum a tall, narrow array over its rows, which `einsum` does faster than `sum`."""
    total: Floats = np.einsum("ij->j", table)
    return total
