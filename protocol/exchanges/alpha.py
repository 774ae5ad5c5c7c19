"""The paper's case 1: for each subset of classes, the share of time for which each member leads."""

from functools import cache

from m2msched.core.arrays import Floats
from m2msched.core.solvers.lattice import flow_from_alpha, lattice_of
from m2msched.protocol.exchanges.encoding import Encoding
from m2msched.protocol.exchanges.shares import ShareExchange
from m2msched.protocol.messages import Alpha, Message


class AlphaEncoding(Encoding):
    """Σ_r C(R, r)·(r − 1) values."""

    def __init__(self, classes: int) -> None:
        first = lattice_of(classes).first
        super().__init__(classes, first[1:-1], int(first[-1]))

    def _shares(self, alpha: Floats) -> Floats:
        return alpha

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_alpha(self.lattice, shares)


_encoding = cache(AlphaEncoding)


class AlphaExchange(ShareExchange):
    """The α exchange. To send α in another form, set `answer` and give `pack` and `unpack`."""

    name = "alpha"
    answer: type[Message] = Alpha

    def encoding(self, classes: int) -> Encoding:
        return _encoding(classes)
