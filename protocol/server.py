"""The AS as a node: it plays an agreement's turns over its links, one after another."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from m2msched.core.allocation.auction import AllocationHistory, Auction
from m2msched.core.allocation.branch_and_bound import Allocations
from m2msched.core.allocation.thresholds import Ladder, passing
from m2msched.core.arrays import Floats, Ints
from m2msched.core.conditions import Conditions
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Scenario
from m2msched.core.solvers.orders import ranked
from m2msched.protocol import messages as m
from m2msched.protocol.codec import Codec
from m2msched.protocol.exchanges.checks import checked_latency, checked_messages, no_answers
from m2msched.protocol.exchanges.interface import Exchange, ServerSide, ServerView
from m2msched.protocol.exchanges.price import PriceExchange, PriceServer
from m2msched.protocol.exchanges.proposals import Proposals
from m2msched.protocol.link import Downlink, Timers
from m2msched.protocol.messages import EVERYONE, POLL, SERVER_ADDRESS, Assignment
from m2msched.protocol.node import Delivered, ProtocolNode, Sent
from m2msched.protocol.relay import Hellos, Subtotals
from m2msched.protocol.server_state import Expected, Methods, Replies, ServerSpec, Steps, Turn
from m2msched.protocol.tree import Children, Tree

_ROUNDING = 1e-12
"""Of p·l: a gap that no solver can prove away."""


SubcarrierLookup: TypeAlias = Callable[[Ints, Scenario], Ints]
"""Gives the subcarriers that some MAs had when the AS last heard them."""


class Agreement(ABC):
    """The course that is the same whether the AS hears each MA or only sums."""

    def __init__(
        self, spec: ServerSpec, children: Children, exchange: Exchange, methods: Methods
    ) -> None:
        self.spec, self.children, self.exchange, self.methods = spec, children, exchange, methods
        self.lost = np.zeros(spec.aggregators, bool)
        self.history: list[float] = []
        """log V at the start, and after each round."""
        self.grants: list[int] = []
        self.spare = self.round = 0
        self.converged = False
        self.side: ServerSide | None = None
        self.queue = spec.queue(np.zeros(len(spec.classes)))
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
    def last_subcarriers(self) -> SubcarrierLookup: ...

    def _take_stock(self) -> Steps[None]:
        """Bring `side` up to date after a loss."""
        yield from ()

    def stage_1(self) -> Steps[None]:
        yield from self.greet()
        yield from self.allocate()

    def allocate(self, afresh: bool = False) -> Steps[None]:
        spec, methods = self.spec, self.methods
        self.history, self.grants, self.side = [], [], None if afresh else self.side
        chosen = self.exchange.name, methods.update, methods.local, methods.allocation
        yield from self._tell(m.Setup(self.queue.totals, spec.aggregators, *chosen, afresh))
        if spec.subcarriers is not None:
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
        side, utility, classes = self.side, self.queue.utility, len(self.spec.classes)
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
        exchange, classes, count = self.exchange, len(self.spec.classes), self.spec.aggregators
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
        answers = replies.columns or [no_answers(self.exchange, len(self.spec.classes))]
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


_SEARCH_EFFORT = 20_000
"""Well within an actor's timeout."""


