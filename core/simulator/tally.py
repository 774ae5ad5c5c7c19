"""Statistics of latency, gathered in fixed memory.

Latencies of nearby packets are correlated, so intervals come from batch means: the packets are
cut, by arrival, into BATCHES runs, each long enough to be nearly independent of the next.
"""

from dataclasses import dataclass

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints, lean_kernel
from m2msched.core.simulator.state import Structs

BATCHES = 20
_STUDENT_T = 2.093024  # The 97.5% point, with BATCHES − 1 degrees of freedom.
RARE = 10 * BATCHES
"""A class with fewer packets than this gets no interval."""

# A positive float's leading bits are a logarithmic scale. The exponent and 8 more bits make bins
# at most 0.4% wide, and the histogram spans 2^-40 to 2^40 seconds.
_DROPPED_BITS = 52 - 8
_FIRST_BIN, _BINS = (1023 - 40) << 8, 80 << 8

_MOMENTS = np.dtype(
    [(name, float) for name in ("packets", "origin", "squares", "at_server", "least", "most")]
)


def half_width(deviations: Floats) -> Floats:
    """That of a 95% interval, from each batch's deviation from the estimate."""
    return np.asarray(_STUDENT_T * np.sqrt((deviations**2).sum(axis=0) / BATCHES / (BATCHES - 1)))


@dataclass(frozen=True, eq=False)
class Statistics:
    """Latency end to end, in seconds, by class. What too few packets leave unknown is NaN."""

    packets: Ints
    mean: Floats
    variance: Floats
    p99: Floats
    at_server: Floats
    """The mean time spent at the server alone."""
    deviations: Floats
    """BATCHES × R: how far each batch is from the mean, weighted by its share of the packets."""

    @property
    def rare(self) -> Flags:
        """Which classes have too few packets to judge."""
        return self.packets < RARE

    @property
    def ci95(self) -> Floats:
        """The half-width of each mean's 95% interval."""
        return np.where(self.rare, np.nan, half_width(self.deviations))


@lean_kernel
def _count(
    departed: Structs,
    first: int,
    wanted: int,
    moments: Structs,
    counts: Ints,
    sums: Floats,
    histogram: Ints,
) -> None:
    batches_a_packet = BATCHES / wanted
    for index in range(len(departed)):
        packet = departed[index]
        if not first <= packet.number < first + wanted:
            continue
        latency, kind = packet.left - packet.born, packet.kind
        batch = int((packet.number - first + 0.5) * batches_a_packet)
        counts[batch, kind] += 1
        sums[batch, kind] += latency

        moment = moments[kind]
        if not moment.packets:
            # Squares are taken about the first latency, lest a small variance be rounded away.
            moment.origin = moment.least = moment.most = latency
        moment.packets += 1
        moment.squares += (latency - moment.origin) ** 2
        moment.at_server += packet.left - packet.joined
        moment.least, moment.most = min(moment.least, latency), max(moment.most, latency)

        place = int(np.float64(latency).view(np.int64) >> _DROPPED_BITS) - _FIRST_BIN
        histogram[kind, min(max(place, 0), _BINS - 1)] += 1


class Tally:
    """Counts the `wanted` packets that are numbered from `first`, in whatever order they leave."""

    def __init__(self, classes: int, first: int, wanted: int) -> None:
        self._first, self._wanted = first, wanted
        self._moments = np.zeros(classes, _MOMENTS)
        self._counts = np.zeros((BATCHES, classes), np.int64)
        self._sums = np.zeros((BATCHES, classes))
        self._histogram = np.zeros((classes, _BINS), np.int64)

    @property
    def counted(self) -> int:
        """How many of the wanted packets have left."""
        return int(self._counts.sum())

    def add(self, departed: Structs) -> None:
        """Take packets that have left the server."""
        totals = self._moments, self._counts, self._sums, self._histogram
        _count(departed, self._first, self._wanted, *totals)

    def statistics(self) -> Statistics:
        """Sum up the packets so far."""
        moments, packets = self._moments, self._counts.sum(axis=0)
        seen = np.where(packets > 0, packets, np.nan)
        mean = self._sums.sum(axis=0) / seen
        squares = np.maximum(moments["squares"] - seen * (mean - moments["origin"]) ** 2, 0)
        below = 100 * self._histogram.cumsum(axis=1) < 99 * packets[:, np.newaxis]
        place = below.sum(axis=1) + _FIRST_BIN
        middle = ((2 * place + 1) << (_DROPPED_BITS - 1)).view(np.float64)
        return Statistics(
            packets=packets,
            mean=mean,
            variance=squares / np.where(packets > 1, packets - 1, np.nan),
            p99=np.where(packets > 0, np.clip(middle, moments["least"], moments["most"]), np.nan),
            at_server=moments["at_server"] / seen,
            # A class's count differs from batch to batch, so its mean is a ratio estimate.
            deviations=(self._sums - self._counts * mean) * BATCHES / seen,
        )
