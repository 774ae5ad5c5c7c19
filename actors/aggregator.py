"""The actor of the M2M aggregators (MAs).

In a small network each MA has an actor to itself, as in the paper. A Ray actor is a process, and
takes a second to start, so in a large network each actor holds many MAs as rows of arrays. Each MA
still has its own address, frames, link and timers, so the result does not depend on the packing.

With `--fan-in`, relays stand between the MAs and the AS. An actor then holds whole subtrees: some
of the AS's children, and all that lies below them. It keeps them in tiers:

    the AS            in its own actor
      ↑ ↓             only these frames leave the actor, in parcels
    tier 2            relays
      ↑ ↓
    tier 1            relays
      ↑ ↓
    tier 0            MAs

Without relays, tier 0 is the only one. A step carries the AS's frames down the tiers and the
answers up, until nothing is in flight within the actor.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from m2msched.actors.actor import Emulation, NodeActor, Parcel, StepReport
from m2msched.actors.links import LinkFigures
from m2msched.actors.observer import AggregatorObserver
from m2msched.actors.plans import PlanPart
from m2msched.actors.radio import Flight, NodeTotals, Radios, by_turn
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Classes
from m2msched.protocol.aggregator import Aggregators, Transcript
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.link import Child
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS
from m2msched.protocol.node import Sent
from m2msched.protocol.relay import Relays, stand_ins

AGGREGATORS_AT_ONCE = 200_000
"""Behind relays, about so many MAs answer at a time, so that a turn's frames never all exist."""


@dataclass
class _Tier:
    """An actor's nodes in one tier of the tree, their radios, and their frames in flight."""

    node: Child
    radios: Radios
    coming_down: list[Flight] = field(default_factory=list)
    """Sent by these nodes' parents, and not yet heard here."""
    going_up: list[Flight] = field(default_factory=list)
    """Sent by these nodes, and not yet heard by their parents."""

    def take_coming_down(self) -> list[Flight]:
        flights = self.coming_down
        self.coming_down = []
        return flights

    def take_going_up(self) -> list[Flight]:
        flights = self.going_up
        self.going_up = []
        return flights


