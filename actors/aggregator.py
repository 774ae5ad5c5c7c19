"""The host of some MAs, and of the relays above them."""

from collections.abc import Mapping, Sequence

import numpy as np

from m2msched.actors.actor import Emulation, NodeActor, Parcel, StepReport
from m2msched.actors.radio import Flight, Radios, by_turn
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Classes
from m2msched.protocol.aggregator import Aggregators, Transcript
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.link import Child
from m2msched.protocol.messages import EVERYONE
from m2msched.protocol.node import Sent
from m2msched.protocol.relay import Relays, stand_ins


class AggregatorActor(NodeActor):
    """Some children of the AS, and all below them. Only these children's frames leave the host."""

    def __init__(
        self,
        emulation: Emulation,
        top: range,
        classes: Classes,
        exchange: Exchange,
        arrivals: Floats,
        links: Floats,
        recorded: Mapping[int, Sequence[bytes]],
    ) -> None:
        super().__init__(emulation)
        tree, faults = emulation.tree, emulation.faults
        own = tree.below(tree.top, top, 0)
        figures, parents = (own.start, arrivals, links), tree.parents(0, own)
        self.aggregators = Aggregators(
            classes, exchange, *figures, reliable=faults.reliable, parents=parents
        )
        self.aggregators.transcript = Transcript(self.aggregators.codec, recorded)
        self._relays: list[Relays] = []
        self._radios = [Radios(self.aggregators.addresses, self.aggregators.rates, faults)]
        self._starts: list[Ints] = []
        for tier in range(1, tree.top + 1):
            relays = tree.below(tree.top, top, tier)
            addresses, children = tree.addresses(tier, relays), tree.children(tier, relays)
            below = children, stand_ins(classes, children, arrivals, links), faults.timers
            self._relays.append(Relays(classes, addresses, tree.parents(tier, relays), *below))
            self._radios.append(
                Radios(addresses, np.full(len(relays), emulation.server_rate), faults)
            )
            self._starts.append(children.bounds[:-1])
        self._tiers: list[Child] = [self.aggregators, *self._relays]
        self._down: list[list[Flight]] = [[] for _ in self._tiers]
        self._up: list[list[Flight]] = [[] for _ in self._tiers]
        """The frames that each tier has sent up, and `_down` those on their way down to it."""

    def start(self, _: Sequence[Parcel]) -> tuple[StepReport, Parcel]:
        for relays in self._relays:
            relays.start(0.0)
        self._send(0, self.aggregators.start(0.0))
        return self._run_until(-np.inf)

    def measure(
        self, _: Sequence[Parcel], arrivals: Floats, links: Floats, now: float
    ) -> tuple[StepReport, Parcel]:
        self._send(0, self.aggregators.measure(arrivals, links, now))
        return self._run_until(-np.inf)

    def step(self, parcels: Sequence[Parcel]) -> tuple[StepReport, Parcel]:
        """The first parcel is the AS's. Any others hold what MAs have broadcast."""
        server, *others = parcels
        shared = [f.only(f.targets <= EVERYONE) for parcel in others for f in parcel.flights]
        for flight in by_turn(shared):
            heard = self._radios[0].hear_peers(flight, self._emulation.tree.aggregators)
            self._send(0, self.aggregators.receive(heard))
        self._down[-1] += server.flights
        return self._run_until(server.time)

    def _run_until(self, horizon: float) -> tuple[StepReport, Parcel]:
        while self._deliver() or self._expire(horizon):
            pass
        flights, self._up[-1] = self._up[-1], []
        idle = float(self._radios[-1].idle.max())
        return self._close(self._tiers, self._radios), Parcel(flights, idle)

    def _deliver(self) -> bool:
        """Land all frames that are in flight within the host, down and then up."""
        any_landed = False
        for tier, node in reversed(list(enumerate(self._tiers))):
            flights, self._down[tier] = self._down[tier], []
            for flight in by_turn(flights):
                any_landed = True
                self._send(
                    tier, node.receive(self._radios[tier].hear_parents(flight, node.parents))
                )
        for tier, (below, node) in enumerate(zip(self._tiers, self._relays, strict=False), 1):
            flights, self._up[tier - 1] = self._up[tier - 1], []
            for flight in by_turn(flights):
                any_landed = True
                heard = self._radios[tier].hear_children(flight, below.addresses, below.parents)
                self._send(tier, node.receive(heard))
        return any_landed

    def _expire(self, horizon: float) -> bool:
        """Run out the timers of the lowest tier that has any before the AS's."""
        for tier, node in enumerate(self._relays, 1):
            if (due := (node.deadlines <= horizon) & (node.deadlines < np.inf)).any():
                below = np.maximum.reduceat(self._radios[tier - 1].idle, self._starts[tier - 1])
                now = np.maximum(node.deadlines, np.maximum(below, self._radios[tier].idle))
                self._send(tier, node.expire(np.where(due, now, -np.inf)))
                return True
        return False

    def _send(self, tier: int, sent: Sequence[Sent]) -> None:
        for each in sent:
            is_down = tier > 0 and each.targets[0] <= EVERYONE
            flights = self._down[tier - 1] if is_down else self._up[tier]
            flights.append(self._transmit(self._radios[tier], each))
