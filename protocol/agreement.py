"""What the AS decides, turn by turn: the course of the two stages, and when they are over."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from m2msched.core.allocation.auction import AllocationHistory
from m2msched.core.arrays import Floats, Ints
from m2msched.core.scenario import Scenario
from m2msched.protocol import messages as m
from m2msched.protocol.exchanges.checks import checked_latency, checked_messages, no_answers
from m2msched.protocol.exchanges.interface import Exchange, ServerSide
from m2msched.protocol.methods import Methods
from m2msched.protocol.site import Site
from m2msched.protocol.tree import Children
from m2msched.protocol.turns import Expected, Replies, Steps, Turn

_ROUNDING = 1e-12
"""Of p·l: a gap that no solver can prove away."""


Holdings: TypeAlias = Callable[[Ints, Scenario], Ints]
"""Gives the subcarriers that some MAs had when the AS last heard them."""


class Agreement(ABC):
    """The course that is the same whether the AS hears each MA or only sums."""

    def __init__(
        self, site: Site, children: Children, exchange: Exchange, methods: Methods
    ) -> None:
        self.site, self.children, self.exchange, self.methods = site, children, exchange, methods
        self.lost = np.zeros(site.aggregators, bool)
        self.history: list[float] = []
        """log V at the start, and after each round."""
        self.grants: list[int] = []
        self.spare = self.round = 0
        self.converged = False
        self.side: ServerSide | None = None
        self.queue = site.queue(np.zeros(len(site.classes)))
        self._silent: list[int] = []
        self._passes = AllocationHistory(self.queue.utility)
        self._held = np.empty(0, np.int64)
        """What stands for the allocation in force."""

    @abstractmethod
    def greet(self) -> Steps[None]:
        """Hear the hellos, and set `queue` from them."""

    @abstractmethod
    def _assign(self) -> Steps[None]:
        """Start each MA on its fewest subcarriers, and share out the `spare` unless by auction."""

    @abstractmethod
    def _auction(self, price: Floats) -> Steps[Ints]:
        """Find the cheapest allocation at these prices."""

    @abstractmethod
    def _award(self, allocation: Ints, final: bool) -> Steps[None]: ...

    @abstractmethod
    def _open_rounds(self) -> Steps[list[m.Message]]:
        """Set `side` for a new stage 2, and return the frames that have yet to go out."""

    @abstractmethod
    def holdings(self) -> Holdings: ...

    def _take_stock(self) -> Steps[None]:
        """Bring `side` up to date after a loss."""
        yield from ()

    def stage_1(self) -> Steps[None]:
        yield from self.greet()
        yield from self.allocate()

    def allocate(self, afresh: bool = False) -> Steps[None]:
        site, methods = self.site, self.methods
        self.history, self.grants, self.side = [], [], None if afresh else self.side
        chosen = self.exchange.name, methods.update, methods.local, methods.allocation
        yield from self._tell(m.Setup(self.queue.totals, site.aggregators, *chosen, afresh))
        if site.subcarriers is not None:
            self._passes = AllocationHistory(self.queue.utility)
            yield from self._assign()
            if methods.allocation == "priced":
                self._held = yield from self._auction(self._passes.price())
                yield from self._award(self._held, final=not self.spare)

    def stage_2(self) -> Steps[None]:
        """With priced allocation, auctions and rounds take turns until an award is final."""
        yield from self._rounds()
        final = self.methods.allocation != "priced" or not self.spare
        while not final and self.side is not None:
            self._passes = self._passes.after(self._held, self.side.latency())
            final = self._passes.finished()
            allocation = self._held if final else (yield from self._auction(self._passes.price()))
            if final := final or self._passes.has_tried(allocation):
                allocation = self._passes.best()
            moved, self._held = not np.array_equal(allocation, self._held), allocation
            yield from self._award(allocation, final)
            if moved:
                yield from self._rounds()
        # An AS that has lost every MA stops moving too, but has agreed with nobody.
        self.converged &= not (len(self.lost) and self.lost.all())

    def _rounds(self) -> Steps[None]:
        # A round's last frame waits for the judgement, so that it can also poll for the next.
        unsent = yield from self._open_rounds()
        side, utility, classes = self.side, self.queue.utility, len(self.site.classes)
        assert side is not None
        latency, label, self.converged = checked_latency(side.latency, classes), 0, False
        self.history = self.history or [utility.log_value(latency)]
        for _ in range(self.methods.max_rounds):
            self.round = len(self.history)
            yield from self._gather(side, [Turn(said, None, label) for said in unsent])
            unsent, label = checked_messages(self.exchange, side.decide, side.decide()), self.round
            before, latency = latency, checked_latency(side.latency, classes)
            self.history.append(utility.log_value(latency))
            if utility.settled(before, latency, tolerance := self.methods.tolerance):
                floor = _ROUNDING * max(float(utility.price(latency) @ latency), 1.0)
                self.converged = bool(side.gap() <= max(tolerance, floor))
                if self.converged:
                    break
        for said in unsent:
            yield from self._turn(Turn(said, None, label))
        self.round = 0
        yield from self._announce_losses()
        yield from self._tell(m.Done(self.converged))

    def _gather(self, side: ServerSide, unsent: list[Turn]) -> Steps[None]:
        """Poll for one round's answers."""
        exchange, classes, count = self.exchange, len(self.site.classes), self.site.aggregators
        expected = Expected(
            exchange.answer,
            (exchange.width(classes),),
            accepts=lambda columns: exchange.accepts(columns[0], classes),
            shared=exchange.shared,
        )
        if (question := side.question()) is not None:
            checked_messages(exchange, side.question, [question])
            unsent.append(Turn(question, None, self.round))
        in_turn = self.methods.update == "sequential"
        if not (in_turn or unsent):
            unsent.append(Turn(m.Poll(np.empty(0, np.int64)), None, self.round))
        poll = None if in_turn else unsent.pop()
        for turn in unsent:
            yield from self._turn(turn)
        if poll is not None:
            yield from self._enter(side, poll._replace(expected=expected))
        for k in range(count if in_turn else 0):
            if not self.lost[k]:
                alone = expected._replace(speakers=np.arange(count) == k)
                yield from self._enter(side, Turn(m.Poll(np.array([k])), alone, self.round))

    def _enter(self, side: ServerSide, poll: Turn) -> Steps[None]:
        replies = yield from self._turn(poll)
        answers = replies.columns or [no_answers(self.exchange, len(self.site.classes))]
        side.enter(replies.children, answers[0])
        if (yield from self._announce_losses()):
            yield from self._take_stock()

    def _turn(self, turn: Turn) -> Steps[Replies]:
        replies = yield turn
        self._silent += replies.silent.tolist()
        return replies

    def _tell(self, message: m.Message) -> Steps[None]:
        yield from self._turn(Turn(message))
        yield from self._announce_losses()

    def _announce_losses(self) -> Steps[bool]:
        """Tell the others of MAs that have fallen silent, and return whether there were any."""
        any_lost = False
        while self._silent:
            silent, self._silent = np.unique(self._silent), []
            if len(silent := silent[~self.lost[silent]]):
                any_lost = True
                self._lose(silent)
                yield from self._turn(Turn(m.Lost(silent), None, self.round))
        return any_lost

    def _lose(self, aggregators: Ints) -> None:
        self.lost[aggregators] = True
        # What has been tried so far may move subcarriers of MAs that can no longer hear.
        self._passes = AllocationHistory(self.queue.utility)
        if self.side is not None:
            self.side.freeze(aggregators)
