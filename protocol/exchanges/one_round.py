"""Agreement in one round: the AS finds the exact optimum alone, and broadcasts it.

One mix of orders is the best for every MA, so one short frame announces the whole plan. To find it,
the AS needs the MAs' summed latencies under any order that its search may try. There are two ways:

central
    The paper's centralized scheme as a protocol. The hellos told the AS every MA's traffic and
    link, so it asks nobody. It cannot stand behind relays, as a sum of hellos gives no latency.

sums
    Each MA sends one number for each subset of the classes (see `core.queueing.subsets`). These
    add up on the way, and their sum gives the latencies under all orders.

Neither has a second round to prove the first, because the AS's search ends on its own proof.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.queueing.subsets import SubsetLatencies
from m2msched.core.schedule import Mix, Order, Share
from m2msched.core.solvers import exact
from m2msched.protocol.exchanges.interface import (
    AggregatorSide,
    AggregatorView,
    Exchange,
    RelayView,
    ServerSide,
    ServerView,
)
from m2msched.protocol.exchanges.lost_children import ConstantStandIns
from m2msched.protocol.exchanges.proposals import are_weights
from m2msched.protocol.messages import Message, Schedule, Sums

MOST_CLASSES_BY_SUMS = 21
"""With one more, an MA's 2^R − 1 values would outgrow the longest frame."""


def _message_of(mix: Mix) -> Schedule:
    shares = np.array([entry.share for entry in mix])
    return Schedule(shares, orders=np.concatenate([entry.order for entry in mix]))


def _mix_in(message: Schedule) -> Mix:
    orders = message.orders.reshape(len(message.shares), -1).tolist()
    return tuple(map(Share, map(tuple, orders), message.shares.tolist()))


def _is_schedule(message: Message, classes: int) -> bool:
    """Say whether a message holds whole orders of this many classes, with shares that make 1."""
    if not isinstance(message, Schedule) or len(message.orders) % classes:
        return False
    orders = message.orders.reshape(-1, classes)
    are_whole = (np.sort(orders, axis=1) == np.arange(classes)).all()
    return bool(are_whole and are_weights(message.shares, len(orders)))


class OneRoundAggregators(AggregatorSide):
    """The MAs' side of both exchanges. They keep their schedule until they are told the optimum."""

    def __init__(self, view: AggregatorView, last: "OneRoundAggregators | None") -> None:
        self._view = view
        self._mix: Mix = view.start_mix() if last is None else last._mix

    def accepts(self, message: Message) -> bool:
        return _is_schedule(message, self._view.classes)

    def hear(self, message: Message) -> None:
        assert isinstance(message, Schedule)
        self._mix = _mix_in(message)

    def answer(self, rows: Ints) -> Floats:
        """Give these MAs' numbers for all subsets. Only `sums` asks for them."""
        view = self._view
        return SubsetLatencies(view.table, view.totals).of_queues(view.queues.select(rows))

    def answer_survey(self, rows: Ints) -> Floats:
        return self.answer(rows)

    def mixes(self, rows: Ints) -> Sequence[Mix]:
        return [self._mix] * len(rows)


class OneRoundServer(ServerSide):
    """The AS's side of both exchanges. A subclass says where it gets the MAs' latencies from."""

    def __init__(self, view: ServerView, last: "OneRoundServer | None") -> None:
        self._view = view
        self._mix: Mix = view.start_mix() if last is None else last._mix
        """The schedule of every MA that is not lost."""
        self._own_mix: Mix = view.own_start_mix() if last is None else last._own_mix
        self._frozen: dict[int, Mix] = {} if last is None else dict(last._frozen)
        """The schedule that each lost MA keeps."""

    @abstractmethod
    def _at_aggregators(self, order: Order) -> Floats:
        """Return the MAs' summed latencies, if all that are not lost use this order."""

    def decide(self) -> Sequence[Message]:
        """Solve the whole network's problem, and announce the MAs' part of the answer."""
        self._mix = exact.common_mix(self._view.queue, self._at_aggregators)
        self._own_mix = self._view.best_mix(self._at_aggregators_now())
        return [_message_of(self._mix)]

    def has_converged(self) -> bool:
        return True

    def latency(self) -> Floats:
        return self._view.latency(self._own_mix) + self._at_aggregators_now()

    def _at_aggregators_now(self) -> Floats:
        by_order = [entry.share * self._at_aggregators(entry.order) for entry in self._mix]
        return np.asarray(np.sum(by_order, axis=0))

    def own_mix(self) -> Mix:
        return self._own_mix

    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        return [self._frozen.get(row, self._mix) for row in aggregators.tolist()]

    def freeze(self, aggregators: Ints) -> None:
        # An MA that was lost before keeps the schedule that it had then.
        self._frozen = dict.fromkeys(aggregators.tolist(), self._mix) | self._frozen


class CentralServer(OneRoundServer):
    """The AS works out every MA's latencies from its hello."""

    def __init__(self, view: ServerView, last: OneRoundServer | None) -> None:
        super().__init__(view, last)
        self._set_lost_apart()

    def enter(self, aggregators: Ints, answers: Floats) -> None:
        """Take nothing, since nobody is asked."""

    def freeze(self, aggregators: Ints) -> None:
        super().freeze(aggregators)
        self._set_lost_apart()

    def _set_lost_apart(self) -> None:
        """Divide the MAs into those that can still be told, and those whose latencies are fixed."""
        queues = self._view.queues
        lost_by_mix = defaultdict(list)
        for row, mix in self._frozen.items():
            lost_by_mix[mix].append(row)
        self._at_lost = np.zeros(self._view.classes)
        for mix, rows in lost_by_mix.items():
            self._at_lost += queues.select(np.array(rows)).mixed(mix).sum(axis=0)

        self._is_live = np.ones(len(queues.rates), bool)
        self._is_live[list(self._frozen)] = False
        self._live = queues.select(np.flatnonzero(self._is_live)) if self._frozen else queues
        self._by_order: dict[Order, Floats] = {}
        """Orders recur, and each costs a pass over all MAs."""

    def _at_aggregators(self, order: Order) -> Floats:
        if order not in self._by_order:
            self._by_order[order] = self._at_lost + self._live.total(order)
        return self._by_order[order]


