"""Keys that stand for other values: `packet_sizes`, `deadline` and `cqi`.

The model knows a size's coefficient of variation, a utility's a and b, and a channel's gain.
Planners seldom do, so a scenario may give these keys instead, and they are converted here.
"""

from typing import TypeVar

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Spectrum

_Seconds = TypeVar("_Seconds", float, Floats)

SIZE_CV: dict[str, float] = {"exponential": 1.0, "constant": 0.0}
"""For each value of `packet_sizes`, the standard deviation of a size over its mean."""


def sigmoid_for(deadline: _Seconds) -> tuple[_Seconds, _Seconds]:
    """Give the a and b of a utility that is about half gone at half the deadline.

    They keep the paper's delay requirement, b + 4/a, equal to the deadline.
    """
    return 8 / deadline, deadline / 2


# LTE's channel quality indicator (CQI) is how a modem reports the rate that it can hold.

_BITS = np.repeat([0, 2, 4, 6], [1, 6, 3, 6])
"""The bits in a symbol, by CQI: none at 0, then those of QPSK, 16QAM and 64QAM."""
_CODE_RATES = np.array(
    [0, 78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
)
"""How many of 1024 bits are data, by CQI."""

EFFICIENCY: Floats = _BITS * _CODE_RATES / 1024
"""Bits a second for each hertz, by CQI: 3GPP TS 36.213, table 7.2.3-1."""
BEST_CQI = len(EFFICIENCY) - 1
NOT_A_CQI = f"is not a CQI. Give a whole number from 1 to {BEST_CQI}."


def is_cqi(values: Floats | Ints) -> Flags:
    """Flag the values that are the CQI of a working link."""
    return np.isin(values, np.arange(1, BEST_CQI + 1))


def gains_for(cqi: Ints, spectrum: Spectrum) -> Floats:
    """Give the gains at which the spectrum's links have these CQIs' rates.

    This inverts efficiency = log2(1 + gain·snr/snr_gap). A CQI's rate is that of a real modem, so
    the SNR gap must not lower it again.
    """
    return np.asarray((2 ** EFFICIENCY[cqi] - 1) / spectrum.effective_snr)
