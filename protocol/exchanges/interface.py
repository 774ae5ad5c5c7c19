"""An exchange: the messages of stage 2, and what the AS and the MAs do with them.

An `Exchange` names its messages, and makes a `ServerSide` and an `AggregatorSide` for each stage 2.
Each side is given a *view*, which holds what its nodes know of the network. The nodes then call the
two sides in this order in every round:

    at the AS                               at the MAs
    question()           -- broadcast -->   hear(question)
    enter(answers)       <-- a row each --  answer(rows)
    decide()             -- broadcast -->   hear(announcement)
    latency(), gap()

The nodes see to the rest: frames, acknowledgements, silence, and when to stop. An exchange may
change four of their habits:

    Exchange.whom_to_ask        Only some MAs answer, or none.
    ServerSide.quorum_of        The round closes on the first answers.
    ServerSide.has_converged    It has a stopping rule of its own.
    Exchange.answers_add_up     Relays may add up its answers. A `RelaySide` can then say what lost
                                MAs add to the sum.

An *order* lists the classes' indices, the highest priority first. A *schedule*, or mix, is a list
of `Share`s that add up to 1. An MA's latencies are *weighted* by its share w_ik of each class's
packets, so that those of all nodes add up to the means from end to end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.choices import Local, Start, Update
from m2msched.core.errors import InputError
from m2msched.core.queueing.latency import Queues
from m2msched.core.scenario import Classes
from m2msched.core.schedule import Mix, Order, Share
from m2msched.core.solvers import exact
from m2msched.core.solvers.orders import ServerQueue, ranked
from m2msched.core.utility import Utility
from m2msched.protocol.messages import Message
from m2msched.protocol.start import starting_mix

_LONGEST_SETTING = 32
"""A longer list among an exchange's attributes is taken for data, and not for a setting."""


@dataclass(frozen=True, eq=False)
class ServerView:
    """What the application server (AS) knows of the network in one stage 2.

    Latencies are in seconds. Arrays of latencies or prices have an entry for each class.

    Attributes:
        queue: The AS's own queue.
        queues: The MAs' queues as their hellos described them, on their present subcarriers.
        update: The run's `--update`.
        local: The run's `--local`.
        start: The run's `--start`, or None if it has none.
        behind_relays: The number of MAs if the AS hears only relays, and `queues` is empty.
    """

    queue: ServerQueue
    queues: Queues
    update: Update
    local: Local
    start: Start | None = None
    behind_relays: int = 0

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.queue.classes)

    @property
    def aggregators(self) -> int:
        """The number of MAs."""
        return self.behind_relays or len(self.queues.rates)

    @property
    def relayed(self) -> bool:
        """Whether the AS hears only the sum of the answers, and knows no MA's figures."""
        return self.behind_relays > 0

    def start_mix(self) -> Mix:
        """Return the MAs' first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes)

    def own_start_mix(self) -> Mix:
        """Return the AS's first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes, self.queue.disciplines)

    def log_utility(self, latency: Floats) -> float:
        """Return log V, the logarithm of the system utility.

        Args:
            latency: Each class's mean latency from end to end.
        """
        return self.queue.utility.log_value(latency)

    def price(self, latency: Floats) -> Floats:
        """Return what a second of each class's latency costs, over the largest such price.

        Args:
            latency: The mean latencies from end to end at which to take the slope of log V.
        """
        return self.queue.utility.relative_price(latency)

    def unscaled_price(self, latency: Floats) -> Floats:
        """Return what a second of each class's latency takes off log V.

        Args:
            latency: The mean latencies from end to end at which to take the slope of log V.
        """
        return self.queue.utility.price(latency)

    def best_order(self, price: Floats) -> Order:
        """Return the order that is cheapest at every MA.

        Args:
            price: The price of each class's latency, on any scale.
        """
        return ranked(self.queue.classes, self.queue.totals, price)

    def aggregator_latency(self, order: Sequence[int]) -> Floats:
        """Return the weighted latencies under one order, with a row for each MA.

        Args:
            order: The classes' indices, the highest priority first.
        """
        return self._known_queues().latency(order)

    def mix_latency(self, mix: Sequence[Share], aggregators: Ints | Sequence[int]) -> Floats:
        """Return some MAs' weighted latencies under one schedule, with a row for each.

        Args:
            mix: The schedule.
            aggregators: The MAs' addresses.
        """
        return self._known_queues().select(np.asarray(aggregators, np.int64)).mixed(tuple(mix))

    def _known_queues(self) -> Queues:
        if self.relayed:
            raise InputError(
                "behind relays the server knows no aggregator's own latencies. Ask for their sum "
                "with `wants_survey`, or leave out --fan-in."
            )
        return self.queues

    def cheapest(self, price: Floats) -> Mix:
        """Return the AS's own cheapest order, as a schedule of one share.

        Args:
            price: The price of each class's latency, on any scale.
        """
        order, preemptive = self.queue.cheapest(price).choice
        return (Share(order, 1.0, preemptive),)

    def best_mix(self, at_aggregators: Floats) -> Mix:
        """Return the AS's best schedule while the MAs keep theirs.

        Args:
            at_aggregators: The sum of all MAs' weighted latencies, which is ψ_i in the paper.
        """
        return exact.server_response(self.queue, at_aggregators)

    def latency(self, mix: Mix) -> Floats:
        """Return the latencies at the AS alone.

        Args:
            mix: The AS's schedule.
        """
        return self.queue.latency(mix)