class DirectAgreement(Agreement):
    """An MA that never says hello counts as its `stand_in`; without one, as having no traffic."""

    def __init__(
        self, spec: ServerSpec, exchange: Exchange, methods: Methods, stand_in: Hellos | None = None
    ) -> None:
        super().__init__(spec, Tree(spec.aggregators).children_of_server(), exchange, methods)
        self._stand_in = stand_in
        self._arrivals = np.zeros((spec.aggregators, len(spec.classes)))
        self._links = np.ones(spec.aggregators)
        self.subcarriers: Ints | None = None

    def conditions(self) -> Conditions:
        """As the MAs last reported them."""
        return Conditions(self.queue, self._arrivals, self._links, self.spec.subcarriers)

    def greet(self) -> Steps[None]:
        replies = yield from self._hear_figures(m.Hello)
        if self._stand_in is not None and len(rows := replies.given_up):
            self._note_figures(
                replies._replace(children=rows, columns=[c[rows] for c in self._stand_in])
            )
        yield from self._announce_losses()

    def _hear_figures(self, message: type[m.Hello], optional: bool = False) -> Steps[Replies]:
        widths = (len(self.spec.classes),)
        expected = Expected(message, widths, None, lambda columns: columns[1] > 0, optional)
        replies = yield from self._turn(Turn(None, expected))
        self._note_figures(replies)
        return replies

    def _note_figures(self, replies: Replies) -> None:
        if replies.columns:
            self._arrivals, self._links = self._arrivals.copy(), self._links.copy()
            self._arrivals[replies.children], self._links[replies.children] = replies.columns
        self.queue = self.spec.queue(self._arrivals.sum(axis=0))

    def _assign(self) -> Steps[None]:
        self.subcarriers = self.conditions().fewest.copy()
        self.spare = self._left(self.subcarriers)
        greedy = self.methods.allocation == "greedy" and self.spare > 0
        turn = Turn(m.Assignment(0, self.spare), Expected(m.Bid) if greedy else None)
        bids = yield from self._turn(turn._replace(assigned=self.subcarriers))
        yield from self._announce_losses()
        if greedy:
            yield from self._grant(self.subcarriers, bids)
        elif self.methods.allocation == "exact":
            yield from self._award(self._search(), final=True)

    def _grant(self, subcarriers: Ints, replies: Replies) -> Steps[None]:
        """The paper's subcarrier algorithm: all bid once, and then only each winner."""
        bids = np.zeros(len(subcarriers))
        for left in reversed(range(self.spare)):
            if self.lost.all():
                return
            if replies.columns:
                (bids[replies.children],) = replies.columns
            winner = int(np.argmax(np.where(self.lost, -1.0, bids)))  # Of equal bids, the first.
            subcarriers[winner] += 1
            self.grants.append(winner)
            expected = Expected(m.Bid, (), np.arange(len(bids)) == winner) if left else None
            replies = yield from self._turn(Turn(m.Grant(winner, left), expected))
            yield from self._announce_losses()

    def _search(self) -> Ints:
        """The paper's centralized allocation, by branch and bound on what the hellos said."""
        (low, room), total = self._limits(), self.spec.subcarriers or 0
        queues, total = self.conditions().per_subcarrier, total if room.any() else int(low.sum())
        return Allocations(self.queue, queues, low, low + room, total).search(_SEARCH_EFFORT)[0]

    def _auction(self, price: Floats) -> Steps[Ints]:
        low, room = self._limits()
        auction = Auction(room, self._left(low))
        while len(bidders := auction.bidders):
            call = m.Call(
                price, auction.start, auction.count, bidders if auction.start else bidders[:0]
            )
            speakers = np.isin(np.arange(len(low)), bidders) if auction.start else None
            replies = yield from self._turn(
                Turn(call, Expected(m.Offer, (auction.count,), speakers))
            )
            if (yield from self._announce_losses()):
                low, room = self._limits()
                auction = Auction(room, self._left(low))
            else:
                auction.take(replies.columns[0])
        return low + auction.won

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self.subcarriers = allocation
        yield from self._tell(m.Award(allocation, final))

    def _limits(self) -> tuple[Ints, Ints]:
        """The least that each MA gets, and how many more it may. A lost one keeps what it has."""
        assert self.subcarriers is not None
        low = np.where(self.lost, self.subcarriers, self.conditions().fewest)
        return low, np.where(self.lost, 0, self._left(low))

    def _left(self, held: Ints) -> int:
        return (self.spec.subcarriers or 0) - int(held.sum())

    def last_subcarriers(self) -> SubcarrierLookup:
        held = np.ones(len(self.lost), np.int64) if self.subcarriers is None else self.subcarriers
        return lambda aggregators, _: held[aggregators]

    def view(self, conditions: Conditions) -> ServerView:
        queues = conditions.queues(self.subcarriers)
        return ServerView(conditions.server, queues, self.methods.update, self.methods.local)

    def _open_rounds(self) -> Steps[list[m.Message]]:
        yield from ()
        view, spec = self.view(self.conditions()), self.spec
        self.side = self.exchange.server(view, self.side)
        self.side.freeze(np.flatnonzero(self.lost))
        listed = slice(None if self.exchange.shared else 0)
        arrivals, rates = view.queues.arrivals[listed].ravel(), view.queues.rates[listed]
        return [m.Roster(arrivals, rates, float(spec.rate), spec.preemption)]


_ANSWERS = Expected(m.Message)
"""Marks a poll. `Subtotals` knows what it asks for."""
_SUM = np.zeros(1, np.int64)


class _Threshold(NamedTuple):
    """What an auction came to."""

    price: Floats
    ladder: Ladder
    step: int


