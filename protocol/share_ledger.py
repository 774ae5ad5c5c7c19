"""Stage 2 with α or γ: what a node knows of every schedule, from the broadcasts it has heard."""

import numpy as np

from m2msched.core import io
from m2msched.core.arrays import Floats, Ints
from m2msched.core.flows import mix_from_flow, mix_from_flows
from m2msched.core.latency import Queues
from m2msched.core.lattice import edge_latency, flow_from_alpha, flow_latency, uniform_alpha
from m2msched.core.orders import ServerQueue
from m2msched.core.schedule import Mix
from m2msched.protocol.proposals import Proposals
from m2msched.protocol.shares import Encoding


class ShareLedger:
    """Every node's flow over the lattice, and the weighted latencies that follow from it."""

    def __init__(
        self, encoding: Encoding, server: ServerQueue, queues: Queues, last: "ShareLedger | None"
    ) -> None:
        """Start from the schedules of the `last` ledger, or from uniform shares."""
        self.encoding, self.server, self.queues = encoding, server, queues
        self._lattice = lattice = encoding.lattice
        self.server_tables = io.server_tables(server)
        if last is None:
            uniform = flow_from_alpha(lattice, uniform_alpha(lattice)[None])
            disciplines = len(server.disciplines)
            flows = np.repeat(uniform, len(queues.rates), axis=0)
            self._server_flows = np.repeat(uniform, disciplines, axis=0) / disciplines
        else:
            flows, self._server_flows = last._flows.mixed(), last._server_flows
        self._flows: Proposals = Proposals(flows)
        self.latency = Proposals(flow_latency(lattice, queues, flows, False))

    def under(self, server: ServerQueue, queues: Queues) -> "ShareLedger":
        """The same schedules under other traffic or other links."""
        return ShareLedger(self.encoding, server, queues, self)

    def open_round(self) -> None:
        self._flows.open_round()
        self.latency.open_round()

    def enter(self, rows: Ints, values: Floats) -> None:
        """Record these MAs' broadcasts in the latest round."""
        flows = self.encoding.decode(values)
        self._flows.rounds[-1][rows] = flows
        queues = self.queues.select(rows)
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

    def _at_server(self) -> Floats:
        by_edge = (self._server_flows * self.server_tables).sum(axis=0)
        return np.asarray(np.bincount(self._lattice.leader, by_edge), dtype=np.float64)

    def end_to_end(self) -> Floats:
        return np.asarray(self._at_server() + self.latency.mixed().sum(axis=0))

    def offsets(self, rows: Ints) -> Floats:
        """ψ: what all other nodes add to the latencies, for each of these MAs."""
        return self.end_to_end() - self.latency.mixed(rows)

    def server_mix(self) -> Mix:
        flows, disciplines = self._server_flows, self.server.disciplines
        return mix_from_flows(self._lattice, flows, self.server_tables, disciplines)

    def mixes(self, rows: Ints) -> list[Mix]:
        lattice = self._lattice
        return [
            mix_from_flow(lattice, flow, edge_latency(lattice, self.queues, row, False))
            for row, flow in zip(rows.tolist(), self._flows.mixed(rows), strict=True)
        ]
