"""What the MAs and the AS have in common: following turns, and refusing bad frames.

A node's state changes only in `hear`, and it hears its own broadcasts as others do. `speak` solves
and returns frames, and changes nothing. So a node that is given the same turns again is the same
node again, which is how one comes back after a crash.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.orders import ranked
from m2msched.core.presets import Preset
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix
from m2msched.protocol import messages as m
from m2msched.protocol.codec import BadFrame, decode
from m2msched.protocol.messages import SERVER_ADDRESS, Envelope, Message
from m2msched.protocol.phases import TRANSITIONS, Cue, OutOfTurn, Phase
from m2msched.protocol.presets import preset_of
from m2msched.protocol.price_ledger import PriceLedger
from m2msched.protocol.share_ledger import ShareLedger
from m2msched.protocol.shares import SUM_TOLERANCE

Ledger = TypeVar("Ledger", bound=PriceLedger)


class Turn(NamedTuple):
    """The frames of one turn that have reached a node, in any order."""

    number: int
    frames: Sequence[bytes]


def senders(batch: Sequence[Envelope]) -> Ints:
    return np.array([envelope.sender for envelope in batch], np.int64)


def column(batch: Sequence[Envelope], field: str) -> Floats:
    """One field of messages of one type, a row each."""
    return np.array([getattr(envelope.message, field) for envelope in batch], np.float64)


def reals(values: Floats) -> m.Reals:
    return tuple(values.ravel().tolist())


class Node(ABC, Generic[Ledger]):
    """The part of a node that follows the broadcasts."""

    def __init__(self, classes: Classes, aggregators: int | None) -> None:
        self.classes = classes
        self.phase = Phase.NEW
        self.refused: Counter[str] = Counter()
        """Frames not acted on, by reason."""
        self._aggregators = aggregators
        self._turn = -1
        self._setup: m.Setup | None = None
        self._lost: set[int] = set()
        self._ledger: ShareLedger | Ledger | None = None
        self._preset: Preset | None = None
        """A plan from the look-up table, in force until the next setup."""

    def hear(self, turn: Turn) -> None:
        """Take in a turn's frames. Their order, repeats and stale frames make no difference."""
        batches: defaultdict[int, dict[tuple[int, int], Envelope]] = defaultdict(dict)
        for frame in turn.frames:
            try:
                envelope = decode(frame)
            except BadFrame as bad:
                self.refused[bad.reason] += 1
                continue
            batch, ends = batches[envelope.message.tag], envelope[:2]
            if envelope.turn != turn.number or turn.number <= self._turn or ends in batch:
                self.refused["stale"] += 1
            elif reason := self._objection(envelope):
                self.refused[reason] += 1
            else:
                batch[ends] = envelope
        self._turn = max(self._turn, turn.number)
        for _, batch in sorted(batches.items()):
            envelopes = [batch[ends] for ends in sorted(batch)]
            # One batch may have moved the node on to a phase in which the next is not legal.
            if envelopes and (reason := self._objection(envelopes[0])):
                self.refused[reason] += len(envelopes)
            elif envelopes:
                self._follow(envelopes)
                self._receive(envelopes)
                self.phase = TRANSITIONS[self.phase][type(envelopes[0].message)]

    @abstractmethod
    def speak(self, cue: Cue, turn: int, aggregators: Ints) -> list[bytes]:
        """The frames that the cue calls for, from or about these MAs."""

    def mixes(self, aggregators: Ints) -> list[Mix]:
        """These MAs' schedules, as far as this node knows."""
        if self._preset is not None:
            return [self._preset.aggregators] * len(aggregators)
        return self.ledger.mixes(aggregators)

    @property
    def setup(self) -> m.Setup:
        if self._setup is None:
            raise OutOfTurn("there has been no setup")
        return self._setup

    @property
    def totals(self) -> Floats:
        return np.array(self.setup.totals)

    @property
    def ledger(self) -> ShareLedger | Ledger:
        if self._ledger is None:
            raise OutOfTurn("stage 2 has not started")
        return self._ledger

    @abstractmethod
    def _receive(self, batch: Sequence[Envelope]) -> None:
        """Act on admitted messages of one type, in the order of their addresses."""

    @abstractmethod
    def _is_for_me(self, envelope: Envelope) -> bool: ...

    def _follow(self, batch: Sequence[Envelope]) -> None:
        ledger = self._ledger
        match batch[0].message:
            case m.Setup() as setup:
                self._setup, self._aggregators, self._preset = setup, setup.aggregators, None
            case m.Lost(aggregators):
                self._lost.update(aggregators)
                if ledger is not None:
                    ledger.freeze(np.array(aggregators, np.int64))
            case m.Recall() as recall:
                self._preset = preset_of(recall, len(self.classes))
            case m.Weights(weights):
                self.ledger.reweigh(np.array(weights))
            case m.Prices(price) if isinstance(ledger, PriceLedger):
                ledger.open_round(ranked(self.classes, self.totals, np.array(price)))
            case m.Alpha(shares) | m.Gamma(shares) if isinstance(ledger, ShareLedger):
                if batch[0].sender == SERVER_ADDRESS:
                    ledger.enter_server(np.array(shares))
                    batch = batch[1:]
                if batch:
                    if self.setup.update == "mixed":
                        ledger.open_round()
                    ledger.enter(senders(batch), column(batch, "shares"))

    def _objection(self, envelope: Envelope) -> str | None:
        sender, _, _, message = envelope
        if not (self._exists(sender) and self._is_for_me(envelope)) or sender in self._lost:
            return "address"
        if type(message) not in TRANSITIONS[self.phase]:
            return "unexpected"
        return None if self._fits(sender, message) else "values"

    def _exists(self, address: int) -> bool:
        return self._aggregators is None or address < self._aggregators

    def _fits(self, sender: int, message: Message) -> bool:
        """Whether a message makes sense in this network, at this point."""
        classes, ledger = len(self.classes), self._ledger
        match message:
            case m.Quote(values) | m.Prices(values):
                return len(values) == classes and isinstance(ledger, PriceLedger)
            case m.Alpha(shares) | m.Gamma(shares):
                if not isinstance(ledger, ShareLedger):
                    return False
                parts = len(ledger.server.disciplines) if sender == SERVER_ADDRESS else 1
                encoding = ledger.encoding
                return type(message) is encoding.message and encoding.fits(shares, parts)
            case m.Hello(arrivals, link):
                return len(arrivals) == classes and link > 0
            case m.Weights(weights):
                return len(weights) == self.ledger.rounds and abs(sum(weights) - 1) <= SUM_TOLERANCE
            case m.Setup(totals, aggregators):
                agrees = self._aggregators in (None, aggregators)
                return len(totals) == classes and any(totals) and agrees
            case m.Roster(arrivals, rates, server_rate):
                count = 0 if self.setup.exchange == "price" else self.setup.aggregators
                sized = len(rates) == count and len(arrivals) == count * classes
                return sized and all(rates) and server_rate > 0
            case m.Assignment(subcarriers):
                return subcarriers > 0
            case m.Grant(aggregator):
                return self._exists(aggregator)
            case m.Call(price, _, count, bidders):
                return len(price) == classes and count > 0 and all(map(self._exists, bidders))
            case m.Award(subcarriers):
                return len(subcarriers) == self.setup.aggregators and all(subcarriers)
            case m.Recall(subcarriers) as recall:
                sized = self._aggregators in (None, len(subcarriers)) or not subcarriers
                return sized and all(subcarriers) and preset_of(recall, classes) is not None
            case m.Lost(aggregators):
                return all(map(self._exists, aggregators))
        return True