@dataclass(frozen=True, eq=False)
class AggregatorView:
    """What some aggregators (MAs) with consecutive addresses know in one stage 2.

    Attributes:
        table: The class table.
        totals: Each class's arrivals in the whole network.
        queues: These MAs' own queues on their present subcarriers, with a row for each.
        first: The address of the MA in row 0.
        network: All that the AS knows if the exchange is `shared`, and otherwise None.
        start: The run's `--start`, or None if it has none.
    """

    table: Classes
    totals: Floats
    queues: Queues
    first: int
    network: ServerView | None
    start: Start | None = None

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.table)

    @property
    def rows(self) -> int:
        """The number of MAs in this view."""
        return len(self.queues.rates)

    def start_mix(self) -> Mix:
        """Return the MAs' first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes)

    def best_order(self, price: Floats) -> Order:
        """Return the order that is cheapest at every MA.

        Args:
            price: The price of each class's latency, on any scale.
        """
        return ranked(self.table, self.totals, price)

    def latency(self, order: Sequence[int], rows: Ints) -> Floats:
        """Return some MAs' weighted latencies under one order, with a row for each.

        Args:
            order: The classes' indices, the highest priority first.
            rows: The MAs, counted from 0 within this view.
        """
        return self.queues.select(rows).latency(order)

    def mix_latency(self, mix: Sequence[Share], rows: Ints | Sequence[int]) -> Floats:
        """Return some MAs' weighted latencies under one schedule, with a row for each.

        Args:
            mix: The schedule.
            rows: The MAs, counted from 0 within this view.
        """
        return self.queues.select(np.asarray(rows, np.int64)).mixed(tuple(mix))

    def unscaled_price(self, latency: Floats) -> Floats:
        """Return what a second of each class's latency takes off log V.

        Args:
            latency: The mean latencies from end to end at which to take the slope of log V.
        """
        return Utility.of(self.table, self.totals).price(latency)


@dataclass(frozen=True, eq=False)
class RelayView:
    """What some neighbouring parents in a tree of relays know in one stage 2.

    Their *children* are counted from 0, all the parents' together.

    Attributes:
        table: The class table.
        totals: Each class's arrivals in the whole network.
        children: The number of children.
        children_are_relays: Whether the children are relays, and not MAs.
        queues_of: Gives the queues of some children that are MAs, on their present subcarriers.
        start: The run's `--start`, or None if it has none.
    """

    table: Classes
    totals: Floats
    children: int
    children_are_relays: bool
    queues_of: Callable[[Ints], Queues]
    start: Start | None = None

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.table)

    def start_mix(self) -> Mix:
        """Return the MAs' first schedule: that of `--start`, or else the classes as listed."""
        return starting_mix(self.start or "listed", self.classes)


