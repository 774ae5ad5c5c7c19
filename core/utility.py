"""The objective: what a vector of mean latencies is worth.

The paper gives each class a sigmoidal utility U_i, which is 1 at no latency and falls fastest at
the latency b_i, the more steeply the larger a_i is. The system's utility is V = Π U_i^β_i, which is
proportionally fair. With softplus(x) = log(1 + eˣ), its logarithm is

    log V = Σ β·[softplus(−a·b) − softplus(a·(l − b))]

This form cannot overflow, and shows that log V is concave in the latencies l. Its slope, with the
sign turned, is the *price* of each class's latency. All the solvers work by comparing prices.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats, floats
from m2msched.core.scenario import Classes


class Utility(NamedTuple):
    """The parameters of log V, with an entry for each class, in a form that kernels can take."""

    a: Floats
    b: Floats
    beta: Floats

    @classmethod
    def of(cls, classes: Classes, totals: Floats) -> "Utility":
        """The objective for these classes. One with no traffic is left out, by a β of zero."""
        beta = np.where(totals > 0, classes.beta, 0.0)
        return cls(floats(classes.a), floats(classes.b), beta)

    def log_by_class(self, latency: Floats) -> Floats:
        """log U of each class, before its weight β."""
        late = np.logaddexp(0, self.a * (latency - self.b))
        return np.asarray(np.logaddexp(0, -self.a * self.b) - late)

    def log_value(self, latency: Floats) -> float:
        """log V at these latencies. Those of classes that do not count may be anything."""
        counted = self.beta > 0
        by_class = self.log_by_class(np.where(counted, latency, 0))
        return float(self.beta[counted] @ by_class[counted])

    def lateness(self, latency: Floats) -> Floats:
        """The part of −log V that latency changes, for each row. Tiny values keep their digits."""
        late = np.logaddexp(0, self.a * (latency - self.b))
        return np.asarray((self.beta * late).sum(axis=-1))

    def settled(self, before: Floats, after: Floats, tolerance: float) -> bool:
        """Whether a move of the latencies, valued at their prices, is within `tolerance` of log V.

        Where the latencies as a whole are worth less than 1, the tolerance is a share of that.
        """
        worst = np.maximum(before, after)
        move = np.abs(after - before)
        relative = self.relative_price(worst)
        worth_little = self.price(worst) @ move <= tolerance
        small_share = relative @ move <= tolerance * (relative @ worst)
        return bool(worth_little and small_share)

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
        """The logarithms of the prices, which are −∞ for classes that do not count."""
        with np.errstate(divide="ignore"):
            log_slope = np.log(self.beta * self.a)
        return np.asarray(log_slope - np.logaddexp(0, self.a * (self.b - latency)))
