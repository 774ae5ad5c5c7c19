"""The AS's state machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from m2msched.core import exact, io
from m2msched.core.arrays import Floats, Ints
from m2msched.core.choices import Exchange, Local, Preemption, Update
from m2msched.core.conditions import Conditions, Standing
from m2msched.core.flows import flows_from_mix
from m2msched.core.orders import ServerQueue
from m2msched.core.presets import Presets
from m2msched.core.scenario import Classes, Scenario
from m2msched.core.schedule import Mix
from m2msched.protocol import messages as m
from m2msched.protocol.allocator import Allocator
from m2msched.protocol.codec import encode
from m2msched.protocol.messages import EVERYONE, SERVER_ADDRESS, Envelope, Message
from m2msched.protocol.node import Node, column, reals, senders
from m2msched.protocol.phases import Cue, OutOfTurn
from m2msched.protocol.presets import recall_of
from m2msched.protocol.price_ledger import QuoteLedger
from m2msched.protocol.share_ledger import ShareLedger
from m2msched.protocol.shares import ENCODINGS


@dataclass(frozen=True, eq=False)
class Site:
    """What the AS knows before any frame."""

    classes: Classes
    rate: float
    preemption: Preemption
    aggregators: int
    subcarriers: int | None
    own_arrivals: Floats | None

    @classmethod
    def of(cls, scenario: Scenario) -> "Site":
        return cls(
            scenario.classes,
            scenario.server_rate,
            scenario.preemption,
            len(scenario.aggregators),
            None if scenario.spectrum is None else scenario.spectrum.subcarriers,
            scenario.server_arrivals,
        )


class Review(NamedTuple):
    """The AS's judgement of the plan in force."""

    solvable: bool
    """False in an outage, and with no traffic at all."""
    standing: Standing | None
    """None where there is no plan, or it leaves a queue unstable."""
    subcarriers: Ints | None


