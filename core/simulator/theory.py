"""What queueing theory expects of a policy that serves by rank, for Poisson traffic.

These are the paper's M/G/1 priority formulas, as in `core.queueing.latency`, with one freedom more:
classes may share a rank, and are then served by arrival. So they also cover `fcfs` and `priority:`.
They give a simulation the model's means to stand beside its own, and tell `time_scales` which waits
are long.
"""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.stability import is_stable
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
        """List a policy's settings. One that does not serve by rank is taken as FCFS."""
        mixes = (*policy.mixes, policy.server)
        settings = [setting for mix in mixes for setting in mix]
        mix_lengths = np.array([len(mix) for mix in mixes])
        mix_of = np.append(policy.mix_of, len(mixes) - 1)
        rows_a_node = mix_lengths[mix_of]
        node = np.repeat(np.arange(len(mix_of)), rows_a_node)

        # A node's last row is its mix's last setting, and the rows before it follow suit.
        shift = mix_lengths.cumsum()[mix_of] - rows_a_node.cumsum()
        setting_of = np.arange(len(node)) + shift[node]
        shares = np.array([setting.share for setting in settings])
        ranks = np.array([setting.ranks for setting in settings])
        preemptive = np.array([setting.preemptive for setting in settings])
        at_server = node == node[-1]
        return cls(
            node=node,
            share=shares[setting_of],
            ranks=ranks[setting_of] * policy.ranked,
            preemptive=preemptive[setting_of] & at_server,
        )

    @property
    def first_rows(self) -> Ints:
        """Each node's first row."""
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    def sum_by_node(self, values: Floats) -> Floats:
        """Sum the values of each node's rows."""
        return np.add.reduceat(values, self.first_rows)

    def mean_by_node(self, values: Floats) -> Floats:
        """Average values by row and class over each node's rows, weighted by their shares."""
        return self.sum_by_node(self.share[:, np.newaxis] * values)

    def sum_ahead(self, values: Floats, *, with_own_rank: bool) -> Floats:
        """For each row and class, sum the values of the classes that are ranked ahead of it."""
        is_ahead = np.less_equal if with_own_rank else np.less
        columns = [
            (values * is_ahead(self.ranks, rank[:, np.newaxis])).sum(axis=1)
            for rank in self.ranks.T
        ]
        return np.stack(columns, axis=1)


class RankedWaits(NamedTuple):
    """What each class meets under each row of a `SettingTable`."""

    wait: Floats
    """Its mean latency beyond its own service. It means nothing unless the class is `stable`."""
    spare: Floats
    """The bytes a second that are left after its rank and those ahead."""
    stable: Flags
    """Whether the node keeps up with its rank and those ahead."""


def ranked_waits(
    classes: Classes, arrivals: Floats, rates: Floats, settings: SettingTable
) -> RankedWaits:
    """Apply Cobham's formula, given each node's packets a second by class and its rate."""
    arrivals = arrivals[settings.node]
    rate = rates[settings.node, np.newaxis]
    preemptive = settings.preemptive[:, np.newaxis]

    offered = arrivals * classes.link_size
    offered_with_own_rank = settings.sum_ahead(offered, with_own_rank=True)
    free = rate - settings.sum_ahead(offered, with_own_rank=False)
    spare = rate - offered_with_own_rank

    # An arrival waits out the packet in service, unless that is one which it may preempt.
    residual = arrivals * classes.half_square
    waited_out = np.where(
        preemptive,
        settings.sum_ahead(residual, with_own_rank=True),
        residual.sum(axis=1, keepdims=True),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        interrupted = np.where(preemptive, classes.link_size * (1 / free - 1 / rate), 0)
        wait = waited_out / (free * spare) + interrupted
    return RankedWaits(wait, spare, stable=is_stable(offered_with_own_rank, rate))


def ranked_latency(scenario: Scenario, link_rates: Floats, policy: Policy) -> Floats:
    """Work out each class's mean from end to end. It is not finite if a node cannot keep up."""
    classes = scenario.classes
    totals = scenario.totals
    settings = SettingTable.of(policy)
    arrivals = np.vstack([scenario.arrivals, totals])
    rates = np.append(link_rates, scenario.server_rate)

    waits = ranked_waits(classes, arrivals, rates, settings)
    wait = settings.mean_by_node(np.where(waits.stable, waits.wait, np.inf))
    latency = wait + classes.link_size / rates[:, np.newaxis]
    if scenario.delays is not None:
        latency[:-1] += scenario.delays[:, np.newaxis]
    # The share of a class's packets that pass each node. All of them pass the server.
    passing = arrivals / np.where(totals > 0, totals, 1.0)
    return np.asarray((passing * np.where(passing > 0, latency, 0)).sum(axis=0))
