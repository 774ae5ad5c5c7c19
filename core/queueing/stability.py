"""The one rule for whether a queue is stable, which means that it does not grow for ever.

A queue is stable if its load, the bytes offered to it over the bytes that it can serve, is strictly
below 1. That does not depend on its schedule, since no schedule leaves a node idle while packets
wait. Everything that accepts, refuses or colours a load asks `is_stable`.
"""

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints

_FULL_LOAD = 1 - 1e-12
"""A load of exactly 1 can round to just under it, so this much already counts as full."""

_LEAST_RATE = 1e-100
_MOST_SUBCARRIERS = 1e12
"""These two keep the need of a link in a total fade, and sums of many such, inside 64 bits."""


def is_stable(offered: Floats | float, rate: Floats | float = 1.0) -> Flags:
    """Whether each queue keeps up with the bytes a second that are `offered` to it.

    With no `rate`, `offered` is taken for a load. A link of rate zero is never stable.
    """
    return np.asarray(offered < _FULL_LOAD * rate)


def fewest_subcarriers(offered: Floats, subcarrier_rates: Floats) -> Ints:
    """The fewest subcarriers on which each link is stable: the paper's minimally feasible N_k."""
    needed = offered / np.maximum(subcarrier_rates, _LEAST_RATE)
    fewest = np.floor(np.minimum(needed, _MOST_SUBCARRIERS)) + 1
    # A quotient can round to just under a whole number, which would leave a load of exactly 1.
    fewest += ~is_stable(offered, fewest * subcarrier_rates)
    return np.asarray(fewest, dtype=np.int64)
