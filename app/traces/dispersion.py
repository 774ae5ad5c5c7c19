"""How far a stream of packets is from Poisson, by its index of dispersion.

Cut the recording into equal windows and count the packets in each. The index is the counts'
variance over their mean. For Poisson traffic it is 1 at every window length, and with W windows
(W − 1)·index is nearly χ² with W − 1 degrees of freedom. Bursts raise it, and timers lower it.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc

from m2msched.core.arrays import Floats

FEWEST_PACKETS = 50
"""Fewer than this are not judged."""
_FEWEST_WINDOWS = 6
_CHANCE = 1e-4
"""An index counts only if Poisson traffic gives it this rarely. Ten or so lengths are tried."""
_MARGIN = 1.5
"""An index within this factor of 1 changes a queue little, however sure it is."""


class Dispersion(NamedTuple):
    """The finding, with the index and the window length, in seconds, that show it best."""

    kind: Literal["poisson", "bursty", "regular", "unknown"]
    ratio: float = 1.0
    """The index: the variance of the counts over their mean."""
    window: float = 0.0


def dispersion(times: Floats, span: float) -> Dispersion:
    """Judge sorted times within a recording that runs from 0 to `span`."""
    if len(times) < FEWEST_PACKETS:
        return Dispersion("unknown")
    # Findings of one kind compare by their index, so the most extreme is given.
    found = list(_by_window(times, span))
    if bursty := [each for each in found if each.kind == "bursty"]:
        return max(bursty)
    if regular := [each for each in found if each.kind == "regular"]:
        return min(regular)
    return found[0]


def _by_window(times: Floats, span: float) -> Iterator[Dispersion]:
    """Judge each window length: from one packet a window on average, tripling at each step."""
    windows = len(times)
    while windows >= _FEWEST_WINDOWS:
        counts = np.diff(np.searchsorted(times, np.linspace(0, span, windows + 1)))
        ratio = float(counts.var(ddof=1) / counts.mean())
        freedom = windows - 1
        if ratio > _MARGIN and chdtrc(freedom, freedom * ratio) < _CHANCE:
            yield Dispersion("bursty", ratio, span / windows)
        elif ratio < 1 / _MARGIN and chdtr(freedom, freedom * ratio) < _CHANCE:
            yield Dispersion("regular", ratio, span / windows)
        else:
            yield Dispersion("poisson", ratio, span / windows)
        windows //= 3