class ServerSide(ABC):
    """The AS's part in one stage 2.

    A subclass must give `enter`, `latency`, `own_mix` and `mixes`.
    """

    def question(self) -> Message | None:
        """Open a round. By default there is no question, and the MAs answer what they have heard.

        Returns:
            One of the exchange's `announcements`, or None.
        """
        return None

    @abstractmethod
    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:
        """Take some MAs' answers. A lost MA gives none. If nobody was asked, this is not called.

        Args:
            aggregators: The addresses of the MAs that answered, from 0 to M − 1. Behind relays
                this is just [0].
            answers: Their answers, a row each. Behind relays there is one row, their sum.
        """

    def quorum_of(self, asked: int) -> int:
        """Say how many answers close this round. By default it waits for all.

        Later answers are dropped, and the MAs that gave them are not told so. A quorum goes with
        neither `shared` answers nor relays, and sequential updates ignore it.

        Args:
            asked: How many MAs are asked, leaving out the lost.
        """
        return asked

    def decide(self) -> Sequence[Message]:
        """End a round, once all its answers are in.

        Returns:
            The `announcements` that the MAs are to be told, in order. By default there are none.
        """
        return ()

    @abstractmethod
    def latency(self) -> Floats:
        """Return each class's mean latency from end to end, under the schedules now in force."""

    @abstractmethod
    def own_mix(self) -> Mix:
        """Return the AS's schedule."""

    @abstractmethod
    def mixes(self, aggregators: Ints) -> Sequence[Mix]:
        """Return the schedules that some MAs had when they were last heard.

        Args:
            aggregators: Their addresses.
        """

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """Note that some MAs are lost, and keep their schedules whatever is decided.

        Args:
            aggregators: Their addresses. At the start of a stage 2 these are all lost so far.
        """

    def gap(self) -> float:
        """Return a proven bound on what log V could still gain.

        Stage 2 converges once a round barely moves the latencies, and this is within the tolerance.
        If a side does not give it, the AS works out a bound from the hellos.
        """
        return 0.0

    def has_converged(self) -> bool | None:
        """Say after `decide` whether stage 2 is over, or return None to go by the usual rule."""
        return None

    # Behind relays the AS has no MA's hello, and so cannot work out their latencies.

    def wants_survey(self) -> bool:
        """Say whether to find out the MAs' present latencies now, outside the round.

        This is asked at the start of a stage 2, and after each loss. Behind relays a survey is a
        poll of all MAs. Otherwise the AS answers it by itself, from the hellos and `mixes`.
        """
        return False

    def enter_survey(self, total: Floats) -> None:  # noqa: B027
        """Take the outcome of a survey.

        Args:
            total: The sum of the MAs' weighted latencies, or of what their `answer_survey` gave.
        """

    def knows_latency(self) -> bool:
        """Say whether `latency` can be called before the first answers, or only just after."""
        return True


class AggregatorSide(ABC):
    """The part of some MAs in one stage 2. They are the rows of its view.

    A subclass must give `hear`, `answer` and `mixes`.
    """

    def accepts(self, message: Message) -> bool:
        """Say whether a message makes sense now. If not, it is refused and counted.

        Args:
            message: A question or an announcement of the AS. By default all are accepted.
        """
        return True

    @abstractmethod
    def hear(self, message: Message) -> None:
        """Take a message of the AS, once for all rows.

        Args:
            message: A question or an announcement that `accepts` has let through.
        """

    @abstractmethod
    def answer(self, rows: Ints) -> NDArray[Any]:
        """Return some MAs' answers, a row each. It is called once a round for each MA asked.

        Args:
            rows: The MAs, counted from 0 within the view. They may come in any grouping.
        """

    def answer_survey(self, rows: Ints) -> Floats | None:
        """Return some MAs' answers to a survey, or None for their present weighted latencies.

        Args:
            rows: The MAs, counted from 0 within the view.
        """
        return None

    def enter(self, aggregators: Ints, answers: NDArray[Any]) -> None:  # noqa: B027
        """Take the MAs' answers, where the exchange is `shared`. `answer` must then keep no state.

        Args:
            aggregators: The addresses of all MAs that answered, this side's own among them.
            answers: Their answers, a row each.
        """

    def freeze(self, aggregators: Ints) -> None:  # noqa: B027
        """Note that some MAs are lost.

        Args:
            aggregators: Their addresses in the whole network.
        """

    @abstractmethod
    def mixes(self, rows: Ints) -> Sequence[Mix]:
        """Return some MAs' schedules.

        Args:
            rows: The MAs, counted from 0 within the view.
        """


