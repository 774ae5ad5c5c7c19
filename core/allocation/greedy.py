"""Stage 1 as the paper has it: Algorithm 2, the "Subcarrier Assignment Algorithm".

Each MA starts from its fewest stable subcarriers. It solves its own local problem, the paper's
DO-k, with what it holds and with one subcarrier more, and bids the difference ΔZ. The largest bid
wins the next spare subcarrier, and only the winner bids again. With Ñ spare subcarriers that takes
2M + Ñ − 1 local solves.

This can miss the best allocation, since an MA's own latency says little of the price at the
end-to-end latency. `auction` mends that.

`Bidders` is the MAs' part, which the protocol uses too. `algorithm_2` runs it all in one place.
"""

import heapq

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Local
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.solvers import exact, io
from m2msched.core.solvers.lattice import lattice_of
from m2msched.core.solvers.orders import worth
from m2msched.core.utility import Utility


class Bidders:
    """Some MAs' local problems, in which an MA counts w_ik·l_ik and takes other nodes as zero."""

    def __init__(
        self, classes: Classes, per_subcarrier: Queues, totals: Floats, local: Local
    ) -> None:
        """`per_subcarrier` has the MAs' queues on one subcarrier, and `local` names the solver."""
        self._per_subcarrier = per_subcarrier
        self._utility = Utility.of(classes, totals)
        self._worth = worth(classes, totals)
        self._local = local
        # Each MA's last solve is kept, because a winner has just solved for what it now holds.
        self._solved_for = np.zeros(len(per_subcarrier.rates), np.int64)
        self._lateness = np.zeros(len(per_subcarrier.rates))

    def gains(self, rows: Ints, subcarriers: Ints) -> Floats:
        """ΔZ: what one subcarrier more would add to each of these MAs' own log V."""
        before = self._least_lateness(rows, subcarriers)
        after = self._least_lateness(rows, subcarriers + 1)
        return np.maximum(before - after, 0.0)

    def _least_lateness(self, rows: Ints, subcarriers: Ints) -> Floats:
        """Solve DO-k for these MAs on so many subcarriers, unless that was their last solve."""
        new = self._solved_for[rows] != subcarriers
        if new.any():
            queues = self._per_subcarrier.select(rows[new]).scaled(subcarriers[new])
            alone = np.zeros(queues.arrivals.shape)
            if self._local == "io":
                lattice = lattice_of(len(self._worth))
                _, latency = io.aggregator_responses(lattice, self._utility, queues, alone)
            else:
                _, _, latency = exact.aggregator_responses(
                    self._utility, queues, alone, self._worth
                )
            self._lateness[rows[new]] = self._utility.lateness(latency)
            self._solved_for[rows] = subcarriers
        return self._lateness[rows]


def algorithm_2(scenario: Scenario) -> tuple[Ints, list[int]]:
    """The greedy allocation: each MA's subcarriers, and the winners in order.

    A tie goes to the first MA.
    """
    per_subcarrier = Queues.aggregators(scenario, scenario.links)
    bidders = Bidders(scenario.classes, per_subcarrier, scenario.totals, local="exact")
    subcarriers = scenario.fewest.copy()
    winners = []
    bids: list[tuple[float, int]] = []  # A heap of (−ΔZ, MA), which has the winner on top.
    to_bid = np.arange(len(subcarriers))
    for _ in range(scenario.spare):
        gains = bidders.gains(to_bid, subcarriers[to_bid])
        for aggregator, gain in zip(to_bid.tolist(), gains.tolist(), strict=True):
            heapq.heappush(bids, (-gain, aggregator))
        _, winner = heapq.heappop(bids)
        subcarriers[winner] += 1
        winners.append(winner)
        to_bid = np.array([winner])
    return subcarriers, winners
