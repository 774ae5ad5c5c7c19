"""What a node knows of every schedule, where all of them are broadcast."""

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.schedule import Mix
from m2msched.core.solvers import io
from m2msched.core.solvers.lattice import (
    edge_latency,
    flow_from_alpha,
    flow_latency,
    mix_from_flow,
    mix_from_flows,
    uniform_alpha,
)
from m2msched.protocol.exchanges.encoding import Encoding
from m2msched.protocol.exchanges.proposals import Proposals
from m2msched.protocol.exchanges.views import ServerView


class ShareLedger:
    """Every node's flow over the lattice, and the weighted latencies that follow from it."""

    def __init__(self, encoding: Encoding, view: ServerView, last: "ShareLedger | None") -> None:
        """Start from the schedules of the `last` ledger, or from uniform shares."""
        self.encoding, self.view = encoding, view
        self._lattice = lattice = encoding.lattice
        self.server_tables = io.server_tables(view.queue)
        if last is None:
            uniform = flow_from_alpha(lattice, uniform_alpha(lattice)[None])
            disciplines = len(view.queue.disciplines)
            flows = np.repeat(uniform, view.aggregators, axis=0)
            self._server_flows = np.repeat(uniform, disciplines, axis=0) / disciplines
        else:
            flows, self._server_flows = last._flows.mixed(), last._server_flows
        self._flows: Proposals = Proposals(flows)
        self.latency = Proposals(flow_latency(lattice, view.queues, flows, False))

    def enter(self, rows: Ints, values: Floats) -> None:
        """Record these MAs' broadcasts: as a new round's proposals, or as what they now do."""
        if self.view.update == "mixed" and self.view.aggregators:
            self._flows.open_round()
            self.latency.open_round()
        flows, queues = self.encoding.decode(values), self.view.queues.select(rows)
        self._flows.rounds[-1][rows] = flows
        self.latency.rounds[-1][rows] = flow_latency(self._lattice, queues, flows, False)

    def enter_server(self, values: Floats) -> None:
        self._server_flows = self.encoding.decode_server(values)

    def reweigh(self, weights: Floats) -> None:
        self._flows.weights = self.latency.weights = weights

    def freeze(self, rows: Ints) -> None:
        self._flows.freeze(rows)
        self.latency.freeze(rows)

    @property
    def rounds(self) -> int:
        return len(self.latency.rounds)

    def end_to_end(self) -> Floats:
        by_edge = (self._server_flows * self.server_tables).sum(axis=0)
        return np.asarray(np.bincount(self._lattice.leader, by_edge) + self.latency.total())

    def offsets(self, rows: Ints) -> Floats:
        """ψ: what all other nodes add to the latencies, for each of these MAs."""
        return self.end_to_end() - self.latency.mixed(rows)

    def server_mix(self) -> Mix:
        flows, disciplines = self._server_flows, self.view.queue.disciplines
        return mix_from_flows(self._lattice, flows, self.server_tables, disciplines)

    def mixes(self, rows: Ints) -> list[Mix]:
        lattice = self._lattice
        return [
            mix_from_flow(lattice, flow, edge_latency(lattice, self.view.queues, row, False))
            for row, flow in zip(rows.tolist(), self._flows.mixed(rows), strict=True)
        ]
