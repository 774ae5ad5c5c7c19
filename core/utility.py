"""The objective: what a vector of mean latencies is worth."""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, floats
from m2msched.core.scenario import Classes


class Utility(NamedTuple):
    """log V = Σ β·[softplus(−a·b) − softplus(a·(l − b))], the paper's sigmoid without overflow."""

    a: Floats
    b: Floats
    beta: Floats

    @classmethod
    def of(cls, classes: Classes, totals: Floats) -> "Utility":
        """A class with no traffic anywhere is left out, by a weight of zero."""
        return cls(floats(classes.a), floats(classes.b), np.where(totals > 0, classes.beta, 0.0))

    def log_by_class(self, latency: Floats) -> Floats:
        """log U of each class, before its weight β."""
        late = np.logaddexp(0, self.a * (latency - self.b))
        return np.asarray(np.logaddexp(0, -self.a * self.b) - late)

    def log_value(self, latency: Floats) -> float:
        """log V."""
        counted = self.beta > 0
        return float(self.beta[counted] @ self.log_by_class(np.where(counted, latency, 0))[counted])

    def lateness(self, latency: Floats) -> Floats:
        """The part of −log V that latency changes, for each row. Tiny values keep their digits."""
        return np.asarray((self.beta * np.logaddexp(0, self.a * (latency - self.b))).sum(axis=-1))

    def settled(self, before: Floats, after: Floats, tolerance: float) -> bool:
        """Whether a move of the latencies, valued at their prices, is within `tolerance` of log V.

        Where the latencies as a whole are worth less than 1, the tolerance is a share of that.
        """
        worst = np.maximum(before, after)
        move, relative = np.abs(after - before), self.relative_price(worst)
        return bool(
            self.price(worst) @ move <= tolerance
            and relative @ move <= tolerance * (relative @ worst)
        )

    def price(self, latency: Floats) -> Floats:
        """What a second of each class's latency costs in log V: β·a·sigmoid(a·(l − b))."""
        return np.asarray(np.exp(self._log_price(latency)))

    def relative_price(self, latency: Floats) -> Floats:
        """The prices over the largest of them.

        Choices depend on their ratios alone, which survive where the prices themselves underflow.
        """
        log_price = self._log_price(latency)
        return np.asarray(np.exp(log_price - log_price.max()))

    def _log_price(self, latency: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            log_slope = np.log(self.beta * self.a)
        return np.asarray(log_slope - np.logaddexp(0, self.a * (self.b - latency)))