class RelaySide:
    """The part of some neighbouring parents in a tree of relays, the AS at its top too.

    The adding up is done for it. It is there to say what a lost child adds to the sum, which by
    default is nothing, as an AS with no relays also hears nothing from a lost MA.
    """

    def accepts(self, message: Message) -> bool:
        """Say whether a message makes sense now. If not, it is passed on but not heard.

        Args:
            message: A question or an announcement of the AS. By default all are accepted.
        """
        return True

    def hear(self, message: Message) -> None:
        """Take a message of the AS on its way down.

        Args:
            message: A question or an announcement that `accepts` has let through.
        """

    def enter(self, children: Ints, answers: NDArray[Any]) -> None:
        """See some children's answers on their way up.

        Args:
            children: Those that answered.
            answers: Their answers, a row each.
        """

    def enter_survey(self, children: Ints, answers: Floats) -> None:
        """See some children's answers to a survey.

        Args:
            children: Those that answered.
            answers: Their answers, a row each.
        """

    def survey_width(self) -> int | None:
        """Return the length of an answer to a survey, or None for a value for each class."""
        return None

    def freeze(self, children: Ints) -> None:
        """Note that some children are lost.

        Args:
            children: At the start of a stage 2 these are all lost so far.
        """

    def stand_ins(self, children: Ints, survey: bool) -> NDArray[Any] | None:
        """Return what lost children add to the sum, a row each, or None for nothing.

        Args:
            children: Some that are lost.
            survey: Whether the sum answers a survey, and not the round's poll.
        """
        return None


class Exchange(ABC):
    """A way for the AS and the MAs to agree on their schedules.

    A subclass sets `name`, `announcements` and `answer`, and gives `server` and `aggregators`.
    """

    name: str
    """What its frames are counted under, unless a message has a `kind`."""
    announcements: Sequence[type[Message]]
    """All the messages that the AS sends, its questions too."""
    answer: type[Message]
    """The message that an MA sends. Its one field is an array."""
    shared: bool = False
    """Whether the MAs hear each other's answers, and are told each other's traffic and links."""
    answers_add_up: bool = False
    """Whether the AS needs only the sum of the answers, so that `--fan-in` can add relays."""

    def recorded_settings(self) -> dict[str, Any]:
        """Return what tells this instance from others of its class, for results to record.

        By default these are its public attributes that are texts, numbers, None, or short lists of
        those.
        """
        return {
            name: _plain(value)
            for name, value in vars(self).items()
            if not name.startswith("_") and not hasattr(Exchange, name) and name != "name"
            if _is_setting(value)
        }

    def whom_to_ask(self, question: Message | None, aggregators: Ints) -> Flags | None:
        """Flag the MAs that are to answer in this round, or return None for all.

        The AS, the relays and the MAs each ask this for themselves, so no list is sent. An MA's
        flag must therefore follow from the question and its address alone.

        Args:
            question: The AS's last message before the answers, or None if it has said nothing.
            aggregators: Some addresses, in rising order.
        """
        return None

    def width(self, classes: int) -> int:
        """Return the length of an answer. By default it has a value for each class.

        Args:
            classes: The number of classes.
        """
        return classes

    def accepts(self, answers: NDArray[Any], classes: int) -> Flags:
        """Flag the rows that make sense as answers. The others are refused and counted.

        Args:
            answers: Some answers of the right width, a row each. By default all are accepted.
            classes: The number of classes.
        """
        return np.ones(len(answers), bool)

    @abstractmethod
    def server(self, view: ServerView, last: Any) -> ServerSide:
        """Make the AS's side of a new stage 2.

        Args:
            view: What the AS knows.
            last: Its side of the stage 2 before, whose schedules to start from, or None.
        """

    @abstractmethod
    def aggregators(self, view: AggregatorView, last: Any) -> AggregatorSide:
        """Make some MAs' side of a new stage 2.

        Args:
            view: What these MAs know.
            last: Their side of the stage 2 before, whose schedules to start from, or None.
        """

    def relays(self, view: RelayView, last: Any) -> RelaySide:
        """Make some relays' side of a new stage 2, where the answers add up.

        Args:
            view: What these relays know.
            last: Their side of the stage 2 before, or None.
        """
        return RelaySide()


def _is_setting(value: Any) -> bool:
    """Say whether a value is plain and small enough to be taken for a setting."""
    value = _plain(value)
    if isinstance(value, list):
        return len(value) <= _LONGEST_SETTING and all(map(_is_setting, value))
    return value is None or isinstance(value, str | int | float)


def _plain(value: Any) -> Any:
    """Put Python's own numbers and lists in place of NumPy's, and a text for an infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value
