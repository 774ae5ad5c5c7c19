"""The paper's case 2: the share of time for each priority order."""

import math
from functools import cache

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.core.solvers.lattice import all_paths, flow_from_paths, gamma_from_alpha
from m2msched.protocol.exchanges.encoding import Encoding
from m2msched.protocol.exchanges.shares import ShareExchange
from m2msched.protocol.messages import Gamma


class GammaEncoding(Encoding):
    """R! − 1 values."""

    def __init__(self, classes: int) -> None:
        super().__init__(classes, np.zeros(1, np.int64), math.factorial(classes))

    def _shares(self, alpha: Floats) -> Floats:
        return gamma_from_alpha(self.lattice, alpha)

    def _flows(self, shares: Floats) -> Floats:
        return flow_from_paths(self.lattice, all_paths(self.lattice.classes), shares)


_encoding = cache(GammaEncoding)


class GammaExchange(ShareExchange):
    name, answer = "gamma", Gamma

    def encoding(self, classes: int) -> Encoding:
        return _encoding(classes)
