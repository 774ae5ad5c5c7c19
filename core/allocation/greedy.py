"""The paper's stage 1: each spare subcarrier goes to the MA whose own objective gains most."""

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
        self, classes: Classes, arrivals: Floats, links: Floats, totals: Floats, local: Local
    ) -> None:
        self._queues = Queues.of(classes, arrivals, links, totals)
        self._utility, self._worth = Utility.of(classes, totals), worth(classes, totals)
        self._local = local
        # A winner has just solved for what it now holds, which keeps the solves at 2M + Ñ − 1.
        self._solved_for = np.zeros(len(links), np.int64)
        self._lateness = np.zeros(len(links))

    def gains(self, rows: Ints, subcarriers: Ints) -> Floats:
        """ΔZ: what one subcarrier more would add to each of these MAs' own log V."""
        before = self._solve(rows, subcarriers)
        return np.maximum(before - self._solve(rows, subcarriers + 1), 0.0)

    def _solve(self, rows: Ints, subcarriers: Ints) -> Floats:
        new = self._solved_for[rows] != subcarriers
        if new.any():
            queues = self._queues.select(rows[new]).scaled(subcarriers[new])
            alone = np.zeros(queues.arrivals.shape)
            if self._local == "io":
                lattice = lattice_of(len(self._worth))
                _, latency = io.aggregator_responses(lattice, self._utility, queues, alone)
            else:
                *_, latency = exact.aggregator_responses(self._utility, queues, alone, self._worth)
            self._lateness[rows[new]] = self._utility.lateness(latency)
            self._solved_for[rows] = subcarriers
        return self._lateness[rows]


def greedy_allocation(scenario: Scenario) -> tuple[Ints, list[int]]:
    """The subcarriers of each MA, and the winners in order. A tie goes to the first MA."""
    bidders = Bidders(scenario.classes, scenario.arrivals, scenario.links, scenario.totals, "exact")
    subcarriers, grants = scenario.fewest.copy(), []
    bids: list[tuple[float, int]] = []
    rows = np.arange(len(subcarriers))
    for _ in range(scenario.spare):
        for bid in zip(
            (-bidders.gains(rows, subcarriers[rows])).tolist(), rows.tolist(), strict=True
        ):
            heapq.heappush(bids, bid)
        _, winner = heapq.heappop(bids)
        subcarriers[winner] += 1
        grants.append(winner)
        rows = np.array([winner])
    return subcarriers, grants