class AggregatorActor(NodeActor):
    """Holds one MA or many, with their radios and any relays above them.

    Args:
        emulation: The emulated network.
        children: Which of the AS's children it holds, counted within the top tier.
        classes: The class table, which is all that an MA knows of the whole network.
        exchange: What the nodes send in each round of stage 2.
        arrivals: The packets a second of each class, with a row for each of its own MAs.
        links: The link of each of its own MAs.
        delays: The delay of each of those links.
        recorded: The frames by turn of a run that is being resumed. They save solving again.
        figures: What a real wire needs to know of its MAs' links.
    """

    def __init__(
        self,
        emulation: Emulation,
        children: range,
        classes: Classes,
        exchange: Exchange,
        arrivals: Floats,
        links: Floats,
        delays: Floats,
        recorded: Mapping[int, Sequence[bytes]],
        figures: LinkFigures | None = None,
    ) -> None:
        super().__init__(emulation)
        tree = emulation.tree
        faults = emulation.faults

        own = tree.below(tree.top, children, 0)
        self.aggregators = Aggregators(
            classes,
            exchange,
            own.start,
            arrivals,
            links,
            delays=delays,
            reliable=faults.reliable,
            parents=tree.parents(0, own),
            start=emulation.start,
        )
        self._observer = AggregatorObserver(self.aggregators) if emulation.observed else None
        self.aggregators.transcript = Transcript(self.aggregators.codec, recorded)
        radios = emulation.radios(self.aggregators.addresses, self.aggregators.rates, figures)
        self._tiers = [_Tier(self.aggregators, radios)]

        self._quorum_turns: set[int] = set()

        self._relays: dict[int, Relays] = {}
        """The relays, by their tier."""
        self._first_children: dict[int, Ints] = {}
        """For each tier of relays, the row of each one's first child in the tier below."""
        for level in range(1, tree.top + 1):
            own = tree.below(tree.top, children, level)
            addresses = tree.addresses(level, own)
            below = tree.children(level, own)
            stand_in = stand_ins(classes, below, arrivals, links, delays)
            parents = tree.parents(level, own)
            relays = Relays(
                classes,
                exchange,
                addresses,
                parents,
                below,
                stand_in,
                faults.timers,
                emulation.start,
            )
            rates = np.full(len(own), emulation.server_rate)
            self._tiers.append(_Tier(relays, emulation.radios(addresses, rates, figures=None)))
            self._relays[level] = relays
            self._first_children[level] = below.bounds[:-1]

        self._relays_at_once: int | None = None
        """How many of the lowest relays are served at a time, or None for all."""
        if self._relays and len(links) > AGGREGATORS_AT_ONCE:
            relay_count = len(self._relays[1].addresses)
            self._relays_at_once = max(relay_count * AGGREGATORS_AT_ONCE // len(links), 1)

    # The steps. Each takes the parcels of other actors, though the first two have none to hear.

    def start(self, _: Sequence[Parcel], now: float = 0.0) -> tuple[StepReport, Parcel]:
        """Switch the nodes on. Each MA says hello with its traffic and its link."""
        for relays in self._relays.values():
            relays.start(now)
        self._send(0, self.aggregators.start(now))
        return self._run_until(-np.inf)

    def measure(
        self, parcels: Sequence[Parcel], arrivals: Floats, links: Floats, now: float
    ) -> tuple[StepReport, Parcel]:
        """Give the MAs the traffic and the links of a new block, which they report to the AS.

        Any parcels end the block before, and are heard first, as in `step`.
        """
        if parcels:
            self._take_in(parcels)
            self._deliver()
        self._send(0, self.aggregators.measure(arrivals, links, now))
        return self._run_until(-np.inf)

    def step(self, parcels: Sequence[Parcel]) -> tuple[StepReport, Parcel]:
        """Hear a turn, and answer it.

        The first parcel is the AS's. Any others are those of the MAs' actors, this one's included:
        when MAs exchange α or γ, each hears what all the others have broadcast.
        """
        self._take_in(parcels)
        return self._run_until(parcels[0].time)

    def _take_in(self, parcels: Sequence[Parcel]) -> None:
        """Deliver the MAs' broadcasts, and set the AS's frames on their way down."""
        from_server = parcels[0]
        if self._observer is not None:
            self._observer.boundaries += from_server.boundaries
        self._quorum_turns.update(from_server.quorum_turns)
        self._hear_peers(parcels[1:])
        self._tiers[-1].coming_down += from_server.flights

    def plan(self, lost: Ints) -> PlanPart:
        """Return what its MAs now do, apart from those at the `lost` addresses."""
        node = self.aggregators
        return PlanPart.of(node, rows=np.flatnonzero(~np.isin(node.addresses, lost)))

    def totals(self) -> list[tuple[int, NodeTotals]]:
        """Return what its nodes have sent and heard, with the first address of each tier."""
        return [(int(tier.node.addresses[0]), tier.radios.totals) for tier in self._tiers]

    def _hear_peers(self, parcels: Sequence[Parcel]) -> None:
        """Deliver the MAs' broadcasts. Their other frames were for the AS alone."""
        broadcasts = [
            flight.only(flight.targets <= EVERYONE)
            for parcel in parcels
            for flight in parcel.flights
        ]
        for flight in by_turn(broadcasts):
            heard = self._tiers[0].radios.hear_peers(flight, self._emulation.tree.aggregators)
            self._send(0, self.aggregators.receive(heard))

    def _run_until(self, horizon: float) -> tuple[StepReport, Parcel]:
        """Land frames and run out the timers up to `horizon`, until nothing is left to do."""
        while self._deliver() or self._expire(horizon):
            pass
        top = self._tiers[-1]
        parcel = Parcel(top.take_going_up(), time=float(top.radios.idle.max()))
        nodes = [tier.node for tier in self._tiers]
        radios = [tier.radios for tier in self._tiers]
        report = self._end_step(nodes, radios)
        report.turn_ends = [end for end in report.turn_ends if end[0] not in self._quorum_turns]
        if self._observer is not None:
            self._observer.end_step(report.readings)
        return report, parcel

    def _deliver(self) -> bool:
        """Land the frames in flight within the actor, down and then up. Say whether any were."""
        any_landed = False
        for level in reversed(range(len(self._tiers))):
            for flight in by_turn(self._tiers[level].take_coming_down()):
                any_landed = True
                self._land_downwards(level, flight)
        for level in range(1, len(self._tiers)):
            any_landed |= self._land_upwards(level)
        return any_landed

    def _land_downwards(self, level: int, flight: Flight) -> None:
        """Let a tier hear some frames of its parents."""
        tier = self._tiers[level]
        in_parts = level == 0 and self._relays_at_once is not None
        for part in self._parts(flight, flight.sources) if in_parts else [flight]:
            heard = tier.radios.hear_parents(part, tier.node.parents)
            self._send(level, tier.node.receive(heard))
            if in_parts:  # These MAs' answers are added up before the next are made.
                self._land_upwards(1)

    def _land_upwards(self, level: int) -> bool:
        """Let a tier of relays hear what its children have sent. Say whether they had sent any."""
        tier = self._tiers[level]
        below = self._tiers[level - 1].node
        flights = self._tiers[level - 1].take_going_up()
        for flight in by_turn(flights):
            in_parts = level == 1 and self._relays_at_once is not None
            for part in self._parts(flight, flight.targets) if in_parts else [flight]:
                heard = tier.radios.hear_children(part, below.addresses, below.parents)
                self._send(level, tier.node.receive(heard))
        return any(flight.frames for flight in flights)

    def _parts(self, flight: Flight, relays: Ints) -> Iterator[Flight]:
        """Divide frames by the lowest relay that each belongs to, with a few relays in each part.

        No relay depends on its neighbours, so this changes nothing but the memory that is needed.
        """
        assert self._relays_at_once is not None
        part_of = relays // self._relays_at_once
        for part in range(part_of.min(), part_of.max() + 1):
            if (in_part := part_of == part).any():
                yield flight.only(in_part)

    def _expire(self, horizon: float) -> bool:
        """Run out the timers of the lowest tier that has any up to `horizon`. Say whether one had.

        The lowest goes first because its repeats may yet bring the answers that the others await.
        """
        for level, relays in self._relays.items():
            deadlines = relays.deadlines
            due = (deadlines <= horizon) & (deadlines < np.inf)
            if not due.any():
                continue
            # A relay waits until its own link and those of all its children are idle.
            idle_below = self._tiers[level - 1].radios.idle
            children_idle = np.maximum.reduceat(idle_below, self._first_children[level])
            links_idle = np.maximum(children_idle, self._tiers[level].radios.idle)
            now = np.where(due, np.maximum(deadlines, links_idle), -np.inf)
            self._send(level, relays.expire(now))
            return True
        return False

    def _send(self, level: int, sent: Sequence[Sent]) -> None:
        """Put a tier's frames on the air. A relay's broadcasts and repeats may go down."""
        tier = self._tiers[level]
        for each in sent:
            flight = self._transmit(tier.radios, each)
            target = each.targets[0]
            # Addresses count up through the tiers, so a child's is below its parent's.
            is_for_children = target != SERVER_ADDRESS and target < each.sources[0]
            if level > 0 and is_for_children:
                self._tiers[level - 1].coming_down.append(flight)
            else:
                tier.going_up.append(flight)
