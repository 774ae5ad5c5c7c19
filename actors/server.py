"""The host of the AS."""

from collections.abc import Sequence

import numpy as np

from m2msched.actors.actor import Emulation, NodeActor, Parcel, StepReport
from m2msched.actors.radio import Radios, by_turn
from m2msched.protocol.server import Agreement, Server


class ServerActor(NodeActor):
    def __init__(self, emulation: Emulation, agreement: Agreement) -> None:
        super().__init__(emulation)
        self.agreement, tree = agreement, emulation.tree
        self._node = Server(agreement, emulation.faults.timers)
        self._radios = Radios(
            self._node.addresses, np.array([emulation.server_rate]), emulation.faults
        )
        top = range(tree.sizes[-1])
        self._children = tree.addresses(tree.top, top), tree.parents(tree.top, top)
        self._links_idle = 0.0

    def step(
        self, parcels: Sequence[Parcel], stage: str = "", now: float = 0.0
    ) -> tuple[StepReport, Parcel]:
        """Start the agreement's `stage`, if named, and run until the AS has sent or is done."""
        node, radios, agreement = self._node, self._radios, self.agreement
        sent = node.start(getattr(agreement, stage)(), now) if stage else []
        self._links_idle = max([self._links_idle, *(parcel.time for parcel in parcels)])
        for flight in by_turn([flight for parcel in parcels for flight in parcel.flights]):
            heard = radios.hear_children(flight, *self._children)
            sizes = np.fromiter(map(len, heard.frames), int)
            sizes = sizes if heard.which is None else sizes[heard.which]
            self._account.heard.update(frames=len(sizes), bytes=int(sizes.sum()))
            sent += node.receive(heard)
        while not sent and not node.idle:
            sent = node.expire(max(node.deadlines[0], radios.idle[0], self._links_idle))
        flights = [self._transmit(radios, each) for each in sent]
        account = self._close([node], [radios])
        account.rounds, node.rounds = node.rounds, {}
        account.has_frames, account.finished = bool(sent), node.idle
        account.progress = agreement.round, len(agreement.grants), agreement.spare
        return account, Parcel(flights, float(node.deadlines[0]))
