"""A schedule as the values of a frame: shares in groups, with the last of each group left out."""

from abc import ABC, abstractmethod

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.solvers.lattice import alpha_from_flow, lattice_of, without_dust
from m2msched.protocol.exchanges.proposals import SUM_TOLERANCE


class Encoding(ABC):
    """Shares in groups that each sum to 1, which start at `starts` and end with `count`."""

    def __init__(self, classes: int, starts: Ints, count: int) -> None:
        self.lattice = lattice_of(classes)
        self._starts, self._lasts = starts, np.append(starts[1:], count) - 1
        self._sent = np.delete(np.arange(count), self._lasts)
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
        shares = self._with_gaps(values)
        shares[:, self._lasts] = without_dust(1 - np.add.reduceat(shares, self._starts, axis=1))
        return self._flows(shares)

    def accepts(self, values: Floats) -> Flags:
        """Which rows leave no share below 0, stated or implied."""
        sums = np.add.reduceat(self._with_gaps(values), self._starts, axis=1)
        return np.asarray((sums <= 1 + SUM_TOLERANCE).all(axis=1) & (values >= 0).all(axis=1))

    def encode_server(self, flows: Floats) -> Floats:
        """An AS that may or may not preempt sends both schedules, then the first one's share."""
        parts = flows[:, self.lattice.first[-2] :].sum(axis=1)
        return np.append(self.encode(alpha_from_flow(self.lattice, flows)), parts[:-1])

    def decode_server(self, values: Floats) -> Floats:
        shares, parts = self._split(values)
        return without_dust(np.append(parts, 1 - parts.sum()))[:, None] * self.decode(shares)

    def accepts_server(self, values: Floats, disciplines: int) -> bool:
        if len(values) != disciplines * (self.size + 1) - 1:
            return False
        shares, parts = self._split(values)
        return bool(self.accepts(shares).all() and 0 <= parts.sum() <= 1 + SUM_TOLERANCE)

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        disciplines = (len(values) + 1) // (self.size + 1)
        shares, parts = np.split(values, [disciplines * self.size])
        return shares.reshape(disciplines, self.size), parts

    def _with_gaps(self, values: Floats) -> Floats:
        shares = np.zeros((len(values), self.size + len(self._lasts)))
        shares[:, self._sent] = values
        return shares
