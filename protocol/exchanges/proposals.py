"""The MAs' proposals of all rounds, and the mix of them that is in force."""

import numpy as np

from m2msched.core.arrays import Floats, Ints

SUM_TOLERANCE = 1e-9


def are_weights(weights: Floats, count: int) -> bool:
    return len(weights) == count and abs(weights.sum() - 1) <= SUM_TOLERANCE


class Proposals:
    """One array a round, with a row for each MA, of anything that mixes linearly."""

    def __init__(self, *rounds: Floats, weights: Floats | None = None) -> None:
        self.rounds = list(rounds)
        self.weights = np.ones(1) if weights is None else weights

    def mixed(self, rows: Ints | slice = slice(None)) -> Floats:
        """What these MAs do now."""
        first, *others = np.flatnonzero(self.weights)
        mixed: Floats = self.weights[first] * self.rounds[first][rows]
        for index in others:
            mixed += self.weights[index] * self.rounds[index][rows]
        return mixed

    def totals(self) -> Floats:
        """Each round's sum over the MAs."""
        return np.array([np.einsum("ij->j", proposal) for proposal in self.rounds])

    def total(self) -> Floats:
        """The sum of what all MAs do now."""
        used = np.flatnonzero(self.weights)
        return np.asarray(sum(self.weights[j] * np.einsum("ij->j", self.rounds[j]) for j in used))

    def open_round(self) -> None:
        """Until an MA is heard from, it proposes to go on as it is."""
        self.rounds.append(self.mixed())
        self.weights = np.append(self.weights, 0.0)

    def freeze(self, rows: Ints) -> None:
        """Keep these MAs as they are now, whatever weights follow."""
        now = self.mixed(rows)
        for proposal in self.rounds:
            proposal[rows] = now
