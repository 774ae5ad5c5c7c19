"""A schedule as the values of an `alpha` or a `gamma` frame. A group's last share is implied."""

import math
from abc import ABC, abstractmethod

import numpy as np

from m2msched.core import lattice as lattices
from m2msched.core.arrays import Floats, Ints
from m2msched.core.lattice import alpha_from_flow, lattice_of, without_dust
from m2msched.protocol.messages import Alpha, Gamma, Reals

SUM_TOLERANCE = 1e-9


class Encoding(ABC):
    """Shares in groups that each sum to 1, which start at `starts` and end with `count`."""

    message: type[Alpha | Gamma]

    def __init__(self, classes: int, starts: Ints, count: int) -> None:
        self.lattice = lattice_of(classes)
        self._starts, self._lasts = starts, np.append(starts[1:], count) - 1
        self._sent = np.delete(np.arange(count), self._lasts)
        bounds = np.unique(np.append(starts, count) - np.arange(len(starts) + 1)).tolist()
        self._groups = [*map(slice, bounds, bounds[1:])] or [slice(0)]
        self.size = len(self._sent)
        """The values in an MA's frame."""

    @abstractmethod
    def _shares(self, alpha: Floats) -> Floats: ...

    @abstractmethod
    def _flows(self, shares: Floats) -> Floats: ...

    def encode(self, alpha: Floats) -> Floats:
        """The values for each row of α."""
        return self._shares(alpha)[:, self._sent]

    def decode(self, values: Floats) -> Floats:
        """The flow for each row of values."""
        shares = np.zeros((len(values), self.size + len(self._lasts)))
        shares[:, self._sent] = values
        shares[:, self._lasts] = without_dust(1 - np.add.reduceat(shares, self._starts, axis=1))
        return self._flows(shares)

    def encode_server(self, flows: Floats) -> Floats:
        """An AS that may or may not preempt sends both schedules, then the first one's share."""
        parts = flows[:, self.lattice.first[-2] :].sum(axis=1)
        return np.append(self.encode(alpha_from_flow(self.lattice, flows)), parts[:-1])

    def decode_server(self, values: Floats) -> Floats:
        disciplines = (len(values) + 1) // (self.size + 1)
        shares, parts = np.split(values, [disciplines * self.size])
        parts = without_dust(np.append(parts, 1 - parts.sum()))
        return parts[:, None] * self.decode(shares.reshape(disciplines, self.size))

    def fits(self, values: Reals, disciplines: int = 1) -> bool:
        """Whether the values are as many as they should be, and leave no implied share below 0."""
        if len(values) != disciplines * (self.size + 1) - 1:
            return False
        for _ in range(disciplines):
            if max(map(sum, map(values.__getitem__, self._groups))) > 1 + SUM_TOLERANCE:
                return False
            values = values[self.size :]
        return sum(values) <= 1 + SUM_TOLERANCE


class AlphaEncoding(Encoding):
    """Σ_r C(R, r)·(r − 1) values."""

    message = Alpha

    def __init__(self, classes: int) -> None:
        first = lattice_of(classes).first
        super().__init__(classes, first[1:-1], int(first[-1]))

    def _shares(self, alpha: Floats) -> Floats:
        return alpha

    def _flows(self, shares: Floats) -> Floats:
        return lattices.flow_from_alpha(self.lattice, shares)


class GammaEncoding(Encoding):
    """R! − 1 values."""

    message = Gamma

    def __init__(self, classes: int) -> None:
        super().__init__(classes, np.zeros(1, np.int64), math.factorial(classes))

    def _shares(self, alpha: Floats) -> Floats:
        return lattices.gamma_from_alpha(self.lattice, alpha)

    def _flows(self, shares: Floats) -> Floats:
        edges = lattices.all_paths(self.lattice.classes)
        return lattices.flow_from_paths(self.lattice, edges, shares)


ENCODINGS: dict[str, type[AlphaEncoding | GammaEncoding]] = {
    "alpha": AlphaEncoding,
    "gamma": GammaEncoding,
}
