"""A network, as arrays. Sizes are in bytes, rates in bytes a second and times in seconds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Preemption

SERVER = "server"
"""The name of the AS, which no aggregator may take."""


@dataclass(frozen=True, eq=False)
class Classes:
    """The class table, which every node knows. Each array has one entry a class."""

    names: tuple[str, ...]
    size: Floats
    cv: Floats
    """The sizes' coefficient of variation: 0 for constant sizes, 1 for exponential ones."""
    a: Floats
    b: Floats
    beta: Floats

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def half_square(self) -> Floats:
        """E[s²]/2 = s²·(1 + cv²)/2, from which residual service times follow."""
        return self.size**2 * (1 + self.cv**2) / 2

    def offered(self, arrivals: Floats) -> Floats:
        """The bytes a second that each row of arrival rates brings."""
        return np.asarray((arrivals * self.size).sum(axis=-1))


@dataclass(frozen=True)
class Spectrum:
    """The subcarriers that the MAs share."""

    subcarriers: int
    bandwidth: float
    """Of one subcarrier, in hertz."""
    snr: float
    """As a ratio, not in decibels."""

    def subcarrier_rates(self, gains: Floats) -> Floats:
        """Shannon's W·log2(1 + gain·snr) for one subcarrier, in bytes a second."""
        return np.asarray(self.bandwidth * np.log1p(gains * self.snr) / np.log(2) / 8)


def fewest_subcarriers(offered: Floats, subcarrier_rates: Floats) -> Ints:
    """The fewest subcarriers that keep each link's load strictly below 1."""
    # The cap keeps a link in a total fade, and sums of many such, inside 64 bits.
    needed = np.minimum(offered / np.maximum(subcarrier_rates, 1e-100), 1e12)
    fewest = np.floor(needed) + 1
    # A quotient can round to just under a whole number, which would leave a load of exactly 1.
    fewest += fewest * subcarrier_rates <= offered * (1 + 1e-12)
    return np.asarray(fewest, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Scenario:
    """M aggregators that send R classes of packets to one server.

    Make one with `load_scenario` or `make_scenario`, which check it.
    """

    name: str
    classes: Classes
    server_rate: float
    preemption: Preemption
    aggregators: tuple[str, ...]
    arrivals: Floats
    """Packets a second, M × R."""
    rates: Floats | None = None
    """Each MA's fixed link rate. None with a spectrum; empty for a server alone."""
    gains: Floats | None = None
    """Each MA's |h|², with a spectrum."""
    spectrum: Spectrum | None = None
    server_arrivals: Floats | None = None
    """Packets a second by class, for a server alone."""

    @cached_property
    def totals(self) -> Floats:
        """λ_i, the packets a second of each class that reach the server."""
        if self.server_arrivals is not None:
            return self.server_arrivals
        return np.asarray(self.arrivals.sum(axis=0))

    @cached_property
    def offered(self) -> Floats:
        """The bytes a second that reach each MA."""
        return self.classes.offered(self.arrivals)

    @cached_property
    def links(self) -> Floats:
        """Each MA's rate: that of one subcarrier with a spectrum, else that of its fixed link."""
        if self.spectrum is not None and self.gains is not None:
            return self.spectrum.subcarrier_rates(self.gains)
        return np.empty(0) if self.rates is None else self.rates

    @cached_property
    def fewest(self) -> Ints:
        """The fewest subcarriers on which each MA is stable, with a spectrum."""
        return fewest_subcarriers(self.offered, self.links)

    @property
    def spare(self) -> int:
        """Ñ, the subcarriers left once every MA is stable; zero with fixed links."""
        return 0 if self.spectrum is None else self.spectrum.subcarriers - int(self.fewest.sum())

    def link_rates(self, subcarriers: Ints | Floats | None) -> Floats:
        """Each MA's rate under an allocation, which is None with fixed links."""
        return self.links if subcarriers is None else np.asarray(self.links * subcarriers)
