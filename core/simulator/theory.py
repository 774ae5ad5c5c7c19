"""What queueing theory expects of a policy that serves by rank, for Poisson traffic."""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.simulator.policies import Policy


class SettingTable(NamedTuple):
    """Every setting of every node, one a row: the MAs' in turn, and last the server's."""

    node: Ints
    share: Floats
    ranks: Floats
    preemptive: Flags

    @classmethod
    def of(cls, policy: Policy) -> "SettingTable":
        mixes = (*policy.mixes, policy.server)
        settings = [setting for mix in mixes for setting in mix]
        lengths = np.array([len(mix) for mix in mixes])
        mix_of = np.append(policy.mix_of, len(mixes) - 1)
        node = np.repeat(np.arange(len(mix_of)), lengths[mix_of])
        # A node's rows end where its mix does.
        row = np.arange(len(node)) + (lengths.cumsum()[mix_of] - lengths[mix_of].cumsum())[node]
        return cls(
            node,
            np.array([setting.share for setting in settings])[row],
            np.array([setting.ranks for setting in settings])[row] * policy.ranked,
            np.array([setting.preemptive for setting in settings])[row] & (node == node[-1]),
        )

    @property
    def firsts(self) -> Ints:
        """Each node's first row."""
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    def by_node(self, values: Floats) -> Floats:
        """The sum of each node's rows."""
        return np.add.reduceat(values, self.firsts)

    def sum_ahead(self, values: Floats, level: bool) -> Floats:
        """For each row and class, the sum over those ahead of it and, if asked, level with it."""
        compare = np.less_equal if level else np.less
        sums = [(values * compare(self.ranks, rank[:, None])).sum(axis=1) for rank in self.ranks.T]
        return np.stack(sums, axis=1)


def ranked_waits(
    classes: Classes, arrivals: Floats, rates: Floats, orders: SettingTable
) -> tuple[Floats, Floats]:
    """The formulas of `core.latency`, for ranks that classes may share.

    For each of the nodes' orders and each class: the mean latency beyond its own service, and the
    bytes a second that are left after its rank. Where none are, the wait means nothing.
    """
    arrivals, rate = arrivals[orders.node], rates[orders.node, np.newaxis]
    load, residual = arrivals * classes.size, arrivals * classes.half_square
    free, spare = (rate - orders.sum_ahead(load, level) for level in (False, True))
    preemptive = orders.preemptive[:, np.newaxis]
    everything = residual.sum(axis=1, keepdims=True)
    waited_out = np.where(preemptive, orders.sum_ahead(residual, level=True), everything)
    with np.errstate(divide="ignore", invalid="ignore"):
        interrupted = np.where(preemptive, classes.size * (1 / free - 1 / rate), 0)
        return waited_out / (free * spare) + interrupted, spare


def ranked_latency(scenario: Scenario, link_rates: Floats, policy: Policy) -> Floats:
    """Each class's mean from end to end. It is not finite for one that overloads a node."""
    classes, totals, orders = scenario.classes, scenario.totals, SettingTable.of(policy)
    arrivals = np.vstack([scenario.arrivals, totals])
    rates = np.append(link_rates, scenario.server_rate)
    waits, spare = ranked_waits(classes, arrivals, rates, orders)
    waits = np.where(spare > 0, waits, np.inf) * orders.share[:, np.newaxis]
    latency = orders.by_node(waits) + classes.size / rates[:, np.newaxis]
    shares = arrivals / np.where(totals > 0, totals, 1.0)
    return np.asarray((shares * np.where(shares > 0, latency, 0)).sum(axis=0))
