"""The actor of the application server (AS)."""

from collections.abc import Sequence

import numpy as np

from m2msched.actors.actor import Emulation, NodeActor, Parcel, ServerProgress, StepReport
from m2msched.actors.costs import stages_opened
from m2msched.actors.links import LinkFigures
from m2msched.actors.observer import ServerObserver
from m2msched.actors.radio import NodeTotals, by_turn
from m2msched.protocol.node import Sent
from m2msched.protocol.server import Agreement, Server


class ServerActor(NodeActor):
    """Holds the AS's node and its radio. A run has one.

    The AS leads every turn: it speaks, and waits until its children have answered or its timer has
    run out. Its `agreement` makes the decisions of both stages, and holds their outcome.
    """

    def __init__(
        self, emulation: Emulation, agreement: Agreement, figures: LinkFigures | None = None
    ) -> None:
        super().__init__(emulation)
        self.agreement = agreement
        self._node = Server(agreement, emulation.faults.timers)
        self._observer = ServerObserver(self._node) if emulation.observed else None
        rates = np.array([emulation.server_rate])
        self._radios = emulation.radios(self._node.addresses, rates, figures)

        tree = emulation.tree
        top_tier = range(tree.sizes[-1])
        self._children = tree.addresses(tree.top, top_tier)
        self._parents = tree.parents(tree.top, top_tier)
        self._closed_up_to = 0
        """The last turn that a quorum has closed. What is sent for it later does not prolong it."""
        self._children_idle = 0.0
        """When the children's links fall idle. The AS's timer cannot run out before then."""

    def step(
        self, parcels: Sequence[Parcel], stage: str = "", now: float = 0.0
    ) -> tuple[StepReport, Parcel]:
        """Hear the children's frames, and go on until the AS has sent something or is done.

        Args:
            parcels: What the MAs' actors sent in their last step.
            stage: The agreement's method to start first, such as "stage_1", if any.
            now: The emulated time at which that stage starts.
        """
        node = self._node
        closed_before = self._closed_up_to
        sent: list[Sent] = []
        if stage:
            turns = getattr(self.agreement, stage)()
            sent += node.start(turns, now)
        sent += self._hear(parcels)

        # All frames have landed. If the AS still waits, only its timer can move it on.
        while not sent and not node.idle:
            timeout = max(node.deadlines[0], self._radios.idle[0], self._children_idle)
            sent = node.expire(timeout)

        flights = [self._transmit(self._radios, each) for each in sent]
        report = self._end_step([node], [self._radios])
        report.turn_ends = [end for end in report.turn_ends if end[0] > closed_before]
        boundaries = [] if self._observer is None else self._observer.end_step(report.readings)
        report.rounds = node.rounds
        node.rounds = {}
        report.stages = stages_opened(sent)
        report.has_frames = bool(sent)
        report.finished = node.idle
        report.progress = ServerProgress(
            round=self.agreement.round,
            grants=len(self.agreement.grants),
            spare=self.agreement.spare,
        )
        parcel = Parcel(flights, float(node.deadlines[0]), boundaries, node.quorum_turns)
        node.quorum_turns = []
        return report, parcel

    def totals(self) -> NodeTotals:
        """Return what the AS has sent and heard."""
        return self._radios.totals

    def _hear(self, parcels: Sequence[Parcel]) -> list[Sent]:
        """Deliver the children's frames to the AS, and return what it sends in answer."""
        flights = []
        for parcel in parcels:
            flights += parcel.flights
            self._children_idle = max(self._children_idle, parcel.time)
        sent = []
        open_turn = self._node.last_turn
        if self._node.awaits_quorum:
            self._radios.may_stop_early()
        for flight in by_turn(flights):
            heard = self._radios.hear_children(flight, self._children, self._parents)
            sent += self._node.receive(heard)
        closed_at = self._node.take_closing_time()
        self._radios.stop_at(closed_at)
        if closed_at is not None:
            self._closed_up_to = open_turn
        return sent