class Server(Node[QuoteLedger]):
    """The AS. It shares out the spectrum, mixes the MAs' proposals and schedules its own queue."""

    def __init__(self, site: Site, exchange: Exchange, update: Update, local: Local) -> None:
        super().__init__(site.classes, site.aggregators)
        self._site, self._methods = site, (exchange, update, local)
        self._arrivals = np.zeros((site.aggregators, len(site.classes)))
        self._links = np.zeros(site.aggregators)
        self._allocator: Allocator | None = None
        self._table: Presets | None = None
        self._threshold = 0.0

    def stock(self, table: Presets, threshold: float) -> None:
        """Take a look-up table, whose plans may lose up to `threshold` in log V."""
        self._table, self._threshold = table, threshold

    def speak(self, cue: Cue, turn: int, aggregators: Ints) -> list[bytes]:
        if cue is Cue.ASSIGN and self._allocator:
            assignments = self._allocator.assignments()
            return [encode(SERVER_ADDRESS, k, turn, message) for k, message in assignments]
        message = self._announce(cue, aggregators)
        return [] if message is None else [encode(SERVER_ADDRESS, EVERYONE, turn, message)]

    def latency(self) -> Floats:
        """End to end, under the schedules now in force."""
        return self.ledger.end_to_end()

    def own_mix(self) -> Mix:
        return self.ledger.server_mix()

    def subcarriers(self) -> Ints | None:
        if self._preset is not None:
            return self._preset.allocation
        return self._allocator.subcarriers.copy() if self._allocator else None

    def review(self, conditions: Conditions | None = None) -> Review:
        """Judge the plan in force under these conditions, or under those last reported."""
        conditions, held = conditions or self._conditions(), self.subcarriers()
        if not conditions.server.totals.any():
            return Review(False, Standing(np.zeros(len(self.classes)), 0.0, 0.0, 0.0), held)
        if not (self._preset or self._ledger) or not conditions.is_stable(held):
            return Review(not conditions.outage, None, held)
        if self._preset is not None:
            latency = self._preset.latency(conditions)
        else:
            latency = self.ledger.under(conditions.server, conditions.queues(held)).end_to_end()
        return Review(True, conditions.standing(held, latency), held)

    def _announce(self, cue: Cue, aggregators: Ints) -> Message | None:
        allocator, ledger = self._allocator, self._ledger
        match cue:
            case Cue.DROP:
                return m.Lost(tuple(aggregators.tolist()))
            case Cue.SET_UP:
                totals = reals(self._conditions().server.totals)
                return m.Setup(totals, self._site.aggregators, *self._methods)
            case Cue.LOOK_UP:
                return self._look_up()
            case Cue.GRANT if allocator:
                return allocator.grant()
            case Cue.CALL if allocator:
                return allocator.call(self.latency() if ledger else None)
            case Cue.CLEAR if allocator:
                return allocator.clear()
            case Cue.SEARCH if allocator:
                return allocator.search(self._conditions().per_subcarrier)
            case Cue.START:
                listed = slice(0 if self.setup.exchange == "price" else None)
                queues = self._conditions().queues(self.subcarriers())
                arrivals, rates = queues.arrivals[listed], queues.rates[listed]
                site = self._site
                return m.Roster(reals(arrivals), reals(rates), float(site.rate), site.preemption)
            case Cue.PRICE if ledger:
                return m.Prices(reals(ledger.server.utility.relative_price(self.latency())))
            case Cue.WEIGH if ledger:
                proposals = np.array([proposal.sum(axis=0) for proposal in ledger.latency.rounds])
                return m.Weights(reals(exact.best_weights(ledger.server, proposals)))
            case Cue.PROPOSE if isinstance(ledger, ShareLedger):
                values = ledger.encoding.encode_server(self._best_flows(ledger))
                return ledger.encoding.message(reals(values))
        raise OutOfTurn(f"the AS in {self.phase} cannot answer {cue}")

    def _best_flows(self, ledger: ShareLedger) -> Floats:
        """The AS's best answer to the MAs' schedules."""
        server, offset = ledger.server, ledger.latency.mixed().sum(axis=0)
        if self.setup.local == "io":
            return io.server_response(server.utility, ledger.server_tables, offset)
        mix = exact.server_response(server, offset)
        return flows_from_mix(ledger.encoding.lattice, mix, server.disciplines)

    def _look_up(self) -> m.Recall | None:
        """The table's plan, if it is stable and provably good enough under the true conditions."""
        conditions = self._conditions()
        preset = self._table and self._table.look_up(conditions)
        if not preset:
            return None
        latency = preset.latency(conditions)
        standing = conditions.standing(preset.allocation, latency, enough=self._threshold)
        return recall_of(preset) if standing.loss <= self._threshold else None

    def _conditions(self) -> Conditions:
        """As the MAs last reported them."""
        site = self._site
        totals = self._arrivals.sum(axis=0) if site.own_arrivals is None else site.own_arrivals
        server = ServerQueue(site.classes, np.array(totals, float), site.rate, site.preemption)
        return Conditions(server, self._arrivals.copy(), self._links.copy(), site.subcarriers)

    def _is_for_me(self, envelope: Envelope) -> bool:
        return self._exists(envelope.recipient)

    def _fits(self, sender: int, message: Message) -> bool:
        if isinstance(message, m.Offer):
            return self._allocator is not None and self._allocator.fits(message)
        return super()._fits(sender, message)

    def _receive(self, batch: Sequence[Envelope]) -> None:
        ledger = self._ledger
        match batch[0].message:
            case m.Hello():
                rows = senders(batch)
                self._arrivals[rows] = column(batch, "arrivals")
                self._links[rows] = column(batch, "link")
            case m.Setup() if self._site.subcarriers is not None:
                self._allocator = self._new_allocator(self._site.subcarriers)
            case m.Roster():
                self._ledger = self._open_ledger()
                self._ledger.freeze(np.array(sorted(self._lost), np.int64))
            case m.Quote() if isinstance(ledger, QuoteLedger):
                ledger.enter(senders(batch), column(batch, "latency"))
            case m.Call() if self._allocator:
                self._allocator.receive(batch, self.latency() if ledger else None)
            case _ if self._allocator:
                self._allocator.receive(batch, None)

    def _new_allocator(self, total: int) -> Allocator:
        lost = np.isin(np.arange(self._site.aggregators), list(self._lost))
        conditions = self._conditions()
        return Allocator(conditions.server, total, conditions.fewest, lost)

    def _open_ledger(self) -> ShareLedger | QuoteLedger:
        conditions = self._conditions()
        server, queues = conditions.server, conditions.queues(self.subcarriers())
        if self._ledger is not None:
            return self._ledger.under(server, queues)
        if self.setup.exchange == "price":
            return QuoteLedger(server, queues, None)
        return ShareLedger(ENCODINGS[self.setup.exchange](len(self.classes)), server, queues, None)
