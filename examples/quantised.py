"""The α exchange in one byte a value, where it usually takes nine.

m2msched run smart-metering --exchange examples/quantised.py:exchange
"""

import numpy as np
from numpy.typing import NDArray

import m2msched

LEVELS = 255


class CoarseShares(m2msched.Message):
    """A node's α, in 255ths."""

    shares: NDArray[np.uint8]


class Quantised(m2msched.AlphaExchange):
    name = "quantised"
    answer = CoarseShares

    def pack(self, shares: NDArray[np.float64]) -> NDArray[np.uint8]:
        # The last share of each subset is not sent: it is what the others leave. Rounding down
        # keeps it from going below zero. The small term keeps 0.999999… from losing a level.
        return np.floor(shares * LEVELS + 1e-6).astype(np.uint8)

    def unpack(self, packed: NDArray[np.uint8]) -> NDArray[np.float64]:
        return packed / LEVELS


exchange = Quantised()
