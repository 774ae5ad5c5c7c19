"""What an actor holds: nodes, and their share of the emulated air.

The AS's host and the MAs' hosts take steps in turn, and pass each other the frames that are in
flight. A timer runs out only once all frames have landed, and never while the links that it
watches are busy: a radio can tell silence from a frame that is still coming in.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from m2msched.actors.channel import Faults
from m2msched.actors.log import Entry, entry_of
from m2msched.actors.radio import Flight, Radios, by_turn
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Classes
from m2msched.protocol.aggregator import Aggregators
from m2msched.protocol.agreement import Agreement
from m2msched.protocol.child import Child
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.frames import Sent
from m2msched.protocol.messages import EVERYONE
from m2msched.protocol.meter import Meter
from m2msched.protocol.node import Node
from m2msched.protocol.recording import Recording
from m2msched.protocol.relay import Relays
from m2msched.protocol.server import Server
from m2msched.protocol.subtotals import stand_ins
from m2msched.protocol.tree import Tree


@dataclass(frozen=True)
class Emulation:
    """What all hosts of a run are told."""

    tree: Tree
    server_rate: float
    """That of the AS's link, and of each relay's."""
    faults: Faults
    logs: bool = False


class Parcel(NamedTuple):
    """What one host hands the others after a step."""

    flights: list[Flight]
    time: float
    """From the AS's host, its next deadline. From the others, when their links fall idle."""


@dataclass
class Account:
    """What a step came to. This is all that the coordinator reads of it."""

    meter: Meter = field(default_factory=Meter)
    refused: Counter[str] = field(default_factory=Counter)
    heard: Counter[str] = field(default_factory=Counter)
    """The frames and bytes that the AS received."""
    clock: float = 0.0
    entries: list[Entry] = field(default_factory=list)
    turn_ends: list[tuple[int, float]] = field(default_factory=list)
    rounds: dict[int, int] = field(default_factory=dict)
    has_frames: bool = False
    finished: bool = False
    progress: tuple[int, int, int] = (0, 0, 0)
    """The AS's round, grants and spare subcarriers."""


class Host:
    def __init__(self, emulation: Emulation) -> None:
        self._emulation, self._account = emulation, Account()

    def _transmit(self, radios: Radios, sent: Sent) -> Flight:
        self._account.meter.count(sent)
        if self._emulation.logs:
            self._account.entries.append(entry_of(sent, self._emulation.tree.aggregators))
        return radios.transmit(sent)

    def _close(self, nodes: Sequence[Node], radios: Sequence[Radios]) -> Account:
        account, self._account = self._account, Account()
        for node, radio in zip(nodes, radios, strict=True):
            account.refused += node.refused
            account.turn_ends += radio.turn_ends.items()
            node.refused, radio.turn_ends = Counter(), {}
        account.clock = max((time for _, time in account.turn_ends), default=0.0)
        return account


class ServerHost(Host):
    """The AS."""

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
    ) -> tuple[Account, Parcel]:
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


class AggregatorHost(Host):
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
        self.aggregators.recording = Recording(self.aggregators.codec, recorded)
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

    def start(self, _: Sequence[Parcel]) -> tuple[Account, Parcel]:
        for relays in self._relays:
            relays.start(0.0)
        self._send(0, self.aggregators.start(0.0))
        return self._run_until(-np.inf)

    def measure(
        self, _: Sequence[Parcel], arrivals: Floats, links: Floats, now: float
    ) -> tuple[Account, Parcel]:
        self._send(0, self.aggregators.measure(arrivals, links, now))
        return self._run_until(-np.inf)

    def step(self, parcels: Sequence[Parcel]) -> tuple[Account, Parcel]:
        """The first parcel is the AS's. Any others hold what MAs have broadcast."""
        server, *others = parcels
        shared = [f.only(f.targets <= EVERYONE) for parcel in others for f in parcel.flights]
        for flight in by_turn(shared):
            heard = self._radios[0].hear_peers(flight, self._emulation.tree.aggregators)
            self._send(0, self.aggregators.receive(heard))
        self._down[-1] += server.flights
        return self._run_until(server.time)

    def _run_until(self, horizon: float) -> tuple[Account, Parcel]:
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
