"""Keys that stand for other values: packet_sizes, deadline and cqi."""

from typing import TypeVar

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Spectrum

SIZE_CV: dict[str, float] = {"exponential": 1.0, "constant": 0.0}
"""The standard deviation of a size over its mean."""


_Seconds = TypeVar("_Seconds", float, Floats)


def sigmoid_for(deadline: _Seconds) -> tuple[_Seconds, _Seconds]:
    """The a and b of a utility that is about half gone at half the deadline."""
    return 8 / deadline, deadline / 2


_BITS = np.repeat([0, 2, 4, 6], [1, 6, 3, 6])
"""In a symbol: none at CQI 0, then QPSK, 16QAM and 64QAM."""
_CODE_RATES = np.array(
    [0, 78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
)

EFFICIENCY: Floats = _BITS * _CODE_RATES / 1024
"""Bits a second for each hertz, by CQI: 3GPP TS 36.213, table 7.2.3-1."""
BEST_CQI = len(EFFICIENCY) - 1
NOT_A_CQI = f"is not a CQI. Give a whole number from 1 to {BEST_CQI}."


def is_cqi(values: Floats | Ints) -> Flags:
    """Which values are indicators of a working link."""
    return np.isin(values, np.arange(1, BEST_CQI + 1))


def gains_for(cqi: Ints, spectrum: Spectrum) -> Floats:
    """The gains that give these indicators' rates, which allow for the SNR gap already."""
    return np.asarray((2 ** EFFICIENCY[cqi] - 1) / spectrum.effective_snr)
