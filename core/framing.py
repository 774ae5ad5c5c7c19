"""What a link makes of a packet: fragments, each with a header.

A packet of s bytes goes as n = ceil(s / (mtu − header)) fragments, or as one if there is no MTU.
All but the last are full. It takes s + n·header bytes on its link, and the server serves as many.
A link never interrupts a fragment, but chooses again after each.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from m2msched.core.arrays import Floats

JUST_FITS = 1 - 1e-12
"""A size that is over a whole number of fragments only by rounding needs no further one."""
_LEAST_CV = 1e-6
"""Sizes that vary less are taken to be constant."""
_NEGLIGIBLE = 1e-17
_MOST_COUNTS = 50_000
"""So many counts of fragments are weighed one by one. Past them, the last fragment is half full."""


@dataclass(frozen=True)
class Framing:
    """The header and the MTU that all links have. By default a packet goes as it is."""

    header: float = 0.0
    """The bytes that are added to each packet, or to each fragment."""
    mtu: float | None = None
    """The longest fragment, with its header, or None if packets are never cut."""

    @property
    def payload(self) -> float:
        """The most bytes of a packet that one fragment carries. It is infinite with no MTU."""
        return math.inf if self.mtu is None else self.mtu - self.header

    def cut(self, size: ArrayLike) -> tuple[Floats, Floats]:
        """How many fragments each packet of this size makes, and its bytes with their headers."""
        size = np.asarray(size, np.float64)
        fragments = np.maximum(np.ceil(size / self.payload * JUST_FITS), 1)
        return fragments, size + fragments * self.header

    def share_cut(self, size: Floats, cv: Floats) -> Floats:
        """The share of packets that need several fragments, for gamma sizes of each mean and cv."""
        if self.mtu is None:
            return np.zeros(len(size))
        from scipy.special import gammaincc  # Here, so that other scenarios do not load SciPy.

        shape = np.maximum(cv, _LEAST_CV) ** -2.0
        varying = gammaincc(shape, shape * self.payload / size)
        fragments, _ = self.cut(size)
        return np.where(cv < _LEAST_CV, fragments > 1, varying)

    def moments(self, size: Floats, cv: Floats) -> tuple[Floats, Floats]:
        """The mean and the cv of the bytes on a link, for gamma sizes of each mean and cv."""
        if not self.header:
            return size, cv
        _, mean = self.cut(size)
        deviation = size * cv
        if self.mtu is not None:
            for i in np.flatnonzero(cv >= _LEAST_CV):
                mean[i], deviation[i] = self._varying_moments(size[i], cv[i])
        return mean, deviation / mean

    def _varying_moments(self, size: float, cv: float) -> tuple[float, float]:
        """The mean and the standard deviation of s + n·header, where s varies and n with it."""
        from scipy.special import gammaincc, gammainccinv, gammaincinv

        # Here sizes are counted in payloads, so a packet of x has n = ceil(x) fragments.
        mean = size / self.payload
        shape = cv**-2
        scale = mean / shape
        fewest = math.floor(gammaincinv(shape, _NEGLIGIBLE) * scale)
        most = math.ceil(gammainccinv(shape + 2, _NEGLIGIBLE) * scale)
        edges = float(fewest) + np.arange(min(most - fewest, _MOST_COUNTS) + 1)

        # Beyond each edge lie this share of the packets, and this part of E[x].
        share = gammaincc(shape, edges / scale)
        part = mean * gammaincc(shape + 1, edges / scale)
        within = -np.diff(share)
        counts = edges[1:]

        # n = x + u, where u is the room that is left in the last fragment. Beyond the last edge it
        # is uniform on [0, 1], whatever x is.
        room = (counts * within + np.diff(part)).sum() + share[-1] / 2
        count = mean + room
        square_beyond = mean**2 * (1 + cv**2) * gammaincc(shape + 2, edges[-1] / scale)
        centred_beyond = square_beyond - 2 * mean * part[-1] + mean**2 * share[-1]
        excess_beyond = part[-1] - mean * share[-1]
        offset = 0.5 - room
        count_variance = ((counts - count) ** 2 * within).sum()
        count_variance += centred_beyond + 2 * offset * excess_beyond
        count_variance += (offset**2 + 1 / 12) * share[-1]
        covariance = ((counts - count) * (-np.diff(part) - mean * within)).sum()
        covariance += centred_beyond + offset * excess_beyond

        variance = (size * cv) ** 2 + 2 * self.header * self.payload * covariance
        variance += self.header**2 * count_variance
        return size + self.header * count, math.sqrt(max(variance, 0.0))


NO_FRAMING = Framing()
"""Links that carry each packet as it is."""