class _SumsServer(PriceServer):
    """The price exchange with one row, the sum, in which the relays keep lost MAs constant."""

    def _starting_quotes(self) -> Proposals:
        return Proposals()

    def _freeze_quotes(self, aggregators: Ints) -> None:
        pass


class RelayedAgreement(Agreement):
    """It learns no MA's subcarriers, so `last_subcarriers` needs the scenario."""

    def __init__(
        self, spec: ServerSpec, children: Children, methods: Methods, stand_in: Hellos
    ) -> None:
        super().__init__(spec, children, PriceExchange(), methods)
        self._subtotals = Subtotals(spec.classes, children, stand_in)
        self._auctions: list[_Threshold] = []
        self._awarded = -1
        self._awarded_when_lost: list[tuple[Ints, int]] = []

    def _turn(self, turn: Turn) -> Steps[Replies]:
        subtotals = self._subtotals
        if turn.message is not None:
            subtotals.follow(turn.message, turn.expected is not None)
        replies = yield from super()._turn(turn._replace(expected=subtotals.asked))
        if replies.columns:
            subtotals.enter(replies.children, replies.columns)
        subtotals.lose(replies.given_up)
        return replies._replace(
            children=_SUM, columns=subtotals.total()[1] if subtotals.asked else []
        )

    def _ask(self, message: m.Message | None) -> Steps[tuple[list[Floats], bool]]:
        """The fields of the sum of all answers, and whether MAs were lost meanwhile."""
        replies = yield from self._turn(Turn(message, _ANSWERS, self.round))
        return [column[0] for column in replies.columns], (yield from self._announce_losses())

    def greet(self) -> Steps[None]:
        replies = yield from self._turn(Turn(None, _ANSWERS))
        (totals,), (fewest,) = replies.columns
        self.queue = self.spec.queue(totals)
        self.spare = 0 if self.spec.subcarriers is None else self.spec.subcarriers - int(fewest)
        yield from self._announce_losses()

    def _assign(self) -> Steps[None]:
        message: m.Message = m.Spare(self.spare)
        for left in reversed(range(self.spare if self.methods.allocation == "greedy" else 0)):
            (_, winner), losses = yield from self._ask(message)
            while losses:  # The best bid may be that of an MA which is now lost.
                (_, winner), losses = yield from self._ask(m.Poll(np.empty(0, np.int64)))
            if self.lost.all():
                return
            self.grants.append(int(winner))
            message = m.Grant(int(winner), left)
        yield from self._tell(message)

    def _auction(self, price: Floats) -> Steps[Ints]:
        found = None
        while found is None:
            found = yield from self._find_threshold(price)
        self._auctions.append(found)
        return np.array([len(self._auctions) - 1])

    def _find_threshold(self, price: Floats) -> Steps[_Threshold | None]:
        """The threshold that just `spare` offers pass; None if it must be sought again."""
        ladder, spare, live = Ladder.whole(), self.spare, int((~self.lost).sum())
        # If each MA made only its even share of offers, those would already be enough.
        call = m.Thresholds(price, *ladder, -(-spare // max(live, 1)), -1)
        (counts, highest, lowest), losses = yield from self._ask(call)
        step, within = 0, -1
        while not losses:
            if counts[step] == spare or not live:
                return _Threshold(price, ladder, step)
            ladder = ladder.narrowed(step, float(highest), float(lowest), len(self.lost))
            if within < 0:
                ladder.thresholds[-1], ladder.ties[-1] = lowest, len(self.lost)
            call = m.Thresholds(price, *ladder, spare, within)
            (counts, highest, lowest), losses = yield from self._ask(call)
            step = within = int(np.searchsorted(counts, spare, side="right")) - 1
        return None

    def _award(self, allocation: Ints, final: bool) -> Steps[None]:
        self._awarded = int(allocation[0])
        yield from self._tell(m.Clearing(self._auctions[self._awarded].step, self._awarded, final))

    def _open_rounds(self) -> Steps[list[m.Message]]:
        spec, none = self.spec, np.empty(0)
        queues = Queues.of(
            spec.classes, none.reshape(0, len(spec.classes)), none, self.queue.totals
        )
        view = ServerView(self.queue, queues, self.methods.update, self.methods.local)
        self.side = _SumsServer(view, self.side if isinstance(self.side, PriceServer) else None)
        self.side.freeze(np.flatnonzero(self.lost))
        yield from self._tell(m.Roster(none, none, float(spec.rate), spec.preemption))
        yield from self._take_stock()
        return []

    def _take_stock(self) -> Steps[None]:
        side, losses = self.side, True
        assert isinstance(side, PriceServer)
        while losses:
            (latency,), losses = yield from self._ask(m.Survey())
        rounds = latency.reshape(len(side.tried.orders), 1, -1)
        side.quotes = Proposals(*rounds, weights=side.tried.weights)

    def _lose(self, aggregators: Ints) -> None:
        super()._lose(aggregators)
        self._awarded_when_lost.append((aggregators, self._awarded))

    def last_subcarriers(self) -> SubcarrierLookup:
        grants, spare, totals = self.grants, self.spare, self.queue.totals
        losses = self._awarded_when_lost
        auctions, awarded = self._auctions, self._awarded

        def held_by(aggregators: Ints, scenario: Scenario) -> Ints:
            held = scenario.fewest + np.bincount(grants, minlength=len(scenario.fewest))
            auction_of = np.full(len(held), awarded)
            for rows, auction in losses:
                auction_of[rows] = auction
            for auction, (price, ladder, step) in enumerate(auctions):
                rows = aggregators[auction_of[aggregators] == auction]
                own = scenario.arrivals[rows], scenario.links[rows]
                queues = Queues.of(scenario.classes, *own, totals)
                order = np.array(ranked(scenario.classes, totals, price))
                held[rows] += passing(queues, rows, held[rows], order, price, ladder, spare)[0][
                    :, step
                ]
            return np.asarray(held[aggregators])

        return held_by


_ITSELF = np.zeros(1, np.int64)


class Server(ProtocolNode):
    """`agreement` makes the decisions, and has the outcome."""

    def __init__(self, agreement: Agreement, timers: Timers) -> None:
        super().__init__(Codec.of(agreement.exchange), np.array([SERVER_ADDRESS]))
        self.agreement = agreement
        self.rounds: dict[int, int] = {}
        """The round of each turn that belongs to one, for a log to take away."""
        self._downlink = Downlink(self, agreement.children, timers)
        self._steps: Steps[None] | None = None
        self._turn = 0

    @property
    def idle(self) -> bool:
        """Whether it has finished the stage that was started."""
        return self._steps is None

    def start(self, stage: Steps[None], now: float) -> list[Sent]:
        """Begin `agreement.stage_1()`; and once that has finished, `agreement.stage_2()`."""
        self._steps = stage
        return self._play(None, now) + self._proceed()

    @property
    def deadlines(self) -> Floats:
        return self._downlink.deadlines

    def expire(self, now: Floats | float) -> list[Sent]:
        return self._downlink.expire(now) + self._proceed()

    def _hear(self, delivered: Delivered) -> list[Sent]:
        self._downlink.hear(delivered)
        return []

    def _proceed(self) -> list[Sent]:
        sent = []
        while len(times := self._downlink.finished()[1]):
            answers, given_up = self._downlink.collect()
            silent = np.concatenate(self._downlink.lost_below.pop(0, [given_up]))
            sent += self._play(Replies.of(answers, given_up, silent), float(times[0]))
        return sent

    def _play(self, replies: Replies | None, now: float) -> list[Sent]:
        """Hand the agreement what came of its last turn, and open its next."""
        assert self._steps is not None
        try:
            turn = next(self._steps) if replies is None else self._steps.send(replies)
        except StopIteration:
            self._steps = None
            return []
        number = self._turn + 1
        self._turn = number + (turn.expected is not None and turn.message is not None)
        labels = {self._turn: self.agreement.round, number: turn.round}
        self.rounds |= {turn: round for turn, round in labels.items() if round}
        sent, frames = self._frames_of(turn, number, now)
        self._downlink.begin(number, frames, turn.expected, self._turn)
        self._downlink.open(_ITSELF, np.array([now]))
        return sent

    def _frames_of(
        self, turn: Turn, number: int, now: float
    ) -> tuple[list[Sent], bytes | dict[int, bytes]]:
        message = turn.message
        if message is None:
            return [], b""
        if turn.assigned is not None:
            assert isinstance(message, Assignment)
            children = np.flatnonzero(self._downlink.live)
            columns = turn.assigned[children], np.full(len(children), message.spare)
            rows, times = np.zeros_like(children), np.full(len(children), now)
            sent = self.send(Assignment, number, rows, children, times, columns)
            return sent, dict(zip(children.tolist(), sent[0].frames if sent else (), strict=True))
        target = EVERYONE if turn.expected is None else POLL
        sent = self.say(message, number, 0, target, now, int(self._downlink.listeners()[0]))
        return sent, sent[0].frames[0]