class SumsServer(CentralServer):
    """The AS hears each MA's numbers. It uses the hellos only for the start, and for the lost."""

    def __init__(self, view: ServerView, last: OneRoundServer | None) -> None:
        super().__init__(view, last)
        self._subsets = SubsetLatencies(view.queue.classes, view.queue.totals)
        self._heard: tuple[Ints, Floats] | None = None
        """The round's answers, which are added up only once it is known who is lost."""
        self._numbers: Floats | None = None

    def enter(self, aggregators: Ints, answers: Floats) -> None:
        self._heard = aggregators, answers

    def decide(self) -> Sequence[Message]:
        if self._heard is not None:
            aggregators, answers = self._heard
            self._numbers = answers.sum(axis=0, where=self._is_live[aggregators, None])
            self._heard = None
        return super().decide()

    def freeze(self, aggregators: Ints) -> None:
        super().freeze(aggregators)
        self._numbers = None  # The sum still counts on these MAs to follow.

    def _at_aggregators(self, order: Order) -> Floats:
        if self._numbers is None:
            return super()._at_aggregators(order)
        return self._at_lost + self._subsets.latency(self._numbers, order)


class RelayedSumsServer(OneRoundServer):
    """The AS hears one sum of all the numbers, within which the relays keep lost MAs constant."""

    def __init__(self, view: ServerView, last: OneRoundServer | None) -> None:
        super().__init__(view, last)
        self._subsets = SubsetLatencies(view.queue.classes, view.queue.totals)
        self._numbers: Floats | None = None
        self._is_outdated = False
        """Whether the sum may count on an MA to follow that has since been lost."""

    def enter(self, aggregators: Ints, answers: Floats) -> None:
        self.enter_survey(answers[0])

    def freeze(self, aggregators: Ints) -> None:
        super().freeze(aggregators)
        self._is_outdated = self._numbers is not None

    def wants_survey(self) -> bool:
        return self._is_outdated

    def enter_survey(self, total: Floats) -> None:
        self._numbers = total
        self._is_outdated = False

    def knows_latency(self) -> bool:
        return self._numbers is not None

    def _at_aggregators(self, order: Order) -> Floats:
        assert self._numbers is not None
        return self._subsets.latency(self._numbers, order)


class SumsRelay(ConstantStandIns):
    """A relay's side of `sums`. It follows the schedule, to know what a lost child keeps."""

    def __init__(self, view: RelayView, last: "SumsRelay | None") -> None:
        super().__init__(view, last)
        self._subsets = SubsetLatencies(view.table, view.totals)
        self._mix: Mix = view.start_mix() if last is None else last._mix
        self._numbers: dict[int, Floats] = {} if last is None else last._numbers
        """The last answer of each child that is itself a relay."""

    def accepts(self, message: Message) -> bool:
        return _is_schedule(message, self._view.classes)

    def hear(self, message: Message) -> None:
        assert isinstance(message, Schedule)
        self._mix = _mix_in(message)

    def enter(self, children: Ints, answers: Floats) -> None:
        if self._view.children_are_relays:
            self._numbers.update(zip(children.tolist(), answers, strict=True))

    def enter_survey(self, children: Ints, answers: Floats) -> None:
        self.enter(children, answers)

    def survey_width(self) -> int:
        return (1 << self._view.classes) - 1

    def _schedule(self) -> Mix:
        return self._mix

    def _last_latency(self, child: int) -> Floats:
        if child not in self._numbers:
            return np.zeros(self._view.classes)
        return self._subsets.mixed(self._numbers[child], self._mix)

    def _as_answers(self, latency: Floats, survey: bool) -> Floats:
        return self._subsets.of_constants(latency)


class OneRoundExchange(Exchange):
    """What `central` and `sums` share: the AS's one announcement, and the MAs' side."""

    announcements = (Schedule,)
    answer = Sums

    def aggregators(
        self, view: AggregatorView, last: OneRoundAggregators | None
    ) -> OneRoundAggregators:
        return OneRoundAggregators(view, last)


class CentralExchange(OneRoundExchange):
    """The paper's centralized scheme: the AS solves alone, from the hellos."""

    name = "central"

    def width(self, classes: int) -> int:
        return 0

    def whom_to_ask(self, question: Message | None, aggregators: Ints) -> Flags:
        return np.zeros(len(aggregators), bool)

    def server(self, view: ServerView, last: OneRoundServer | None) -> OneRoundServer:
        return CentralServer(view, last)


class SumsExchange(OneRoundExchange):
    """Each MA sends 2^R − 1 numbers that add up, from which the AS solves alone."""

    name = "sums"
    answers_add_up = True

    def width(self, classes: int) -> int:
        return (1 << classes) - 1

    def server(self, view: ServerView, last: OneRoundServer | None) -> OneRoundServer:
        return RelayedSumsServer(view, last) if view.relayed else SumsServer(view, last)

    def relays(self, view: RelayView, last: SumsRelay | None) -> SumsRelay:
        return SumsRelay(view, last)
